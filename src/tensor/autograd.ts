/**
 * Reverse-mode gradients. An operation computes its result and calls `record` with a function that
 * turns the result's gradient into its inputs'. That function hands each one over with
 * `storeGradient`, `writeGradient` or `passGradient`. The first gradient to reach a tensor
 * overwrites and later ones add, so no buffer is ever zeroed. A gradient lies in memory in the same
 * order as its tensor.
 */

import type { Cell } from "../../kernels/language/cell.ts";
import type { Float } from "../../kernels/language/values.ts";
import type { Span } from "../../kernels/span.ts";
import { callable, check } from "../validate.ts";
import { AsyncContext } from "../async_context.ts";
import { checkOperands, expectShape } from "./operands.ts";
import type { Parameter } from "./parameter.ts";
import { showShape } from "./shape.ts";
import { type Source, sweep } from "./sweep.ts";
import type { Tensor } from "./tensor.ts";

/**
 * How a tensor was made.
 * @internal
 */
export interface Origin {
  /** Rises with each operation, so it orders the graph. */
  readonly order: number;
  readonly inputs: readonly Tensor[];
  /** Those of the inputs that were frozen at the time. */
  readonly frozen: readonly Tensor[];
  /** Of each input, and then of the result. */
  readonly versions: readonly number[];
  /** May overwrite `gradient`. Returns true if it gave that span away with `passGradient`. */
  readonly backward: (gradient: Span) => boolean | void;
}

/** Has a value inside `noGrad`. */
const suspension = new AsyncContext<true>();
let operations = 0;

/**
 * Runs `work` without recording gradients. If it is async, that holds across its awaits, and other
 * tasks go on recording meanwhile.
 *
 * ```ts
 * import { Linear, noGrad, openDevice } from "@anneal/anneal";
 *
 * await using device = await openDevice();
 * const model = new Linear(2, 1).to(device);
 * const prediction = noGrad(() => model.forward(device.tensor([1, 2], [1, 2])));
 * console.log(prediction.requiresGrad); // false
 * ```
 */
export function noGrad<T>(work: () => T): T {
  check("run without gradients", "the argument", work, callable);
  const frame = suspension.open(true), close = (): void => suspension.close(frame);
  let result: T | undefined;
  try {
    result = suspension.run(frame, work);
  } finally {
    if (!(result instanceof Promise)) close();
  }
  if (!(result instanceof Promise)) return result;
  if (suspension.followsAwait) return result.finally(close) as T;
  throw new Error(
    "Cannot run without gradients: this runtime cannot follow a function across an await; " +
      "call noGrad between the awaits",
  );
}

/** Notes that `result` came from `operands`, and returns it. Without `backward` it is a constant. */
export function record(
  result: Tensor,
  operands: readonly (Tensor | undefined)[],
  backward?: Origin["backward"],
): Tensor {
  const inputs = operands.filter((operand) => operand !== undefined);
  for (const { firstDraw } of inputs) result.firstDraw = Math.min(result.firstDraw, firstDraw);
  const frozen = inputs.filter((input) => !input.requiresGrad);
  const hasGradient = backward && result.dtype === "float32" && frozen.length < inputs.length;
  if (!hasGradient || suspension.find()) return result;
  result.requiresGrad = true;
  const versions = [...inputs, result].map(({ storage }) => storage.version);
  result.origin = { order: operations++, inputs, frozen, versions, backward };
  return result;
}

/** From inside a kernel over `tensor`'s elements: adds `value` to its gradient. */
export function storeGradient(cell: Cell, tensor: Tensor | undefined, value: Float): void {
  if (!tensor?.requiresGrad) return;
  const { span, isFresh } = claimGradient(tensor);
  cell.store(span, isFresh ? value : value.add(cell.load(span)));
}

/** Adds to `tensor`'s gradient what `write` puts in the span that it is given. */
export function writeGradient(tensor: Tensor | undefined, write: (target: Span) => void): void {
  if (!tensor?.requiresGrad) return;
  const { span, isFresh } = claimGradient(tensor), { engine } = tensor;
  if (isFresh) return write(span);
  engine.withTemporary(tensor.size, (more) => {
    write(more);
    engine.run("accumulate", tensor.size, (cell) => storeGradient(cell, tensor, cell.load(more)));
  });
}

/** `writeGradient` for several tensors at once. One that needs no gradient gets a temporary. */
export function writeGradients(tensors: readonly Tensor[], write: (spans: Span[]) => void): void {
  if (tensors.length === 0) return write([]);
  const [first, ...rest] = tensors;
  const withFirst = (span: Span): void => writeGradients(rest, (spans) => write([span, ...spans]));
  if (first.requiresGrad) writeGradient(first, withFirst);
  else first.engine.withTemporary(first.size, withFirst);
}

/** Adds `gradient` to `tensor`'s. Returns true if `tensor` took the span itself, to save a copy. */
export function passGradient(tensor: Tensor | undefined, gradient: Span): boolean {
  if (!tensor?.requiresGrad) return false;
  if (!isParameter(tensor) && !tensor.incoming) {
    tensor.incoming = gradient;
    return true;
  }
  addGradient(tensor, { span: gradient, strides: tensor.strides });
  return false;
}

/** Adds `gradient`, which may lie in any order or be broadcast, to `tensor`'s. */
export function addGradient(tensor: Tensor, gradient: Source): void {
  if (!tensor.requiresGrad) return;
  sweep(tensor.engine, "accumulate", tensor, [gradient.strides], (cell, place) => {
    storeGradient(cell, tensor, place.float(gradient));
  });
}

function claimGradient(tensor: Tensor): { span: Span; isFresh: boolean } {
  if (isParameter(tensor)) {
    const isFresh = !tensor.hasGrad;
    tensor.hasGrad = true;
    tensor.grad!.storage.version++;
    return { span: tensor.gradSpan, isFresh };
  }
  const isFresh = !tensor.incoming;
  return { span: tensor.incoming ??= tensor.engine.allocate(tensor.size), isFresh };
}

/** `instanceof` would make this module and the tensor's import each other's classes. */
function isParameter(tensor: Tensor): tensor is Parameter {
  return "hasGrad" in tensor;
}

/** Is called after each operation of a backward pass, and can ask whose gradient may still change. */
export type BackwardWatcher = (isPending: (parameter: Parameter) => boolean) => void;

interface BackwardOptions {
  /** The root's own gradient. */
  readonly gradient?: Tensor;
  /** The same as a number, for a root that is a scalar. */
  readonly scale?: number;
  readonly watch?: BackwardWatcher;
}

export function backpropagate(root: Tensor, { gradient, scale = 1, watch }: BackwardOptions): void {
  if (gradient !== undefined) {
    checkOperands("run backward", { "the tensor": root, gradient });
    expectShape("run backward", "gradient", gradient, root.shape);
  } else if (root.size !== 1) {
    throw new RangeError(
      `Cannot run backward: the tensor must be a scalar, received ${showShape(root.shape)}; ` +
        "reduce it, or pass its gradient",
    );
  }
  if (!root.requiresGrad) {
    throw new Error(
      "Cannot run backward: the tensor depends on no parameter that needs a gradient",
    );
  }
  const { engine } = root, results = resultsBehind(root);
  const lastUsers = watch && lastUsersAmong(results);
  try {
    if (gradient) addGradient(root, gradient);
    else writeGradient(root, (seed) => engine.fill(seed, scale));
    for (const result of results) {
      // Again, since this pass may have added to a `grad` that the forward pass computed with.
      checkUnchanged(result);
      const { origin, incoming } = result;
      result.origin = undefined;
      if (!incoming) continue;
      if (!stepBack(origin!, incoming)) engine.free(incoming);
      result.incoming = undefined;
      watch?.((parameter) => lastUsers!.get(parameter)?.origin !== undefined);
    }
  } finally {
    for (const result of results) {
      if (result.incoming) engine.free(result.incoming);
      result.incoming = undefined;
    }
  }
}

/** An input that was frozen in the forward pass gets no gradient, whatever it is now. */
function stepBack({ frozen, backward }: Origin, gradient: Span): boolean | void {
  const thawed = frozen.filter((input) => input.requiresGrad);
  for (const input of thawed) input.requiresGrad = false;
  try {
    return backward(gradient);
  } finally {
    for (const input of thawed) input.requiresGrad = true;
  }
}

/** The computed tensors that `root` depends on, newest first. All is checked before any is used. */
function resultsBehind(root: Tensor): Tensor[] {
  const results = new Set(isParameter(root) ? [] : [root]);
  for (const result of results) {
    const { origin, storage: _mustBeLive } = result;
    if (!origin) {
      throw new Error(
        "Cannot run backward through a tensor with no record of its making: a graph serves one " +
          "backward pass, and only parameters collect gradients; run forward again",
      );
    }
    checkUnchanged(result);
    for (const input of origin.inputs) {
      const isReached = input.requiresGrad && !origin.frozen.includes(input);
      if (isReached && !isParameter(input)) results.add(input);
    }
  }
  return [...results].sort((a, b) => b.origin!.order - a.origin!.order);
}

/** For each input, the last of `results` that was computed from it. */
function lastUsersAmong(results: readonly Tensor[]): Map<Tensor, Tensor> {
  const users = new Map<Tensor, Tensor>();
  for (const result of results) for (const input of result.origin!.inputs) users.set(input, result);
  return users;
}

function checkUnchanged(result: Tensor): void {
  const { inputs, versions } = result.origin!;
  const changed = [...inputs, result].find(({ storage }, i) => storage.version !== versions[i]);
  if (!changed) return;
  throw new Error(
    `Cannot run backward: a tensor of shape ${showShape(changed.shape)} was changed after the ` +
      "forward pass, by write(), an optimizer step or a change to a gradient; " +
      "compute with a clone() of it",
  );
}
