import assert from "node:assert/strict";
import { execFileSync, spawnSync } from "node:child_process";
import { join } from "node:path";
import process from "node:process";
import { test } from "node:test";
import { buildModel, manualSeed, openDevice } from "../../mod.ts";
import { Random } from "../../src/random.ts";
import { nextTurn } from "../../src/runtime/host.ts";
import { needs } from "../support/needs.ts";
import { noise } from "../support/noise.ts";
import { trainer } from "./cpu_trainer.ts";

test("the number of threads changes no bit", async () => {
  const train = async (name, threads, matmulPrecision) => {
    await using device = await openDevice("cpu", { threads, matmulPrecision });
    manualSeed(1);
    const model = buildModel(name, { numClasses: 10, inputShape: [3, 32, 32] });
    [0, 1].forEach(trainer(device, model, [name === "MLP" ? 100 : 7, 3, 32, 32]));
    return await model.stateDict();
  };
  for (const name of ["MLP", "PreResNet20"]) {
    for (const precision of ["highest", "medium"]) {
      assert.deepEqual(await train(name, 5, precision), await train(name, 1, precision));
    }
  }
});

test("the number of threads changes no bit of a batch of products", async () => {
  const sizes = [[128, 64, 32, 64], [3, 100, 70, 1500], [1, 100, 270, 600]];
  const multiply = async (threads) => {
    await using device = await openDevice("cpu", { threads });
    const { engine } = device;
    return sizes.flatMap(([batches, m, n, k]) => {
      const [a, b, c] = [m * k, k * n, m * n].map((x, i) => engine.upload(noise(batches * x, i)));
      return [false, true].map((transposeA) => {
        engine.matmul({ a, b, c, batches, m, n, k, transposeA });
        return engine.readNow(c);
      });
    });
  };
  assert.deepEqual(await multiply(5), await multiply(1));
});

test("work that is left running is never seen half done, or disturbed", async () => {
  await using device = await openDevice("cpu", { threads: 3 });
  const { engine } = device, length = 2 ** 19, filled = (x) => new Float32Array(length).fill(x);
  const [a, b] = [1, 0].map((x) => engine.upload(filled(x))), total = engine.allocate(1);
  const add = (to, from, x) =>
    engine.run("add", length, (cell) => cell.store(to, cell.load(from).add(x)));
  const isAll = (array, x) => array.every((one) => one === x);
  for (let turn = 0; turn < 4; turn++) {
    const [first, next, own] = [filled(turn), filled(-1), filled(0)];
    engine.write(a, first);
    add(b, a, 1);
    engine.write(a, next);
    assert.ok(isAll(engine.view(b), turn + 1), "a write overtook a launch");
    add(a, b, 1);
    add(b, a, 5);
    engine.dot(total, a, b);
    assert.equal(new Float32Array(engine.readNow(total))[0], length * (turn + 2) * (turn + 7));
    engine.withValues(own, (span) => add(span, b, 1));
    assert.ok(isAll(own.reverse(), turn + 8), "a borrowed array was given back too soon");
    add(a, b, 2);
    await nextTurn();
    assert.ok(
      isAll(a.memory.array.subarray(0, length).reverse(), turn + 9),
      "a job outlived a pause",
    );
  }
});

test("a queue of launches, longer than its room, runs in order on any threads", async () => {
  const run = async (threads, seed) => {
    await using device = await openDevice("cpu", { threads });
    const { engine } = device, random = new Random(seed), side = 200;
    const spans = [0, 1, 2].map((k) => engine.upload(noise(side * side, k)));
    const total = engine.upload(Float32Array.of(1));
    for (let i = 0; i < 1500; i++) {
      const [a, b, c] = Array.from(random.permutation(3), (k) => spans[k]);
      const length = [7, side * side][random.below(2)],
        [from, to] = [a, c].map((x) => x.slice(0, length));
      if (i % 10 === 0) {
        engine.matmul({ a, b, c, m: side, n: side, k: side, transposeA: !random.below(2) });
      } else if (i % 10 === 5) engine.dot(total, a, b);
      // The sine magnifies any slip, and keeps the values small.
      const mixed = (cell) => cell.load(from).add(cell.load(to)).add(cell.gather(total, 0));
      engine.run("mix", length, (cell) => cell.store(to, mixed(cell).sin()));
    }
    return spans.map((span) => new Float32Array(engine.readNow(span)));
  };
  for (const threads of [2, 3, 7]) {
    const expected = await run(1, threads);
    assert.ok(expected.every((values) => values.every(Number.isFinite)));
    assert.deepEqual(await run(threads, threads), expected);
  }
});

test("a convolution that meets an infinity is redone before its input changes", async () => {
  const convolve = async (threads) => {
    await using device = await openDevice("cpu", { threads });
    const { engine } = device, pixels = noise(16 * 16 * 16 * 16, 0).with(9000, Infinity);
    const [input, weight] = [pixels, noise(9 * 16 * 16, 1)].map((x) => engine.upload(x));
    const sides = { height: 16, width: 16, outHeight: 16, outWidth: 16 };
    const window = { images: 16, channels: 16, size: 3, stride: 1, padding: 1, ...sides };
    const output = engine.allocate(pixels.length);
    engine.convolve({ pass: "output", window, filters: 16, input, weight, output });
    await nextTurn();
    engine.fill(input, 0);
    return new Float32Array(engine.readNow(output));
  };
  const result = await convolve(3);
  assert.equal(result.filter((x) => Math.abs(x) === Infinity).length, 9 * 16);
  assert.deepEqual(result, await convolve(1));
});

test("memory is flat over 10,000 steps", () => {
  // In a process of its own, since the test files that run side by side share this one's memory.
  const args = ["run", "-A", "--no-check", join(import.meta.dirname, "cpu_trainer.ts")];
  const [early, late] = JSON.parse(execFileSync(process.execPath, args));
  assert.equal(late.pooled, early.pooled);
  // Losing only the hidden layer's output on each step would add 330 MB.
  assert.ok(late.resident - early.resident < 60e6, `grew by ${late.resident - early.resident}`);
});

for (const [runtime, ...flags] of [[process.execPath, "run", "-A", "--no-check"], ["bun"]]) {
  const name = flags.length > 0 ? "Deno" : "Bun";
  const canCount = process.platform === "linux" && spawnSync(runtime, ["--version"]).status === 0;
  for (const way of ["dropped", "left in a Worker"]) {
    test(`a device that is ${way} ends its threads under ${name}`, needs(name, canCount), () => {
      const program = join(import.meta.dirname, "cpu_lifetime_program.ts");
      const { stdout, stderr } = spawnSync(runtime, [...flags, program, way], { encoding: "utf8" });
      assert.equal(stdout, "reclaimed\n", stderr);
    });
  }
  test(`an uncaught error amid work is no crash under ${name}`, needs(name, canCount), () => {
    const program = join(import.meta.dirname, "cpu_error_program.ts");
    for (const way of ["in a timer", "after an await"]) {
      const { status, stderr } = spawnSync(runtime, [...flags, program, way], { encoding: "utf8" });
      assert.equal(status, 1, way);
      assert.match(stderr, /the sky fell/);
    }
  });
}
