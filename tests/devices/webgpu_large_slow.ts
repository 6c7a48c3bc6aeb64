import assert from "node:assert/strict";
import { ema, openDevice, RunningAverage } from "../../mod.ts";
import { assertClose } from "../support/assert.ts";
import { floats, gpuTest } from "./webgpu_support.ts";

gpuTest("40 million weights are averaged, summed, gathered from and multiplied", async () => {
  await using device = await openDevice("webgpu");
  const { engine } = device, length = 40_000_000, weight = new Float32Array(length);
  for (let i = 0; i < length; i++) weight[i] = i % 1021;
  const average = new RunningAverage({ weight }, { average: ema({ decay: 0.75 }), device });
  average.update({ weight });
  average.update({ weight: weight.map((x) => x + 8) });
  const averaged = (await average.weights()).weight;
  assert.equal(averaged.findIndex((x, i) => x !== i % 1021 + 2), -1);

  const all = device.tensor(weight).span, [total, picked] = [1, 100].map((n) => engine.allocate(n));
  engine.run("total", length, (cell) => cell.sum(total, cell.load(all)));
  assertClose(await floats(engine, total), weight.reduce((a, b) => a + b), { relative: 1e-6 });
  engine.run("pick", 100, (cell) => cell.store(picked, cell.gather(all, cell.index.mul(410_000))));
  const expected = Float32Array.from({ length: 100 }, (_, i) => weight[i * 410_000] ?? 0);
  assert.deepEqual(await floats(engine, picked), expected);

  const [n, k] = [625_000, 64], c = engine.allocate(n);
  const a = device.tensor(Array.from({ length: k }, (_, i) => i % 3)).span;
  engine.matmul({ a, b: all, c, m: 1, n, k, transposeB: true });
  const row = (j) => weight.subarray(j * k, j * k + k).reduce((sum, x, i) => sum + x * (i % 3), 0);
  assert.equal((await floats(engine, c)).findIndex((x, j) => j % 97 === 0 && x !== row(j)), -1);
});
