/**
 * Sums gradients over the ranks, in buckets. Where the host can reach a device's memory, a bucket
 * is summed where it lies, from the moment that the backward pass has finished with it.
 */

import type { Span } from "../../kernels/span.ts";
import type { Engine } from "../devices/engine.ts";
import { gradientRuns } from "../optim/clip_grad_norm.ts";
import type { BackwardWatcher } from "../tensor/autograd.ts";
import type { Parameter } from "../tensor/parameter.ts";
import { type Reduction, SpanReducer } from "./span_reducer.ts";
import type { World } from "./world.ts";

/** Below this many elements, a bucket's messages cost more than an early start saves. */
const MIN_BUCKET = 65_536;
const MAX_BUCKETS = 32;

interface Bucket {
  readonly tag: number;
  readonly parameters: readonly Parameter[];
}

export class GradientExchange {
  readonly #reducer: SpanReducer;
  readonly #parameters: () => readonly Parameter[];
  /** Made only after the forward pass, which may thaw a parameter. */
  #waiting?: Bucket[];
  /** The version that each gradient had when it was sent early. */
  readonly #sent = new Map<Parameter, number | undefined>();

  constructor(world: World, engine: Engine, parameters: () => readonly Parameter[]) {
    this.#reducer = new SpanReducer(world, engine);
    this.#parameters = parameters;
  }

  /** For the last backward pass before `finish`. */
  readonly watch: BackwardWatcher = (isPending) => {
    if (!this.#reducer.reachesMemory) return;
    this.#waiting = this.#unsent().filter((bucket) => {
      if (bucket.parameters.some(isPending)) return true;
      for (const parameter of bucket.parameters) this.#sent.set(parameter, versionOf(parameter));
      this.#reducer.start(reductionOf(bucket));
      return false;
    });
    this.#reducer.advance();
  };

  /** Completes the sums, and replaces each of `statistics` with the sum of `share` × it. */
  finish(statistics: readonly Span[], share: number): Promise<void> {
    this.#checkSent();
    const rest = this.#unsent().map(reductionOf);
    this.#waiting = undefined;
    return this.#reducer.reduce(...rest, { spans: statistics, share });
  }

  #unsent(): Bucket[] {
    return this.#waiting ?? bucketsOf(this.#parameters());
  }

  /** The graph does not show what the `backward` of an `autogradFunction` does on the side. */
  #checkSent(): void {
    const isChanged = [...this.#sent].some(([one, version]) => versionOf(one) !== version);
    this.#sent.clear();
    if (!isChanged) return;
    throw new Error(
      "Cannot share the gradients among the ranks: an autogradFunction's backward changed one " +
        "that was already on its way; pass that parameter as an argument, and return its gradient",
    );
  }
}

function reductionOf({ tag, parameters }: Bucket): Reduction {
  return { tag, spans: gradientRuns(parameters) };
}

function versionOf({ grad }: Parameter): number | undefined {
  return grad?.storage.version;
}

/** From the model's end, where the backward pass begins. Sizes alone decide, so the ranks agree. */
function bucketsOf(parameters: readonly Parameter[]): Bucket[] {
  const learned = parameters.filter(({ requiresGrad }) => requiresGrad), buckets: Bucket[] = [];
  const total = learned.reduce((sum, { size }) => sum + size, 0);
  const full = Math.max(MIN_BUCKET, total / MAX_BUCKETS);
  for (let end = learned.length, start = end; end > 0; end = start) {
    for (let size = 0; start > 0 && size < full;) size += learned[--start].size;
    buckets.push({ tag: buckets.length + 1, parameters: learned.slice(start, end) });
  }
  return buckets;
}
