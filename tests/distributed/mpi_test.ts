import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import { readdirSync, readFileSync } from "node:fs";
import { test } from "node:test";
import { joinMpi, updateBN } from "../../mod.ts";
import { underPrefix } from "../../src/training/callbacks/tensor_groups.ts";
import { assertClose } from "../support/assert.ts";
import { needs } from "../support/needs.ts";
import { commandFor, finish } from "../training/processes.ts";
import {
  assertSameWeights,
  inFolder,
  meanOf,
  setup,
  shipped,
  weightsIn,
  withoutTimes,
} from "../training/setup.ts";
import { RESUMABLE, SAME_AS_ONE } from "./runs.ts";

const hasMpi = /Open MPI|OpenRTE/.test(spawnSync("mpirun", ["--version"]).stdout ?? "");
const options = { timeout: 300_000, ...needs("Open MPI", hasMpi) };

function job(...words) {
  const mpirun = [
    "mpirun",
    "--allow-run-as-root",
    "--oversubscribe",
    "--bind-to",
    "none",
    "-n",
    "2",
  ];
  return finish([
    ...mpirun,
    ...commandFor(new URL("job.ts", import.meta.url), ...words),
  ]);
}

function numbersIn(value) {
  return typeof value === "number" ? [value] : Object.values(value).flatMap(numbersIn);
}

test("outside mpirun the world is one process", () => {
  assert.deepEqual({ ...joinMpi() }, { rank: 0, size: 1 });
});

test(
  "two ranks under mpirun",
  options,
  inFolder(async (at, context) => {
    const { code, errors } = await job(at());
    assert.equal(code, 0, errors);
    const [first, second] = [0, 1].map((rank) =>
      JSON.parse(readFileSync(at(`rank-${rank}.json`), "utf8"))
    );

    await context.test("match one process: weights, rates and metrics", async () => {
      for (const [label, make] of Object.entries(SAME_AS_ONE)) {
        const { model, fit } = make({}), { history } = await fit();
        assertSameWeights(await weightsIn(at(label)), await model.stateDict(), 1e-5);
        const [two, one] = [first[label].history, history].map((all) =>
          numbersIn(withoutTimes(all))
        );
        assertClose(two, one, { absolute: 1e-5, label });
      }
    });

    await context.test("hold the same bits, and write one log", () => {
      for (const name of Object.keys({ ...SAME_AS_ONE, ...RESUMABLE })) {
        assert.deepEqual(second[name].weights, first[name].weights, name);
        assert.deepEqual(
          withoutTimes(second[name].history),
          withoutTimes(first[name].history),
          name,
        );
        assert.equal(
          readFileSync(at(name, "metrics.jsonl"), "utf8").trimEnd().split("\n").length,
          4,
        );
      }
    });

    await context.test("draw different dropout masks", () => {
      assert.notDeepEqual(second.mask, first.mask);
    });

    await context.test("resume exactly, together or apart", () => {
      for (const name of Object.keys(RESUMABLE)) {
        assert.deepEqual(shipped(at(`${name}-legs`)), shipped(at(name)));
      }
    });

    await context.test("ship the mean of their weights after training apart", async () => {
      const checkpoint = at("apart/checkpoints/step-16"), { model, train } = setup();
      const others = await weightsIn(checkpoint, "callback-ParallelSWA");
      const ranks = [await weightsIn(checkpoint, "live"), underPrefix("1.live", others)];
      assert.ok(Math.abs(ranks[0]["4.bias"].data[0] - ranks[1]["4.bias"].data[0]) > 1e-3);
      model.loadStateDict(meanOf(ranks));
      await updateBN(train, model);
      assertSameWeights(await weightsIn(at("apart")), await model.stateDict(), 1e-5);
      await assert.rejects(
        RESUMABLE.apart({}).fit({ resume: checkpoint }),
        /2 ranks were training apart/,
      );
    });

    await context.test("both heed one rank's signal, and both hear of rank 0's error", () => {
      for (const { aborted, taken } of [first, second]) {
        assert.deepEqual(aborted, ["aborted", 3]);
        assert.match(taken, /already holds a run/);
      }
    });
  }),
);

test(
  "a rank that fails ends the job with its error, and the run can go on",
  options,
  inFolder(async (at) => {
    const { code, errors } = await job(at(), "crash");
    assert.equal(code, 1);
    assert.match(errors, /Rank 1 of 2 failed: the sky fell/);
    assert.deepEqual(readdirSync(at("run/checkpoints")), ["step-4"]);
    assert.equal((await setup({ folder: at("run") }).fit({ resume: at("run") })).steps, 16);
  }),
);

test(
  "a rank that fails outside the trainer ends the job too",
  options,
  inFolder(async (at) => {
    const { code, signal, errors } = await job(at(), "quit");
    assert.deepEqual([code, signal], [1, null]);
    assert.match(errors, /no data here/);
  }),
);
