import assert from "node:assert/strict";
import { Popularity, POPULARITY_BYTES } from "../../../storage/hot/popularity.ts";
import { LIFETIME_MS } from "../../../storage/hot/store.ts";
import { fuzzRuns, withSeed } from "../../support/seeded.ts";
import { KIB, Rig } from "./rig.ts";

function test(name, options, body) {
  Deno.test(name, () => withSeed((random) => body(new Rig(random, options), random)));
}

for (const [workers, withinMs] of [[1, 0], [1, 3000], [4, 3], [4, 3000]]) {
  test(`a crowd within ${withinMs} ms on ${workers} workers reads little`, { workers }, (rig) => {
    for (const { disk } of rig.workers) disk.latencyMs = () => 2;
    for (const [name, size] of [["segment", 500_001], ["playlist", 700]]) {
      rig.add(name, size);
      const { disk, delivered } = rig.measure(() => rig.crowd(name, 300, withinMs));
      assert.equal(delivered, 300 * size);
      const copies = disk / (Math.ceil(size / 4096) * 4096);
      assert(copies <= 15, `${name} was read ${copies} times`);
    }
  });
}

test("one viewer's retransmissions and ranges are not popularity", {}, (rig) => {
  rig.add("a", 300_000);
  const response = rig.open("a");
  for (let again = 0; again < 50; again++) rig.read(response, 0, 64 * KIB);
  for (let from = 0; from < 300_000; from += 500) rig.view("a", from, from + 500);
  rig.run();
  assert.deepEqual([rig.totals.admitted, rig.totals.hitBytes], [0, 0]);
  assert(new Uint8Array(rig.plan.region.heads).every((byte) => byte === 0));
});

Deno.test("a catalogue of 12,000 files stays cold, in a cycle of 2 s or at random", () =>
  withSeed((random) => {
    const hashes = Array.from({ length: 12_000 }, () => random.uint32() | 0);
    for (const pick of [(read) => hashes[read % 12_000], () => random.pick(hashes)]) {
      const popularity = new Popularity(new SharedArrayBuffer(POPULARITY_BYTES));
      let hot = 0;
      for (let read = 0; read < 120_000; read++) {
        hot += popularity.vote(pick(read), 0, 300_000, 2 ** 31 - 5000 + read / 6);
      }
      assert(hot <= 2, `${hot} reads were hot`);
    }
  }));

test("a crowd at a segment's start makes the rest hot, but not the rest of a film", {}, (rig) => {
  for (const [name, size, admitted] of [["segment", 1 << 20, 64 * KIB], ["film", 1 << 30, 0]]) {
    rig.add(name, size);
    for (let viewer = 0; viewer < 10; viewer++) rig.view(name, 0, 32 * KIB);
    rig.run();
    assert.equal(rig.measure(() => rig.view(name, 512 * KIB, 576 * KIB)).admitted, admitted);
  }
});

test("a scan, even by a crowd, leaves what is being hit", { hotBytes: 512 * KIB }, (rig) => {
  rig.add("live", 200_000);
  rig.add("scanned", 3_000_000);
  rig.measure(() => rig.crowd("live", 30, 50));
  const scan = rig.measure(() => rig.crowd("scanned", 8));
  assert(scan.admitted >= 256 * KIB, "the scan took all the room that was left");
  assert.equal(rig.measure(() => rig.view("live")).disk, 0);
});

test("a rewrite shows at once, and a write that leaves no trace in time", {}, (rig) => {
  rig.add("a", 100_000);
  rig.measure(() => rig.crowd("a", 20));
  assert.equal(rig.measure(() => rig.view("a")).disk, 0);
  rig.overwrite("a");
  assert.equal(rig.measure(() => rig.view("a")).hitBytes, 0);
  rig.measure(() => rig.crowd("a", 20));
  rig.events.nowMs += LIFETIME_MS;
  assert.equal(rig.measure(() => rig.view("a")).hitBytes, 0);
});

test("a failed fill admits nothing, and fails no read outside the fault", {}, (rig) => {
  rig.add("a", 128 * KIB);
  rig.workers[0].disk.files.get("a").readableBytes = 64 * KIB;
  for (let i = 0; i < 6; i++) rig.read(rig.open("a"), 0, 128 * KIB);
  for (let i = 0; i < 6; i++) rig.read(rig.open("a"), 0, 64 * KIB);
  rig.run();
  const { failed, delivered, admitted } = rig.totals;
  assert.deepEqual([failed, delivered, admitted], [6, 6 * 64 * KIB, 0]);
});

test("a hit wakes the loop, and ends in the next consume", {}, (rig) => {
  rig.add("a", 5000);
  rig.measure(() => rig.crowd("a", 10));
  const { file, worker } = rig.open("a");
  const results = [];
  file.read(0, 5000, worker.storage.pool.take(), { onRead: (ok) => results.push(ok) });
  assert.deepEqual([worker.woken, results], [true, []]);
  assert.deepEqual([worker.storage.consume(), results], [1, [true]]);
});

Deno.test("every read ends with the right bytes, whatever the sizes, faults and rewrites", () =>
  withSeed((random) => {
    let hitBytes = 0;
    for (let run = 0; run < fuzzRuns(25); run++) {
      const rig = new Rig(random, {
        hotBytes: random.pick([0, 64, 200, 1024, 8192]) * KIB,
        workers: random.between(1, 3),
        buffers: random.pick([1, 4, 12]),
        window: random.pick([1, 2, 12]),
      });
      const slowestMs = random.pick([0.1, 5, 300]);
      for (const { disk } of rig.workers) {
        disk.latencyMs = () => 0.01 + random.fraction() * slowestMs;
        disk.errorRate = random.pick([0, 0.05]);
      }
      const spanMs = random.pick([1, 200, 5000]);
      const later = (action) => rig.events.after(random.fraction() * spanMs, action);
      for (const name of ["a", "b", "c"]) {
        const length = random.pick([1, 4096, 65_537, random.between(1, 400_000)]);
        const start = random.pick([0, 0, 2 ** 32 - 5000, 2 ** 40]);
        rig.add(name, start + length);
        for (let i = 0; i < 25; i++) {
          const from = start + random.pick([0, 0, random.between(0, length - 1)]);
          const to = random.pick([start + length, random.between(from + 1, start + length)]);
          later(() => rig.view(name, from, to));
        }
        for (let i = random.between(0, 2); i > 0; i--) later(() => rig.overwrite(name));
      }
      rig.run();
      for (const { disk } of rig.workers) assert.equal(disk.openFiles, 0);
      const read = rig.workers.flatMap(({ disk }) => disk.reads)
        .reduce((sum, { length }) => sum + Math.ceil(length / 4096) * 4096, 0);
      assert.equal(rig.totals.disk, read);
      hitBytes += rig.totals.hitBytes;
    }
    assert(hitBytes > 0);
  }));
