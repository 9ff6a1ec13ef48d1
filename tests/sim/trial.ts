/** One viewer on one line, and the figures that a TCP is judged by there. */
import { Viewer } from "./viewer.ts";
import { World } from "./world.ts";

/** Payload over frame size, with timestamps. */
const PAYLOAD_SHARE = 1448 / 1514;

export const bytesPerMs = (megabits) => megabits * 125;

/**
 * Fetches `sizes` in turn, or one endless file, for at most `seconds`. The line has `megabits`,
 * `rttMs` and a queue of `queueRtts`. Each of `events` is `[atMs, (peer) => ...]`.
 */
export function trial(options) {
  const { megabits = 20, rttMs = 40, queueRtts = 1, seconds = 10, sizes = [2 ** 40] } = options;
  using world = new World({
    tcpLimits: options.tcpLimits,
    seed: options.seed,
    congestion: options.congestion,
    tickMs: options.tickMs,
  });
  world.storage.latencyMs = () => options.diskMs ?? 0.2;
  const requests = sizes.map((size, index) => {
    world.storage.add(`${index}`, size);
    return { name: `${index}` };
  });
  const line = { bytesPerMs: bytesPerMs(megabits), queueMs: queueRtts * rttMs };
  let sentBytes = 0;
  let highest = 0;
  const recentSizes = [];
  const viewer = new Viewer(world, requests, {
    ...options.client,
    monitored: false,
    up: { delayMs: rttMs / 2, ...options.up },
    down: { delayMs: rttMs / 2, ...line, ...options.down },
    drop(position, segment) {
      const { length } = segment.data;
      sentBytes += length;
      if (length > 0) highest = Math.max(highest, position + length);
      if (recentSizes.push(length) > 20) recentSizes.shift();
      return options.client?.drop?.(position, segment) ?? false;
    },
  });
  const startMs = world.nowMs;
  for (const [atMs, action] of options.events ?? []) {
    world.events.after(atMs, () => action(viewer.peer, world.nowMs));
  }
  world.run(seconds * 1000, () => viewer.responses === sizes.length);
  const elapsedMs = world.nowMs - startMs;
  viewer.leave();
  return {
    /** Goodput, as the rate of a line that it would fill. */
    megabits: viewer.bodyBytes / elapsedMs / bytesPerMs(1) / PAYLOAD_SHARE,
    resent: 1 - highest / sentBytes,
    peakQueueMs: viewer.peer.down.peakQueueMs,
    /** The largest of the last few segments. */
    segmentBytes: Math.max(...recentSizes),
    timesMs: viewer.responseTimesMs,
    timeouts: world.counter("retransmitTimeouts"),
    reads: world.counter("diskReads"),
  };
}

/** Events for `trial`. */
export const stall = (durationMs) => (peer, nowMs) => {
  peer.up.stalledUntilMs = peer.down.stalledUntilMs = nowMs + durationMs;
};
export const outage = (durationMs) => (peer, nowMs) => {
  peer.up.downUntilMs = peer.down.downUntilMs = nowMs + durationMs;
};
