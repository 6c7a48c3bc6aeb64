/** Runs that are made both by a job of several ranks and by one process. */

import * as anneal from "../../mod.ts";
import { augmented, examples, recipe, setup } from "../training/setup.ts";

const plain = (count, options) => ({
  norm: false,
  dropout: 0,
  dataset: augmented(examples(count)),
  ...options,
});

/** In batches of 7, 26 examples leave 5, and 22 leave 1, which gives rank 1 an empty shard. */
export const SAME_AS_ONE = {
  uneven: (common) => setup(plain(26, { batchSize: 7, ...common }), recipe),
  empty: (common) => setup(plain(22, { batchSize: 7, adam: true, lr: 0.01, ...common }), recipe),
  accumulating: (common) =>
    setup(plain(22, { batchSize: 7, accumulateGradBatches: 3, gradientClipVal: 0.5, ...common })),
  newt: (common) =>
    setup(plain(22, { batchSize: 7, ...common }), ({ model, optimizer }) => ({
      scheduler: new anneal.Newt(optimizer, { model, loss: anneal.crossEntropy, gamma: 0.02 }),
      callbacks: [new anneal.EMAWeightAveraging({ decay: 0.8 })],
    })),
  thawing: (common) =>
    setup(plain(22, { batchSize: 7, loss: undefined, ...common }), ({ model }) => ({
      trainingStep([x, target]) {
        const { weight } = model.layers[0];
        if (model.training) weight.requiresGrad = !weight.requiresGrad;
        const output = model.forward(x);
        return { loss: anneal.crossEntropy(output, target), output, target };
      },
    })),
  // Three buckets, of which one holds a layer that is used twice.
  deep(common) {
    const { device: _, seed: __, ...options } = common;
    const { model, train, validation } = setup(plain(22, { batchSize: 7, width: 260, ...common }));
    const [first, , , head] = model.layers, relu = new anneal.ReLU();
    const [twice, once] = [0, 1].map(() => new anneal.Linear(260, 260));
    const deep = new anneal.Sequential(first, twice, relu, once, relu, twice, head)
      .to(first.weight.device);
    const trainer = new anneal.Trainer({
      model: deep,
      optimizer: new anneal.SGD(deep.parameters(), { lr: 0.05 }),
      loss: anneal.crossEntropy,
      accumulateGradBatches: 2,
      maxEpochs: 4,
      ...options,
    });
    return { model: deep, fit: () => trainer.fit(train, { validation }) };
  },
  auto(common) {
    const { device: _, seed: __, ...options } = common;
    const { model, train, validation } = setup(plain(22, { batchSize: 7, ...common }));
    const rest = { accumulateGradBatches: 2, gradientClipVal: 0.2, maxEpochs: 4, validation };
    const loss = anneal.crossEntropy;
    return { model, fit: () => anneal.autoFit(train, { model, loss, ...rest, ...options }) };
  },
};

/** With batch norm and dropout. */
export const RESUMABLE = {
  shared: (common) => setup(common, recipe),
  apart: (common) =>
    setup({ ...common, callbacks: [new anneal.ParallelSWA({ swaEpochStart: 3 })] }),
};
