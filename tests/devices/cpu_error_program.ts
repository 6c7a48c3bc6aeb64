/** Throws while the cpu device's threads have a long queue of work on memory that an exit frees. */

import process from "node:process";
import { openDevice } from "../../src/tensor/device.ts";

const { engine } = await openDevice("cpu", { threads: 3 });
const [a, b] = [0, 1].map(() => engine.allocate(2 ** 23));
engine.copy(a, b);
await engine.sync();

function fail() {
  for (let i = 0; i < 50; i++) engine.copy(a, b);
  throw new Error("the sky fell");
}

if (process.argv[2] === "in a timer") setTimeout(fail);
else fail();
