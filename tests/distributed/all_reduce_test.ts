import assert from "node:assert/strict";
import { test } from "node:test";
import { AllReduce } from "../../src/distributed/all_reduce.ts";
import { Random } from "../../src/random.ts";
import { noise } from "../support/noise.ts";
import { connectedWorlds } from "./transports.ts";

test("every rank gets the sum in the order of the ranks, whatever the timing", () => {
  for (let seed = 0; seed < 40; seed++) {
    const random = new Random(seed), size = 2 + seed % 4;
    const worlds = connectedWorlds(size, seed % 8 < 4, random);
    // Two sums of three arrays, of which one is shorter than most jobs are large.
    const lengths = [0, 1].map(() => [1 + random.below(90), 2, 1 + random.below(9)]);
    const held = worlds.map(() => lengths.map((sum) => sum.map((n) => new Float32Array(n))));
    const sums = worlds.flatMap((world, rank) =>
      held[rank].map((arrays, tag) => new AllReduce(world, arrays, tag))
    );
    for (const round of [0, 1]) {
      held.flat(2).forEach((array, k) => {
        array.set(noise(array.length, k + 100 * round).map((x) => x * 3 ** random.below(9)));
      });
      const expected = held[0].flat().map((array, k) =>
        array.map((_, i) => held.reduce((sum, own) => Math.fround(sum + own.flat()[k][i]), 0))
      );
      for (const running = sums.map((sum) => sum.run()); running.length > 0;) {
        const turn = random.below(running.length);
        if (running[turn].next().done) running.splice(turn, 1);
      }
      for (const own of held) assert.deepEqual(own.flat(), expected, `seed ${seed}`);
    }
  }
});
