import process from "node:process";
import * as anneal from "../../mod.ts";
import { linear } from "../../src/tensor/products.ts";
import { noise, noiseTensor } from "../../tests/support/noise.ts";
import { BATCH, compete, type Contestant, DECAY, GPT, LR, tokens, type Work } from "./work.ts";

class Weights extends anneal.Module {
  constructor(readonly weights: anneal.Parameter[]) {
    super();
  }

  forward(input: anneal.Tensor): anneal.Tensor {
    return input;
  }
}

const lastOf = async (tensor: anneal.Tensor): Promise<ArrayLike<number>> =>
  (await tensor.data()).slice(-8);

/** `work`, ready to run on `device`. */
export function setUp(device: anneal.Device, work: Work): Omit<Contestant, "version"> {
  if (work.kind === "matmul") {
    const [a, b] = [0, 1].map((stream) => noiseTensor(device, [work.size, work.size], stream));
    return { step: () => linear(a, b).dispose(), values: () => lastOf(linear(a, b)) };
  }
  if (work.kind === "train") return setUpTraining(device, work);
  if (work.kind === "muon") return setUpMuon(device, work.shapes);
  const weights = Array.from(
    { length: work.tensors },
    (_, k) => device.parameter(noise(work.size, k)),
  );
  const model = new Weights(weights).to(device);
  if (work.kind === "ema") {
    const averaged = new anneal.AveragedModel(model, { average: anneal.ema({ decay: DECAY }) });
    averaged.updateParameters(model);
    weights.forEach((weight, k) => weight.write(noise(work.size, k + 1000)));
    return {
      step: () => averaged.updateParameters(model),
      values: () => lastOf(averaged.module.parameters().at(-1)!),
    };
  }
  const optimizer = withEma(model);
  weights.forEach((weight, k) => weight.setGrad(noise(work.size, k + 1000)));
  return {
    step: () => void optimizer.step(),
    values: () => optimizer.swapEmaWeights(() => lastOf(weights.at(-1)!)),
  };
}

function withEma(model: anneal.Module): anneal.EMAOptimizer<anneal.AdamOptions> {
  return new anneal.EMAOptimizer(new anneal.AdamW(model.parameters(), { lr: LR }), {
    decay: DECAY,
  });
}

function setUpMuon(
  device: anneal.Device,
  shapes: readonly (readonly [number, number])[],
): Omit<Contestant, "version"> {
  const weights = shapes.map(([rows, columns]) => {
    return device.parameter(new Float32Array(rows * columns), [rows, columns]);
  });
  const optimizer = new anneal.Muon(weights, { lr: 1 });
  weights.forEach((weight, k) => weight.setGrad(noise(weight.size, k + 1000)));
  return { step: () => void optimizer.step(), values: () => lastOf(weights.at(-1)!) };
}

function setUpTraining(
  device: anneal.Device,
  { model: name, inputShape, size = GPT }: Extract<Work, { kind: "train" }>,
): Omit<Contestant, "version"> {
  const isText = name === "GPT", { layers, width, heads } = size;
  const options = isText ? { inputShape, layers, width, heads } : { inputShape };
  const model = anneal.buildModel(name as anneal.ModelName, options).to(device);
  model.namedParameters().forEach(([name, parameter], k) => {
    const { size, shape } = parameter, scale = Math.sqrt(12 / (size / shape[0]));
    const shift = name.endsWith("weight") ? 1 : 0;
    parameter.write(noise(size, k).map((x) => shape.length > 1 ? x * scale : x + shift));
  });
  const optimizer = withEma(model);
  const x = isText
    ? device.tensor(tokens(size), [size.batch, size.context])
    : noiseTensor(device, [BATCH, ...inputShape], 9999);
  const y = device.tensor(Int32Array.from({ length: isText ? x.size : BATCH }, (_, i) => i % 10));
  let loss: anneal.Tensor | undefined;
  return {
    step(): void {
      loss?.dispose();
      loss = device.scope(() => {
        optimizer.zeroGrad();
        const loss = anneal.crossEntropy(model.forward(x), y);
        loss.backward();
        optimizer.step();
        return loss;
      });
    },
    values: () => loss!.data(),
  };
}

if (import.meta.main) {
  await compete(async (work, threads) => {
    const device = await anneal.openDevice(process.argv[4] as anneal.DeviceName, {
      threads,
      matmulPrecision: work.precision,
    });
    const { step, values } = setUp(device, work);
    const complete = (): Promise<void> => (step(), device.sync());
    return { version: `Anneal (${device.description})`, step: complete, values };
  });
}
