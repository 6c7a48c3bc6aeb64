/** Stand-ins for MPI, for ranks in one process. */

import assert from "node:assert/strict";
import { World } from "../../src/distributed/world.ts";

function add(target, source) {
  assert.equal(target.length, source.length);
  for (let i = 0; i < target.length; i++) target[i] += source[i];
}

/** Worlds whose messages are read from the sender only when `random` lets them arrive. */
export function connectedWorlds(size, isOneHost, random) {
  const channels = new Map();
  const channel = (...key) =>
    channels.get(`${key}`) ?? channels.set(`${key}`, [[], []]).get(`${key}`);
  const deliverSome = () => {
    for (const [sent, wanted] of channels.values()) {
      if (sent.length === 0 || wanted.length === 0 || random.below(3) > 0) continue;
      const [from, to] = [sent.shift(), wanted.shift()];
      assert.equal(to.values.length, from.values.length);
      to.values.set(from.values);
      from.isDone = to.isDone = true;
    }
  };
  return Array.from({ length: size }, (_, rank) => {
    const prepare = (outgoing, incoming, tag) => ({
      start() {
        for (const one of outgoing) channel(rank, one.peer, tag)[0].push(one);
        for (const one of incoming) channel(one.peer, rank, tag)[1].push(one);
        for (const one of [...outgoing, ...incoming]) one.isDone = false;
      },
      isDone: () => (deliverSome(), [...outgoing, ...incoming].every(({ isDone }) => isDone)),
    });
    return new World(rank, size, { isOneHost, prepare, add });
  });
}

/** Rank 0 of two hosts, where the other holds ones. `onSend` gets each swap's arrays. */
export function besideOnes(onSend) {
  const prepare = (outgoing, incoming) => ({
    start() {
      onSend(outgoing.map(({ values }) => values).filter(({ length }) => length > 0));
      for (const { values } of incoming) values.fill(1);
    },
    isDone: () => true,
  });
  return new World(0, 2, { isOneHost: false, prepare, add });
}
