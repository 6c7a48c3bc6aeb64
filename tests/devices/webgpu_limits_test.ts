import assert from "node:assert/strict";
import { crossEntropy, openDevice } from "../../mod.ts";
import { findAdapter } from "../../src/devices/webgpu/adapter.ts";
import { Random } from "../../src/random.ts";
import { assertClose } from "../support/assert.ts";
import { noise } from "../support/noise.ts";
import { guarded } from "../support/spans.ts";
import { floats, gpuTest, requestGpu, spyOn, spyOnDispatches } from "./webgpu_support.ts";

/** Bindings of 2,048 elements and dispatches of 3 workgroups, so that small jobs are split. */
const SMALL = { maxStorageBufferBindingSize: 8192, maxComputeWorkgroupsPerDimension: 3 };

/** Runs `job(engine, take)` here and on the js device. `take` cuts spans from one flat buffer. */
async function compareInOneBuffer(device, length, job, tolerance) {
  await using plain = await openDevice("js");
  const [actual, expected] = await Promise.all([device, plain].map(({ engine }) => {
    const flat = guarded(engine, new Float32Array(length)).span;
    engine.write(flat, noise(length, 1));
    let taken = 0;
    job(engine, (count) => flat.slice((taken += count) - count, count));
    return floats(engine, flat);
  }));
  assertClose(actual, expected, tolerance);
}

function everyAccess(rows, columns, skip) {
  return (engine, take) => {
    take(skip);
    const [x, y] = [take(rows * columns), take(rows * columns)];
    const [scale, totals, total, table] = [take(columns), take(columns), take(1), take(2500)];
    engine.run("every_access", [rows, columns], (cell) => {
      const value = cell.load(x).mul(cell.loadColumn(scale))
        .add(cell.gather(table, cell.index.mul(37).mod(2600).sub(50)));
      cell.store(y, value.add(cell.load(y)).add(cell.row.sub(cell.column).mod(3).toFloat()));
      cell.sumColumn(totals, value);
      cell.sum(total, value);
    });
  };
}

const GRIDS = [[1, 5], [8, 256], [3, 2501], [700, 12], [1, 16_388], [1, 16_391], [41, 37]];

for (const [title, limits] of [["whole", {}], ["split", SMALL]]) {
  gpuTest(`spans of one buffer are read and written at any offset: ${title}`, async () => {
    using gpuDevice = await requestGpu({ ...limits, maxStorageBuffersPerShaderStage: 8 });
    await using device = await openDevice("webgpu", { gpuDevice });
    using _ = spyOn(GPUComputePassEncoder.prototype, "dispatchWorkgroups", (...sides) => {
      assert.ok(!sides.some((side) => side > gpuDevice.limits.maxComputeWorkgroupsPerDimension));
    });
    for (const [i, [rows, columns]] of GRIDS.entries()) {
      const length = 2 * (rows + 1) * columns + 2510, job = everyAccess(rows, columns, 4 + i % 2);
      await compareInOneBuffer(device, length, job, { absolute: 1e-6 * Math.sqrt(length) });
    }
  });
}

gpuTest("a flat buffer of any length goes four at a time between its ragged ends", async () => {
  using gpuDevice = await requestGpu();
  await using device = await openDevice("webgpu", { gpuDevice });
  const { engine } = device, sources = [], length = 20_002;
  using _ = spyOn(gpuDevice, "createShaderModule", ({ code }) => sources.push(code));
  const [xs, ys] = [noise(length + 6, 1), noise(length + 6, 2)];
  const [x, y] = [xs, ys].map((values) => device.tensor(values).span);
  engine.lerp(x.slice(1, length), y.slice(5, length), 0.25);
  const expected = xs.map((a, i) => i < 1 || i > length ? a : a + 0.25 * (ys[i + 4] - a));
  assertClose(await floats(engine, x), expected, { absolute: 1e-7 });
  assert.deepEqual(sources.map((code) => code.includes("array<vec4u>")), [false, true]);
});

gpuTest("a product is split along each side, with its epilogue applied once", async () => {
  using gpuDevice = await requestGpu(SMALL);
  await using device = await openDevice("webgpu", { gpuDevice });
  const random = new Random(3);
  const sizes = [[300, 9, 11], [5, 2300, 3], [3, 4, 5000], [2, 3, 1100], [30, 31, 90]];
  for (const [m, n, k] of sizes) {
    // Each operand in both layouts. Every further variant takes Mesa's OpenGL seconds to compile.
    for (const bits of [1, 2]) {
      const inPlace = random.below(2) === 1;
      await compareInOneBuffer(device, (m + n) * k + 2 * m * n + n, (engine, take) => {
        const [a, b, bias, c, other] = [m * k, k * n, n, m * n, m * n].map((count) => take(count));
        const shape = { m, n, k, transposeA: !!(bits & 1), transposeB: !!(bits & 2) };
        engine.matmul({ a, b, c, ...shape, bias, addend: inPlace ? c : other, relu: true });
      }, { absolute: 1e-6 * Math.sqrt(k) });
    }
  }
});

gpuTest("a batch of products is one dispatch, or as many as the limits ask", async () => {
  const batches = 5, [m, n, k] = [20, 3, 50], dispatches = [];
  for (const limits of [{}, SMALL]) {
    using gpuDevice = await requestGpu(limits);
    await using device = await openDevice("webgpu", { gpuDevice });
    using spy = spyOnDispatches();
    await compareInOneBuffer(device, batches * m * (k + n) + k * n, (engine, take) => {
      const [a, b, c] = [batches * m * k, k * n, batches * m * n].map((count) => take(count));
      engine.matmul({ a, b, c, batches, m, n, k, strideB: 0, addend: c });
    }, { absolute: 1e-6 * Math.sqrt(k) });
    dispatches.push(spy.calls > 1);
  }
  assert.deepEqual(dispatches, [false, true]);
});

gpuTest(
  "a convolution is split by tiles and by images, and unfolded only as a last resort",
  async () => {
    const fewGroups = { maxComputeWorkgroupsPerDimension: 1 };
    // Sides are images, height, width, channels and filters. The last's image cannot be bound whole.
    const cases = [[fewGroups, 3, 9, 8, 9, 20], [SMALL, 9, 9, 8, 4, 5], [SMALL, 2, 25, 24, 4, 5]];
    for (const [limits, images, height, width, channels, filters] of cases) {
      using gpuDevice = await requestGpu(limits);
      await using device = await openDevice("webgpu", { gpuDevice });
      const names = [], outHeight = Math.ceil(height / 2), outWidth = width / 2;
      using _ = spyOnDispatches((name) => names.push(name));
      const window = { images, height, width, channels, outHeight, outWidth };
      const sizes = {
        input: images * height * width * channels,
        weight: filters * 9 * channels,
        output: images * outHeight * outWidth * filters,
      };
      const length = 2 * Object.values(sizes).reduce((a, b) => a + b) + filters;
      await compareInOneBuffer(device, length, (engine, take) => {
        const [input, weight, output, bias] = [...Object.values(sizes), filters].map((n) =>
          take(n)
        );
        for (const pass of Object.keys(sizes)) {
          engine.convolve({
            ...{ pass, window: { ...window, size: 3, stride: 2, padding: 1 }, filters },
            ...{ input, weight, output, [pass]: take(sizes[pass]) },
            ...pass === "output" && { bias, addend: output, relu: true },
          });
        }
      }, { absolute: 1e-6 * Math.sqrt(sizes.output / filters) });
      assert.ok(names.length > 3, "nothing was split");
      assert.equal(names.includes("unfold"), height === 25);
    }
  },
);

gpuTest("a convolution too deep for one dispatch goes on where the last left off", async () => {
  using gpuDevice = await requestGpu({ maxComputeWorkgroupsPerDimension: 1 });
  await using device = await openDevice("webgpu", { gpuDevice });
  // Each pass sums over more than 2¹⁵ terms.
  const cases = { output: [1, 2, 3701, 1], input: [1, 2, 1, 3701], weight: [3, 105, 1, 2] };
  for (const [pass, [images, side, channels, filters]] of Object.entries(cases)) {
    const sides = { height: side, width: side, outHeight: side, outWidth: side };
    const window = { images, ...sides, channels, size: 3, stride: 1, padding: 1 };
    const pixels = images * side ** 2;
    const sizes = [pixels * channels, filters * 9 * channels, pixels * filters];
    await compareInOneBuffer(device, sizes.reduce((a, b) => a + b), (engine, take) => {
      const [input, weight, output] = sizes.map((length) => take(length));
      engine.convolve({ pass, window, filters, input, weight, output });
    }, { absolute: 1e-6 * Math.sqrt(2 ** 15), label: pass });
  }
});

gpuTest("the largest buffer can be read", async () => {
  using gpuDevice = await requestGpu({ maxBufferSize: 2 ** 20 });
  await using device = await openDevice("webgpu", { gpuDevice });
  using _ = spyOn(gpuDevice, "createBuffer", ({ size }) => assert.ok(size <= 2 ** 20));
  const { engine } = device, values = noise(2 ** 18, 1);
  assert.deepEqual(await floats(engine, engine.upload(values)), values);
});

gpuTest("NaN survives a compiler that takes it for any number it likes", async () => {
  // Fast maths may turn a comparison into the negation of its opposite, which NaN then passes.
  const COMPARISON = /\b(a|[vs]\d+|value) (<=?|==) (b|[vs]\d+|0\.0)\b/g;
  const negated = (a, sign, b) =>
    sign === "=="
      ? `!((${a} < ${b}) || (${a} > ${b}))`
      : `!(${a} ${sign === "<" ? ">=" : ">"} ${b})`;
  using gpuDevice = await requestGpu();
  await using device = await openDevice("webgpu", { gpuDevice });
  let rewritten = 0;
  using _ = spyOn(gpuDevice, "createShaderModule", (shader) => {
    shader.code = shader.code.replace(
      COMPARISON,
      (_, ...parts) => (rewritten++, negated(...parts)),
    );
  });
  const { engine } = device, values = Float32Array.of(NaN, NaN, -Infinity, -2, 3, Infinity);
  new Uint32Array(values.buffer).set([0x7fc00000, 0xffc00000]);
  const x = engine.upload(values),
    [raised, lowered, tested, c] = [0, 1, 2, 3].map(() => engine.allocate(6));
  engine.run("compare", 6, (cell) => {
    const value = cell.load(x);
    cell.store(raised, value.max(0));
    cell.store(lowered, value.min(0));
    cell.store(tested, cell.float(1).where(value.atMost(-2).or(value.equals(3)), 0));
  });
  engine.matmul({ a: engine.upload(Float32Array.of(1)), b: x, c, m: 1, n: 6, k: 1, relu: true });
  const results = await Promise.all(
    [raised, c, lowered, tested].map((span) => floats(engine, span)),
  );
  assert.deepEqual(results.map((result) => [...result]), [
    [NaN, NaN, 0, 0, 3, Infinity],
    [NaN, NaN, 0, 0, 3, Infinity],
    [NaN, NaN, -Infinity, -2, 0, 0],
    [0, 0, 1, 1, 1, 0],
  ]);
  assert.ok(rewritten >= 3);
});

gpuTest("the deepest slice of a product is not cut short", async () => {
  using gpuDevice = await requestGpu({ maxComputeWorkgroupsPerDimension: 1 });
  await using device = await openDevice("webgpu", { gpuDevice });
  const { engine } = device, k = 2 ** 18, [ones, c] = [k, 1].map((n) => engine.allocate(n));
  engine.fill(ones, 1);
  engine.matmul({ a: ones, b: ones, c, m: 1, n: 1, k });
  assert.deepEqual(await floats(engine, c), Float32Array.of(k));
});

gpuTest("a tall, narrow grid is summed in parallel, and alike on every run", async () => {
  await using device = await openDevice("webgpu");
  const { engine } = device, values = noise(131_072 * 16, 4).map((x) => x + 1);
  const x = device.tensor(values).span, totals = engine.allocate(16), dispatched = [];
  await device.sync();
  using _ = spyOnDispatches((_, { workgroups }) => dispatched.push(...workgroups));
  const [first, second] = await Promise.all([0, 1].map(() => {
    engine.run("tall", [131_072, 16], (cell) => cell.sumColumn(totals, cell.load(x)));
    return floats(engine, totals);
  }));
  const expected = new Float64Array(16);
  values.forEach((value, i) => expected[i % 16] += value);
  assertClose(first, expected, { relative: 3e-7 });
  assert.deepEqual(second, first);
  assert.deepEqual(dispatched, [128, 1, 128, 1]);
});

gpuTest("the adapter's limits are requested", async () => {
  const { limits } = await findAdapter(false);
  await using device = await openDevice("webgpu");
  const { engine } = device, count = Math.min(12, limits.maxStorageBuffersPerShaderStage);
  const spans = Array.from({ length: count }, () => engine.allocate(1));
  engine.run("many", 1, (cell) => spans.forEach((span, i) => cell.store(span, i)));
  assert.deepEqual(await floats(engine, spans.at(-1)), Float32Array.of(count - 1));
  // WebGPU's default is 256 MiB.
  engine.allocate(Math.min(2 ** 26 + 1, limits.maxBufferSize / 4));
  await device.sync();
});

gpuTest("what cannot be split is refused by name, and the device goes on", async () => {
  using gpuDevice = await requestGpu({
    maxStorageBuffersPerShaderStage: 8,
    maxBufferSize: 2 ** 25,
  });
  await using device = await openDevice("webgpu", { gpuDevice });
  const { engine } = device, spans = Array.from({ length: 9 }, () => engine.allocate(1));
  assert.throws(
    () => engine.run("many", 1, (cell) => spans.forEach((span) => cell.store(span, 1))),
    /many kernel .* needs 9 storage bindings, and maxStorageBuffersPerShaderStage is 8/,
  );
  assert.throws(() => engine.allocate(2 ** 24), /67108864 bytes .* maxBufferSize is 33554432/);
  assert.equal(await device.tensor([1, 2]).sum().item(), 3);
});

gpuTest("a long loop is right or refused, never cut short", async () => {
  await using device = await openDevice("webgpu");
  const loss = (classes) =>
    crossEntropy(
      device.tensor(new Float32Array(classes), [1, classes]),
      device.tensor(Int32Array.of(0)),
    ).item();
  assertClose(await loss(32_000), Math.log(32_000), { relative: 1e-6 });
  if (device.description.includes("llvmpipe")) assert.throws(() => loss(40_000), /allows 65000/);
  else assertClose(await loss(40_000), Math.log(40_000), { relative: 1e-6 });
});

gpuTest("tables that cannot be bound beside a result in their buffer are refused", async () => {
  using gpuDevice = await requestGpu(SMALL);
  await using device = await openDevice("webgpu", { gpuDevice });
  const { engine } = device, flat = device.tensor(new Float32Array(4000).fill(1)).span;
  const addTables = (result) =>
    engine.run("tables", 1, (cell) => {
      const [a, b, c] = [1, 902, 1803].map((start) => cell.gather(flat.slice(start, 901), 0));
      cell.store(result, a.add(b).add(c));
    });
  assert.throws(() => addTables(flat.slice(3999)), /gathers from a buffer that it also writes/);
  const apart = engine.allocate(1);
  addTables(apart);
  assert.deepEqual(await floats(engine, apart), Float32Array.of(3));
});
