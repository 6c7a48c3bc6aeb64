import { messageOf } from "../validate.ts";

/** Values for another rank, or room for values from it. @internal */
export interface Message {
  readonly values: Float32Array;
  readonly peer: number;
}

/** Messages that go and come together, as often as they are started. @internal */
export interface Swap {
  start(): void;
  /** They only move on while this is being asked. */
  isDone(): boolean;
}

/** What carries numbers between ranks. @internal */
export interface Transport {
  readonly isOneHost: boolean;
  /** Replaces each element with its sum over the ranks, which all call it. */
  sum(values: Float64Array): void;
  /** Replaces `bytes` with those of rank `root`. Every rank calls it. */
  broadcast(bytes: Uint8Array, root: number): void;
  /** Between two ranks, messages with one `tag` are matched in the order that they were started. */
  prepare(outgoing: readonly Message[], incoming: readonly Message[], tag: number): Swap;
  /** target += source, on this rank. */
  add(target: Float32Array, source: Float32Array): void;
  /** Ends every rank's process. */
  abort(): void;
}

/** The processes that train together. Get it from `joinMpi`. */
export class World {
  /** This process's number, from 0. Rank 0 saves. */
  readonly rank: number;
  /** How many processes there are. */
  readonly size: number;
  readonly #transport?: Transport;
  /** Errors that every rank throws, and that so leave none waiting. */
  readonly #shared = new Set<unknown>();

  /** @internal */
  constructor(rank: number, size: number, transport?: Transport) {
    this.rank = rank;
    this.size = size;
    this.#transport = size > 1 ? transport : undefined;
  }

  /**
   * A world of one has none.
   * @internal
   */
  get transport(): Transport | undefined {
    return this.#transport;
  }

  /** Replaces each element with its sum over the ranks, and returns the array. @internal */
  sum(values: Float64Array): Float64Array {
    if (values.length > 0) this.#transport?.sum(values);
    return values;
  }

  /** Whether each flag is set on any rank. @internal */
  any(...flags: boolean[]): boolean[] {
    return this.#transport
      ? Array.from(this.sum(Float64Array.from(flags, Number)), Boolean)
      : flags;
  }

  /** Replaces `values` with those of rank `root`, and returns the array. Every rank must call it. */
  broadcast<T extends ArrayBufferView>(values: T, root = 0): T {
    const bytes = new Uint8Array(values.buffer, values.byteOffset, values.byteLength);
    if (bytes.length > 0) this.#transport?.broadcast(bytes, root);
    return values;
  }

  /** The `text` of rank `root`. Every rank must call it. */
  shareText(text: string, root = 0): string {
    const own = new TextEncoder().encode(text);
    const [length] = this.broadcast(Int32Array.of(own.length), root);
    const bytes = this.broadcast(root === this.rank ? own : new Uint8Array(length), root);
    return new TextDecoder().decode(bytes);
  }

  /**
   * Runs `work`, which must not use the world itself. If it fails on any rank, every rank throws.
   * @internal
   */
  async together<T>(work: () => T | Promise<T>): Promise<T> {
    const [outcome] = await Promise.allSettled([(async () => await work())()]);
    const failure = outcome.status === "rejected" ? outcome : undefined;
    const flags = Array.from({ length: this.size }, (_, rank) => rank === this.rank && !!failure);
    const first = this.any(...flags).indexOf(true);
    if (outcome.status === "fulfilled" && first < 0) return outcome.value;
    const message = this.shareText(messageOf(failure?.reason), first);
    throw this.shared(failure ? failure.reason : new Error(`${message} (on rank ${first})`));
  }

  /** Notes that every rank is about to throw `error`, and returns it. @internal */
  shared<T>(error: T): T {
    if (this.#transport) this.#shared.add(error);
    return error;
  }

  /** Ends the job if `error` is this rank's alone, since the others would wait for ever. @internal */
  fail(error: unknown): void {
    if (!this.#transport || this.#shared.has(error)) return;
    console.error(`Rank ${this.rank} of ${this.size} failed: ${messageOf(error)}`);
    this.#transport.abort();
  }
}

/** One process by itself. */
export const alone: World = new World(0, 1);
