/**
 * The real compilers. Every conformance file also puts its own kernels through one of them, in
 * tests/cuda_stand_in/conformance.ts.
 */

import assert from "node:assert/strict";
import { join } from "node:path";
import { test } from "node:test";
import { printCuda } from "../../kernels/cuda/print.ts";
import { traceRule } from "../../kernels/language/cell.ts";
import { Span } from "../../kernels/span.ts";
import { chooseTargets, compileCuda } from "../../src/devices/cuda/compiler.ts";
import { convolveUnfolded } from "../../src/devices/unfolded_convolution.ts";
import { canBuildStandIn } from "../cuda_stand_in/stand_in.ts";
import { compileForRealGpus, realCompilers, realLibrary } from "../cuda_stand_in/toolkit.ts";
import { needsNvidia } from "../support/needs.ts";

const span = () => new Span({ length: 1 });
const source = printCuda(
  traceRule("exp", 1, (cell) => {
    const x = cell.load(span()), y = cell.gather(span(), cell.index.mul(3).div(cell.row));
    cell.sum(span(), x.mul(y).add(x));
    cell.sumColumn(span(), x.mul(x).add(y));
  }).program,
);

const { nvrtc, nvcc } = realCompilers();

test("a real compiler takes a kernel, and not a faulty one", {
  timeout: 120_000,
  ...needsNvidia("NVRTC or nvcc", nvrtc ?? nvcc),
}, () => {
  for (const compiler of [nvrtc, nvcc].filter(Boolean)) {
    compileForRealGpus(compiler, [source]);
    const faulty = source.replace("total2 +=", "undeclared +=");
    assert.throws(
      () => compileForRealGpus(compiler, [source, faulty]),
      /"undeclared" is undefined/,
    );
  }
});

test(
  "the real NVRTC's PTX adds nothing atomically, and fuses no arithmetic",
  needsNvidia("NVRTC", nvrtc),
  () => {
    const library = realLibrary("nvrtc");
    assert.deepEqual(chooseTargets(library, 86), ["sm_86", "compute_86"]);
    const [fallback, ...others] = chooseTargets(library, 990);
    assert.deepEqual(others, []);
    const ptx = new TextDecoder().decode(compileCuda(library, "exp", source, fallback));
    assert.match(ptx, /\.entry exp_kernel\(.*bar\.sync.*\0$/s);
    assert.doesNotMatch(ptx, /\b(atom\.(?!global\.inc\.u32)|red\.|fma\.)/);
  },
);

test("a conformance file fails if only the stand-in can compile one of its kernels", {
  timeout: 120_000,
  ...needsNvidia("Linux with c++, and NVRTC or nvcc", canBuildStandIn && (nvrtc ?? nvcc)),
}, () => {
  const file = join(import.meta.dirname, "../cuda_stand_in/fixtures/host_only_kernel.ts");
  const { success, stdout } = new Deno.Command(Deno.execPath(), {
    args: ["test", "-A", "--no-check", file],
    env: { ANNEAL_TEST_DEVICES: "cuda", ANNEAL_TEST_GPU: "", ANNEAL_NO_SKIPS: "1", NO_COLOR: "1" },
  }).outputSync();
  assert.match(new TextDecoder().decode(stdout), /\[cuda\] \.\.\. ok.*"Index" is undefined/s);
  assert.equal(success, false);
});

test(
  "no kernel of a convolution divides, in the real NVRTC's PTX",
  needsNvidia("NVRTC", nvrtc),
  () => {
    const ptxOf = (text) => new TextDecoder().decode(nvrtc.compile(text, ["compute_80"])[0]);
    const DIVISION = /\b(div|rem)\.[su]\d/, names = [];
    assert.match(ptxOf(source), DIVISION, "it does divide by the row");
    const engine = {
      matmul() {},
      withTemporary: (length, use) => use(new Span({ length })),
      run(name, grid, rule) {
        assert.doesNotMatch(ptxOf(printCuda(traceRule(name, grid, rule).program)), DIVISION);
        names.push(name);
      },
    };
    const sizes = { images: 1, height: 1, width: 1, channels: 1, outHeight: 1, outWidth: 1 };
    for (const [size, padding] of [[3, 1], [1, 0]]) {
      for (const pass of ["output", "input", "weight"]) {
        const operands = { input: span(), output: span(), weight: new Span({ length: size ** 2 }) };
        const window = { ...sizes, size, padding, stride: 1 };
        convolveUnfolded(engine, { pass, window, filters: 1, ...operands });
      }
    }
    assert.deepEqual(names, ["unfold", "fold_back", "unfold"], "and 1 × 1 needs no kernel at all");
  },
);
