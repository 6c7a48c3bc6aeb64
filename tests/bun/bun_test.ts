import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import process from "node:process";
import { test } from "node:test";
import { onBunsDevices, options, passUnderBun } from "./under_bun.ts";

onBunsDevices("the trainer's conformance", "conformance/trainer_test.ts");

for (const path of ["ffi/loader_test.ts", "devices/cuda_test.ts"]) {
  test(`${path} passes under Bun`, options, async () => {
    assert.notEqual((await passUnderBun(`./tests/${path}`)).length, 0);
  });
}

test("the command line writes the same average under Bun as under Deno", options, () => {
  const root = join(import.meta.dirname, "../.."),
    folder = mkdtempSync(join(tmpdir(), "anneal-bun-"));
  const inputs = ["epoch=0-step=4.ckpt", "epoch=2-step=12.ckpt"]
    .map((name) => join(root, "tests/formats/fixtures/lightning", name));
  try {
    const [underBun, underDeno] = [["bun"], [process.execPath, "run", "-A"]].map(
      ([program, ...flags], i) => {
        const out = join(folder, `${i}.safetensors`),
          command = ["average", ...inputs, "--out", out];
        execFileSync(program, [...flags, join(root, "mod.ts"), ...command], { stdio: "pipe" });
        return readFileSync(out);
      },
    );
    assert.deepEqual(underBun, underDeno);
  } finally {
    rmSync(folder, { recursive: true });
  }
});
