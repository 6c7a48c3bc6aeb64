import process from "node:process";
import { printCuda } from "../../kernels/cuda/print.ts";
import { DeviceUnavailableError } from "../../src/devices/backend.ts";
import { openDevice } from "../../src/tensor/device.ts";
import { canBuildStandIn, installStandIn, whenFileEnds } from "./stand_in.ts";
import { compileWhatIsNew, realCompilers } from "./toolkit.ts";

let standIn;

/**
 * The conformance suite's cuda device: the GPU that ANNEAL_TEST_GPU numbers, or else the stand-in.
 * When a file's tests end, every kernel that they gave the stand-in must compile for real GPUs.
 */
export function openCudaForTests() {
  const gpu = process.env.ANNEAL_TEST_GPU;
  if (gpu) return openOrFail({ gpuIndex: Number(gpu) });
  if (!canBuildStandIn) {
    throw new DeviceUnavailableError("cuda", "its stand-in needs Linux and c++");
  }
  // Not node:test's `after`, whose errors Deno drops. It must precede the stand-in's own clean-up.
  whenFileEnds(() => {
    // The others generate the same kernels. cuda_compile_test.ts reports a missing compiler.
    const { nvrtc, nvcc } = "Deno" in globalThis ? realCompilers() : {};
    // nvcc takes most of a minute over them all, so it stands in for NVRTC only in CI.
    const compiler = nvrtc ?? (process.env.ANNEAL_NO_SKIPS ? nvcc : undefined);
    if (compiler) compileWhatIsNew(compiler, sources(), cache);
  });
  const { cudaPath, cache, sources } = standIn = installStandIn();
  return openOrFail({ cudaPath });
}

export function compileAheadForCuda(programs) {
  standIn?.compileAhead(programs.map((program) => printCuda(program)));
}

/** This device was asked for or supplied, so its absence is no reason to skip. */
function openOrFail(options) {
  return openDevice("cuda", options).catch((cause) => {
    throw new Error(cause.message, { cause });
  });
}
