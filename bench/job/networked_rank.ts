/** `train` as a rank that takes its peer for another host: `networked_rank.ts during|after ...`. */

import process from "node:process";
import { main } from "../../src/cli/main.ts";
import { Step } from "../../src/training/step.ts";

const [when, ...args] = process.argv.slice(2), { add } = Step.prototype;
process.env.OMPI_COMM_WORLD_LOCAL_SIZE = "1";
if (when === "after") {
  // With no watcher on the backward pass, every exchange starts after it.
  Step.prototype.add = function (batch, observe): void {
    add.call(this, batch, observe);
  };
}
process.exit(await main(args));
