/**
 * What a device must supply: memory, a compiler for programs, and a matrix product. The engine
 * checks every argument first, so a back end may trust its spans. Calls take effect in the order
 * in which they are made, though a back end may queue them.
 */

import type { Attention } from "../../kernels/attention.ts";
import type { Rule } from "../../kernels/language/cell.ts";
import type { Launch, Program } from "../../kernels/language/program.ts";
import type { Convolution, Matmul } from "../../kernels/products.ts";
import type { Memory, Span } from "../../kernels/span.ts";

/** Where tensors live and kernels run. */
export type DeviceName = "cuda" | "webgpu" | "cpu" | "wasm" | "js";

/**
 * How far a device may round the operands of matrix products and convolutions: not at all, to TF32
 * (10 bits after the point), or to bfloat16 (7 bits). Sums and results stay float32.
 */
export type MatmulPrecision = "highest" | "high" | "medium";

export const MATMUL_PRECISIONS: readonly MatmulPrecision[] = ["highest", "high", "medium"];

/**
 * A compiled program.
 * @internal
 */
export interface Kernel<M extends Memory = Memory> {
  run(launch: Launch<M>): void;
}

/** @internal */
export interface Backend<M extends Memory = Memory> {
  readonly name: DeviceName;
  /** The hardware, in a few words. */
  readonly description: string;
  /** How far it does round the operands of products, if it can. */
  readonly matmulPrecision?: MatmulPrecision;

  /** Memory of any content. What is dropped without `free` must be reclaimed once collected. */
  allocate(length: number): M;
  /** Work that is already queued may still use the memory. */
  free(memory: M): void;
  /** The caller may change `values` as soon as this returns. */
  write(target: Span<M>, values: Float32Array | Int32Array): void;
  /** A copy of the span as it is at the time of the call, whatever is queued afterwards. */
  read(source: Span<M>): Promise<ArrayBuffer>;

  compile(program: Program): Kernel<M>;
  matmul(product: Matmul<M>): void;

  /** Waits for queued work, and throws if any of it failed. */
  sync(): Promise<void>;
  /** Releases everything, including memory that was not freed. */
  close(): Promise<void>;

  /** `read`, where the device can be waited for without a promise. */
  readNow?(source: Span<M>): ArrayBuffer;
  /** The span's own elements, once all earlier work is done, where the host can reach them. */
  view?(span: Span<M>): Float32Array;
  /** `sync` without a promise, for a device that has `view` and queues its work. */
  syncNow?(): void;
  /** The caller's array as memory, where the device can compute on it in place. */
  borrow?(values: Float32Array): M;
  /** Without this, the engine unfolds the windows and calls `matmul`. */
  convolve?(convolution: Convolution<M>): void;
  /** Which convolutions `convolve` takes, if not all. */
  canConvolve?(convolution: Convolution<M>): boolean;
  /** Without this, attention is two products around a softmax of all the scores. */
  attend?(attention: Attention<M>): void;
  /** target += weight × (source − target), where a library should do it and not a kernel. */
  lerp?(target: Span<M>, source: Span<M>, weight: number): void;
  /** result[0] = ⟨a, b⟩, where a library should do it and not a kernel. */
  dot?(result: Span<M>, a: Span<M>, b: Span<M>): void;
}

/** What `lerp` does, as a kernel. Subtracting keeps even the sign of an unchanged zero. */
export function lerpRule(target: Span, source: Span, weight: number): Rule {
  return (cell) => {
    const old = cell.load(target);
    cell.store(target, old.sub(old.sub(cell.load(source)).mul(weight)));
  };
}

/** Says what a device lacks on this machine, and how to get it. */
export class DeviceUnavailableError extends Error {
  /** Tells it from other errors without `instanceof`. */
  override readonly name = "DeviceUnavailableError";
  /** The cause and its remedy, without the message's opening words. */
  readonly reason: string;

  /** `reason` completes "Cannot open the ... device:". */
  constructor(device: DeviceName, reason: string, options?: ErrorOptions) {
    super(`Cannot open the ${device} device: ${reason}`, options);
    this.reason = reason;
  }
}

/** The machine has the hardware, and something else is missing. `auto` tells the user of these. */
export class IdleGpuError extends DeviceUnavailableError {
  /** What was found, in a few words. */
  readonly found: string;

  constructor(device: DeviceName, found: string, reason: string, options?: ErrorOptions) {
    super(device, reason, options);
    this.found = found;
  }
}
