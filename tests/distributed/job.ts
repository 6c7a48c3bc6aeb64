/** One rank of a test job: job.ts FOLDER [crash | quit]. It leaves its findings in rank-N.json. */

import { writeFileSync } from "node:fs";
import { join } from "node:path";
import process from "node:process";
import { Dropout, joinMpi, openDevice } from "../../mod.ts";
import { js, setup } from "../training/setup.ts";
import { RESUMABLE, SAME_AS_ONE } from "./runs.ts";

const [root, failure] = process.argv.slice(2), distributed = joinMpi(), { rank } = distributed;
const common = (name) => ({ distributed, folder: join(root, name), saveEveryNEpochs: 4 });
const weightsOf = async (model) =>
  Object.values(await model.stateDict()).flatMap(({ data }) => Array.from(data, Number));

if (failure === "crash") {
  const onStepEnd = ({ step }) => {
    if (rank === 1 && step === 6) throw new Error("the sky fell");
  };
  // Even a program that swallows the error must not leave rank 0 waiting.
  await setup({ ...common("run"), saveEveryNEpochs: 1, callbacks: [{ onStepEnd }] }).fit().catch(
    () => {},
  );
} else if (failure === "quit") {
  if (rank === 1) throw new Error("no data here");
  await setup(common("run")).fit();
} else {
  const found = {};
  await using cpu = await openDevice("cpu", { threads: 1 }).catch(() => openDevice("js"));
  for (const [name, make] of Object.entries(SAME_AS_ONE)) {
    // Rank 0's weights and seeds must prevail.
    const { model, fit } = make({
      ...common(name),
      seed: 1 + rank,
      device: ["uneven", "deep"].includes(name) ? cpu : js,
    });
    found[name] = { history: (await fit()).history, weights: await weightsOf(model) };
  }
  for (const [name, make] of Object.entries(RESUMABLE)) {
    const { model, trainer, train, validation, fit } = make(common(name)),
      legs = common(`${name}-legs`);
    await trainer.dryRun(train, { validation });
    found[name] = { history: (await fit()).history, weights: await weightsOf(model) };
    await make({ ...legs, maxSteps: 10 }).fit();
    await make({ ...legs, seed: 7 }).fit({ resume: legs.folder });
  }

  const stop = new AbortController();
  const onStepEnd = ({ step }) => void (rank === 1 && step === 3 && stop.abort());
  const { model, fit } = setup({ ...common("aborted"), callbacks: [{ onStepEnd }] });
  model.layers[3].forward = function (x) {
    found.mask ??= Dropout.prototype.forward.call(this, js.tensor(Array(64).fill(1))).data();
    return x;
  };
  const { reason, steps } = await fit({ signal: stop.signal });
  found.aborted = [reason, steps];
  found.mask = [...await found.mask];
  found.taken = await setup(common("uneven")).fit().catch(({ message }) => message);
  writeFileSync(join(root, `rank-${rank}.json`), JSON.stringify(found));
}
