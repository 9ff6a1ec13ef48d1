/** Whole transfers on the virtual clock, so these figures do not depend on the machine. */
import assert from "node:assert/strict";
import { Lane } from "../../sim/path.ts";
import { Viewer } from "../../sim/viewer.ts";
import { World } from "../../sim/world.ts";

/** 20 Mb/s, of which headers take 4.4%. */
const BYTES_PER_MS = 2500;

function endless(world, options) {
  const name = `${world.storage.files.size}`;
  world.storage.add(name, 2 ** 40);
  return new Viewer(world, [{ name }], { monitored: false, up: { delayMs: 40 }, ...options });
}

const bottleneck = (faults) => ({ delayMs: 0, bytesPerMs: BYTES_PER_MS, queueMs: 40, ...faults });
const amplification = (world) => world.counter("diskReadBytes") / world.counter("sentBytes");

for (const congestion of ["cubic", "bbr"]) {
  Deno.test(`${congestion} fills a clean path, and reads each byte about once`, () => {
    using world = new World({ congestion });
    const viewer = endless(world, { tls: {}, down: bottleneck() });
    world.run(12_000);
    assert(viewer.bodyBytes > 0.88 * BYTES_PER_MS * 12_000, `${viewer.bodyBytes} bytes`);
    assert(amplification(world) <= 1.05, `${amplification(world)}`);
    assert.equal(world.counter("retransmitTimeouts"), 0);
  });

  Deno.test(`${congestion} reads at most 1.3 bytes for each at 1% loss`, () => {
    using world = new World({ congestion });
    const viewer = endless(world, { tls: {}, down: bottleneck({ loss: 0.01 }) });
    world.run(12_000);
    // Reno's rate is 1.22 segments a round trip over the root of the loss. BBR ignores such loss.
    const wanted = congestion === "bbr" ? BYTES_PER_MS : 1.22 * 1448 / 40 / Math.sqrt(0.01);
    assert(viewer.bodyBytes > 0.8 * wanted * 12_000, `${viewer.bodyBytes} bytes`);
    assert(amplification(world) <= 1.3, `${amplification(world)}`);
  });
}

Deno.test("a CUBIC flow that comes late gets its share", () => {
  using world = new World();
  const downLane = new Lane(world, bottleneck());
  const early = endless(world, { downLane });
  world.run(2000);
  const late = endless(world, { downLane });
  world.run(10_000);
  const before = [early.bodyBytes, late.bodyBytes];
  world.run(10_000);
  const ratio = (early.bodyBytes - before[0]) / (late.bodyBytes - before[1]);
  assert(ratio > 0.5 && ratio < 2, `${ratio}`);
});

Deno.test("HyStart++ slows the start before a deep queue overflows", () => {
  using world = new World();
  endless(world, { down: bottleneck({ queueMs: 400 }) });
  world.run(3000);
  assert.equal(world.counter("retransmits"), 0);
});

Deno.test("with ECN a marking queue loses nothing", () => {
  using world = new World();
  const viewer = endless(world, { ecn: true, down: bottleneck({ markMs: 15, queueMs: 150 }) });
  world.run(5000);
  assert.equal(world.counter("retransmits"), 0);
  assert(viewer.bodyBytes > 0.8 * BYTES_PER_MS * 5000);
});

Deno.test("the rate cap starts after the burst, and holds", () => {
  using world = new World({ rateCap: { rateCapBytesPerSecond: 250_000, rateBurstBytes: 1e6 } });
  const viewer = endless(world, {});
  world.run(1000);
  const before = viewer.bodyBytes;
  assert(before > 1e6);
  world.run(20_000);
  const rate = (viewer.bodyBytes - before) / 20;
  assert(Math.abs(rate / 250_000 - 1) < 0.02, `${rate}`);
});

Deno.test("reads wait for the mark and grow with the window", () => {
  const readsWith = (readMarkSegments) => {
    using world = new World({
      tcpLimits: { readMarkSegments },
      flowLimits: { readAheadMemoryBytes: 0 },
    });
    endless(world, { down: bottleneck() });
    world.run(3000);
    return world.storage.reads.slice(-100).map(({ length }) => length).sort((a, b) => a - b)[50];
  };
  assert(readsWith(10) >= 10 * 1448);
  assert.equal(readsWith(0), 4096);
});

Deno.test("with the ledgers' memory spent, each flow keeps little and still moves", () => {
  using world = new World({ flowLimits: { ledgerMemoryBytes: 8192 } });
  const viewers = [1, 2, 3].map(() => endless(world, { tls: {} }));
  let peak = 0;
  for (let step = 0; step < 100; step++) {
    world.run(10);
    peak = Math.max(peak, world.held.ledgerBytes);
  }
  assert(peak > 8192 && peak < 8192 + 3 * (4096 + 1024), `${peak}`);
  assert(viewers.every(({ bodyBytes }) => bodyBytes > 1e6));
});

Deno.test("BBR's start outlasts a receive buffer that holes fill and that then grows", () => {
  using world = new World({ congestion: "bbr" });
  const path = { up: { delayMs: 100 }, down: bottleneck({ loss: 0.03, queueMs: 100 }) };
  const viewer = endless(world, { ...path, bufferBytes: 30_000 });
  for (let step = 0; step < 8; step++) {
    world.run(400);
    viewer.peer.options.bufferBytes *= 2;
  }
  const before = viewer.bodyBytes;
  world.run(1000);
  assert(viewer.bodyBytes - before > 0.7 * BYTES_PER_MS * 1000, `${viewer.bodyBytes - before}`);
});
