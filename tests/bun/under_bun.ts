import assert from "node:assert/strict";
import { execFile, spawnSync } from "node:child_process";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import process from "node:process";
import { test } from "node:test";
import { promisify } from "node:util";
import { needs } from "../support/needs.ts";

const DEVICES = ["js", "wasm", "cpu", "cuda"];
export const options = {
  timeout: 900_000,
  ...needs("bun", spawnSync("bun", ["--version"]).status === 0),
};

/** Runs tests under Bun, which must pass, and returns the report's line for each that ran. */
export async function passUnderBun(path) {
  const folder = mkdtempSync(join(tmpdir(), "anneal-bun-")), report = join(folder, "report.xml");
  try {
    const flags = ["--timeout=300000", "--reporter=junit", `--reporter-outfile=${report}`];
    await promisify(execFile)("bun", ["test", ...flags, path], {
      cwd: join(import.meta.dirname, "../.."),
      env: { ...process.env, ANNEAL_TEST_DEVICES: DEVICES.join(), NO_COLOR: "1" },
      maxBuffer: 2 ** 26,
    });
    // A test that was skipped has an element inside it.
    return readFileSync(report, "utf8").match(/<testcase [^>]*\/>/g) ?? [];
  } finally {
    rmSync(folder, { recursive: true });
  }
}

/** Declares a test that those at `path` run under Bun on each device that it has, and pass. */
export function onBunsDevices(title, path) {
  test(`${title} passes under Bun on ${DEVICES.join(", ")}`, options, async () => {
    const passed = await passUnderBun(`./tests/${path}`);
    for (const device of DEVICES) {
      assert.ok(passed.some((line) => line.includes(`[${device}]`)), `nothing ran on ${device}`);
    }
  });
}
