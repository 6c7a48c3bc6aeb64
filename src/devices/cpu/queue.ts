/**
 * Work normally runs at once. But from the first launch whose code is not in the cache, work waits
 * in order until a result is wanted. By then a whole step's code is known, and is built together.
 */

import { openLibrary } from "../../../ffi/loader.ts";
import type { Compiler, Source } from "./compiler.ts";

/** What may wait, in calls and in bytes that are held for them. */
const MAX_CALLS = 1000, MAX_BYTES = 2 ** 26;

/** What C's `EXPORT_ADDRESS` defines. */
export const ADDRESS = { parameters: [], result: "u64" } as const;

/** Native functions that may be still to build. */
export class Library {
  readonly source: Source;
  readonly #names: readonly string[];
  #addresses?: Readonly<Record<string, number>>;

  constructor(compiler: Compiler, source: Source, names: readonly string[]) {
    this.source = source;
    this.#names = names;
    const path = compiler.find(source);
    if (path) this.open(path);
  }

  get isOpen(): boolean {
    return this.#addresses !== undefined;
  }

  /** For the work that was submitted with this library. */
  addressOf(name: string): number {
    return this.#addresses![name];
  }

  open(path: string): void {
    const table = Object.fromEntries(this.#names.map((name) => [`${name}_address`, ADDRESS]));
    const getters = openLibrary(path, table);
    this.#addresses = Object.fromEntries(
      this.#names.map((name) => [name, Number(getters[`${name}_address`]())]),
    );
  }
}

export class Queue {
  readonly #compiler: Compiler;
  readonly #unbuilt = new Set<Library>();
  readonly #waiting: (() => void)[] = [];
  #bytes = 0;

  constructor(compiler: Compiler) {
    this.#compiler = compiler;
  }

  get isEmpty(): boolean {
    return this.#waiting.length === 0;
  }

  /** Runs `work` after all earlier work, once `library` is open. It may hold `bytes` until then. */
  submit(work: () => void, library?: Library, bytes = 0): void {
    if (library && !library.isOpen) this.#unbuilt.add(library);
    else if (this.isEmpty) return work();
    this.#bytes += bytes;
    if (this.#waiting.push(work) >= MAX_CALLS || this.#bytes > MAX_BYTES) this.drain();
  }

  /** What fails stays in the queue, so no later read sees the results of only part of the work. */
  drain(): void {
    if (this.isEmpty) return;
    if (this.#unbuilt.size > 0) {
      const libraries = [...this.#unbuilt];
      const paths = this.#compiler.build(libraries.map(({ source }) => source));
      libraries.forEach((library, i) => library.open(paths[i]));
      this.#unbuilt.clear();
    }
    for (; !this.isEmpty; this.#waiting.shift()) this.#waiting[0]();
    this.#bytes = 0;
  }

  /** Forgets what is waiting. */
  clear(): void {
    this.#waiting.length = 0;
  }
}
