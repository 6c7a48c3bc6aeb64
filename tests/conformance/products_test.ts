import assert from "node:assert/strict";
import { suitsWinograd } from "../../kernels/cpu/winograd/terms.ts";
import { Random } from "../../src/random.ts";
import { assertClose } from "../support/assert.ts";
import { onEveryDevice } from "../support/devices.ts";
import { noise } from "../support/noise.ts";
import { guarded } from "../support/spans.ts";

const tolerance = (terms, label) => ({ absolute: 1e-6 * Math.sqrt(terms) + 2e-8 * terms, label });

async function checkMatmul(engine, { epilogue, ...shape }) {
  const { m, n, k, transposeA, transposeB, batches = 1, strideA = m * k, strideB = k * n } = shape;
  const [a, b, bias, addend] = [
    (batches - 1) * strideA + m * k,
    (batches - 1) * strideB + k * n,
    n,
    batches * m * n,
  ].map((length, i) => noise(length, i));
  const expected = addend.map((added, at) => {
    const batch = Math.floor(at / (m * n)), i = Math.floor(at / n) % m, j = at % n;
    let sum = 0;
    for (let p = 0; p < k; p++) {
      sum += a[batch * strideA + (transposeA ? p * m + i : i * k + p)] *
        b[batch * strideB + (transposeB ? j * k + p : p * n + j)];
    }
    return epilogue ? Math.max(0, sum + bias[j] + added) : sum;
  });
  const c = guarded(engine, epilogue === "in place" ? addend : addend.map(() => NaN));
  const [spanA, spanB, spanBias, spanAddend] = [a, b, bias, addend]
    .map((values) => guarded(engine, values).span);
  const after = {
    bias: spanBias,
    addend: epilogue === "in place" ? c.span : spanAddend,
    relu: true,
  };
  engine.matmul({ a: spanA, b: spanB, c: c.span, ...shape, ...epilogue && after });
  assertClose(await c.read(), expected, tolerance(k, JSON.stringify({ ...shape, epilogue })));
}

onEveryDevice("matmul is right for every transpose and ragged size", async ({ engine }) => {
  const random = new Random(1);
  const sizes = [[1, 1, 1], [64, 64, 64], [7, 70, 2100], [301, 5, 150], [2, 300, 3], [
    130,
    131,
    67,
  ]];
  // The cpu device takes a transposed a in blocks and slices.
  sizes.push([290, 3, 257], [5, 270, 513]);
  for (let i = 0; i < 12; i++) sizes.push([1, 1, 1].map(() => 1 + random.below(80)));
  await Promise.all(sizes.flatMap(([m, n, k]) =>
    [0, 1, 2, 3].map((bits) =>
      checkMatmul(engine, {
        m,
        n,
        k,
        transposeA: !!(bits & 1),
        transposeB: !!(bits & 2),
        epilogue: [undefined, "apart", "in place"][random.below(3)],
      })
    )
  ));
});

onEveryDevice("a small batch times transposed weights is right", async ({ engine }) => {
  // The cpu device flips a batch of one to four vectors. These suit each width of vector.
  for (const [m, n, k] of [[19, 250, 130], [64, 288, 30], [11, 170, 230], [7, 130, 450]]) {
    for (const epilogue of [undefined, "in place"]) {
      await checkMatmul(engine, { m, n, k, transposeB: true, epilogue });
    }
  }
});

onEveryDevice("a matrix times its own transpose is exact on small integers", async ({ engine }) => {
  for (const [n, k] of [[1, 5], [64, 9], [65, 30], [150, 40], [70, 1100]]) {
    const values = noise(n * k, 0).map((x) => Math.round(8 * x)), a = guarded(engine, values).span;
    for (const transposeA of [false, true]) {
      const at = (i, p) => values[transposeA ? p * n + i : i * k + p];
      const expected = new Float32Array(n * n).map((_, index) => {
        let sum = 0;
        for (let p = 0; p < k; p++) sum += at(Math.floor(index / n), p) * at(index % n, p);
        return sum;
      });
      const c = guarded(engine, expected.map(() => NaN));
      engine.matmul({ a, b: a, c: c.span, m: n, n, k, transposeA, transposeB: !transposeA });
      assertClose(await c.read(), expected, { absolute: 0, label: `${n} × ${k}, ${transposeA}` });
    }
  }
});

onEveryDevice("a batch of products is right at every stride", async ({ engine }) => {
  const random = new Random(4);
  const sizes = [[9, 64, 32, 64], [700, 2, 3, 1], [3, 5, 70, 1100], [2, 270, 3, 250], [
    2,
    130,
    67,
    64,
  ]];
  for (let i = 0; i < 6; i++) sizes.push([6, 70, 70, 70].map((most) => 1 + random.below(most)));
  // One after another, shared, apart, and overlapping.
  const stride = (size) => [undefined, 0, size + 3, Math.min(size, 16)][random.below(4)];
  await Promise.all(
    sizes.flatMap(([batches, m, n, k]) =>
      [0, 1, 2, 3].map((bits) =>
        checkMatmul(engine, {
          ...{ batches, m, n, k, strideA: stride(m * k), strideB: stride(k * n) },
          ...{ transposeA: !!(bits & 1), transposeB: !!(bits & 2) },
          epilogue: [undefined, "apart", "in place"][random.below(3)],
        })
      )
    ),
  );
});

/** All three passes from the definition, in float64. */
function convolveByHand(window, filters, input, weight, gradient) {
  const { images, height, width, channels, size, stride, padding, outHeight, outWidth } = window;
  const [dInput, dWeight, output] = [input, weight, gradient].map((x) =>
    new Float64Array(x.length)
  );
  for (let place = 0; place < images * outHeight * outWidth; place++) {
    const line = Math.floor(place / outWidth);
    for (let tap = 0; tap < size * size; tap++) {
      const y = line % outHeight * stride + Math.floor(tap / size) - padding;
      const x = place % outWidth * stride + tap % size - padding;
      if (y < 0 || y >= height || x < 0 || x >= width) continue;
      const pixel = ((Math.floor(line / outHeight) * height + y) * width + x) * channels;
      for (let f = 0; f < filters; f++) {
        const from = (f * size * size + tap) * channels, out = place * filters + f;
        for (let c = 0; c < channels; c++) {
          output[out] += input[pixel + c] * weight[from + c];
          dInput[pixel + c] += gradient[out] * weight[from + c];
          dWeight[from + c] += gradient[out] * input[pixel + c];
        }
      }
    }
  }
  return { input: dInput, weight: dWeight, output };
}

async function checkConvolution(engine, sizes) {
  const [images, height, width, channels, filters, size, stride, padding] = sizes;
  const [outHeight, outWidth] = [height, width]
    .map((length) => Math.floor((length + 2 * padding - size) / stride) + 1);
  const window = { images, height, width, channels, size, stride, padding, outHeight, outWidth };
  const places = images * outHeight * outWidth, depth = size * size * channels;
  const [input, weight, output, bias] = [
    images * height * width * channels,
    filters * depth,
    places * filters,
    filters,
  ].map(noise);
  const expected = convolveByHand(window, filters, input, weight, output);
  expected.output = expected.output.map((x, i) => Math.max(0, x + bias[i % filters] + output[i]));
  const [spanIn, spanWeight, spanOut, spanBias] = [input, weight, output, bias]
    .map((values) => guarded(engine, values).span);
  const terms = { output: depth, input: size * size * filters, weight: places };
  await Promise.all(["output", "input", "weight"].map(async (pass) => {
    const result = guarded(engine, new Float32Array(expected[pass].length).fill(NaN));
    const operands = { input: spanIn, weight: spanWeight, output: spanOut, [pass]: result.span };
    const epilogue = pass === "output" && { bias: spanBias, addend: spanOut, relu: true };
    engine.convolve({ pass, window, filters, ...operands, ...epilogue });
    assertClose(await result.read(), expected[pass], tolerance(terms[pass], `${pass} of ${sizes}`));
  }));
}

onEveryDevice("a convolution's three passes follow its definition", async ({ engine }) => {
  const random = new Random(2), upTo = (most) => 1 + random.below(most);
  const cases = [
    [5, 16, 16, 16, 16, 3, 1, 1],
    [70, 2, 2, 5, 70, 3, 1, 1],
    [1, 4, 4, 270, 7, 3, 1, 1],
    [2, 4, 4, 7, 270, 3, 2, 1],
    [3, 1, 1, 2, 3, 1, 2, 0],
    [3, 5, 4, 6, 7, 1, 1, 0],
    [67, 15, 14, 2, 3, 3, 1, 0],
    // Whole vectors of channels, at size 3, take Winograd's form on the cpu device.
    [4, 7, 9, 48, 16, 3, 1, 0],
    [8, 4, 4, 80, 16, 3, 1, 1],
    [11, 3, 4, 16, 80, 3, 1, 1],
    [3, 2, 5, 16, 48, 3, 1, 3],
    [66, 6, 6, 16, 16, 3, 1, 1],
    // The cuda device reads these in place, if the stride divides the height.
    [3, 8, 9, 5, 6, 1, 2, 0],
    [2, 6, 2, 20, 3, 1, 3, 0],
    [2, 7, 8, 20, 3, 1, 2, 0],
  ];
  for (let i = 0; i < 30; i++) {
    const size = upTo(4), sides = [upTo(9), upTo(9)].map((side) => side + size - 1);
    cases.push([upTo(5), ...sides, upTo(20), upTo(40), size, upTo(3), random.below(size + 1)]);
  }
  await Promise.all(cases.map((sizes) => checkConvolution(engine, sizes)));
});

onEveryDevice("an infinity or NaN reaches only the sums that hold it", async ({ engine }) => {
  const window = { images: 8, height: 6, width: 6, channels: 16, size: 3, stride: 1, padding: 0 };
  Object.assign(window, { outHeight: 4, outWidth: 4 });
  assert.ok(suitsWinograd({ window, filters: 16 }), "these sizes are meant to reach that form");
  for (const special of [Infinity, NaN]) {
    const [input, weight, output] = [8 * 36 * 16, 16 * 9 * 16, 8 * 16 * 16].map(noise);
    input[14 * 16 + 3] = output[21 * 16 + 5] = special;
    const expected = convolveByHand(window, 16, input, weight, output);
    const kinds = (values) => Array.from(values, (x) => Number.isFinite(x) ? 0 : x);
    for (const pass of ["output", "input", "weight"]) {
      const spans = Object.entries({ input, weight, output }).map(([name, values]) => {
        return [name, engine.upload(values)];
      });
      const operands = Object.fromEntries(spans);
      engine.convolve({ pass, window, filters: 16, ...operands });
      const result = new Float32Array(await engine.read(operands[pass]));
      assert.deepEqual(kinds(result), kinds(expected[pass]), `${special} in the ${pass} pass`);
    }
  }
});

onEveryDevice("a product refuses operands of the wrong length, or that it overwrites", (device) => {
  const { engine } = device, [a, b, c] = [6, 12, 8].map((length) => engine.allocate(length));
  assert.throws(() => engine.matmul({ a, b, c, m: 2, n: 4, k: 4 }), /6 elements in place of 8/);
  assert.throws(() => engine.matmul({ a, b, c, m: 2, n: 4, k: 3, bias: a }), /in place of 4/);
  assert.throws(() => engine.matmul({ a, b, c: b.slice(4), m: 2, n: 4, k: 3 }), /own operand/);
  assert.throws(() => engine.matmul({ a, b, c, m: -2, n: -4, k: -3 }), /each size must be/);
  const pair = { a, b, c, batches: 2, m: 1, n: 4, k: 3, strideB: 0 };
  engine.matmul(pair);
  assert.throws(() => engine.matmul({ ...pair, strideB: undefined }), /12 elements in place of 24/);
  assert.throws(() => engine.matmul({ ...pair, strideA: 4 }), /6 elements in place of 7/);
  assert.throws(() => engine.matmul({ ...pair, batches: 3 }), /8 elements in place of 12/);
  assert.throws(() => engine.matmul({ ...pair, strideA: -1 }), /each stride must be/);
});
