/** Measures the job around the kernels. Takes the names of the parts to run; by default, all. */

import { execFileSync, spawn } from "node:child_process";
import * as fs from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import process from "node:process";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";
import { openDevice } from "../../mod.ts";
import { fetchMnist } from "../../src/data/images/mnist_package.ts";
import { counted } from "../../src/wording.ts";
import { inTurns } from "../median.ts";
import { setUp } from "../peers/anneal.ts";
import { KEEP_FREED_MEMORY } from "../peers/work.ts";

const scratch = fs.mkdtempSync(join(tmpdir(), "anneal-bench-")), folder = join(scratch, "run");
const threads = navigator.hardwareConcurrency, mnist = await fetchMnist();
const DENO = [process.execPath, "run", "-A"];
const TRAIN = [...DENO, join(import.meta.dirname!, "../../mod.ts"), "train"];
const FLAGS = ["--device", "cpu", "--dir", folder, "--overwrite"];

function run([program, ...args]: string[], variables: object = {}): string {
  const env = { ...variables, ...process.env };
  return execFileSync(program, args, { encoding: "utf8", stdio: "pipe", env });
}

function secondsOf(summary: string, leastAccuracy: number): number {
  const { trainSeconds, averagedTestAccuracy, testAccuracy } = JSON.parse(summary);
  if ((averagedTestAccuracy ?? testAccuracy) >= leastAccuracy) return trainSeconds;
  throw new Error(`A run did not learn: ${summary}`);
}

function train(flags: string[], leastAccuracy: number, command: string[] = TRAIN): number {
  run([...command, ...FLAGS, ...flags]);
  return secondsOf(fs.readFileSync(join(folder, "summary.json"), "utf8"), leastAccuracy);
}

const compare = (a: number, b: number, unit: string): string =>
  `${a.toFixed(2)} ${unit} against ${b.toFixed(2)} ${unit}, ${(b / a).toFixed(2)}× as fast`;

async function demo(): Promise<void> {
  const python = [process.env.PYTHON ?? "python3", join(import.meta.dirname!, "demo.py")];
  const [ours, theirs] = await inTurns(
    3,
    () => train([], 0.98),
    () => secondsOf(run([...python, mnist, String(threads)], KEEP_FREED_MEMORY), 0.98),
  );
  console.log(`The demo's training beside PyTorch's: ${compare(ours, theirs, "s")}`);
}

/** Seconds from the start of the process to the line of a first epoch, which is one batch long. */
async function firstEpoch(model: string, data: string, cache: string): Promise<number> {
  const flags = ["--dataset", "MNIST", "--data_path", data, "--model", model, "--epochs", "1"];
  const start = performance.now(), env = { ...process.env, ANNEAL_CACHE_DIR: cache };
  const child = spawn(TRAIN[0], [...TRAIN.slice(1), ...FLAGS, ...flags], { env });
  let seconds = NaN;
  for await (const line of createInterface({ input: child.stdout })) {
    if (/^\s+1\s/.test(line)) seconds = (performance.now() - start) / 1000;
  }
  return seconds;
}

async function start(): Promise<void> {
  // Eight images, so that loading and computing take no time.
  const data = fs.mkdtempSync(join(scratch, "data-"));
  for (const name of fs.readdirSync(mnist).filter((name) => name.endsWith("ubyte"))) {
    const bytes = fs.readFileSync(join(mnist, name));
    bytes.writeUInt32BE(8, 4);
    fs.writeFileSync(
      join(data, name),
      bytes.subarray(0, name.includes("images") ? 16 + 8 * 784 : 16),
    );
  }
  for (const model of ["MLP", "PreResNet20"]) {
    let cache = "";
    const [cold, warm] = await inTurns(
      5,
      () => firstEpoch(model, data, cache = fs.mkdtempSync(join(scratch, "cache-"))),
      () => firstEpoch(model, data, cache),
    );
    console.log(
      `${model}, to the first step's test: ${warm.toFixed(2)} s warm, ${cold.toFixed(2)} s cold`,
    );
  }
}

async function pool(): Promise<void> {
  const timers = await Promise.all([threads, threads - 1 || 1].map(async (threads) => {
    const work = { kind: "train", model: "MLP", inputShape: [1, 28, 28] } as const;
    const device = await openDevice("cpu", { threads }), { step } = setUp(device, work);
    return async (): Promise<number> => {
      const start = performance.now();
      for (let i = 0; i < 200; i++) step();
      await device.sync();
      return (performance.now() - start) / 200;
    };
  }));
  const hog = spawn("sh", ["-c", "while :; do :; done"]);
  const [all, fewer] = await inTurns(7, ...timers).finally(() => hog.kill());
  console.log(`With a core held, all threads beside one fewer: ${compare(all, fewer, "ms")}`);
  await sleep(100);
  const before = process.cpuUsage();
  await sleep(2000);
  const { user, system } = process.cpuUsage(before);
  console.log(`Idle for 2 s, the process uses ${((user + system) / 1000).toFixed(1)} ms of CPU`);
}

const MPIRUN = ["mpirun", "--allow-run-as-root", "-n"];

function onOneThread(model: string, limit: number, epochs = 1): string[] {
  const settings = { dataset: "MNIST", model, limit, epochs, lr_init: 0.05, threads: 1 };
  return Object.entries(settings).map(([name, value]) => `--${name}=${value}`);
}

async function ranks(): Promise<void> {
  const jobs = [["MLP", 60_000, 1], ["MLP", 60_000, 10], ["ConvNet", 5000, 1]] as const;
  for (const [model, limit, epochs] of jobs) {
    const flags = onOneThread(model, limit, epochs);
    // `mpirun` binds a rank to one core. Without it, the runtime's compiler has the other cores.
    const [two, one, alone] = await inTurns(
      5,
      ...[[...MPIRUN, "2"], [...MPIRUN, "1"], []].map((launcher) => () => {
        return train(flags, 0.7, [...launcher, ...TRAIN]);
      }),
    );
    console.log(`${model}, ${counted(epochs, "epoch")}, on two one-thread ranks`);
    console.log(`  beside one rank: ${compare(two, one, "s")}`);
    console.log(`  beside one thread without mpirun: ${compare(two, alone, "s")}`);
  }
}

/** Both directions share the loopback of a private network, so each gets half of its rate. */
async function network(): Promise<void> {
  const slowDown = "ip link set lo up && tc qdisc add dev lo root tbf rate 5gbit burst 256kb " +
    'latency 50ms && exec "$@"';
  const isolated = ["unshare", "--map-root-user", "--net", "sh", "-c", slowDown, "sh"];
  const overTcp = ["--mca", "btl", "self,tcp", "--mca", "btl_tcp_if_include", "lo"];
  const rank = [...DENO, join(import.meta.dirname!, "networked_rank.ts")];
  for (const [model, limit] of [["MLP", 20_000], ["ConvNet", 10_000]] as const) {
    const [during, after] = await inTurns(
      3,
      ...["during", "after"].map((when) => () => {
        const command = [...isolated, ...MPIRUN, "2", ...overTcp, ...rank, when, "train"];
        return train(onOneThread(model, limit), 0.7, command);
      }),
    );
    console.log(
      `${model} at 2.5 Gbit/s, with overlap beside without: ${compare(during, after, "s")}`,
    );
  }
}

try {
  const chosen = process.argv.slice(2);
  for (const part of [demo, start, pool, ranks, network]) {
    if (chosen.length === 0 || chosen.includes(part.name)) await part();
  }
} finally {
  fs.rmSync(scratch, { recursive: true });
}
