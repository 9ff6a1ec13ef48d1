import assert from "node:assert/strict";
import { formatDevices } from "../../../storage/volume/create.ts";
import { VolumeError } from "../../../storage/volume/errors.ts";
import { withSeed } from "../../support/seeded.ts";
import { MiB, stamped } from "./scratch.ts";
import {
  change,
  contents,
  MemoryDisk,
  memoryVolume,
  Power,
  PowerCut,
  sameFiles,
} from "./simulated.ts";

const LONG = Deno.env.get("PENSTOCK_LONG") === "1";
const CHANGES = LONG ? 150 : 10;
const OUTCOMES_PER_CUT = LONG ? 6 : 2;

/** Adds, replacements and removals in turn. Long names make the index span several blocks. */
function nextChange(random, files, turn) {
  const names = [...files.keys()];
  const some = () => [...new Set([random.pick(names), random.pick(names)])];
  const content = () => stamped(random.uint32(), random.pick([0, 1, 4096, 4097, 30_000]));
  const rewrite = random.chance(0.25);
  if (names.length > 0 && (turn % 3 === 2 || names.length > 12)) return { remove: some(), rewrite };
  const added = names.length > 0 && turn % 3 === 1
    ? some()
    : [0, 1, 2].map((i) => `${"d".repeat(random.pick([1, 4000]))}/${turn}-${i}`);
  return { add: new Map(added.map((name) => [name, content()])), rewrite };
}

/** Runs `work` on copies of the disks until the power goes. Gives them, and whether it finished. */
async function runUntilCut(disks, cutAt, work) {
  const power = new Power(cutAt);
  const copies = disks.map((disk) => disk.copy(power));
  const finished = await work(copies).then(() => true, (error) => {
    if (error instanceof PowerCut) return false;
    throw error;
  });
  return { finished, stopped: copies.map((disk) => disk.copy()) };
}

function afterCut(disks, random) {
  return disks.map((disk) => {
    const copy = disk.copy();
    copy.loseCache(random);
    return copy;
  });
}

async function cutEverywhere(random, disks, changes) {
  const seen = { old: 0, new: 0 };
  // After a kill, what a reader sees may still be lost with the cache: both states are allowed.
  let unsettled = [];
  for (let turn = 0; turn < changes; turn++) {
    const before = await contents(disks);
    const step = nextChange(random, before, turn);
    const after = new Map([...before, ...step.add ?? []]);
    for (const name of step.remove ?? []) after.delete(name);
    const futures = [];
    for (let cutAt = 0, finished = false; !finished; cutAt++) {
      const run = await runUntilCut(disks, cutAt, (copies) => change(copies, step));
      finished = run.finished;
      for (let outcome = 0; outcome < OUTCOMES_PER_CUT; outcome++) {
        const restarted = afterCut(run.stopped, random);
        const found = await contents(restarted);
        const isNew = sameFiles(found, after);
        const isOld = [before, ...unsettled].some((files) => sameFiles(found, files));
        assert(isNew || (isOld && !finished), `change ${turn}, cut at step ${cutAt}`);
        seen[isNew ? "new" : "old"]++;
        if (isNew) futures.push([restarted, []]);
      }
      if (sameFiles(await contents(run.stopped), after)) futures.push([run.stopped, [before]]);
    }
    // The next change starts from a crash, so recovery is itself cut at every write.
    [disks, unsettled] = random.pick(futures);
  }
  return seen;
}

for (const members of [1, 2, 3]) {
  Deno.test(`a power cut at any write leaves all of a change or none (${members} disks)`, () =>
    withSeed(async (random) => {
      const disks = await memoryVolume(...Array(members).fill(MiB));
      const seen = await cutEverywhere(random, disks, CHANGES);
      assert(seen.old > CHANGES && seen.new > CHANGES, JSON.stringify(seen));
    }));
}

Deno.test("the simulation notices a disk that ignores flushes", () =>
  withSeed(async (random) => {
    const disks = await memoryVolume(MiB);
    disks[0].ignoresFlush = true;
    await assert.rejects(cutEverywhere(random, disks, CHANGES), /damaged|cut at step/);
  }));

Deno.test("a power cut during create leaves an empty volume, or a refusal", () =>
  withSeed(async (random) => {
    const blank = [new MemoryDisk("a", MiB), new MemoryDisk("b", MiB)];
    for (let cutAt = 0, finished = false; !finished; cutAt++) {
      const run = await runUntilCut(blank, cutAt, (disks) => formatDevices(disks, [MiB, MiB]));
      finished = run.finished;
      const found = await contents(afterCut(run.stopped, random)).catch((error) => error);
      assert(found.size === 0 || (found instanceof VolumeError && !finished), `cut at ${cutAt}`);
    }
  }));
