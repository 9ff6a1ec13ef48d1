import assert from "node:assert/strict";
import { Moderation } from "../../../server/worker/moderation.ts";
import { Counter, Histogram, Metrics } from "../../../stack/metrics.ts";

/** Gives the tick after each 100 ms of a load, whose rates are per millisecond. */
function loaded() {
  const metrics = new Metrics();
  const moderation = new Moderation(metrics);
  let nowMs = 0;
  return ({ reads = 0, frames = 0, connections = 200, roundTripsMs = [0.1] }) => {
    metrics.add(Counter.diskReads, 100 * reads);
    metrics.add(Counter.framesReceived, 100 * frames);
    for (const ms of roundTripsMs) metrics.observe(Histogram.roundTrip, ms);
    return moderation.tickMs(nowMs += 100, connections);
  };
}

Deno.test("wake-ups are moderated only while many connections read often", () => {
  const tickWith = loaded();
  assert.equal(tickWith({ reads: 1, frames: 50 }), 0);
  assert.equal(tickWith({ reads: 5 }), 1);
  assert.equal(tickWith({ reads: 5, connections: 4 }), 0);
  assert.equal(tickWith({}), 0);
});

Deno.test("the tick follows the round trips, and the near ones most", () => {
  const tickWith = loaded();
  assert.equal(tickWith({ frames: 20, roundTripsMs: [20] }), 2);
  assert.equal(tickWith({ frames: 20, roundTripsMs: [300] }), 4);
  assert.equal(tickWith({ frames: 1, roundTripsMs: [300] }), 0);
  assert.equal(tickWith({ frames: 20, roundTripsMs: [100, ...Array(100).fill(1)] }), 0);
});
