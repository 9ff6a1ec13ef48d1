import assert from "node:assert/strict";
import { VolumeError } from "../../../storage/volume/errors.ts";
import {
  COMMIT_BLOCKS,
  decodeHeader,
  encodeHeader,
  encodeSegment,
  sealHeader,
} from "../../../storage/volume/format.ts";
import { verify } from "../../../storage/volume/inspect.ts";
import { IndexLoader } from "../../../storage/volume/loader.ts";
import { readState } from "../../../storage/volume/members.ts";
import { fuzzRuns, withSeed } from "../../support/seeded.ts";
import { MiB, stamped } from "./scratch.ts";
import { change, contents, load, memoryVolume, sameFiles } from "./simulated.ts";

/** Each of these inputs is a whole volume to open, which costs a hundred parses. */
const VOLUME_RUNS = Math.ceil(fuzzRuns(20_000) / 100);

async function smallVolume() {
  const disks = await memoryVolume(MiB, MiB);
  const names = ["a/b/c.ts", "a/d", "..e", "é"];
  await change(disks, { add: new Map(names.map((name, i) => [name, stamped(i, i * 2000)])) });
  await change(disks, { remove: ["a/d"], rewrite: true });
  await change(disks, { add: new Map([["é", stamped(9, 10)]]) });
  return disks;
}

function scribble(random, bytes, limit = bytes.length) {
  const copy = new Uint8Array(bytes);
  for (let edits = random.between(1, 3); edits > 0; edits--) {
    copy[random.between(0, limit - 1)] = random.pick([0, 1, 2, 0x2e, 0x2f, 0xff, random.uint32()]);
  }
  return copy;
}

/** A volume may be refused, but only with a message of ours; if it opens, its names are safe. */
async function exercise(disks, outcomes) {
  try {
    using loader = new IndexLoader();
    const snapshot = await loader.load(await readState(disks, true));
    for (const record of snapshot.view.liveRecords()) {
      assert.doesNotMatch(`/${snapshot.view.records.name(record)}/`, /\/\.{0,2}\/|\0/);
    }
    await verify(snapshot);
    await change(disks, { add: new Map([["new", stamped(5, 5000)]]), rewrite: true });
    outcomes.opened++;
  } catch (error) {
    if (!(error instanceof VolumeError)) throw error;
    outcomes.refused++;
  }
}

Deno.test("fuzz: a header decodes to itself or not at all", () =>
  withSeed(async (random) => {
    const header = (await smallVolume())[0].block(COMMIT_BLOCKS[0]);
    const original = decodeHeader(header);
    for (let run = fuzzRuns(2000); run > 0; run--) {
      const changed = scribble(random, header, 600);
      const decoded = decodeHeader(changed);
      if (decoded.kind === "valid") assert.deepEqual(decoded, original);
      assert.match(decodeHeader(sealHeader(changed)).kind, /^(valid|newer|damaged|absent)$/);
    }
  }));

Deno.test("fuzz: damage to any one block never gives wrong or older files", () =>
  withSeed(async (random) => {
    const sound = await smallVolume();
    const files = await contents(sound);
    let survived = 0;
    for (let run = 0; run < VOLUME_RUNS; run++) {
      const disks = sound.map((disk) => disk.copy());
      const disk = random.pick(disks);
      const block = random.pick([...disk.durable].filter(([, bytes]) => bytes.some(Boolean)))[0];
      disk.durable.set(block, scribble(random, disk.block(block), 256));
      const found = await contents(disks).catch((error) => error);
      if (found instanceof Map) assert(sameFiles(found, files), `block ${block}`);
      else if (block === 0) assert(found instanceof VolumeError, found);
      else assert.match(found.message, /^".*" is damaged: its checksum is wrong$/);
      survived += Number(found instanceof Map);
    }
    assert(survived > 0);
  }));

Deno.test("no byte of the headers, set to its highest, gets past the checks", async () => {
  const sound = await smallVolume();
  const outcomes = { opened: 0, refused: 0 };
  for (let at = 8; at < 128; at++) {
    const disks = sound.map((disk) => disk.copy());
    for (const disk of disks) {
      for (const block of [0, ...COMMIT_BLOCKS]) {
        disk.durable.set(
          block,
          sealHeader(new Uint8Array(disk.block(block)).fill(0xff, at, at + 1)),
        );
      }
    }
    await exercise(disks, outcomes);
  }
  assert(outcomes.opened > 0 && outcomes.refused > 0);
});

Deno.test("fuzz: headers that are wrong under a right checksum", () =>
  withSeed(async (random) => {
    const sound = await smallVolume();
    const outcomes = { opened: 0, refused: 0 };
    for (let run = 0; run < VOLUME_RUNS; run++) {
      const disks = sound.map((disk) => disk.copy());
      const at = random.pick([random.between(8, 127), random.between(448, 520)]);
      const value = random.pick([0, 1, 0xff, random.uint32()]);
      for (const disk of random.chance(0.7) ? disks : [random.pick(disks)]) {
        for (const block of [0, ...COMMIT_BLOCKS].filter(() => random.chance(0.9))) {
          const bytes = new Uint8Array(disk.block(block));
          bytes[at] = value;
          disk.durable.set(block, sealHeader(bytes));
        }
      }
      await exercise(disks, outcomes);
    }
    assert(outcomes.opened > 0 && outcomes.refused > 0);
  }));

Deno.test("fuzz: indexes that are wrong under a right checksum", () =>
  withSeed(async (random) => {
    const sound = await smallVolume();
    using loader = new IndexLoader();
    const { state: { commit }, view } = await load(sound, loader);
    const outcomes = { opened: 0, refused: 0 };
    for (let run = 0; run < VOLUME_RUNS; run++) {
      const disks = sound.map((disk) => disk.copy());
      const log = view.records.bytes;
      const payload = random.chance(0.8) ? scribble(random, log) : random.mutate(log);
      // A segment may also point at itself.
      const previous = random.chance(0.1) ? commit.tail : undefined;
      const offset = previous ? 4 : 0;
      const { blocks, ...pointer } = encodeSegment({ ...commit, offset, previous, payload });
      const tail = { ...pointer, copies: commit.tail.copies };
      const forged = { ...commit, tail, logBytes: offset + payload.length };
      for (const { member, block } of tail.copies) {
        disks[member].durable.set(block, blocks);
        for (const at of COMMIT_BLOCKS) disks[member].durable.set(at, encodeHeader(forged, member));
      }
      await exercise(disks, outcomes);
    }
    assert(outcomes.opened > 0 && outcomes.refused > 0);
  }));
