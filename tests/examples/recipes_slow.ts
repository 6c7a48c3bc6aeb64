import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { copyFileSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import process from "node:process";
import { test } from "node:test";
import { promisify } from "node:util";
import { assertClose } from "../support/assert.ts";

const inRepository = (path) => join(import.meta.dirname, "../..", path);
const source = (name) => readFileSync(inRepository(`examples/frameworks/${name}.ts`), "utf8");

/** Expressions, in each recipe's own terms, for its weights and its gradient on the next batch. */
const PROBES = {
  tfjs: {
    weights: "[...model.w.dataSync(), ...model.b.dataSync()]",
    gradient: `Object.values(
      tf.variableGrads(() => loss(16, 1, 100 + step), [model.w, model.b]).grads,
    ).flatMap((g) => [...g.dataSync()])`,
  },
  tfjs_fit: {
    weights: "model.getWeights().flatMap((w) => [...w.dataSync()])",
    gradient: `Object.values(tf.variableGrads(() => {
      const start = 16 * step++ % 1600, [inputs, targets] = [x, y].map((all) => tf.slice(all, start, 16));
      return tf.losses.meanSquaredError(targets, model.apply(inputs));
    }, model.getWeights()).grads).flatMap((g) => [...g.dataSync()])`,
    setUp: "let step = 0;",
  },
  jax_js: {
    weights: "[...await params.w.ref.data(), ...await params.b.ref.data()]",
    gradient: `await flatGradient(tree.ref(params), random.key(100 + step)).jsAsync()`,
    setUp: `const flatGradient = jit((params, key) => {
      const { w, b } = grad((params) => loss(params, 16, 1, key))(params);
      return np.concatenate([w, b]);
    });`,
  },
};

/** The recipe, unshuffled, with lines that print: before each step, after it, and at the end. */
function observed(name) {
  const { weights, gradient, setUp = "" } = PROBES[name];
  const print = (label, value) => `console.log("${label}:", JSON.stringify(${value}));`;
  return source(name)
    .replace(/^(for \(let step|await model\.fit)/m, `${setUp}\n$&`)
    .replace(
      /^for \(let step.*|onBatchBegin.*/m,
      `$&${print("before", weights)}${print("gradient", gradient)}`,
    )
    .replace("callbacks: {", "shuffle: false, $&")
    .replace("scheduler.step();", `$&${print("after", weights)}`)
    .replace('console.log("average:"', `${print("loaded", weights)}$&`);
}

/** Runs the recipe as a program, and gives the values that it printed under each label. */
async function run(name) {
  const folder = mkdtempSync(join(tmpdir(), "anneal-recipe-"));
  const program = join(folder, `${name}.ts`), lock = join(folder, "deno.lock");
  try {
    writeFileSync(program, observed(name));
    // Deno may rewrite a lock file, so it gets a copy.
    copyFileSync(inRepository("examples/frameworks/deno.lock"), lock);
    const { stdout } = await promisify(execFile)(
      process.execPath,
      [
        "run",
        "-R",
        "-E",
        "--config",
        inRepository("examples/frameworks/deno.json"),
        "--lock",
        lock,
        program,
      ],
      { env: { ...process.env, NO_COLOR: "1" }, timeout: 300_000 },
    );
    const printed = {};
    for (const [, label, json] of stdout.matchAll(/^([a-z ]+): (.*)$/gm)) {
      (printed[label] ??= []).push(JSON.parse(json));
    }
    return printed;
  } finally {
    rmSync(folder, { recursive: true });
  }
}

/** 20 steps up from 0 to 0.1, then half a cosine down to 0.05 at step 300. */
const rateAt = (t) => t < 20 ? 0.1 * t / 20 : 0.075 + 0.025 * Math.cos(Math.PI * (t - 20) / 280);

for (const name of Object.keys(PROBES)) {
  let running;
  const outcome = () => running ??= run(name);

  test(`the ${name} recipe takes each step at the schedule's rate`, async () => {
    const { before, gradient, after } = await outcome();
    assert.equal(after.length, 300);
    after.forEach((weights, t) => {
      assert.equal(weights.length, 21);
      const expected = before[t].map((weight, i) => weight - rateAt(t) * gradient[t][i]);
      assertClose(weights, expected, { absolute: 1e-6, label: `step ${t}` });
    });
  });

  test(`the ${name} recipe loads the EMA of its iterates back`, async () => {
    const { after, loaded } = await outcome();
    const expected = after.reduce((sum, next) => sum.map((x, i) => 0.98 * x + 0.02 * next[i]));
    assertClose(loaded[0], expected, { absolute: 1e-5 });
  });

  test(`the ${name} recipe's average halves the loss of its last iterate`, async () => {
    const { average: [average], "last iterate": [last] } = await outcome();
    assert.ok(average < last / 2, `${average} against ${last}`);
  });
}

test("the manual shows the first recipe as it is", () => {
  const page = readFileSync(inRepository("docs/other-frameworks.md"), "utf8");
  const blocks = Array.from(page.matchAll(/^```ts ignore\n(.*?)^```$/gms), ([, code]) => code);
  assert.deepEqual(blocks, [source("tfjs")]);
});
