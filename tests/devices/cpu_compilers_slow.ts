import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import { existsSync } from "node:fs";
import { join } from "node:path";
import process from "node:process";
import { test } from "node:test";
import { SOURCES } from "../../kernels/cpu/libraries.ts";
import { needs } from "../support/needs.ts";

const hasClang = spawnSync("clang", ["--version"]).status === 0;
const suite = ["conformance/language", "conformance/products", "tensor/fused_attention"]
  .map((name) => join(import.meta.dirname, `../${name}_test.ts`));
// The suite itself runs on the default compiler at the processor's full width.
const OTHER_BUILDS = process.arch === "x64"
  ? ["clang", "gcc -march=haswell", "clang -march=x86-64"]
  : ["clang"];

for (const CC of OTHER_BUILDS) {
  test(`kernels are right when built by ${CC}`, needs("clang", hasClang), async () => {
    const { success, stdout } = await new Deno.Command(Deno.execPath(), {
      args: ["test", "-A", "--no-check", ...suite],
      env: { CC, ANNEAL_TEST_DEVICES: "cpu" },
    }).output();
    assert.ok(success, new TextDecoder().decode(stdout));
  });
}

const ARM_HEADERS = "/usr/aarch64-linux-gnu/include";
const forArm = needs("clang with ARM's headers", hasClang && existsSync(ARM_HEADERS));

test("the runtime compiles for ARM, to NEON multiply-adds", forArm, () => {
  const flags = ["--target=aarch64-linux-gnu", "-isystem", ARM_HEADERS, "-O2", "-w", "-S"];
  for (const [name, input] of Object.entries(SOURCES)) {
    const { stdout, stderr } = spawnSync("clang", [...flags, "-xc", "-", "-o", "-"], {
      input,
      encoding: "utf8",
    });
    assert.match(stdout, name === "pool" ? /open_pool:/ : /fmla\s+v\d+\.4s/, stderr);
  }
});
