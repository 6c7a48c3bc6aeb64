/** Chooses the code for a matrix product, a convolution or attention, and the form of its operands. */

import type { Attention } from "../../../kernels/attention.ts";
import { attentionArguments } from "../../../kernels/cpu/attention.ts";
import { type LibraryName, SOURCES } from "../../../kernels/cpu/libraries.ts";
import { suitsTransposed } from "../../../kernels/cpu/transposed_matmul.ts";
import { NOT_FINITE, suitsWinograd } from "../../../kernels/cpu/winograd/terms.ts";
import { batchOf, type Convolution, isGram, type Matmul } from "../../../kernels/products.ts";
import { Span } from "../../../kernels/span.ts";
import type { Compiler } from "./compiler.ts";
import { type CpuMemory, locate } from "./memory.ts";
import { Library, type Queue } from "./queue.ts";
import { convolutionOnPairs, matmulOnPairs, type Pair } from "./rounding.ts";
import type { ThreadPool } from "./thread_pool.ts";

export const LIBRARY_FLAGS = ["-pthread", "-ffp-contract=fast"] as const;

const JOBS = {
  products: ["matmul", "gram", "convolve_output", "convolve_input"],
  weightPass: ["matmul_transposed", "convolve_weight"],
  winograd: ["convolve_output", "convolve_input", "convolve_weight"],
  attention: ["attend"],
} as const satisfies Partial<Record<LibraryName, readonly string[]>>;

type Spans = readonly (Span<CpuMemory> | undefined)[];

/** What this needs of the back end. */
interface Host {
  readonly compiler: Compiler;
  readonly queue: Queue;
  readonly pool: ThreadPool;
  allocate(length: number): CpuMemory;
}

export class Products {
  readonly #host: Host;
  readonly #mayRound: boolean;
  readonly #libraries = new Map<string, Library>();
  /** Where the two rounded operands of a product lie. */
  readonly #rounded: CpuMemory[] = [];

  constructor(host: Host, mayRound: boolean) {
    this.#host = host;
    this.#mayRound = mayRound;
  }

  matmul(given: Matmul<CpuMemory>): void {
    const paired = this.#mayRound ? matmulOnPairs(given, this.#pair) : undefined;
    const product = paired ?? given, { batches, strideA, strideB } = batchOf(product);
    const { a, b, c, m, n, k, transposeA, transposeB, bias, addend, relu } = product;
    const settings = [m, n, k, +!!transposeA, +!!transposeB, +!!relu, batches, strideA, strideB];
    const [name, job] = jobFor(product), library = this.#library(name, !!paired);
    this.#submit(library, job, settings, [a, b, c, bias, addend]);
  }

  /** In float32 at any precision. */
  attend(attention: Attention<CpuMemory>): void {
    this.#submit(this.#library("attention", false), "attend", ...attentionArguments(attention));
  }

  convolve(given: Convolution<CpuMemory>): void {
    const job = `convolve_${given.pass}`,
      direct = given.pass === "weight" ? "weightPass" : "products";
    if (!suitsWinograd(given)) {
      const paired = this.#mayRound ? convolutionOnPairs(given, this.#pair) : undefined;
      return this.#submit(this.#library(direct, !!paired), job, ...argumentsOf(paired ?? given));
    }
    const winograd = this.#library("winograd", this.#mayRound), call = argumentsOf(given);
    const redoIfNeeded = (status: number): void => {
      if (status !== NOT_FINITE) return;
      const library = this.#library(direct, false);
      if (!library.isOpen) library.open(this.#host.compiler.build([library.source])[0]);
      this.#run(library, job, ...call);
    };
    this.#host.queue.submit(() => this.#run(winograd, job, ...call, redoIfNeeded), winograd);
  }

  readonly #pair: Pair<CpuMemory> = (operand, source, { batches, stride, rows, depth, inner }) => {
    const length = batches * rows * Math.ceil(depth / 2) * inner;
    if (length > (this.#rounded[operand]?.length ?? 0)) {
      this.#rounded[operand] = this.#host.allocate(length);
    }
    const target = new Span(this.#rounded[operand], 0, length);
    const sizes = [batches, stride, rows, depth, inner];
    this.#submit(this.#library("products", true), "pair_up", sizes, [source, target]);
    return target;
  };

  #library(name: keyof typeof JOBS, onPairs: boolean): Library {
    const key = onPairs ? `${name} on pairs` : name;
    let library = this.#libraries.get(key);
    if (!library) {
      const jobs = [...JOBS[name], ...onPairs && name === "products" ? ["pair_up"] : []];
      const flags = [...LIBRARY_FLAGS, ...onPairs ? ["-DBFLOAT16"] : []];
      library = new Library(this.#host.compiler, { code: SOURCES[name], flags }, jobs);
      this.#libraries.set(key, library);
    }
    return library;
  }

  #submit(library: Library, job: string, settings: readonly number[], spans: Spans): void {
    this.#host.queue.submit(() => this.#run(library, job, settings, spans), library);
  }

  #run(
    library: Library,
    job: string,
    settings: readonly number[],
    spans: Spans,
    onEnd?: (status: number) => void,
  ): void {
    const call = [...settings, ...spans.map((span) => span ? locate(span) : 0)];
    this.#host.pool.run(library.addressOf(job), call, spans, onEnd);
  }
}

function jobFor(product: Matmul): [library: keyof typeof JOBS, job: string] {
  if (isGram(product)) return ["products", "gram"];
  return suitsTransposed(product) ? ["weightPass", "matmul_transposed"] : ["products", "matmul"];
}

function argumentsOf(convolution: Convolution<CpuMemory>): [settings: number[], spans: Spans] {
  const { window, filters, input, weight, output, bias, addend, relu } = convolution;
  const { images, height, width, channels, size, stride, padding, outHeight, outWidth } = window;
  return [
    [images, height, width, channels, size, stride, padding, outHeight, outWidth, filters, +!!relu],
    [input, weight, output, bias, addend],
  ];
}
