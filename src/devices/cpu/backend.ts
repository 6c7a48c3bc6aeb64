import { addressOf, type Symbols } from "../../../ffi/loader.ts";
import type { Attention } from "../../../kernels/attention.ts";
import { ROLES } from "../../../kernels/cpu/grid.ts";
import { SOURCES } from "../../../kernels/cpu/libraries.ts";
import { PRELUDE, printC, RULE_FLAGS } from "../../../kernels/cpu/print.ts";
import { HUGE_PAGE } from "../../../kernels/cpu/threads.ts";
import { effortOf, hasLoops } from "../../../kernels/inspect.ts";
import type { Launch, Program } from "../../../kernels/language/program.ts";
import type { Convolution, Matmul } from "../../../kernels/products.ts";
import { Span } from "../../../kernels/span.ts";
import { coreCount } from "../../runtime/host.ts";
import { process } from "../../runtime/node.ts";
import { messageOf } from "../../validate.ts";
import { counted } from "../../wording.ts";
import {
  type Backend,
  DeviceUnavailableError,
  type Kernel,
  type MatmulPrecision,
} from "../backend.ts";
import { HostBackend, intsOf } from "../host_memory.ts";
import { sha256 } from "./cache.ts";
import { Compiler, type Source } from "./compiler.ts";
import { type CpuMemory, locate } from "./memory.ts";
import { LIBRARY_FLAGS, Products } from "./products.ts";
import { ADDRESS, Library, Queue } from "./queue.ts";
import { POOL_SYMBOLS, ThreadPool } from "./thread_pool.ts";

const RUNTIME = {
  ...POOL_SYMBOLS,
  advise_huge_pages: { parameters: ["buffer", "u64"], result: "void" },
  run_grid_address: ADDRESS,
} as const;

/** Linking the C library is a third of a small kernel's build, and the process already has it. */
const KERNEL_FLAGS = [...process.platform === "linux" ? ["-nostdlib"] : [], ...RULE_FLAGS];

const CACHE_LINE = 64;
/** The most elements of a borrowed array that are worth copying. */
const MAX_KEPT = 2 ** 14;

/** Generated vector C on a pool of threads. */
export class CpuBackend extends HostBackend implements Backend<CpuMemory> {
  readonly name = "cpu";
  readonly description: string;
  readonly matmulPrecision: MatmulPrecision;
  readonly #compiler = new Compiler();
  readonly #queue = new Queue(this.#compiler);
  readonly #runtime: Symbols<typeof RUNTIME>;
  readonly #pool: ThreadPool;
  readonly #products: Products;

  constructor(threads: number = coreCount(), precision?: MatmulPrecision) {
    super();
    const compiler = this.#compiler;
    try {
      this.#runtime = compiler.load(SOURCES.pool, RUNTIME, LIBRARY_FLAGS);
    } catch (cause) {
      throw new DeviceUnavailableError("cpu", messageOf(cause), { cause });
    }
    const pool = this.#pool = new ThreadPool(this.#runtime, threads);

    const rounds = precision === "medium" &&
      (compiler.defines("__AVX512BF16__") || compiler.defines("EMULATE_BFLOAT16"));
    const allocate = this.allocate.bind(this);
    this.#products = new Products({ compiler, queue: this.#queue, pool, allocate }, rounds);
    this.matmulPrecision = rounds ? "medium" : "highest";
    this.description = [
      compiler.instructionSet + (rounds ? " with bfloat16 products" : ""),
      counted(threads, "thread"),
    ].join(", ");
  }

  allocate(length: number): CpuMemory {
    // MPI pins each page that another rank reads, and takes twice as long over small ones.
    const alignment = 4 * length >= HUGE_PAGE ? HUGE_PAGE : CACHE_LINE;
    // Queued jobs keep memory from being collected.
    if (alignment === HUGE_PAGE) this.#pool.finish();
    const bytes = new Uint8Array(4 * length + alignment);
    const start = addressOf(bytes), skip = (alignment - start % alignment) % alignment;
    this.#runtime.advise_huge_pages(bytes.subarray(skip), BigInt(4 * length));
    const array = new Float32Array(bytes.buffer, skip, length);
    return { array, length, address: start + skip, isBorrowed: false };
  }

  borrow(array: Float32Array): CpuMemory {
    return { array, length: array.length, address: addressOf(array), isBorrowed: true };
  }

  override write(target: Span<CpuMemory>, values: Float32Array | Int32Array): void {
    const copy = this.#queue.isEmpty ? values : values.slice();
    const write = (): void => {
      this.#pool.finish();
      super.write(target, copy);
    };
    this.#queue.submit(write, undefined, copy.byteLength);
    this.#settle([target]);
  }

  override readNow(source: Span<CpuMemory>): ArrayBuffer {
    this.syncNow();
    return super.readNow(source);
  }

  override view(span: Span<CpuMemory>): Float32Array {
    this.syncNow();
    return super.view(span);
  }

  compile(program: Program): Kernel<CpuMemory> {
    const { bindings } = program;
    const { symbol, ...source } = sourceOf(program);
    const library = new Library(this.#compiler, source, [symbol]);
    const loops = hasLoops(program), job = Number(this.#runtime.run_grid_address());
    const runNow = ({ rows, columns, spans, scalars }: Launch<CpuMemory>): void => {
      const blockCells = loops ? loopingBlock(effortOf(program, scalars).turns) : 16_384;
      const call = [library.addressOf(symbol), rows, columns, blockCells, spans.length];
      for (const { slot, access } of bindings) {
        call.push(locate(spans[slot]), spans[slot].length, ROLES[access]);
      }
      this.#pool.run(job, call.concat(scalars), spans);
    };
    return {
      run: (launch) => {
        if (library.isOpen && this.#queue.isEmpty) {
          runNow(launch);
          return this.#settle(launch.spans);
        }
        const spans = launch.spans.map((span, slot) =>
          bindings[slot].written ? span : this.#keep(span)
        );
        this.#queue.submit(() => runNow({ ...launch, spans }), library);
        this.#settle(spans);
      },
    };
  }

  matmul(product: Matmul<CpuMemory>): void {
    const { a, b, c, bias, addend } = product;
    this.#products.matmul(product);
    this.#settle([a, b, c, bias, addend]);
  }

  convolve(convolution: Convolution<CpuMemory>): void {
    const { input, weight, output, bias, addend } = convolution;
    this.#products.convolve(convolution);
    this.#settle([input, weight, output, bias, addend]);
  }

  /** Its operands are tensors, which are never borrowed. */
  attend(attention: Attention<CpuMemory>): void {
    this.#products.attend(attention);
  }

  syncNow(): void {
    this.#queue.drain();
    this.#pool.finish();
  }

  override sync(): Promise<void> {
    this.syncNow();
    return super.sync();
  }

  override close(): Promise<void> {
    this.#queue.clear();
    this.#pool.close();
    return super.close();
  }

  /** A short borrowed operand is copied, so that its launch can wait with the others. */
  #keep(span: Span<CpuMemory>): Span<CpuMemory> {
    if (!span.memory.isBorrowed || span.length > MAX_KEPT) return span;
    const copy = new Span(this.allocate(span.length));
    intsOf(copy).set(intsOf(span));
    return copy;
  }

  /** Work on a borrowed array cannot be left waiting or running. */
  #settle(spans: readonly (Span<CpuMemory> | undefined)[]): void {
    if (spans.some((span) => span?.memory.isBorrowed)) this.syncNow();
  }
}

/** The C for `program`, and the name of its function. */
export function sourceOf(program: Program): Source & { symbol: string } {
  // Kernels may share a file, so each variant of a rule needs a name of its own.
  const symbol = `${program.name}_${sha256(program.key).slice(0, 12)}`;
  return { symbol, prelude: PRELUDE, code: printC(program, symbol), flags: KERNEL_FLAGS };
}

/** The cells in a block, which should take some microseconds, when each loops for `turns`. */
function loopingBlock(turns: number): number {
  return Math.min(2048, 16 * Math.ceil(4096 / turns));
}
