/** The commands under mpirun and under Bun. */

import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import { existsSync, mkdirSync, readdirSync, readFileSync } from "node:fs";
import { test } from "node:test";
import { readSafetensors } from "../../mod.ts";
import { assertClose } from "../support/assert.ts";
import { needs } from "../support/needs.ts";
import {
  anneal,
  CPU,
  DENO,
  launch,
  PENGUINS,
  readRun,
  refused,
  ROOT,
  scratch,
  succeeded,
  train,
  writeDigits,
} from "./command.ts";

const at = scratch(), digits = writeDigits(at), timeout = 300_000;
const version = (program) => String(spawnSync(program, ["--version"]).stdout ?? "");
const mpi = { timeout, ...needs("Open MPI", /Open MPI|OpenRTE/.test(version("mpirun"))) };
const bun = { timeout, ...needs("bun", /^\d/.test(version("bun"))) };
const MPIRUN = ["mpirun", "--allow-run-as-root", "--oversubscribe", "--bind-to", "none"];
const TRAIN = [...DENO, "train", "--device=cpu", digits];

test("two ranks share a folder and the cores, print once, and match one process", mpi, async () => {
  mkdirSync(at("home"));
  const command = [...MPIRUN, "-n", "2", ...TRAIN, "--epochs=2"];
  const { stdout } = succeeded(await launch(command, { cwd: at("home") }));
  assert.deepEqual(readdirSync(at("home/runs")), ["demo"]);
  assert.equal(stdout.match(/^Test accuracy/gm).length, 1);
  const threads = Math.max(1, Math.floor(navigator.hardwareConcurrency / 2));
  assert.match(stdout, new RegExp(` ${threads} threads?\\), in each of 2 ranks`));
  const { dir } = await train(at(), digits, "--epochs=2");
  const [one, two] = await Promise.all(
    [dir, at("home/runs/demo")].map((folder) => readSafetensors(`${folder}/model.safetensors`)),
  );
  for (const [label, { data }] of Object.entries(one.tensors)) {
    assertClose(two.tensors[label].data, data, { absolute: 1e-5, label });
  }
});

test("--parallel-swa ships the mean of the ranks", mpi, async () => {
  const flags = ["--parallel-swa", "--epochs=4", "--batch_size=20", "--dir", at("parallel")];
  succeeded(await launch([...MPIRUN, "-n", "2", ...TRAIN, ...flags]));
  const { summary } = readRun(at("parallel"));
  assert.deepEqual([summary.ranks, summary.averagedSamples], [2, 2]);
  assert.notEqual(summary.averagedTestLoss, summary.testLoss);
  assert.ok(summary.averagedTestAccuracy > 0.7, `${summary.averagedTestAccuracy}`);
});

test("a mistake is reported once, and one rank's failure ends the job", mpi, async () => {
  refused(await launch([...MPIRUN, "-n", "2", ...TRAIN, "--epoch=2"]), 2, /unknown flag/);
  const rank = ["-n", "1", ...TRAIN, "--dir", at("failed")];
  const result = await launch([...MPIRUN, ...rank, ":", ...rank, "--data_path", at("absent")]);
  refused(result, 1, /absent[^]*\(on rank 1\)/);
  assert.ok(!existsSync(at("failed")));
});

test("Bun trains, is interrupted, resumes and predicts as Deno does", bun, async () => {
  const BUN = ["bun", `${ROOT}/mod.ts`], dir = at("bun");
  const flags = [
    "--dataset",
    PENGUINS,
    "--target=Species",
    "--batch_size=2",
    "--epochs=10",
    "--swa",
  ];
  const stopped = await launch([...BUN, "train", ...CPU, ...flags, "--dir", dir], {
    stop: { after: /^ +1 /m, signal: "SIGINT" },
  });
  refused(stopped, 1, /Interrupted/);
  succeeded(await launch([...BUN, "train", "--resume", dir]));
  const [own, { summary }] = [readRun(dir).summary, await train(at(), flags)];
  assertClose(own.averagedTestLoss, summary.averagedTestLoss, { absolute: 1e-5 });
  const { stdout } = succeeded(await launch([...BUN, "predict", dir, PENGUINS, ...CPU]));
  succeeded(await anneal("predict", dir, PENGUINS, CPU, "--out", at("deno.csv")));
  assert.equal(stdout, readFileSync(at("deno.csv"), "utf8"));
});
