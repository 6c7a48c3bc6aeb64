/**
 * Both runtimes keep a small typed array where the collector or the optimiser may move it, which
 * shows only after many thousands of calls. conformance_slow.ts runs it under Bun as well.
 */

import assert from "node:assert/strict";
import { onEveryDevice } from "../support/devices.ts";

const CALLS = 100_000;

onEveryDevice("small arrays and views are read and written for 100,000 calls", ({ engine }) => {
  const kept = new Float32Array(3), large = new Float32Array(4096).fill(-1);
  const total = engine.allocate(3), expected = new Float32Array(3);
  engine.fill(total, 0);
  for (let call = 0; call < CALLS; call++) {
    const offset = 1 + call % 4000;
    const values = [kept, new Float32Array(3), large.subarray(offset, offset + 3)][call % 3];
    for (let i = 0; i < 3; i++) expected[i] += values[i] = (call + i) % 101;
    engine.withValues(values, (span) => {
      engine.run("soak", 3, (cell) => {
        const value = cell.load(span);
        cell.store(total, cell.load(total).add(value));
        cell.store(span, value.add(1));
      });
      // Where the array was borrowed, the write must have reached the array itself.
      const after = engine.backend.borrow ? values : new Float32Array(engine.readNow(span));
      if (after[2] !== (call + 2) % 101 + 1) assert.fail(`call ${call} left ${after}`);
    });
    values.fill(-1);
    if (call % 10_000 === 0) globalThis.Bun?.gc(true);
  }
  assert.deepEqual(new Float32Array(engine.readNow(total)), expected);
  assert.ok(large.every((value) => value === -1), "a call wrote outside its view");
}, { except: ["webgpu"] });
