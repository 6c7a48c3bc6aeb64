import type { Span } from "../../kernels/span.ts";
import type { Engine } from "../devices/engine.ts";
import { AllReduce, type Exchange } from "./all_reduce.ts";
import type { World } from "./world.ts";

/** Copying a shorter span costs less than a message of its own. */
const MIN_ALONE = 16_384;
const isShort = ({ length }: { length: number }): boolean => length < MIN_ALONE;

/** One sum over the ranks. */
export interface Reduction {
  readonly spans: readonly Span[];
  /** What this rank's values are multiplied by first. Default 1. */
  readonly share?: number;
  /** Tells it from the others that are under way, on every rank. Default 0. */
  readonly tag?: number;
}

/** How some spans are summed. */
interface Plan {
  readonly spans: readonly Span[];
  /** For each span, its own elements or room for a copy. */
  readonly arrays: readonly Float32Array[];
  readonly allReduce: AllReduce;
}

/** Sums device memory over the ranks: where it lies if the host can reach it, or else in a copy. */
export class SpanReducer {
  readonly #world: World;
  readonly #engine: Engine;
  /** The latest for each tag, since one step's spans are usually the next one's too. */
  readonly #plans: Plan[] = [];
  #running: Exchange[] = [];

  constructor(world: World, engine: Engine) {
    this.#world = world;
    this.#engine = engine;
  }

  /** Whether `start` can be used. */
  get reachesMemory(): boolean {
    return this.#engine.backend.view !== undefined;
  }

  /** Begins a sum that `advance` moves on and `reduce` completes. Leave its spans alone till then. */
  start(reduction: Reduction): void {
    this.#running.push(
      this.#sum(reduction, reduction.spans.map((span) => this.#engine.view(span)!)),
    );
  }

  /** Waits for the device first. Otherwise every call would come before any of its queued work. */
  advance(): void {
    if (this.#running.length === 0) return;
    this.#engine.syncNow();
    this.#poll();
  }

  /** Carries out `reductions`, and completes those that were started. */
  async reduce(...reductions: Reduction[]): Promise<void> {
    if (this.#world.size === 1) return;
    for (const reduction of reductions) {
      if (this.reachesMemory) this.start(reduction);
      else this.#running.push(this.#sum(reduction, await this.#read(reduction.spans)));
      this.#poll();
    }
    while (this.#running.length > 0) this.#poll();
  }

  #poll(): void {
    const running = this.#running;
    for (let i = running.length - 1; i >= 0; i--) if (running[i].next().done) running.splice(i, 1);
  }

  async #read(spans: readonly Span[]): Promise<Float32Array[]> {
    const buffers = await Promise.all(spans.map((span) => this.#engine.read(span)));
    return buffers.map((buffer) => new Float32Array(buffer));
  }

  *#sum({ spans, share = 1, tag = 0 }: Reduction, contents: readonly Float32Array[]): Exchange {
    if (spans.length === 0) return;
    const { arrays, allReduce } = this.#planFor(spans, tag);
    arrays.forEach((array, i) => {
      if (this.#isCopied(spans[i])) array.set(contents[i]);
      if (share === 1) return;
      for (let at = 0; at < array.length; at++) array[at] *= share;
    });
    yield* allReduce.run();
    spans.forEach((span, i) => this.#isCopied(span) && this.#engine.write(span, arrays[i]));
  }

  #isCopied(span: Span): boolean {
    return isShort(span) || !this.reachesMemory;
  }

  /** Lengths alone decide the messages, so ranks on different devices send the same ones. */
  #planFor(spans: readonly Span[], tag: number): Plan {
    const known = this.#plans[tag];
    if (known?.spans.length === spans.length && spans.every((x, i) => x.equals(known.spans[i]))) {
      return known;
    }
    const joined = new Float32Array(spans.filter(isShort).reduce((sum, x) => sum + x.length, 0));
    let end = 0;
    const arrays = spans.map((span) =>
      isShort(span)
        ? joined.subarray(end, end += span.length)
        : this.#engine.view(span) ?? new Float32Array(span.length)
    );
    const allReduce = new AllReduce(
      this.#world,
      [...arrays.filter((x) => !isShort(x)), joined],
      tag,
    );
    return this.#plans[tag] = { spans, arrays, allReduce };
  }
}
