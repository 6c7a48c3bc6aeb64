import assert from "node:assert/strict";
import { test } from "node:test";
import { openDevice } from "../../mod.ts";
import { findAdapter } from "../../src/devices/webgpu/adapter.ts";
import { Dispatcher } from "../../src/devices/webgpu/dispatcher.ts";
import { needs } from "../support/needs.ts";

const present = await openDevice("webgpu").then(
  (device) => device.close().then(() => true),
  (error) => {
    if (error.name !== "DeviceUnavailableError") throw error;
  },
);

/** A test that needs an adapter. */
export function gpuTest(title, body) {
  test(title, { timeout: 300_000, ...needs("a WebGPU adapter", present) }, body);
}

export const floats = async (engine, span) => new Float32Array(await engine.read(span));

/** Has `before(...args)` run ahead of each call of a method, until the result is disposed. */
export function spyOn(object, name, before = () => {}) {
  const original = object[name];
  const spy = { calls: 0, [Symbol.dispose]: () => void (object[name] = original) };
  object[name] = function (...args) {
    spy.calls++;
    before(...args);
    return original.apply(this, args);
  };
  return spy;
}

/** Has `after(name, dispatch)` run once each of a kernel's dispatches is queued. */
export function spyOnDispatches(after = () => {}) {
  const { prototype } = Dispatcher, original = prototype.dispatch;
  const spy = { calls: 0, [Symbol.dispose]: () => void (prototype.dispatch = original) };
  prototype.dispatch = function (shader, dispatch) {
    original.call(this, shader, dispatch);
    spy.calls++;
    after(shader.name, dispatch);
  };
  return spy;
}

/**
 * A `GPUDevice` as a caller would pass it, which claims the lower `limits` and holds bindings to
 * them. It also refuses writable bindings that overlap, as WebGPU asks and Deno does not check.
 */
export async function requestGpu(limits = {}) {
  const gpu = await (await findAdapter(false)).requestDevice();
  const claimed = new Proxy(gpu.limits, { get: (real, name) => limits[name] ?? real[name] });
  Object.defineProperty(gpu, "limits", { value: claimed });
  const layouts = new WeakMap(), createLayout = gpu.createBindGroupLayout.bind(gpu);
  gpu.createBindGroupLayout = (descriptor) => {
    const layout = createLayout(descriptor);
    layouts.set(layout, descriptor.entries.map(({ buffer }) => buffer.type));
    return layout;
  };
  spyOn(gpu, "createBindGroup", ({ layout, entries }) => {
    const ranges = entries.map(({ resource }) => resource);
    layouts.get(layout).forEach((type, i) => {
      if (type === "uniform") return;
      const { buffer, offset, size } = ranges[i];
      assert.ok(size <= claimed.maxStorageBufferBindingSize, "a binding is too long");
      const overlapping = ranges.filter((other) =>
        other.buffer === buffer && other.offset < offset + size &&
        offset < other.offset + other.size
      );
      assert.ok(type !== "storage" || overlapping.length === 1, "writable bindings overlap");
    });
  });
  return Object.assign(gpu, { [Symbol.dispose]: () => gpu.destroy() });
}
