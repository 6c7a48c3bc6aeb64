/**
 * image_models.json holds what PyTorch 2.13 gives, in float64 and evaluation mode, for the SWA
 * paper's models with 100 classes: the first ten logits, and as `layout` the start of the SHA-256
 * of one "name shape" line for each parameter.
 */

import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { buildModel } from "../../mod.ts";
import published from "../reference/image_models.json" with { type: "json" };
import { assertClose } from "../support/assert.ts";
import { onEveryDevice } from "../support/devices.ts";
import { noiseTensor } from "../support/noise.ts";
import { fillForDepth } from "./fill.ts";

for (const [name, { parameterCount, layout, logits }] of Object.entries(published)) {
  onEveryDevice(`${name} has the published names, shapes and logits`, async (device) => {
    const model = buildModel(name, { numClasses: 100, inputShape: [3, 32, 32] });
    const lines = model.namedParameters().map(([key, { shape }]) => `${key} ${shape}`).join("\n");
    assert.equal(model.parameters().reduce((sum, { size }) => sum + size, 0), parameterCount);
    assert.equal(createHash("sha256").update(lines).digest("hex").slice(0, 16), layout, lines);
    fillForDepth(model).eval().to(device);
    const output = device.scope(() =>
      model.forward(noiseTensor(device, [1, 3, 32, 32], 9999).mul(2))
    );
    const absolute = 2e-5 * Math.max(...logits.map(Math.abs));
    assertClose((await output.data()).subarray(0, 10), logits, { absolute, label: "logits" });
    model.dispose();
  }, { except: ["js", "wasm", "webgpu", "cuda"] });
}
