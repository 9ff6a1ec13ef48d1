import assert from "node:assert/strict";
import { fileURLToPath } from "node:url";
import { checkVolume, exportVolume } from "../../../storage/volume/mod.ts";
import { sleep } from "../../../storage/volume/pace.ts";
import { withSeed } from "../../support/seeded.ts";
import { stepOf } from "./churn.ts";
import { MiB, readTree, Scratch, stamped } from "./scratch.ts";
import { sameFiles } from "./simulated.ts";

const KILLS = Deno.env.get("PENSTOCK_LONG") === "1" ? 100 : 10;
const CHURN = fileURLToPath(new URL("./churn.ts", import.meta.url));

function filesAfter(lastStep) {
  const versions = new Map();
  for (let step = 0; step <= lastStep; step++) {
    const { add, remove } = stepOf(step);
    versions.delete(remove);
    for (const [name, size] of add) versions.set(name, [step, size]);
  }
  return new Map([...versions].map(([name, version]) => [name, stamped(...version)]));
}

/** Kills a writer some way into its second step or later. Gives the last step that it reported. */
async function killWriter(args, random) {
  const child = new Deno.Command(Deno.execPath(), {
    args: ["run", "-A", CHURN, ...args],
    stdout: "piped",
  }).spawn();
  let output = "";
  let killed;
  for await (const text of child.stdout.pipeThrough(new TextDecoderStream())) {
    output += text;
    killed ??= sleep(random.between(0, 60)).then(() => child.kill("SIGKILL"));
  }
  await killed;
  assert.equal((await child.status).signal, "SIGKILL");
  return Number(output.trim().split("\n").at(-1));
}

Deno.test(`${KILLS} writers killed at random leave every committed file whole`, () =>
  withSeed(async (random) => {
    using scratch = new Scratch();
    // Small enough that freed blocks are soon used again.
    const disks = await scratch.volume({}, { members: 2, sizeBytes: 4 * MiB });
    let done = -1;
    let unreported = 0;
    for (let kill = 0; kill < KILLS; kill++) {
      using round = new Scratch();
      done = await killWriter([disks.join(","), round.root, String(done + 1)], random);
      assert.deepEqual((await checkVolume(disks)).problems, []);
      await exportVolume(disks, round.path("out"));
      const found = readTree(round.path("out"));
      if (sameFiles(found, filesAfter(done))) continue;
      assert(
        sameFiles(found, filesAfter(++done)),
        `kill ${kill} left neither step ${done} nor less`,
      );
      unreported++;
    }
    console.log(`${done + 1} commits; ${unreported} kills fell between a commit and its report`);
  }));
