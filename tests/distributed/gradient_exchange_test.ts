import assert from "node:assert/strict";
import { test } from "node:test";
import { autogradFunction } from "../../mod.ts";
import { GradientExchange } from "../../src/distributed/gradient_exchange.ts";
import { backpropagate } from "../../src/tensor/autograd.ts";
import { onEveryDevice } from "../support/devices.ts";
import { js } from "../training/setup.ts";
import { besideOnes } from "./transports.ts";

/** Each fills a bucket, and is known by its length. */
const LENGTHS = { first: 70_001, tied: 70_002, unused: 70_003, last: 70_004 };

function setUp(device) {
  const events = [], names = Object.keys(LENGTHS);
  const world = besideOnes(([{ length }]) => events.push(names[length - LENGTHS.first]));
  const parameters = names.map((name) => device.parameter(new Float32Array(LENGTHS[name])));
  const exchange = new GradientExchange(world, device.engine, () => parameters);
  return { events, exchange, parameters };
}

const passing = autogradFunction((x, onBackward) => ({
  output: x,
  backward: (gradient) => (onBackward(), gradient),
}));

onEveryDevice("a gradient leaves once the backward pass is done with it", async (device) => {
  const { events, exchange, parameters: [first, tied, unused, last] } = setUp(device);
  const early = first.sum().add(tied.sum()).mul(2);
  const loss = passing(early, () => events.push("halfway")).add(tied.sum()).add(last.sum().mul(5));
  backpropagate(loss, { watch: exchange.watch });
  events.push("end");
  await exchange.finish([], 1);

  const overlaps = ["cpu", "js"].includes(device.name);
  assert.deepEqual(
    events,
    overlaps
      ? ["last", "halfway", "tied", "first", "end"]
      : ["halfway", "end", "last", "tied", "first"],
  );
  for (const [parameter, own] of [[first, 2], [tied, 3], [last, 5]]) {
    assert.deepEqual(new Set(await parameter.grad.data()), new Set([own + 1]));
  }
  assert.equal(unused.grad, null);
});

test("a gradient that is changed after it has left is an error", () => {
  const { exchange, parameters: [first, , , last] } = setUp(js), aside = last.sum();
  const loss = passing(first.sum(), () => aside.backward()).add(last.sum());
  backpropagate(loss, { watch: exchange.watch });
  assert.throws(() => exchange.finish([], 1), /changed one that was already on its way/);
});
