/** Reading ahead, in the simulator. Viewers check every byte. */
import assert from "node:assert/strict";
import { Shelf } from "../../../stack/sendfile/shelf.ts";
import { Pool } from "../../../storage/queue/pool.ts";
import { Viewer } from "../../sim/viewer.ts";
import { World } from "../../sim/world.ts";
import { withSeed } from "../../support/seeded.ts";
import { TLS_CIPHERS, TLS_VERSIONS } from "../../support/tls_client.ts";

const KIB = 1024;
const storage = { buffers: 8, bufferBytes: 320 * KIB, largeBuffers: 3 };
const line = (bytesPerMs) => ({
  ...{ tls: {}, up: { delayMs: 30 } },
  down: { delayMs: 0, bytesPerMs, queueMs: 60 },
});

function watch(world, bytes, options) {
  const name = `${world.storage.files.size}`;
  world.storage.add(name, bytes);
  return new Viewer(world, [{ name }], options);
}

const fresh = (world) => world.counter("diskReadBytes") - world.counter("refetchBytes");

Deno.test("a home line costs a few large reads, and no byte is read twice", () => {
  using world = new World({ storage });
  const viewer = watch(world, 4000 * KIB, line(3750));
  world.run(10_000, () => !viewer.running);
  assert.equal(viewer.outcome, "done");
  assert.equal(fresh(world), 4000 * KIB);
  assert(world.storage.reads.filter(({ length }) => length > 32 * KIB).length <= 8);
  world.assertClean();
});

const SUITES = TLS_VERSIONS.flatMap((version) =>
  TLS_CIPHERS.map((cipher) => ({ version, cipher }))
);

Deno.test("a loss that is still held is repaired with no read, however often, in every suite", () => {
  for (const tls of [null, ...SUITES]) {
    using world = new World({ storage });
    let drops = 0;
    const drop = (position, { data }) =>
      position <= 20_000 && position + data.length > 20_000 && drops++ < 2;
    const options = { ...line(3750), tls, drop, bufferBytes: 50_000 };
    const viewer = watch(world, 120 * KIB, options);
    world.run(10_000, () => !viewer.running);
    assert.deepEqual([viewer.outcome, drops, world.counter("refetchBytes")], ["done", 3, 0]);
  }
});

Deno.test("a slow disk does not slow the line", () => {
  const bytesWith = (latencyMs) => {
    using world = new World({ storage });
    world.storage.latencyMs = () => latencyMs;
    const viewer = watch(world, 2 ** 30, { ...line(3750), monitored: false });
    world.run(3000);
    return viewer.bodyBytes;
  };
  assert(bytesWith(40) > 0.9 * bytesWith(0.1));
});

Deno.test("a slow viewer wastes one read ahead, and then holds nothing for long", () => {
  using world = new World({ storage });
  const viewer = watch(world, 200 * KIB, { ...line(10), down: { bytesPerMs: 10 } });
  world.run(3000);
  assert(!world.run(5000, () => world.flows.context.shelves.lent > 0));
  world.run(100_000, () => !viewer.running);
  assert.equal(viewer.outcome, "done");
  assert(fresh(world) <= (200 + 128) * KIB);
});

Deno.test("viewers who pause keep neither buffers nor reading ahead from another", () => {
  using world = new World({ storage });
  for (let i = 0; i < 40; i++) {
    watch(world, 2 ** 30, { ...line(3750), tls: null, bufferBytes: 20_000 }).peer.paused = true;
  }
  world.run(300);
  assert.equal(world.held.buffers, 6, "the shelf is full");
  const needy = watch(world, 100 * KIB, line(3750));
  world.run(400);
  assert.equal(needy.bodyBytes, 100 * KIB);
  world.run(1000);
  assert.equal(world.held.buffers, 0);
  watch(world, 2 ** 30, line(3750));
  world.run(1000);
  assert(world.storage.reads.some(({ length }) => length > 512 * KIB));
});

Deno.test("the shelf's runs never overlap, and keep to its budget", () =>
  withSeed((random) => {
    const pool = new Pool(0, 16, random.pick([32, 100, 320, 4096]) * KIB);
    const budget = random.between(1, 12);
    const shelf = new Shelf(pool, budget);
    const lent = [];
    for (let step = 0; step < 2000; step++) {
      if (lent.length > 0 && random.chance(0.45)) {
        shelf.give(...lent.splice(random.between(0, lent.length - 1), 1));
        continue;
      }
      const space = shelf.take(random.between(1, 2 * pool.bufferBytes));
      if (space === null) continue;
      const end = space.offset + space.bytes;
      assert(lent.every(({ offset, bytes }) => offset >= end || offset + bytes <= space.offset));
      assert(end <= space.buffer.offset + pool.bufferBytes && space.offset % 4096 === 0);
      assert(16 - pool.available <= budget);
      lent.push(space);
    }
    for (const space of lent) shelf.give(space);
    assert.equal(pool.available, 16);
  }));
