/**
 * A sum over the ranks that goes on beside other work. Each rank owns a slice of every array: it
 * collects the others' terms for that slice, adds them up, and sends the result back to all.
 *
 * Open MPI's own `MPI_Iallreduce` takes twice as long on one host. And here the additions are always
 * in the order of the ranks, so how the arrays are cut or grouped changes no bit.
 */

import type { Message, Swap, Transport, World } from "./world.ts";

/** Work that moves on at each call of `next`, which never waits. */
export type Exchange = Generator<void, void>;

/** Is planned once for its arrays, and can then be run at every step. */
export class AllReduce {
  readonly #rank: number;
  readonly #transport: Transport;
  /** For each array, every rank's term of the slice that this rank owns. */
  readonly #terms: readonly (readonly Float32Array[])[];
  readonly #collect: Swap;
  readonly #spread?: Swap;

  /** Sums under different tags may start in any order, on each rank. */
  constructor({ rank, size, transport }: World, arrays: readonly Float32Array[], tag: number) {
    // Two ranks send no more if each adds up everything. That spares a network the second round.
    const isOneRound = size === 2 && !transport!.isOneHost;
    const slices = arrays.map((array) => isOneRound ? [array, array] : split(array, size));
    const owned = slices.map((parts) => parts.map(() => parts[rank]));
    const mail = (parts: readonly (readonly Float32Array[])[]): Message[] =>
      parts.flatMap((row) => row.map((values, peer) => ({ values, peer })))
        .filter(({ peer }) => peer !== rank);
    this.#rank = rank;
    this.#transport = transport!;
    this.#terms = owned.map((row) =>
      row.map((own, from) => from === rank ? own : new Float32Array(own.length))
    );
    this.#collect = transport!.prepare(mail(slices), mail(this.#terms), tag);
    if (!isOneRound) this.#spread = transport!.prepare(mail(owned), mail(slices), tag);
  }

  /** Replaces each element with its sum. Nothing else may touch the arrays until that is done. */
  *run(): Exchange {
    for (this.#collect.start(); !this.#collect.isDone();) yield;
    for (const terms of this.#terms) this.#addUp(terms);
    if (!this.#spread) return;
    for (this.#spread.start(); !this.#spread.isDone();) yield;
  }

  /** Addition commutes, so the running total can move into this rank's term when it gets there. */
  #addUp(terms: readonly Float32Array[]): void {
    const rank = this.#rank;
    for (let from = 1; from < terms.length; from++) {
      if (from < rank) this.#transport.add(terms[0], terms[from]);
      else this.#transport.add(terms[rank], terms[from === rank ? 0 : from]);
    }
  }
}

function split(array: Float32Array, count: number): Float32Array[] {
  const edge = (part: number): number => Math.floor(array.length * part / count);
  return Array.from({ length: count }, (_, part) => array.subarray(edge(part), edge(part + 1)));
}
