import { inRuns, type Span } from "../../kernels/span.ts";
import type { Batch } from "../data/dataset.ts";
import { GradientExchange } from "../distributed/gradient_exchange.ts";
import { backUpBuffers } from "../nn/model_backup.ts";
import { BatchNorm } from "../nn/batch_norm.ts";
import { clipGradNorm, gradientRuns } from "../optim/clip_grad_norm.ts";
import { Random } from "../random.ts";
import { Newt } from "../schedulers/newt/newt.ts";
import type { Measurement, Pass } from "../schedulers/newt/probe.ts";
import type { Device } from "../tensor/device.ts";
import type { Parameter } from "../tensor/parameter.ts";
import type { Tensor } from "../tensor/tensor.ts";
import type { BatchShard, EpochBatches } from "./batches.ts";
import type { MetricLog } from "./metric_log.ts";
import type { Schedules } from "./schedules.ts";
import { Step } from "./step.ts";
import type { Settings } from "./trainer_options.ts";

/** Takes optimizer steps: the hot path. By default it reads nothing from the device. */
export class Stepper {
  /** Whether the ranks share their gradients. Parallel SWA ends that. */
  syncsGradients = true;
  readonly #settings: Settings;
  readonly #device: Device;
  readonly #log: MetricLog;
  readonly #schedules: Schedules;
  readonly #random: Random;
  readonly #exchange?: GradientExchange;
  readonly #norms: readonly BatchNorm[];
  /** This rank's share of the current step's examples. */
  #share = 1;

  constructor(
    settings: Settings,
    device: Device,
    log: MetricLog,
    schedules: Schedules,
    random: Random,
  ) {
    const { distributed: world, model } = settings;
    this.#settings = settings;
    this.#device = device;
    this.#log = log;
    this.#schedules = schedules;
    this.#random = random;
    if (world.size > 1) {
      this.#exchange = new GradientExchange(world, device.engine, () => this.#parameters);
    }
    this.#norms = model.modules().filter((module) => module instanceof BatchNorm);
  }

  /** Takes step `number`, from 1, on the next batches, and steps the per-step schedulers. */
  async step(
    batches: EpochBatches,
    number: number,
  ): Promise<{ batches: number; wasTaken: boolean }> {
    const { accumulateGradBatches: most, nonFinite, optimizers, trainingStep } = this.#settings;
    const shards = batches.shardsAhead(most);
    const weights = shards ? this.#weigh(shards) : most === 1 ? [1] : undefined;
    const step = new Step(this.#device, trainingStep, this.#streamForStep(), weights);
    const buffers = nonFinite === "skip" ? backUpBuffers(this.#settings.model) : undefined;
    let norm: Tensor | undefined;
    try {
      for (const optimizer of optimizers) optimizer.zeroGrad();
      while (step.length < most && await batches.hasNext()) {
        const watch = step.length + 1 === shards?.length ? this.#sharing?.watch : undefined;
        step.add(await batches.next(), (result) => this.#log.add(number, result), watch);
      }
      norm = await this.#finishGradients(step);
      const wasTaken = !buffers || await this.#areFinite([norm!, ...step.losses]);
      if (wasTaken) {
        if (optimizers[0].needsClosure) await this.#search(step);
        else this.#update(step, norm);
        await this.#schedules.afterStep();
      } else {
        buffers.restore();
        this.#log.drop(step.length);
      }
      return { batches: step.length, wasTaken };
    } finally {
      for (const held of [norm, buffers, step]) held?.[Symbol.dispose]();
    }
  }

  /** What to scale each loss by, so that the gradients sum to that of the mean over all examples. */
  #weigh(shards: readonly BatchShard[]): number[] {
    const total = shards.reduce((sum, shard) => sum + shard.total, 0);
    const shares = shards.map((shard) => shard.share * shard.total / total);
    this.#share = shares.reduce((sum, share) => sum + share);
    if (this.syncsGradients) return shares;
    const own = shards.reduce((sum, { indices }) => sum + indices.length, 0);
    return shards.map(({ indices }) => indices.length / own);
  }

  /** Scales, shares and clips the gradients, and returns their norm if it is needed. */
  async #finishGradients({ divisor }: Step): Promise<Tensor | undefined> {
    const { nonFinite, gradientClipVal } = this.#settings;
    for (const span of divisor === 1 ? [] : gradientRuns(this.#parameters)) {
      this.#device.engine.run("divide", span.length, (cell) => {
        cell.store(span, cell.load(span).div(divisor));
      });
    }
    if (this.#sharing) await this.#sharing.finish(this.#statistics, this.#share);
    if (nonFinite !== "skip" && !gradientClipVal) return undefined;
    return this.#device.scope(() => clipGradNorm(this.#parameters, gradientClipVal ?? Infinity));
  }

  #update(step: Step, norm?: Tensor): void {
    step.inScope(() => {
      for (const optimizer of this.#settings.optimizers) optimizer.step();
      for (const probe of this.#schedules.probes) {
        if (probe instanceof Newt) probe.probe(() => this.#describe(step, norm));
        else probe.stepSetup(step.losses[0], ...step.firstBatch as Batch);
      }
    });
  }

  /** The second pass is neither clipped nor shared among the ranks: only its numbers are summed. */
  #describe(step: Step, norm?: Tensor): Pass {
    const { gradientClipVal: limit, distributed: world } = this.#settings;
    return {
      loss: step.totalLoss(),
      closure: () => (step.repeat(step.divisor), step.totalLoss()),
      clipFactor: limit ? norm!.add(1e-6).pow(-1).mul(limit).clamp({ max: 1 }) : undefined,
      reduce: world.size > 1 ? (own) => this.#sumOverRanks(own) : undefined,
    };
  }

  /** With shared gradients a rank's loss is weighted already, and the step's gradient is common. */
  #sumOverRanks({ dotBefore, lossBefore, lossAfter, dotAfter }: Measurement): Measurement {
    const terms = Float64Array.of(dotBefore, lossBefore, lossAfter, dotAfter)
      .map((x, i) => this.#share && (this.syncsGradients && i > 0 ? x : x * this.#share));
    const sums = this.#settings.distributed.sum(terms);
    return { dotBefore: sums[0], lossBefore: sums[1], lossAfter: sums[2], dotAfter: sums[3] };
  }

  /**
   * For LBFGS, which asks for the loss at several points. The first is known already. The others
   * repeat its random draws and leave batch norm's statistics alone, so all are of one function.
   */
  async #search(step: Step): Promise<void> {
    const { optimizers: [optimizer], distributed: world } = this.#settings;
    const buffers = backUpBuffers(this.#settings.model);
    try {
      let evaluations = 0;
      const loss = await optimizer.step(async () => {
        if (evaluations++ > 0) {
          optimizer.zeroGrad();
          step.repeat();
          await this.#finishGradients(step);
          buffers.restore();
        }
        const own = Float64Array.of(await step.inScope(() => step.totalLoss().item()));
        return this.#device.tensor(this.syncsGradients ? world.sum(own) : own, []);
      });
      loss?.dispose();
    } finally {
      buffers[Symbol.dispose]();
    }
  }

  get #sharing(): GradientExchange | undefined {
    return this.syncsGradients ? this.#exchange : undefined;
  }

  get #parameters(): Parameter[] {
    const groups = this.#settings.optimizers.flatMap(({ paramGroups }) => paramGroups);
    return [...new Set(groups.flatMap(({ params }) => params))];
  }

  /** Batch norm's statistics travel with the gradients, so all ranks always hold one model. */
  get #statistics(): Span[] {
    const statistics = this.#norms.filter(({ training }) => training)
      .flatMap(({ runningMean, runningVar }) => [runningMean.span, runningVar.span]);
    return inRuns(statistics, (span) => span).map(({ span }) => span);
  }

  async #areFinite(scalars: readonly Tensor[]): Promise<boolean> {
    const values = await Promise.all(scalars.map((scalar) => scalar.item()));
    const [isBad] = this.#settings.distributed.any(!values.every(Number.isFinite));
    return !isBad;
  }

  /** Each rank gets its own dropout masks, while the stream that is saved stays common. */
  #streamForStep(): Random {
    const { rank, size } = this.#settings.distributed;
    if (size === 1) return this.#random;
    return new Random(this.#random.bits()).fork(rank);
  }
}
