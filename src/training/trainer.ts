import { inRuns } from "../../kernels/span.ts";
import { findSource, RunFolder } from "../checkpoint/run_folder.ts";
import type { Batch } from "../data/dataset.ts";
import { SpanReducer } from "../distributed/span_reducer.ts";
import type { World } from "../distributed/world.ts";
import type { Module } from "../nn/module.ts";
import type { CurvePoint } from "../report/curve.ts";
import { tmpdir } from "../runtime/node.ts";
import type { Device } from "../tensor/device.ts";
import { checkOperands } from "../tensor/operands.ts";
import type { Tensor } from "../tensor/tensor.ts";
import { boolean, check, instanceOf, optional, readOptions } from "../validate.ts";
import { needsManyPasses, sourceOf, type TrainingData } from "./batches.ts";
import type { EpochRecord, Scores } from "../report/records.ts";
import type { FitResult } from "./callback.ts";
import { evaluate } from "./evaluate.ts";
import { findAverage } from "./final_weights.ts";
import { FitLoop, type LoopOptions } from "./fit_loop.ts";
import { checkMonitor, isChecked, scoreOf } from "./monitor.ts";
import { readSchedule, type Scheduling } from "./schedules.ts";
import {
  type AnyOptimizer,
  aPath,
  type FitOptions,
  readSettings,
  type Settings,
  type TrainerOptions,
} from "./trainer_options.ts";

/**
 * Trains a model: steps, schedules, validation, averaging, and checkpoints that resume exactly.
 *
 * ```ts
 * import * as anneal from "@anneal/anneal";
 *
 * await using device = await anneal.openDevice();
 * const model = new anneal.Linear(1, 1).to(device);
 * const data = new anneal.ArrayDataset([0, 1, 2, 3], [1, 3, 5, 7]);
 * const trainer = new anneal.Trainer({
 *   model,
 *   loss: anneal.mseLoss,
 *   optimizer: new anneal.SGD(model.parameters(), { lr: 0.1 }),
 *   callbacks: [new anneal.EMAWeightAveraging({ decay: 0.9 })],
 *   maxEpochs: 50,
 * });
 * await trainer.fit(new anneal.DataLoader(data, { batchSize: 2, shuffle: true }));
 * console.log(await model.weight.item()); // about 2
 * ```
 */
export class Trainer<B = Batch> {
  /** The model, without its wrappers. */
  readonly model: Module;
  /** The optimizers. */
  readonly optimizers: readonly AnyOptimizer[];
  /** The limit on epochs, or Infinity. */
  readonly maxEpochs: number;
  /** The limit on steps, or Infinity. */
  readonly maxSteps: number;
  /** This process's rank. Hooks run on every rank, so print only where it is 0. */
  readonly rank: number;
  /** The processes that train together: this one alone, unless the option gave others. */
  readonly distributed: World;
  readonly #settings: Settings;
  /** Of the current or finished run. */
  #loop?: FitLoop;

  /** Checks the options, and touches neither the model nor the disk. */
  constructor(options: TrainerOptions<B>) {
    const settings = this.#settings = readSettings(options as TrainerOptions<unknown>);
    findAverage(settings);
    this.model = settings.model;
    this.optimizers = settings.optimizers;
    this.maxEpochs = settings.maxEpochs;
    this.maxSteps = settings.maxSteps;
    this.rank = settings.distributed.rank;
    this.distributed = settings.distributed;
  }

  /** Where the model is. */
  get device(): Device {
    return this.optimizers[0].paramGroups[0].params[0].device;
  }

  /** The folder that the run writes. In a dry run it is a temporary one. */
  get folder(): string | undefined {
    return this.#loop?.options.folder ?? this.#settings.folder;
  }

  /** Epochs that are finished, which is also the current one's index. */
  get epoch(): number {
    return this.#loop?.progress.epoch ?? 0;
  }

  /** Optimizer steps since the start of the run. */
  get step(): number {
    return this.#loop?.progress.step ?? 0;
  }

  /** Batches of the current epoch that are done. */
  get batch(): number {
    return this.#loop?.progress.batch ?? 0;
  }

  /** A record of each epoch so far, those before a resume included. */
  get history(): readonly EpochRecord[] {
    return this.#loop?.progress.history ?? [];
  }

  /** The rate and the loss by step, as far as the losses have been read. Long runs are thinned. */
  get curve(): readonly CurvePoint[] {
    return this.#loop?.progress.curve ?? [];
  }

  /** Whether the ranks share their gradients. A hook may clear it, as `ParallelSWA` does. */
  get syncsGradients(): boolean {
    return this.#loop?.stepper.syncsGradients ?? true;
  }

  set syncsGradients(value: boolean) {
    check("set syncsGradients", "the value", value, boolean);
    this.#started("set syncsGradients").stepper.syncsGradients = value;
  }

  /** Ends the run after the current step, as a limit would. */
  stop(): void {
    if (this.#loop) this.#loop.wantsStop = true;
  }

  /**
   * Trains until a limit, `stop` or the signal. A finished run leaves the weights to ship in the
   * model: the average, if there is one. A trainer runs once; to go on, resume in a new one.
   */
  async fit(train: TrainingData<B>, options?: FitOptions<B>): Promise<FitResult> {
    const checked = this.#checkRun("train", train, options);
    const loop = this.#newLoop({ ...checked, folder: this.#settings.folder });
    let isOpen = false;
    try {
      if (checked.train.isOneShot && loop.weights.updatesBN) {
        throw needsManyPasses("measure batch norm for the average", "the training data");
      }
      await loop.prepare();
      await loop.open();
      isOpen = true;
      return await loop.train();
    } catch (error) {
      if (!isOpen) this.#loop = undefined;
      await loop.files.abandon();
      this.distributed.fail(error);
      throw error;
    } finally {
      loop.handBackRandom();
      loop.files[Symbol.dispose]();
    }
  }

  /**
   * Tries what `fit` would do: one step, one batch of validation, saving and loading. It then puts
   * everything back, in memory and on the disk, and returns the record of that step.
   */
  async dryRun(train: TrainingData<B>, options?: FitOptions<B>): Promise<EpochRecord> {
    const checked = this.#checkRun("do a dry run", train, options), world = this.distributed;
    if (checked.train.isOneShot) throw needsManyPasses("do a dry run", "the training data");
    const scratch = await world.together(() => this.#makeScratch(checked.resume));
    const folder = world.shareText(scratch?.path ?? "");
    const loop = this.#newLoop({ ...checked, signal: undefined, folder, isDry: true });
    try {
      await loop.prepare();
      const before = await loop.state.capture();
      try {
        await loop.open();
        const { history } = await loop.train();
        await loop.files.resume(folder, true);
        return history.at(-1)!;
      } finally {
        loop.state.rewind(before);
      }
    } catch (error) {
      await scratch?.remove();
      world.fail(error);
      throw error;
    } finally {
      this.#loop = undefined;
      loop.files[Symbol.dispose]();
      await scratch?.remove();
    }
  }

  /** The loss and metrics of the model as it is, in evaluation mode. */
  async evaluate(data: TrainingData<B>): Promise<Scores> {
    const source = sourceOf("evaluate", "the data", data, this.distributed);
    try {
      return await evaluate(this.#settings, this.device, source);
    } catch (error) {
      this.distributed.fail(error);
      throw error;
    }
  }

  /** The run's report as it stands: a whole HTML page. It needs no folder. */
  async report(): Promise<string> {
    if (this.#loop) return await this.#loop.reporter.page();
    throw new Error("Cannot make a report: no run has started; call fit first");
  }

  /**
   * From a hook: runs `work` with the run's average in the model, and then puts the live weights
   * back. Before the average's first sample the live weights stay.
   */
  async swapAverage<T>(work: () => T | Promise<T>): Promise<T> {
    return await this.#started("swap in the average").weights.swap(work);
  }

  /**
   * From a hook: puts `schedulers` in charge of the rate, in place of the trainer's own that drive
   * it. An empty list gives it back. The callback saves their state, and calls this again on loading.
   */
  replaceSchedulers(schedulers: readonly Scheduling[]): void {
    const action = "replace the schedulers", { schedules } = this.#started(action);
    check(action, "schedulers", schedulers, instanceOf(Array));
    schedules.replace(schedulers.map((one) => readSchedule(action, one)));
  }

  /** Replaces each of `tensors` with its mean over the ranks. Every rank must call it. */
  async averageOverRanks(tensors: readonly Tensor[]): Promise<void> {
    const { distributed: world, device } = this, [own] = this.optimizers[0].paramGroups[0].params;
    for (const tensor of tensors) checkOperands("average over the ranks", { model: own, tensor });
    const spans = inRuns([...new Set(tensors)], ({ span }) => span).map(({ span }) => span);
    await new SpanReducer(world, device.engine).reduce({ spans, share: 1 / world.size });
    for (const { storage } of tensors) storage.version++;
  }

  /** From `onFitStart`: throws unless the run will give the score that `monitor` names. */
  checkMonitor(monitor: string): void {
    const action = "watch a score";
    this.#checkMonitor(action, monitor, !!this.#started(action).options.validation);
  }

  /**
   * The score that `monitor` names, such as `"loss"` or `"train.accuracy"`. It is undefined for an
   * epoch that was not due to be checked, even if the run's end had it validated.
   */
  monitored(record: EpochRecord, monitor: string): number | undefined {
    const isDue = isChecked(record, monitor, this.#settings.checkValEveryNEpoch);
    return isDue ? scoreOf(record, monitor) : undefined;
  }

  #started(action: string): FitLoop {
    if (this.#loop) return this.#loop;
    throw new Error(`Cannot ${action}: no run has started; call it from a callback's hook`);
  }

  #checkMonitor(action: string, monitor: string, validates: boolean): void {
    const { loss, trainingStep, validationStep, metrics } = this.#settings;
    const areKnown = loss && trainingStep === validationStep;
    checkMonitor(action, monitor, areKnown ? Object.keys(metrics) : undefined, validates);
  }

  #newLoop(options: LoopOptions): FitLoop {
    return this.#loop = new FitLoop(this as unknown as Trainer, this.#settings, options);
  }

  #checkRun(action: string, data: TrainingData<B>, given?: FitOptions<B>): LoopOptions {
    if (this.#loop) {
      throw new Error(`Cannot ${action}: this Trainer has run; make a new one, and resume in it`);
    }
    const { validation: held, ...options } = readOptions(action, given, {
      validation: { expected: "data", accepts: () => true },
      resume: optional(aPath),
      strict: optional(boolean),
      signal: optional(instanceOf(AbortSignal)),
    });
    const { schedules, keepBest, maxEpochs, distributed: world } = this.#settings;
    const train = sourceOf(action, "the training data", data, world);
    const validation = held === undefined ? held : sourceOf(action, "validation", held, world);
    if (validation?.isOneShot) throw needsManyPasses(action, "validation");
    if (train.isOneShot && maxEpochs > 1 && maxEpochs < Infinity) {
      throw needsManyPasses(`${action} for ${maxEpochs} epochs`, "the training data");
    }
    for (const { monitor } of [...schedules, ...keepBest ? [keepBest] : []]) {
      if (monitor !== undefined) this.#checkMonitor(action, monitor, !!validation);
    }
    return { ...options, train, validation };
  }

  /** On rank 0, checks that `fit` could take the folder, and makes a stand-in for it. */
  #makeScratch(resume?: string): ReturnType<RunFolder["scratch"]> | undefined {
    const { folder: path, overwrite } = this.#settings, folder = new RunFolder(path ?? tmpdir());
    if (this.rank !== 0) return undefined;
    const source = resume ? findSource(resume) : {};
    if (path && !overwrite && !folder.owns(source)) folder.checkFree(source);
    return folder.scratch();
  }
}
