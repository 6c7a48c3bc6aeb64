import { drawingFrom, type Random, type RandomState } from "../random.ts";
import { backpropagate, type BackwardWatcher } from "../tensor/autograd.ts";
import type { Device } from "../tensor/device.ts";
import { collectTensors, mapTensors } from "../tensor/scope.ts";
import type { Tensor } from "../tensor/tensor.ts";
import type { FetchedBatch } from "./batches.ts";
import { type BatchResult, runStep, type StepFunction } from "./step_function.ts";

/** One of a step's batches. It is loaded once, so that a second pass sees the same examples. */
interface Part {
  readonly batch: FetchedBatch;
  /** The random stream as the first pass found it. */
  readonly draws: RandomState;
}

/** The batches of one optimizer step, which Newt and LBFGS pass through the model again. */
export class Step implements Disposable {
  /** What each batch's loss is scaled by. Where that is not known ahead, by its examples. */
  readonly weights: number[];
  /** What the sum of the scaled losses must still be divided by. */
  divisor: number;
  /** Each batch's own loss in the latest pass. */
  readonly losses: Tensor[] = [];
  readonly #device: Device;
  readonly #trainingStep: StepFunction<unknown>;
  readonly #random: Random;
  readonly #parts: Part[] = [];
  /** What is freed when the step ends. */
  readonly #tensors: Tensor[] = [];
  readonly #fetched: FetchedBatch[] = [];

  constructor(
    device: Device,
    trainingStep: StepFunction<unknown>,
    random: Random,
    weights?: number[],
  ) {
    this.#device = device;
    this.#trainingStep = trainingStep;
    this.#random = random;
    this.weights = weights ?? [];
    this.divisor = weights ? 1 : 0;
  }

  /** How many batches it has. */
  get length(): number {
    return this.#parts.length;
  }

  get firstBatch(): unknown {
    return this.#parts[0].batch.load();
  }

  /** Adds the gradient of one more batch. `observe` sees its results before they are freed. */
  add(
    fetched: FetchedBatch,
    observe: (result: BatchResult) => void,
    watch?: BackwardWatcher,
  ): void {
    this.#fetched.push(fetched);
    const loaded = drawingFrom(this.#random, () => this.#keep(() => fetched.load()));
    // An iterable may free a batch when it gives the next, and views outlast that.
    const batch = fetched.shard ? loaded : this.#keep(() => mapTensors(loaded, (x) => x.detach()));
    this.#parts.push({ batch: { ...fetched, load: () => batch }, draws: this.#random.state });
    this.#pass(this.length - 1, { ...fetched, load: () => loaded }, 1, observe, watch);
  }

  /** Adds the gradients of all its batches again, with the same random draws, over `divisor`. */
  repeat(divisor = 1): void {
    this.#parts.forEach(({ batch, draws }, index) => {
      this.#random.state = draws;
      this.#pass(index, batch, divisor);
    });
  }

  /** The loss whose gradient the step follows, as of the latest pass. Call it in a scope. */
  totalLoss(): Tensor {
    return this.losses.map((loss, i) => scaled(loss, this.weights[i] / this.divisor))
      .reduce((sum, loss) => sum.add(loss));
  }

  /** No scope stays open across an await, where other work would make tensors in it. */
  inScope<T>(work: () => T): T {
    return drawingFrom(this.#random, () => this.#device.scope(work));
  }

  [Symbol.dispose](): void {
    for (const tensor of this.#tensors) tensor.dispose();
    for (const batch of this.#fetched) batch[Symbol.dispose]();
  }

  /** The tensors that `make` makes last until the step ends. */
  #keep<T>(make: () => T): T {
    return collectTensors(this.#device, this.#tensors, make);
  }

  #pass(
    index: number,
    batch: FetchedBatch,
    divisor: number,
    observe?: (result: BatchResult) => void,
    watch?: BackwardWatcher,
  ): void {
    this.inScope(() => {
      const result = runStep(this.#trainingStep, batch), { loss } = result;
      observe?.(result);
      if (index === this.weights.length) this.divisor += this.weights[index] = result.total;
      backpropagate(loss, { scale: this.weights[index] / divisor, watch });
      this.losses[index] = this.#keep(() => loss.detach());
    });
  }
}

function scaled(loss: Tensor, factor: number): Tensor {
  return factor === 1 ? loss : loss.mul(factor);
}
