import assert from "node:assert/strict";
import { SpanReducer } from "../../src/distributed/span_reducer.ts";
import { onEveryDevice } from "../support/devices.ts";
import { noise } from "../support/noise.ts";
import { besideOnes } from "./transports.ts";

onEveryDevice("long spans are summed apart, and short ones together", async ({ engine }) => {
  const sent = [], reducer = new SpanReducer(besideOnes((arrays) => sent.push(arrays)), engine);
  // The second round has new spans of the same lengths.
  for (const round of [0, 10]) {
    const arrays = [5, 20_000, 3, 17_000].map((length, k) => noise(length, k + round));
    const spans = arrays.map((array) => engine.upload(array));
    for (const span of spans) {
      engine.run("double", span.length, (cell) => cell.store(span, cell.load(span).mul(2)));
    }
    await reducer.reduce({ spans: spans.slice(0, 3), tag: 1 }, { spans: [spans[3]], share: 0.25 });

    const messages = sent.splice(0).flat();
    assert.deepEqual(messages.map(({ length }) => length), [20_000, 8, 17_000]);
    if (["cpu", "js"].includes(engine.backend.name)) {
      assert.equal(messages[0].buffer, engine.view(spans[1]).buffer);
    }
    for (const [k, span] of spans.entries()) {
      const expected = arrays[k].map((x) => (k < 3 ? 2 * x : x / 2) + 1);
      assert.deepEqual(new Float32Array(await engine.read(span)), expected);
    }
  }
});
