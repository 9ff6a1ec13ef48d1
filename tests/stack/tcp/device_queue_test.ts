/** A shaper on the server's own device, in the simulator. */
import assert from "node:assert/strict";
import { Viewer } from "../../sim/viewer.ts";
import { World } from "../../sim/world.ts";

/** 40 Mb/s. */
const BYTES_PER_MS = 5000;

/** Puts a queue of `capacityBytes` in the world's link. Each `transmit` is taken or refused whole. */
function shape(world, capacityBytes) {
  const { link, events, receivers } = world;
  const shaper = { peakBytes: 0, freeAtMs: 0 };
  const transmit = link.transmit.bind(link);
  link.backlogBytes = () => Math.max(0, shaper.freeAtMs - world.nowMs) * BYTES_PER_MS;
  link.wasRefused = () => true;
  link.transmit = (queue) => link.backlogBytes() > capacityBytes ? queue.count : transmit(queue);
  for (const [port, receive] of receivers) {
    receivers.set(port, (segment, packet, frame) => {
      shaper.freeAtMs = Math.max(shaper.freeAtMs, world.nowMs) + frame.length / BYTES_PER_MS;
      shaper.peakBytes = Math.max(shaper.peakBytes, link.backlogBytes());
      events.at(shaper.freeAtMs, () => receive(segment, packet, frame));
    });
  }
  return shaper;
}

function download(count, capacityBytes) {
  using world = new World({ storage: { buffers: 16, bufferBytes: 320 << 10 } });
  world.storage.add("a", 2 ** 32);
  const viewers = Array.from({ length: count }, () => new Viewer(world, [{ name: "a" }]));
  const shaper = shape(world, capacityBytes);
  world.run(500);
  shaper.peakBytes = 0;
  const before = viewers.map(({ bodyBytes }) => bodyBytes);
  world.run(2000);
  const shares = viewers.map(({ bodyBytes }, i) => (bodyBytes - before[i]) / BYTES_PER_MS / 2000);
  const counts = {
    refused: world.drops("link_full"),
    timeouts: world.counter("retransmitTimeouts"),
  };
  for (const viewer of viewers) viewer.leave();
  world.assertClean();
  return { ...shaper, ...counts, shares, total: shares.reduce((sum, share) => sum + share) };
}

Deno.test("a shaper's queue stays short and busy, and is shared evenly", () => {
  const { peakBytes, shares, total } = download(8, Infinity);
  assert(peakBytes < 100_000, `${peakBytes} bytes were queued`);
  assert(total > 0.93, `${total} of the rate`);
  assert(Math.min(...shares) > 0.75 / 8, `${shares}`);
});

Deno.test("a frame that a short queue refuses is sent again, and is no loss", () => {
  const { refused, timeouts, total } = download(4, 20_000);
  assert(refused > 0);
  assert.equal(timeouts, 0);
  assert(total > 0.9, `${total} of the rate`);
});
