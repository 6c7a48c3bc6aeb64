import assert from "node:assert/strict";
import { assertClose } from "../support/assert.ts";
import { onEveryDevice } from "../support/devices.ts";
import { noise } from "../support/noise.ts";
import { guarded } from "../support/spans.ts";

const GRIDS = [[1, 1], [1, 37], [1, 40_003], [7, 1], [5, 16], [1300, 19], [70, 64], [3, 17_000]];

/** Each entry is a rule and the same function of plain numbers. */
async function checkFunctions(engine, xs, functions, tolerance) {
  const x = guarded(engine, xs).span;
  const results = functions.map(() => guarded(engine, new Float32Array(xs.length)));
  engine.run("functions", xs.length, (cell) => {
    functions.forEach(([rule], i) => cell.store(results[i].span, rule(cell.load(x), cell)));
  });
  await Promise.all(functions.map(async ([rule, plain], i) => {
    const expected = Array.from(xs, (value, index) => plain(value, index));
    assertClose(await results[i].read(), expected, { ...tolerance, label: String(rule) });
  }));
}

onEveryDevice("float operations agree with JavaScript's", async ({ engine }) => {
  const xs = noise(203, 0).map((x) => 40 * x);
  await checkFunctions(engine, xs, [
    [(x) => x.abs().add(1).sqrt().div(3), (x) => Math.sqrt(Math.abs(x) + 1) / 3],
    [(x) => x.exp(), Math.exp],
    [(x) => x.square().add(2).log(), (x) => Math.log(x * x + 2)],
    [(x) => x.max(-3).min(5).neg(), (x) => -Math.min(5, Math.max(-3, x))],
    [
      (x) => x.where(x.atLeast(2).and(x.atMost(9)).or(x.greaterThan(-7).not()), 0.5),
      (x) => x >= 2 && x <= 9 || x <= -7 ? x : 0.5,
    ],
    [(x) => x.add(2 ** 24).rounded().sub(2 ** 24), (x) => Math.fround(x + 2 ** 24) - 2 ** 24],
  ], { relative: 3e-6 });
});

/** Both signs of 1e-30 to 1e30, and many numbers of ordinary size. */
const SPREAD = Float32Array.from([
  ...noise(600, 6).map((x, i) => (i % 2 ? -1 : 1) * 10 ** (60 * x)),
  ...noise(600, 7).map((x) => 12 * x),
  ...noise(200, 8).map((x) => 1 + x / 50),
  ...noise(200, 9).map((x) => 170 * x),
]);

/** By a series whose terms are all positive, so that none cancels. */
function erf(x) {
  if (Math.abs(x) > 6) return Math.sign(x);
  let sum = 0;
  for (let n = 0, term = x; n < 200; term *= 2 * x * x / (2 * ++n + 1)) sum += term;
  return 2 / Math.sqrt(Math.PI) * Math.exp(-x * x) * sum;
}

const FUNCTIONS = [
  [(x) => x.exp(), Math.exp],
  [(x) => x.expm1(), Math.expm1],
  [(x) => x.log(), Math.log],
  [(x) => x.log1p(), Math.log1p],
  [(x) => x.sin(), Math.sin],
  [(x) => x.cos(), Math.cos],
  [(x) => x.tanh(), Math.tanh],
  [(x) => x.erf(), erf],
  [(x) => x.sign(), (x) => Math.sign(x) || 0],
  [(x) => x.maximum(2).minimum(x.abs()), (x) => Math.min(Math.max(x, 2), Math.abs(x))],
  ...[0, 3, -2, 0.75].map((y) => [(x) => x.pow(y), (x) => x ** y]),
  [(x, cell) => cell.float(1.5).pow(x), (x) => 1.5 ** x],
];

onEveryDevice("functions hold float32's precision over its whole range", async ({ engine }) => {
  const xs = Float32Array.of(...SPREAD, 0, 1, -1, Infinity, NaN), x = guarded(engine, xs).span;
  await Promise.all(FUNCTIONS.map(async ([rule, plain], k) => {
    const result = guarded(engine, xs);
    engine.run("precise", xs.length, (cell) => cell.store(result.span, rule(cell.load(x), cell)));
    const actual = await result.read(), expected = xs.map((value) => plain(value));
    const label = `${k}: ${rule}`, finite = (value) => Number.isFinite(value) ? value : 0;
    const unbounded = (values) => Array.from(values, (value) => value - finite(value));
    assert.deepEqual(unbounded(actual), unbounded(expected), label);
    // WGSL has no float64 in which to multiply a logarithm by a large exponent.
    const relative = k === FUNCTIONS.length - 1 ? 1e-5 : 6e-7;
    assertClose(actual.map(finite), expected.map(finite), { relative, absolute: 2e-38, label });
  }));
});

onEveryDevice("the absolute value of either zero is +0", async ({ engine }) => {
  const x = guarded(engine, Float32Array.of(0, -0, -2));
  engine.run("absolute", 3, (cell) => cell.store(x.span, cell.load(x.span).abs()));
  assert.deepEqual([...await x.read()], [0, 0, 2]);
});

onEveryDevice("a reduction sums or takes the maximum along a row", async ({ engine }) => {
  await Promise.all([[1, 1], [5, 16], [70, 3], [3, 1001]].map(async ([rows, length]) => {
    const values = noise(rows * length, 10).map((x) => x - 1), x = guarded(engine, values).span;
    const [sums, peaks] = [0, 1].map(() => guarded(engine, new Float32Array(rows)));
    engine.run("reductions", [rows, 1], (cell) => {
      const at = (i) => cell.gather(x, cell.row.mul(length).add(i));
      const peak = cell.maxOver(length, at);
      cell.store(peaks.span, peak);
      cell.store(sums.span, cell.sumOver(length, (i) => peak.sub(at(i)).add(1)));
    });
    const lines = Array.from(
      { length: rows },
      (_, i) => values.slice(i * length, (i + 1) * length),
    );
    const expected = lines.map((line) => Math.max(...line));
    assertClose(await peaks.read(), expected, {});
    const totals = lines.map((line, i) => line.reduce((sum, x) => sum + expected[i] - x + 1, 0));
    assertClose(await sums.read(), totals, { relative: 2e-6 });
  }));
  const result = engine.allocate(2);
  const byColumn = (cell) => cell.store(result, cell.sumOver(3, () => cell.column.toFloat()));
  assert.throws(() => engine.run("wrong", 2, byColumn), /cannot depend on the column/);
});

onEveryDevice("stored integers keep every bit", async ({ engine }) => {
  for (const length of [3, 70_000]) {
    const span = engine.allocate(length);
    engine.run("count", length, (cell) => cell.storeInt(span, cell.index.mul(40_001).sub(1)));
    const expected = Int32Array.from({ length }, (_, i) => 40_001 * i - 1);
    assert.deepEqual(new Int32Array(await engine.read(span)), expected);
  }
});

onEveryDevice("integer operations wrap, truncate and never trap", async ({ engine }) => {
  await checkFunctions(engine, noise(203, 0).map((x) => 40 * x), [
    [(x) => x.toInt().div(3).toFloat(), (x) => Math.trunc(x / 3)],
    [(_, { index }) => index.mod(7).add(index.div(0)).toFloat(), (_, i) => i % 7 + i],
    [
      (_, { index }) => index.mul(0x7feb352d).xor(-77).shiftRight(12).toFloat(),
      (_, i) => (Math.imul(i, 0x7feb352d) ^ -77) >>> 12,
    ],
    [(_, { index, row }) => index.min(row.add(9).max(3)).toFloat(), (_, i) => Math.min(i, 9)],
  ], {});
});

onEveryDevice("cells, columns and sums are right on every shape of grid", async ({ engine }) => {
  await Promise.all(GRIDS.map(async ([rows, columns]) => {
    const values = noise(rows * columns, 1), scales = noise(columns, 2);
    const [x, scale, total, totals] = [values, scales, Float32Array.of(9), scales]
      .map((start) => guarded(engine, start));
    engine.run("everything", [rows, columns], (cell) => {
      const scaled = cell.load(x.span).mul(cell.loadColumn(scale.span)).add(1);
      cell.store(x.span, scaled.add(cell.row.toFloat()).sub(cell.column.mod(5).toFloat()));
      cell.sum(total.span, scaled);
      cell.sumColumn(totals.span, scaled);
    });
    const sums = new Float64Array(columns);
    const expected = values.map((value, i) => {
      const scaled = value * scales[i % columns] + 1;
      sums[i % columns] += scaled;
      return scaled + Math.floor(i / columns) - i % columns % 5;
    });
    const tolerance = { relative: 2e-6, absolute: 1e-6, label: `${rows} × ${columns}` };
    assertClose(await x.read(), expected, tolerance);
    assertClose(await totals.read(), sums, tolerance);
    assertClose(await total.read(), sums.reduce((a, b) => a + b), tolerance);
  }));
});

onEveryDevice("a gather outside its table gives 0", async ({ engine }) => {
  const values = noise(45, 3), integers = Int32Array.from(values, (x) => 200 * x);
  const [table, indices] = [values, integers].map((start) => guarded(engine, start).span);
  const at = (i) => values[i] ?? 0;
  await checkFunctions(engine, new Float32Array(70), [
    [(_, cell) => cell.gather(table, cell.column.sub(20)), (_, i) => at(i - 20)],
    [(_, cell) => cell.gather(table, cell.column.mul(3).sub(9)), (_, i) => at(3 * i - 9)],
    [(_, cell) => cell.gather(table, 45).add(cell.gather(table, 44)), () => at(44)],
    [
      (_, cell) => cell.gather(table, cell.gatherInt(indices, cell.column)),
      (_, i) => at(integers[i] ?? 0),
    ],
    [(_, cell) => cell.gatherInt(indices, -1).add(cell.gatherInt(indices, 2)).toFloat(), () => {
      return integers[2];
    }],
  ], {});
});

onEveryDevice("loops nest, carry values and take their count from the row", async ({ engine }) => {
  const result = guarded(engine, new Float32Array(6 * 21));
  engine.run("fibonacci", [6, 21], (cell) => {
    const [a] = cell.fold(cell.row, [cell.column, cell.int(1)], ([a, b]) => {
      return [b, ...cell.fold(3, [a.add(b)], ([sum], i) => [sum.add(i)])];
    });
    cell.store(result.span, a.toFloat());
  });
  const expected = Float32Array.from({ length: 6 * 21 }, (_, i) => {
    let [a, b] = [i % 21, 1];
    for (let turn = 0; turn < Math.floor(i / 21); turn++) [a, b] = [b, a + b + 3];
    return a;
  });
  assert.deepEqual(await result.read(), expected);
});

onEveryDevice("lerp and dot are right at odd offsets", async ({ engine }) => {
  for (const length of [1, 5, 70_001]) {
    const [xs, ys] = [noise(length, 4), noise(length, 5)];
    const [x, y, product] = [xs, ys, Float32Array.of(7)].map((start) => guarded(engine, start));
    engine.dot(product.span, x.span, y.span);
    engine.lerp(x.span, y.span, 0.3);
    const expected = xs.reduce((sum, value, i) => sum + value * ys[i], 0);
    assertClose(await product.read(), expected, { absolute: 1e-6 * Math.sqrt(length) });
    assertClose(await x.read(), xs.map((a, i) => a + 0.3 * (ys[i] - a)), { absolute: 1e-7 });
  }
});

onEveryDevice("a read sees the moment of its call", async ({ engine }) => {
  const span = engine.allocate(3), values = Float32Array.of(1, 2, 3);
  engine.write(span, values);
  values.fill(9);
  const first = engine.read(span);
  engine.fill(span, 4);
  const second = engine.read(span);
  engine.write(span, values);
  const reads = await Promise.all([first, second, engine.read(span)]);
  assert.deepEqual(reads.map((bytes) => new Float32Array(bytes)[1]), [2, 4, 9]);
});

onEveryDevice("new numbers, sizes and buffers compile nothing", ({ engine }) => {
  const scale = (length, factor) =>
    engine.withTemporary(length, (span) => {
      engine.run("scale", length, (cell) => cell.store(span, cell.index.toFloat().mul(factor)));
    });
  scale(10, 2);
  const { compiles } = engine.counts;
  scale(1001, -0.5);
  assert.equal(engine.counts.compiles, compiles);
});

onEveryDevice("a launch that could leave its buffers is refused", ({ engine }) => {
  const span = engine.allocate(8), freed = engine.allocate(8);
  engine.free(freed);
  assert.throws(() => span.slice(4, 5), /Cannot take 5 elements at 4 from a buffer of 8/);
  assert.throws(() => engine.copy(span, span.slice(1)), /must hold 8 elements, received 7/);
  assert.throws(() => engine.copy(span.slice(1), span.slice(0, 7)), /overlaps another/);
  assert.throws(() => engine.copy(span, freed), /was freed/);
  assert.throws(() => engine.write(span, new Float32Array(9)), /8 elements in place of 9/);
  assert.throws(() => engine.allocate(2 ** 31), /from 1 to 1073741824/);
});
