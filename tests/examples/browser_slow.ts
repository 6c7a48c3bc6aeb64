import assert from "node:assert/strict";
import { test } from "node:test";
import { readSafetensors } from "../../mod.ts";
import { needsChromium } from "../support/chromium.ts";
import { onExamplePage, pressTrain } from "./browser_page.ts";

test(
  "the page trains on MNIST, paints as it goes, and fits a phone",
  needsChromium,
  () =>
    onExamplePage(async (tab) => {
      const phone = { width: 360, height: 740, deviceScaleFactor: 1, mobile: false };
      await tab.send("Emulation.setDeviceMetricsOverride", phone);
      const { statuses, last } = await tab.run(pressTrain, { device: "wasm", steps: 200 });
      assert.match(last, /after 200 steps on wasm/);
      assert.ok(Number(/scores ([\d.]+)%/.exec(last)[1]) > 92, last);
      assert.ok(statuses.filter((text) => text.startsWith("Step")).length >= 2, `${statuses}`);

      const { curves, overflow, weights } = await tab.run(async () => ({
        curves: Array.from(
          document.querySelectorAll("svg"),
          (chart) => Array.from(chart.querySelectorAll("path"), (path) => path.getAttribute("d")),
        ).map((paths) => new Set(paths.filter((path) => path.split(",").length > 10)).size),
        overflow: document.documentElement.scrollWidth - document.documentElement.clientWidth,
        weights: [...await (await fetch(document.querySelector("#download").href)).bytes()],
      }));
      assert.deepEqual(curves, [1, 2, 2]);
      assert.equal(overflow, 0);
      const { tensors } = await readSafetensors(Uint8Array.from(weights));
      assert.deepEqual(tensors["0.weight"].shape, [128, 784]);

      const stopped = await tab.run(pressTrain, { device: "auto", steps: 100_000, stops: true });
      assert.match(stopped.last, /after \d{2,3} steps/);
      assert.deepEqual(tab.complaints, []);
    }),
);
