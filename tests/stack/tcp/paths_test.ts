/** The paths that viewers have. Each bound is near what Linux's CUBIC does there, or what the line allows. */
import assert from "node:assert/strict";
import { bytesPerMs, outage, stall, trial } from "../../sim/trial.ts";

const policed = (megabits, bucketBytes) => ({
  megabits: 50,
  down: { policer: { bytesPerMs: bytesPerMs(megabits), bucketBytes } },
});
const STALLED = { seconds: 6, events: [[2000, stall(2000)]] };
const REORDERED = { seconds: 5, down: { reorder: 0.01, reorderMs: 10 } };
const BARE = { sack: false, timestamps: false };

/** Each is a trial's options, then the least and the most of its figures. */
const PATHS = {
  "a 5 Mb/s policer": [{ ...policed(5, 1e6), seconds: 20 }, { megabits: 5.2 }, { resent: 0.1 }],
  "a 2 Mb/s policer": [{ ...policed(2, 3e5), seconds: 20 }, { megabits: 2 }, { resent: 0.2 }],
  "one late packet before a deep queue": [
    { queueRtts: 50, seconds: 4, events: [[125, (peer) => peer.down.nextLateMs = 15]] },
    { megabits: 18.5 },
    { resent: 0.001, peakQueueMs: 300 },
  ],
  "a 9 s outage": [
    { seconds: 16, events: [[1000, outage(9000)]] },
    { megabits: 6.5, segmentBytes: 1448 },
    { resent: 0.03 },
  ],
  "a 2 s stall": [STALLED, { megabits: 12, segmentBytes: 1448 }, { resent: 0.01 }],
  "a 2 s stall with no timestamps": [
    { ...STALLED, client: { timestamps: false } },
    { megabits: 12, segmentBytes: 1460 },
    { resent: 0.01 },
  ],
  "a 2 s stall with neither SACK nor timestamps": [
    { ...STALLED, client: BARE },
    { megabits: 11, segmentBytes: 1460 },
    { resent: 0.04 },
  ],
  "a first 2 MB with no SACK": [
    { rttMs: 60, sizes: [2e6], client: { sack: false } },
    { megabits: 14 },
    { resent: 0.01 },
  ],
  "the same, when the start overflows a shallow queue": [
    { rttMs: 60, queueRtts: 0.2, sizes: [2e6], client: { sack: false } },
    { megabits: 8 },
    { resent: 0.1 },
  ],
  "1% reordered": [REORDERED, { megabits: 18.5 }, { resent: 0.01 }],
  "1% reordered with no SACK": [
    { ...REORDERED, client: { sack: false } },
    { megabits: 18 },
    { resent: 0.03 },
  ],
  "1% reordered with neither SACK nor timestamps": [
    { ...REORDERED, client: BARE },
    { megabits: 18 },
    { resent: 0.03 },
  ],
  // The window allows 13.1 Mb/s.
  "a 64 KB receive buffer": [
    { megabits: 50, seconds: 4, client: { bufferBytes: 65_535, tls: {} } },
    { megabits: 12.3 },
    { resent: 0 },
  ],
  "BBR with reads that take 20 ms": [
    { megabits: 50, seconds: 3, diskMs: 20, congestion: "bbr" },
    { megabits: 44 },
    { resent: 0.03 },
  ],
  "an ACK every 8 ms": [{ seconds: 4, up: { thinMs: 8 } }, { megabits: 18.4 }, { resent: 0.01 }],
  "a path that drops large packets in silence": [
    { seconds: 8, client: { mtu: 1400, icmp: false } },
    { megabits: 10 },
    { resent: 0.01, timeouts: 2 },
  ],
};

for (const [name, [options, least, most]] of Object.entries(PATHS)) {
  Deno.test(`the rate holds and little is resent: ${name}`, () => {
    const figures = trial(options);
    const shown = JSON.stringify(figures);
    for (const [key, bound] of Object.entries(least)) assert(figures[key] >= bound, shown);
    for (const [key, bound] of Object.entries(most)) assert(figures[key] <= bound, shown);
  });
}

Deno.test("with no round trip measured, the ACK of a resend undoes no timeout", () => {
  const { timesMs } = trial({
    tcpLimits: { halfOpenConnections: 0 },
    sizes: [15_000],
    seconds: 90,
    client: { ...BARE, mtu: 900, icmp: false },
  });
  assert.equal(timesMs.length, 1);
});

const PLAYERS = [[10, 80, 0.5, 1e6], [30, 40, 2, 1e6], [100, 80, 0.5, 2e6], [100, 10, 1, 2e6]];

for (const [megabits, rttMs, queueRtts, bytes] of PLAYERS) {
  Deno.test(`a player's segments come at the line's rate: ${megabits} Mb/s, ${rttMs} ms`, () => {
    const sizes = Array(5).fill(bytes);
    const line = { megabits, rttMs, queueRtts };
    const { timesMs, resent } = trial({ ...line, sizes, seconds: 30, client: { thinkMs: 3000 } });
    const idealMs = rttMs + bytes * 1514 / 1448 / bytesPerMs(megabits);
    assert.equal(timesMs.length, sizes.length);
    assert(timesMs.toSorted((a, b) => a - b)[2] <= 1.1 * idealMs, `${timesMs} against ${idealMs}`);
    assert(resent <= 0.012, `${resent}`);
  });
}

Deno.test("bursts shrink while a long transfer keeps a queue filled, and not for random loss", () => {
  const medianBurst = (options) => {
    const bursts = [0];
    const drop = (_position, { flags }) => {
      bursts[bursts.length - 1]++;
      if (flags.includes("P")) bursts.push(0);
      return false;
    };
    trial({ seconds: 6, client: { drop }, ...options });
    return bursts.slice(-101).sort((a, b) => a - b)[50];
  };
  assert(medianBurst({}) <= 5);
  assert(medianBurst({ megabits: 100, down: { loss: 0.0005 } }) >= 8);
});
