/** The weights to validate and ship: the average once it holds a sample, and else the live ones. */

import { updateBN } from "../averaging/update_bn.ts";
import { SpanReducer } from "../distributed/span_reducer.ts";
import { alone } from "../distributed/world.ts";
import type { AveragedWeights } from "../nn/averaged_weights.ts";
import { BatchNorm } from "../nn/batch_norm.ts";
import { readState, type StateDict, type Stateful, writeState } from "../nn/state_dict.ts";
import { swapWeights } from "../nn/swap.ts";
import { drawingFrom, Random } from "../random.ts";
import type { Device } from "../tensor/device.ts";
import type { BatchSource, FetchedBatch } from "./batches.ts";
import { yieldToEventLoop } from "./event_loop.ts";
import { runStep } from "./step_function.ts";
import type { Settings } from "./trainer_options.ts";

/** An iterable may have no end. This many batches settle batch norm's statistics. */
const MAX_ITERABLE_BATCHES = 500;

/** The run's one average, from a callback or from its optimizers, as it is now. */
export function findAverage({ callbacks, optimizers }: Settings): AveragedWeights | undefined {
  const found = callbacks.flatMap(({ averagedWeights: one }) => one?.copyTo ? [one] : []);
  // Each optimizer averages its own share of the parameters, so together they keep one.
  const shares = optimizers.flatMap(({ averagedWeights }) => averagedWeights ?? []);
  if (shares.length > 0) {
    found.push({
      nAveraged: shares[0].nAveraged,
      updatesBN: shares.some(({ updatesBN }) => updatesBN),
      async copyTo(model) {
        for (const share of shares) await share.copyTo(model);
      },
    });
  }
  if (found.length <= 1) return found[0];
  throw new TypeError(
    `Cannot create Trainer: a run ships one average, and its callbacks and optimizers keep ` +
      `${found.length}; choose one`,
  );
}

export class FinalWeights {
  readonly #settings: Settings;
  readonly #device: Device;
  readonly #data: BatchSource;
  readonly #batches: number;
  readonly #norms: readonly BatchNorm[];
  /** Batch norm's statistics for the average as it was with `nAveraged` samples. */
  #measured?: { nAveraged: number; state: StateDict };

  constructor(settings: Settings, device: Device, data: BatchSource, maxBatches: number) {
    this.#settings = settings;
    this.#device = device;
    this.#data = data;
    this.#batches = Math.min(data.length ?? MAX_ITERABLE_BATCHES, maxBatches);
    this.#norms = settings.model.modules().filter((module) => module instanceof BatchNorm);
  }

  get hasAverage(): boolean {
    return (findAverage(this.#settings)?.nAveraged ?? 0) > 0;
  }

  /** Whether installing the average takes a pass over the training data. */
  get updatesBN(): boolean {
    return this.#norms.length > 0 && !!findAverage(this.#settings)?.updatesBN;
  }

  /** Runs `work` with these weights in the model, and then puts the live ones back. */
  swap<T>(work: () => T | Promise<T>, skipsBNUpdate = false): Promise<T> {
    const items = this.#settings.model.namedState().map(([, item]) => item);
    return swapWeights(items, () => this.install(skipsBNUpdate), work);
  }

  /** A copy of them. */
  read(skipsBNUpdate = false): Promise<StateDict> {
    const read = (): Promise<StateDict> => this.#settings.model.stateDict();
    return this.hasAverage ? this.swap(read, skipsBNUpdate) : read();
  }

  /** Puts them in the model. `skipsBNUpdate` forgoes a pass over the data. */
  async install(skipsBNUpdate = false): Promise<void> {
    if (!this.hasAverage) return;
    const average = findAverage(this.#settings)!, { nAveraged } = average;
    await average.copyTo(this.#settings.model);
    if (!this.updatesBN) return;
    const statistics = this.#norms
      .flatMap((norm) => [norm.runningMean, norm.runningVar, norm.batchesTracked])
      .map((item, i): [string, Stateful] => [`${i}`, item]);
    if (this.#measured?.nAveraged === nAveraged) {
      writeState("restore batch norm", statistics, this.#measured.state);
    } else if (!skipsBNUpdate) {
      await this.#measure();
      this.#measured = { nAveraged, state: await readState(statistics) };
    }
  }

  /**
   * Always over the batches of the first epoch, so the result does not depend on when it is asked
   * for. Ranks take whole batches in turn, so it does not depend on their number either.
   */
  async #measure(): Promise<void> {
    const { trainingStep, model, distributed: world } = this.#settings;
    const ownCount = Math.ceil((this.#batches - world.rank) / world.size);
    if (ownCount > 0) {
      await updateBN(this.#ownBatches(), model, {
        forward: ([index, batch]) =>
          drawingFrom(new Random(index), () => runStep(trainingStep, batch)),
      });
    }
    if (world.size === 1) return;
    const spans = this.#norms.flatMap((norm) => [norm.runningMean.span, norm.runningVar.span]);
    const share = ownCount / this.#batches;
    await new SpanReducer(world, this.#device.engine).reduce({ spans, share });
    for (const norm of this.#norms) norm.batchesTracked.value = this.#batches;
  }

  async *#ownBatches(): AsyncGenerator<[number, FetchedBatch]> {
    const { rank, size } = this.#settings.distributed, device = this.#device;
    const batches = this.#data.open({ device, world: alone, epoch: 0, augments: true });
    try {
      for (let index = 0; index < this.#batches && await batches.hasNext(); index++) {
        if (index % size !== rank) batches.skip();
        else {
          const batch = await batches.next();
          try {
            yield [index, batch];
            await yieldToEventLoop();
          } finally {
            batch[Symbol.dispose]();
          }
        }
      }
    } finally {
      await batches[Symbol.asyncDispose]();
    }
  }
}
