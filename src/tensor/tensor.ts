import type { Span } from "../../kernels/span.ts";
import type { Engine } from "../devices/engine.ts";
import { isPlainObject, show } from "../validate.ts";
import { warn } from "../warn.ts";
import {
  gelu,
  type GELUOptions,
  leakyRelu,
  relu,
  sigmoid,
  silu,
  softplus,
  type SoftplusOptions,
} from "./activations.ts";
import { clamp, type ClampOptions, combine, lerp } from "./arithmetic.ts";
import { backpropagate, type Origin } from "./autograd.ts";
import type { Device } from "./device.ts";
import { apply } from "./functions.ts";
import { gather, indexSelect } from "./indexing.ts";
import { compare, convert, maskedFill, triangle, where } from "./masks.ts";
import { matmul } from "./matmul.ts";
import type { Dims } from "./operands.ts";
import * as reduce from "./reductions.ts";
import type { ReduceOptions, VarianceOptions } from "./reductions.ts";
import { refuseExtra } from "./refuse_extra.ts";
import {
  type Shape,
  showShape,
  sizeOf,
  standardStrides,
  type Strides,
  toMemoryOrder,
  toRowMajor,
} from "./shape.ts";
import { chunk, expand, narrow, select } from "./slices.ts";
import { softmaxAlong } from "./softmax.ts";
import type { Storage } from "./storage.ts";
import { clone, flatten, permute, reshape, squeeze, transpose, unsqueeze } from "./views.ts";

/** What a tensor holds: numbers to compute with, indices and labels, or a mask. */
export type DType = "float32" | "int32" | "bool";

/** Numbers to put in a tensor, in row-major order. */
export type Values = Float32Array | Float64Array | Int32Array | Uint8Array | readonly number[];

/**
 * An array of numbers on a device, with the record of how it was computed. Make one with
 * `device.tensor`. Operations on two tensors broadcast, and a negative dimension counts from the end.
 */
export class Tensor {
  /** The length of each dimension. Images are NCHW. */
  readonly shape: Shape;
  /** The number of elements. */
  readonly size: number;
  /** `int32` if made from an `Int32Array`, `bool` for a mask, and otherwise `float32`. */
  readonly dtype: DType;
  /** Whether `backward` reaches this tensor. Clear it on a parameter to freeze it. */
  requiresGrad = false;

  /**
   * The operation that made it, until `backward` has used it.
   * @internal
   */
  origin?: Origin;
  /**
   * The gradient that has reached it so far in a backward pass.
   * @internal
   */
  incoming?: Span;
  /**
   * The order of its elements in memory.
   * @internal
   */
  readonly strides: Strides;
  /**
   * The random stream's count before the first draw that it depends on.
   * @internal
   */
  firstDraw: number = Infinity;

  #device: Device;
  #storage?: Storage;

  /** @internal */
  constructor(
    device: Device,
    shape: Shape,
    storage: Storage,
    dtype: DType = "float32",
    strides: Strides = standardStrides(shape),
  ) {
    this.#device = device;
    this.#storage = storage;
    this.shape = Object.freeze([...shape]);
    this.size = sizeOf(shape);
    this.dtype = dtype;
    this.strides = strides;
  }

  /** Where it lives. */
  get device(): Device {
    return this.#device;
  }

  /** @internal */
  get engine(): Engine {
    return this.#device.engine;
  }

  /** @internal */
  get storage(): Storage {
    if (this.#storage) return this.#storage;
    throw new Error(
      `Cannot use the tensor of shape ${showShape(this.shape)}: it was freed, by dispose() or ` +
        "at the end of its device.scope(); return it from the scope to keep it",
    );
  }

  /**
   * Its elements, in the order of its strides; `arrange` gives a tensor a known order. Do not keep
   * it: parameters move when they are packed.
   * @internal
   */
  get span(): Span {
    return this.storage.span;
  }

  /** A copy of the elements as they are at the call, in row-major order. True is 1. */
  async data(): Promise<Float32Array | Int32Array> {
    const bytes = await this.device.lateChecks.after(this.engine.read(this.span));
    const values = this.dtype === "int32" ? new Int32Array(bytes) : new Float32Array(bytes);
    return toRowMajor(values, this.shape, this.strides);
  }

  /** The value of a tensor of one element. */
  async item(): Promise<number> {
    if (this.size !== 1) {
      throw new RangeError(
        `Cannot read an item: the tensor must have one element, received ${showShape(this.shape)}`,
      );
    }
    return (await this.data())[0];
  }

  /** Replaces the elements, in every view of them too. */
  write(values: Values): void {
    const { storage } = this;
    if (storage.copiedBy) {
      throw new Error(
        `Cannot write a tensor: it is a copy made by ${storage.copiedBy}, so its source would not ` +
          "change; write to the source, or to a clone()",
      );
    }
    const encoded = encode("write a tensor", values, this.shape, this.dtype, this.strides);
    // Not an error, since a program written for the first release may do this on purpose.
    if (storage.isReshapedCopy) {
      storage.isReshapedCopy = false;
      warn(
        `this tensor of shape ${showShape(this.shape)} is a copy made by reshape or flatten, so ` +
          "writing it does not change its source; write to the source, or to a clone()",
      );
    }
    this.engine.write(storage.span, encoded);
    storage.remember(encoded).version++;
  }

  /**
   * Adds this tensor's gradient to every parameter that it depends on. Unless it is a scalar, it
   * needs `gradient`: that of the loss with respect to it.
   */
  backward(gradient?: Tensor): void {
    refuseExtra("run backward", arguments, 1);
    backpropagate(this, { gradient });
  }

  // Arithmetic

  /** this + other */
  add(other: Tensor | number): Tensor {
    refuseExtra("apply add", arguments, 1);
    return combine("add", this, other);
  }

  /** this − other */
  sub(other: Tensor | number): Tensor {
    refuseExtra("apply sub", arguments, 1);
    return combine("sub", this, other);
  }

  /** this × other, element by element. */
  mul(other: Tensor | number): Tensor {
    return combine("mul", this, other);
  }

  /** this ÷ other, as float32. */
  div(other: Tensor | number): Tensor {
    refuseExtra("apply div", arguments, 1);
    return combine("div", this, other);
  }

  /** This to the power of `exponent`, as float32. */
  pow(exponent: Tensor | number): Tensor {
    return combine("pow", this, exponent);
  }

  /** The larger of each two elements. */
  maximum(other: Tensor | number): Tensor {
    return combine("maximum", this, other);
  }

  /** The smaller of each two elements. */
  minimum(other: Tensor | number): Tensor {
    return combine("minimum", this, other);
  }

  /** this + weight × (end − this) */
  lerp(end: Tensor | number, weight: Tensor | number): Tensor {
    return lerp(this, end, weight);
  }

  /** Holds each element within limits, given as `{ min, max }` or as two numbers. */
  clamp(min?: number | ClampOptions, max?: number): Tensor {
    if (!isPlainObject(min)) return clamp(this, { min: min as number, max });
    refuseExtra("apply clamp", arguments, 1);
    return clamp(this, min);
  }

  /** The matrix product over the last two dimensions. Either side may be a vector. */
  matmul(other: Tensor): Tensor {
    return matmul(this, other);
  }

  // Functions of each element

  /** −x */
  neg(): Tensor {
    return apply("neg", this);
  }

  /** |x| */
  abs(): Tensor {
    return apply("abs", this);
  }

  /** 1 above zero, −1 below it, and otherwise 0. */
  sign(): Tensor {
    return apply("sign", this);
  }

  /** x² */
  square(): Tensor {
    return apply("square", this);
  }

  /** 1 / x */
  reciprocal(): Tensor {
    return apply("reciprocal", this);
  }

  /** √x */
  sqrt(): Tensor {
    return apply("sqrt", this);
  }

  /** 1 / √x */
  rsqrt(): Tensor {
    return apply("rsqrt", this);
  }

  /** e to the power of x. */
  exp(): Tensor {
    return apply("exp", this);
  }

  /** exp(x) − 1, which keeps its precision near 0. */
  expm1(): Tensor {
    return apply("expm1", this);
  }

  /** The natural logarithm. */
  log(): Tensor {
    return apply("log", this);
  }

  /** log(1 + x), which keeps its precision near 0. */
  log1p(): Tensor {
    return apply("log1p", this);
  }

  /** The sine of x radians. */
  sin(): Tensor {
    return apply("sin", this);
  }

  /** The cosine of x radians. */
  cos(): Tensor {
    return apply("cos", this);
  }

  /** The hyperbolic tangent. */
  tanh(): Tensor {
    return apply("tanh", this);
  }

  /** The error function. */
  erf(): Tensor {
    return apply("erf", this);
  }

  /** Replaces negative elements with 0. */
  relu(): Tensor {
    return relu(this);
  }

  /** Multiplies negative elements by `negativeSlope`, by default 0.01. */
  leakyRelu(negativeSlope?: number): Tensor {
    return leakyRelu(this, negativeSlope);
  }

  /** 1 / (1 + exp(−x)) */
  sigmoid(): Tensor {
    return sigmoid(this);
  }

  /** x × sigmoid(x) */
  silu(): Tensor {
    return silu(this);
  }

  /** log(1 + exp(x)) */
  softplus(options?: SoftplusOptions): Tensor {
    return softplus(this, options);
  }

  /** x times the standard normal distribution's share below x. */
  gelu(options?: GELUOptions): Tensor {
    return gelu(this, options);
  }

  // Masks and types

  /** A mask of where this = other. */
  eq(other: Tensor | number): Tensor {
    return compare("eq", this, other);
  }

  /** A mask of where this ≠ other. */
  ne(other: Tensor | number): Tensor {
    return compare("ne", this, other);
  }

  /** A mask of where this < other. */
  lt(other: Tensor | number): Tensor {
    return compare("lt", this, other);
  }

  /** A mask of where this ≤ other. */
  le(other: Tensor | number): Tensor {
    return compare("le", this, other);
  }

  /** A mask of where this > other. */
  gt(other: Tensor | number): Tensor {
    return compare("gt", this, other);
  }

  /** A mask of where this ≥ other. */
  ge(other: Tensor | number): Tensor {
    return compare("ge", this, other);
  }

  /** A mask of where neither is false or 0. */
  logicalAnd(other: Tensor): Tensor {
    return compare("logicalAnd", this, other);
  }

  /** A mask of where at least one is neither false nor 0. */
  logicalOr(other: Tensor): Tensor {
    return compare("logicalOr", this, other);
  }

  /** A mask of where this is false or 0. */
  logicalNot(): Tensor {
    return compare("eq", this, 0);
  }

  /** This where `condition` holds, and `other` elsewhere. */
  where(condition: Tensor, other: Tensor | number): Tensor {
    return where(condition, this, other);
  }

  /** `value` where `mask` holds, and this elsewhere. */
  maskedFill(mask: Tensor, value: Tensor | number): Tensor {
    return maskedFill(this, mask, value);
  }

  /** Zeroes each matrix above its diagonal, or above one that is `diagonal` places higher. */
  tril(diagonal?: number): Tensor {
    return triangle("tril", this, diagonal);
  }

  /** Zeroes each matrix below its diagonal, or below one that is `diagonal` places higher. */
  triu(diagonal?: number): Tensor {
    return triangle("triu", this, diagonal);
  }

  /** As float32. */
  float(): Tensor {
    return convert(this, "float32");
  }

  /** As int32, rounded toward zero. */
  int(): Tensor {
    return convert(this, "int32");
  }

  /** A mask of the elements that are not 0. */
  bool(): Tensor {
    return convert(this, "bool");
  }

  // Reductions, each over all elements if `dim` is left out

  /** The sum along `dim`. */
  sum(dim?: Dims, options?: ReduceOptions): Tensor {
    return reduce.sum(reduce.reduction("sum", this, dim, options));
  }

  /** The mean along `dim`. */
  mean(dim?: Dims, options?: ReduceOptions): Tensor {
    return reduce.mean(reduce.reduction("mean", this, dim, options));
  }

  /** The largest element along `dim`. */
  amax(dim?: Dims, options?: ReduceOptions): Tensor {
    return reduce.amax(reduce.reduction("amax", this, dim, options));
  }

  /** The smallest element along `dim`. */
  amin(dim?: Dims, options?: ReduceOptions): Tensor {
    return reduce.amin(reduce.reduction("amin", this, dim, options));
  }

  /** log Σ exp(x), which does not overflow, along `dim`. */
  logsumexp(dim?: Dims, options?: ReduceOptions): Tensor {
    return reduce.logsumexp(reduce.reduction("logsumexp", this, dim, options));
  }

  /** The Euclidean length. PyTorch's first argument is the order, so `dim` is an option here. */
  norm(options?: ReduceOptions & { dim?: Dims }): Tensor {
    refuseExtra("take a norm", arguments, 1);
    return reduce.norm(this, options);
  }

  /** The variance along `dim`. */
  var(dim?: Dims, options?: VarianceOptions): Tensor {
    return reduce.variance("var", this, dim, options);
  }

  /** The standard deviation along `dim`. */
  std(dim?: Dims, options?: VarianceOptions): Tensor {
    return reduce.root(reduce.variance("std", this, dim, options));
  }

  /** The index of the first largest element along `dim`, as int32. */
  argmax(dim?: number, options?: ReduceOptions): Tensor {
    return reduce.argmax("argmax", this, dim, options);
  }

  /** The index of the first smallest element along `dim`, as int32. */
  argmin(dim?: number, options?: ReduceOptions): Tensor {
    return reduce.argmax("argmin", this, dim, options);
  }

  /** Probabilities that sum to 1 along `dim`. */
  softmax(dim: Dims): Tensor {
    refuseExtra("apply softmax", arguments, 1);
    return softmaxAlong("softmax", this, dim);
  }

  /** The logarithm of `softmax`, which stays finite where that rounds to 0. */
  logSoftmax(dim: Dims): Tensor {
    refuseExtra("apply logSoftmax", arguments, 1);
    return softmaxAlong("logSoftmax", this, dim);
  }

  // Shapes and indices

  /** The same elements in another shape. One dimension may be -1, to take what is left. */
  reshape(shape: Shape): Tensor {
    return reshape(this, shape);
  }

  /** Joins the dimensions from `startDim` to `endDim`, by default all of them. */
  flatten(startDim?: number, endDim?: number): Tensor {
    return flatten(this, startDim, endDim);
  }

  /** Drops the dimensions of length 1 among `dim`, by default among all. */
  squeeze(dim?: Dims): Tensor {
    refuseExtra("squeeze a tensor", arguments, 1);
    return squeeze(this, dim);
  }

  /** Inserts a dimension of length 1 at `dim`. */
  unsqueeze(dim: number): Tensor {
    return unsqueeze(this, dim);
  }

  /** A view with two dimensions swapped. */
  transpose(dim0: number, dim1: number): Tensor {
    return transpose(this, dim0, dim1);
  }

  /** A view with the dimensions in the order of `dims`. */
  permute(dims: readonly number[]): Tensor {
    return permute(this, dims);
  }

  /** A copy that repeats dimensions of length 1 to fill `shape`, in which -1 keeps a length. */
  expand(shape: Shape): Tensor {
    return expand(this, shape);
  }

  /** A copy of `length` slices along `dim`, from `start` on. */
  narrow(dim: number, start: number, length: number): Tensor {
    return narrow(this, dim, start, length);
  }

  /** A copy of the slice at `index` along `dim`, without that dimension. */
  select(dim: number, index: number): Tensor {
    return select(this, dim, index);
  }

  /** Copies of up to `chunks` equal parts along `dim`, by default 0. The last may be shorter. */
  chunk(chunks: number, dim?: number): Tensor[] {
    return chunk(this, chunks, dim);
  }

  /** The slices along `dim` that `index`, a vector of int32, lists. */
  indexSelect(dim: number, index: Tensor): Tensor {
    return indexSelect(this, dim, index);
  }

  /** For each element of `index`, the element here that has that index along `dim`. */
  gather(dim: number, index: Tensor): Tensor {
    return gather(this, dim, index);
  }

  /** A copy that gradients flow through. */
  clone(): Tensor {
    return clone(this);
  }

  /** A view of the same elements that gradients do not flow through. */
  detach(): Tensor {
    return this.alias(this.shape, this.strides);
  }

  /** Frees it now. Tensors made inside `device.scope` need no such call. */
  dispose(): void {
    this.#storage?.release();
    this.#storage = undefined;
  }

  /** Lets `using` free it. */
  [Symbol.dispose](): void {
    this.dispose();
  }

  /**
   * The same memory under another layout.
   * @internal
   */
  alias(shape: Shape, strides: Strides): Tensor {
    const { device, storage, dtype } = this;
    const view = device.track(new Tensor(device, shape, storage.share(), dtype, strides));
    view.firstDraw = this.firstDraw;
    return view;
  }

  /**
   * Replaces the elements with those of `source`, which is on the same device and in the same order.
   * @internal
   */
  overwrite(source: Span): void {
    this.engine.copy(this.span, source);
    this.storage.version++;
  }

  /**
   * Follows its storage, which was packed onto `device`.
   * @internal
   */
  movedTo(device: Device): void {
    this.#device = device;
  }
}

/** Checks `values` against `shape`, and gives them in the tensor's type and memory order. */
export function encode(
  action: string,
  values: Values,
  shape: Shape,
  dtype: DType,
  strides?: Strides,
): Float32Array | Int32Array {
  checkValues(action, values);
  if (values.length !== sizeOf(shape)) {
    throw new RangeError(
      `Cannot ${action}: the shape ${showShape(shape)} takes ${sizeOf(shape)} values, ` +
        `received ${values.length}`,
    );
  }
  const Type = dtype === "int32" ? Int32Array : Float32Array;
  const encoded = values instanceof Type ? values : new Type(values);
  const isStray = (value: number, i: number): boolean =>
    dtype === "bool" ? value !== 0 && value !== 1 : value !== values[i];
  const isChecked = dtype === "bool" || dtype === "int32" && encoded !== values;
  const stray = isChecked ? encoded.findIndex(isStray) : -1;
  if (stray >= 0) {
    const held = dtype === "bool" ? "0 and 1" : "integers";
    throw new RangeError(`Cannot ${action}: it holds ${held}, received ${values[stray]}`);
  }
  return toMemoryOrder(encoded, shape, strides);
}

export function checkValues(action: string, values: unknown): asserts values is Values {
  const accepted = Array.isArray(values)
    ? values.findIndex((value) => typeof value !== "number") < 0
    : [Float32Array, Float64Array, Int32Array, Uint8Array].some((type) => values instanceof type);
  if (accepted) return;
  throw new TypeError(
    `Cannot ${action}: the values must be a flat array of numbers, received ${show(values)}`,
  );
}
