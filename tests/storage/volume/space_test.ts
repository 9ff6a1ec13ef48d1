import assert from "node:assert/strict";
import { Holds } from "../../../storage/volume/holds.ts";
import { verify } from "../../../storage/volume/inspect.ts";
import { IndexLoader } from "../../../storage/volume/loader.ts";
import { withSeed } from "../../support/seeded.ts";
import { MiB, stamped } from "./scratch.ts";
import {
  BLOCK,
  change,
  contents,
  load,
  memoryVolume,
  readSnapshot,
  sameFiles,
} from "./simulated.ts";

const EVERYTHING = new Holds([[0, 2 ** 53]], []);

function one(name, size, tag = 1) {
  return new Map([[name, stamped(tag, size)]]);
}

function many(count, nameOf, size = 0) {
  return new Map(Array.from({ length: count }, (_, i) => [nameOf(i), stamped(i, size)]));
}

/** Gives false if the volume is full. */
function tryChange(disks, step) {
  return change(disks, step).then(() => true, (error) => {
    if (error.code !== "full") throw error;
    return false;
  });
}

for (const members of [1, 2]) {
  Deno.test(`rm works on a full volume whose space is all held (${members} disks)`, async () => {
    const disks = await memoryVolume(...Array(members).fill(MiB));
    let batch = 0;
    const nameOf = (i) => `${"n".repeat(900)}/${batch}-${i}`;
    for (const [count, size] of [[16, 6 * BLOCK], [1, BLOCK], [1, 0]]) {
      while (await tryChange(disks, { add: many(count, nameOf, size) })) batch++;
    }
    const names = [...(await contents(disks)).keys()];
    assert(names.length > 20);
    for (const name of names) await change(disks, { remove: [name], holds: EVERYTHING });
    assert.equal((await contents(disks)).size, 0);
    await assert.rejects(
      change(disks, { add: one("big", 0.75 * MiB), holds: EVERYTHING }),
      /full.*will be free when their readers finish/,
    );
    await change(disks, { add: one("big", 0.75 * MiB) });
  });
}

Deno.test("random changes near full keep every file, every held commit, and room for rm", () =>
  withSeed(async (random) => {
    const disks = await memoryVolume(MiB, MiB, 1.5 * MiB);
    const model = new Map();
    using follower = new IndexLoader();
    using reader = new IndexLoader();
    let held = await load(disks, reader);
    let heldFiles = new Map();
    let refusals = 0;
    for (let turn = 1; turn <= 200; turn++) {
      const { sequence } = held.state.commit;
      const holds = new Holds([[sequence, sequence + 1]], []);
      const name = `${random.pick(["a", "b/c", "x".repeat(2000)])}/${random.between(0, 15)}`;
      if (model.has(name) && random.chance(0.5)) {
        await change(disks, { remove: [name], holds });
        model.delete(name);
      } else {
        const add = one(name, random.between(0, 250_000), turn);
        if (await tryChange(disks, { add, holds })) model.set(name, add.get(name));
        else refusals++;
      }
      const snapshot = await load(disks, follower);
      if (turn % 25 !== 0) continue;
      assert(sameFiles((await readSnapshot(snapshot)).files, model), `turn ${turn}`);
      assert(sameFiles((await readSnapshot(held)).files, heldFiles), `held at turn ${turn}`);
      using whole = new IndexLoader();
      assert.deepEqual((await verify(await load(disks, whole))).problems, []);
      held = await load(disks, reader);
      heldFiles = new Map(model);
    }
    assert(refusals > 0 && refusals < 150, `${refusals} refusals`);
  }));

Deno.test("a small add to a long index writes little, and segments stay few", async () => {
  const disks = await memoryVolume(32 * MiB);
  const { logBytes } = await change(disks, { add: many(25_000, (i) => `show/${i}.ts`) });
  assert(logBytes > MiB);
  for (let i = 0; i < 20; i++) {
    disks[0].writtenBytes = 0;
    await change(disks, { add: one(`new/${i}`, 100) });
    assert(disks[0].writtenBytes <= 24 * BLOCK, `${disks[0].writtenBytes} bytes written`);
  }
  using loader = new IndexLoader();
  assert((await load(disks, loader)).links.length <= 3);
});

Deno.test("endless replacement does not grow the index", async () => {
  const disks = await memoryVolume(MiB);
  for (let turn = 0; turn < 60; turn++) {
    const { logBytes } = await change(disks, { add: one("n".repeat(2000), 100_000, turn) });
    assert(logBytes < 40_000);
  }
});

Deno.test("files spread over the members in proportion to their sizes", async () => {
  const disks = await memoryVolume(4 * MiB, 4 * MiB, 8 * MiB);
  await change(disks, { add: many(200, String, 5 * BLOCK) });
  using loader = new IndexLoader();
  const { view } = await load(disks, loader);
  const counts = [0, 0, 0];
  for (const record of view.liveRecords()) counts[view.records.member(record)]++;
  [50, 50, 100].forEach((share, i) => assert(Math.abs(counts[i] - share) <= 4, String(counts)));
});

Deno.test("a file needs one run, and the refusal says so", async () => {
  const disks = await memoryVolume(MiB, MiB);
  await assert.rejects(
    change(disks, { add: one("film", 1.5 * MiB) }),
    /full: "film" needs 1.5 MiB in one piece, and the longest free run is 9\d\d KiB/,
  );
});
