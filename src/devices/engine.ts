import { type Attention, spansOf } from "../../kernels/attention.ts";
import { type Grid, MAX_ELEMENTS, type Rule, traceRule } from "../../kernels/language/cell.ts";
import { batchOf, type Convolution, type Epilogue, type Matmul } from "../../kernels/products.ts";
import { type Memory, Span } from "../../kernels/span.ts";
import { check, nonNegativeInteger, numberThat } from "../validate.ts";
import { type Backend, type Kernel, lerpRule } from "./backend.ts";
import { Pool } from "./pool.ts";
import { convolveUnfolded } from "./unfolded_convolution.ts";

const bufferLength = numberThat(
  `an integer from 1 to ${MAX_ELEMENTS}`,
  (x) => Number.isInteger(x) && x >= 1 && x <= MAX_ELEMENTS,
);

/**
 * The one door to a back end. It pools memory, caches kernels, and checks that every span is live,
 * on this device and of the right length, so that no caller can reach outside a native buffer.
 *
 * @internal
 */
export class Engine {
  readonly backend: Backend;
  readonly pool: Pool;
  /** Running totals, which tests hold a training step to. */
  readonly counts = { launches: 0, compiles: 0, reads: 0, bytesRead: 0, bytesWritten: 0 };
  /** The multiplications in all products so far: a measure of work that no clock disturbs. */
  multiplications = 0;
  readonly #kernels = new Map<string, Kernel>();
  readonly #live = new WeakSet<Memory>();
  #closed = false;

  constructor(backend: Backend) {
    this.backend = backend;
    this.pool = new Pool(backend);
  }

  /** A span of any content. */
  allocate(length: number): Span {
    this.#checkOpen();
    check("allocate a buffer", "the number of elements", length, bufferLength);
    const memory = this.pool.take(length);
    this.#live.add(memory);
    return new Span(memory, 0, length);
  }

  /** A new span that holds `values`. */
  upload(values: Float32Array | Int32Array): Span {
    const span = this.allocate(values.length);
    this.write(span, values);
    return span;
  }

  /** Frees the allocation that `span` lies in. Clear `reuse` for a size that will not recur. */
  free(span: Span, reuse = true): void {
    if (this.#live.delete(span.memory) && !this.#closed) this.pool.give(span.memory, reuse);
  }

  /** Lends `use` a span for the length of the call. */
  withTemporary<T>(length: number, use: (span: Span) => T): T {
    const span = this.allocate(length);
    try {
      return use(span);
    } finally {
      this.free(span);
    }
  }

  /** Lends `use` a span that holds `values`: the array itself, where the device can reach it. */
  withValues<T>(values: Float32Array, use: (span: Span) => T): T {
    const memory = this.backend.borrow?.(values);
    if (!memory) {
      return this.withTemporary(values.length, (span) => {
        this.write(span, values);
        return use(span);
      });
    }
    this.#live.add(memory);
    try {
      return use(new Span(memory));
    } finally {
      this.#live.delete(memory);
    }
  }

  write(target: Span, values: Float32Array | Int32Array): void {
    this.#checkSpan(target, values.length);
    this.counts.bytesWritten += values.byteLength;
    this.backend.write(target, values);
  }

  /** A copy of `source` as it is now. */
  read(source: Span): Promise<ArrayBuffer> {
    this.#countRead(source);
    return this.backend.read(source);
  }

  /** As `read`, or undefined on a device that can only be awaited. */
  readNow(source: Span): ArrayBuffer | undefined {
    if (this.backend.readNow) this.#countRead(source);
    return this.backend.readNow?.(source);
  }

  /** `span` itself as an array, to read or change before any later work, if the device has one. */
  view(span: Span): Float32Array | undefined {
    this.#checkSpan(span);
    return this.backend.view?.(span);
  }

  /** Runs `rule` at every cell of `grid`. `name` is a plain identifier. */
  run(name: string, grid: Grid, rule: Rule): void {
    const { program, launch } = traceRule(name, grid, rule);
    for (const span of launch.spans) this.#checkSpan(span);
    let kernel = this.#kernels.get(program.key);
    if (!kernel) {
      kernel = this.backend.compile(program);
      this.#kernels.set(program.key, kernel);
      this.counts.compiles++;
    }
    this.counts.launches++;
    kernel.run(launch);
  }

  fill(target: Span, value: number): void {
    this.run("fill", target.length, (cell) => cell.store(target, value));
  }

  copy(target: Span, source: Span): void {
    this.run("copy", target.length, (cell) => cell.store(target, cell.load(source)));
  }

  /** target += weight × (source − target) */
  lerp(target: Span, source: Span, weight: number): void {
    if (!this.backend.lerp) {
      return this.run("lerp", target.length, lerpRule(target, source, weight));
    }
    this.#checkCall([target, source.length], [[source, target.length]]);
    this.backend.lerp(target, source, weight);
  }

  /** result[0] = ⟨a, b⟩ */
  dot(result: Span, a: Span, b: Span): void {
    if (!this.backend.dot) {
      return this.run("dot", a.length, (cell) => cell.sum(result, cell.load(a).mul(cell.load(b))));
    }
    this.#checkCall([result, 1], [[a, b.length], [b, a.length]]);
    this.backend.dot(result, a, b);
  }

  matmul(product: Matmul): void {
    const { a, b, c, m, n, k } = product, { batches, strideA, strideB } = batchOf(product);
    checkSizes([m, n, k, batches]);
    for (const stride of [strideA, strideB]) {
      check("run a product", "each stride", stride, nonNegativeInteger);
    }
    this.#checkCall([c, batches * m * n], [
      [a, (batches - 1) * strideA + m * k],
      [b, (batches - 1) * strideB + k * n],
      ...epilogueInputs(product, c, n),
    ]);
    this.multiplications += batches * m * n * k;
    this.backend.matmul(product);
  }

  convolve(convolution: Convolution): void {
    if (!this.backend.convolve || this.backend.canConvolve?.(convolution) === false) {
      return convolveUnfolded(this, convolution);
    }
    const { pass, window, filters } = convolution;
    const { images, height, width, channels, size, stride, padding, outHeight, outWidth } = window;
    checkSizes([images, height, width, channels, size, stride, padding + 1, filters]);
    // An image with its border, in either direction, must be addressable too.
    checkSizes([outHeight, (height + 2 * padding) * (width + 2 * padding) * channels]);
    checkSizes([outWidth, (outHeight + 2 * size) * (outWidth + 2 * size) * filters]);
    const operands: Record<Convolution["pass"], Sized> = {
      input: [convolution.input, images * height * width * channels],
      weight: [convolution.weight, filters * size * size * channels],
      output: [convolution.output, images * outHeight * outWidth * filters],
    };
    const { [pass]: result, ...inputs } = operands;
    this.#checkCall(result, [
      ...Object.values<Sized>(inputs),
      ...epilogueInputs(convolution, convolution.output, filters),
    ]);
    this.multiplications += operands.output[1] * size * size * channels;
    this.backend.convolve(convolution);
  }

  /** Only for a back end that has `attend`. */
  attend(attention: Attention): void {
    const { examples, heads, queries, keys, features, valueFeatures } = attention;
    checkSizes([examples, heads, queries, keys, features, valueFeatures]);
    const { read, written: [result, ...others] } = spansOf(attention);
    for (const span of others) this.#checkSpan(span);
    this.#checkCall([result, result.length], read.map((span) => [span, span.length]));
    const passes = attention.gradients ? 2 : 1;
    this.multiplications += passes * examples * heads * queries * keys * (features + valueFeatures);
    this.backend.attend!(attention);
  }

  async sync(): Promise<void> {
    this.#checkOpen();
    await this.backend.sync();
  }

  /** As `sync`, for a device that has `view`. */
  syncNow(): void {
    this.#checkOpen();
    this.backend.syncNow?.();
  }

  async close(): Promise<void> {
    if (this.#closed) return;
    this.#closed = true;
    this.pool.drain();
    await this.backend.close();
  }

  #countRead(source: Span): void {
    this.#checkSpan(source);
    this.counts.reads++;
    this.counts.bytesRead += 4 * source.length;
  }

  #checkCall([result, resultLength]: Sized, inputs: readonly Sized[]): void {
    this.#checkSpan(result, resultLength);
    for (const [input, length] of inputs) {
      this.#checkSpan(input, length);
      if (input.overlaps(result)) throw new Error("Cannot write a result over its own operand");
    }
    this.counts.launches++;
  }

  #checkSpan(span: Span, length = span.length): void {
    this.#checkOpen();
    if (!this.#live.has(span.memory)) {
      const { name } = this.backend;
      throw new Error(`Cannot use a buffer that was freed, or is not on this ${name} device`);
    }
    if (span.length !== length) {
      throw new RangeError(`Cannot use a buffer of ${span.length} elements in place of ${length}`);
    }
  }

  #checkOpen(): void {
    if (this.#closed) throw new Error(`Cannot use the ${this.backend.name} device: it is closed`);
  }
}

/** A span and the length that it must have. */
type Sized = readonly [Span, number];

function epilogueInputs({ bias, addend }: Epilogue, result: Span, columns: number): Sized[] {
  const inputs: Sized[] = [];
  if (bias) inputs.push([bias, columns]);
  if (addend && !addend.equals(result)) inputs.push([addend, result.length]);
  return inputs;
}

function checkSizes(sizes: readonly number[]): void {
  for (const size of sizes) check("run a product", "each size", size, bufferLength);
}
