/**
 * The pool of threads, as JavaScript sees it. A launch joins a queue and returns, so the other
 * threads work while JavaScript prepares more. This thread joins in when a result is wanted.
 */

import type { Symbols } from "../../../ffi/loader.ts";
import { RUNNING } from "../../../kernels/cpu/threads.ts";
import { isMainThread, onNextPause } from "../../runtime/host.ts";
import { whenCollected } from "../when_collected.ts";
import { checkMemory } from "./memory.ts";

export const POOL_SYMBOLS = {
  open_pool: { parameters: ["i32"], result: "u64" },
  close_pool: { parameters: ["u64"], result: "void" },
  /** pool, the queue's entries, where the new one starts */
  submit: { parameters: ["u64", "buffer", "i32"], result: "i32" },
  finish: { parameters: ["u64"], result: "i32" },
} as const;

/** Room for a few hundred launches, in doubles. */
const QUEUE_LENGTH = 8192;

export class ThreadPool {
  readonly #native: Symbols<typeof POOL_SYMBOLS>;
  readonly #handle: bigint;
  /** A Worker can be terminated between two launches, and its memory freed under a running job. */
  readonly #runsAhead: boolean;
  #entries = new Float64Array(QUEUE_LENGTH);
  #end = 0;
  /** What the queued jobs read and write, which must not be collected meanwhile. */
  readonly #operands: unknown[] = [];
  /** Of the jobs since the last `finish`. */
  #status = 1;
  #onEnd?: (status: number) => void;
  #isWatched = false;

  constructor(native: Symbols<typeof POOL_SYMBOLS>, threads: number) {
    this.#native = native;
    this.#handle = native.open_pool(threads);
    checkMemory(this.#handle);
    this.#runsAhead = threads > 1 && isMainThread();
    whenCollected.register(this, native.close_pool.bind(null, this.#handle), this);
  }

  /** Queues the C function at `job`. `onEnd` gets its status, before any later job starts. */
  run(
    job: number,
    call: readonly number[],
    operands: unknown,
    onEnd?: (status: number) => void,
  ): void {
    const length = 2 + call.length;
    if (this.#onEnd || this.#status !== RUNNING || this.#end + length > this.#entries.length) {
      this.finish();
    }
    if (length > this.#entries.length) this.#entries = new Float64Array(length);
    const entries = this.#entries, at = this.#end;
    entries[at] = job;
    entries[at + 1] = length;
    entries.set(call, at + 2);
    this.#end += length;
    this.#operands.push(operands);
    this.#onEnd = onEnd;
    this.#status = this.#native.submit(this.#handle, entries, at);
    if (this.#status !== RUNNING || !this.#runsAhead) return this.finish();
    if (this.#isWatched) return;
    // No job outlives the JavaScript that is running now, so a program can end or drop the device.
    this.#isWatched = true;
    onNextPause(this.#onPause);
  }

  /** Call it before the host touches any buffer. */
  finish(): void {
    while (this.#status !== 1 || this.#end > 0 || this.#onEnd) {
      this.#join();
      const status = this.#status, onEnd = this.#onEnd;
      this.#status = 1;
      this.#onEnd = undefined;
      checkMemory(status);
      onEnd?.(status);
    }
  }

  close(): void {
    this.#join();
    this.#status = 1;
    this.#onEnd = undefined;
    if (whenCollected.unregister(this)) this.#native.close_pool(this.#handle);
  }

  #join(): void {
    if (this.#status === RUNNING) this.#status = this.#native.finish(this.#handle);
    this.#end = this.#operands.length = 0;
  }

  /** What may throw is left for `finish`, which has a caller to tell. */
  readonly #onPause = (): void => {
    this.#isWatched = false;
    this.#join();
    if (this.#status === 1) this.#onEnd = undefined;
  };
}
