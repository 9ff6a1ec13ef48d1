/** One seed's simulation: random viewers, paths and faults against the production stack. */
import assert from "node:assert/strict";
import { Drop } from "../../stack/metrics.ts";
import { Random } from "../support/seeded.ts";
import { TLS_CIPHERS, TLS_VERSIONS } from "../support/tls_client.ts";
import { Viewer } from "./viewer.ts";
import { World } from "./world.ts";

/** Every viewer must have finished by then, or the stack has stalled. */
const DEADLINE_MS = 10_000_000;
const GIB = 2 ** 30;

/** Runs a seed and returns what happened. Throws if any check fails. */
export function simulate(seed) {
  const random = new Random(seed);
  using world = new World(randomServer(random, seed));
  const { storage, events } = world;
  const slowestMs = random.pick([0.1, 0.1, 2, 30, 400]);
  const fastestMs = random.pick([0.02, 0.02, 0.02, 20]);
  storage.latencyMs = () => fastestMs + (random.chance(0.1) ? slowestMs : 0.3) * random.fraction();
  storage.coldLookups = 0.2;
  storage.errorRate = random.pick([0, 0, 0, 0.01]);

  const viewers = [];
  const count = random.pick([1, 2, 3, 5, 8, 24]);
  for (let index = 0; index < count; index++) {
    events.after(random.fraction() * 300, () => viewers.push(addViewer(world, random, count)));
  }
  const over = () => viewers.length === count && viewers.every((viewer) => !viewer.running);
  if (!world.run(DEADLINE_MS, over)) assert.fail(`no progress: ${describe(world, viewers)}`);
  for (const viewer of viewers) {
    const fine = viewer.outcome === "done" || viewer.outcome === "left" || excused(world, viewer);
    if (!fine) assert.fail(`a viewer failed for no reason: ${describe(world, [viewer])}`);
  }
  world.assertClean();
  return {
    viewers: count,
    done: viewers.filter((viewer) => viewer.outcome === "done").length,
    bytes: viewers.reduce((sum, viewer) => sum + viewer.bodyBytes, 0),
    retransmits: world.counter("retransmits"),
    timeouts: world.counter("retransmitTimeouts"),
    readErrors: world.drops("read_error"),
    filesChanged: world.drops("file_changed"),
    cookies: world.counter("synCookies"),
  };
}

function randomServer(random, seed) {
  return {
    seed,
    // Late enough, at times, for timestamps and the timer wheels to wrap.
    startMs: random.pick([0, 1000.5, 2 ** 31 - 500, 2 ** 32 - 500]),
    congestion: random.pick(["cubic", "cubic", "bbr"]),
    mtu: random.pick([1500, 1500, 9000]),
    tickMs: random.pick([0, 0, 1, 4]),
    hotBytes: random.pick([undefined, undefined, 1 << 20]),
    storage: {
      largeBuffers: random.pick([0, 1, 4]),
      buffers: random.pick([1, 2, 8, 16]),
      bufferBytes: random.pick([32, 64, 320]) << 10,
      window: random.pick([1, 4, 32]),
      disks: random.between(1, 3),
    },
    tcpLimits: {
      halfOpenConnections: random.pick([0, 2, 100, 100, 100]),
      timeWaitConnections: random.pick([1, 100]),
      sackRanges: random.pick([4, 2048, 2048]),
      allSackRanges: random.pick([1, 1e6, 1e6]),
      reassemblyMemoryBytes: random.pick([2000, 1 << 20]),
      // Back-off on the worst of these paths can reach minutes by bad luck alone.
      peerTimeoutMs: 600_000,
    },
    flowLimits: {
      chunksPerConnection: random.pick([2, 1024, 1024]),
      ledgerMemoryBytes: random.pick([1, 1e8, 1e8]),
      readAheadMemoryBytes: random.pick([0, 1e8, 1e8, 1e8]),
      handshakeTimeoutMs: 600_000,
    },
    httpLimits: { headerTimeoutMs: 600_000, idleTimeoutMs: 600_000 },
    tlsLimits: { recordsPerKey: random.pick([2 ** 24, 2 ** 24, 2 ** 24, 10]) },
    rateCap: random.chance(0.1) ? { rateCapBytesPerSecond: 500_000, rateBurstBytes: 20_000 } : {},
  };
}

function randomLane(random, delayMs) {
  return {
    delayMs,
    loss: random.pick([0, 0, 0.01, 0.03, 0.1]),
    duplicate: random.pick([0, 0, 0.05]),
    reorder: random.pick([0, 0, 0.02, 0.3]),
    reorderMs: random.pick([1, delayMs, 4 * delayMs]),
  };
}

function addViewer(world, random, count) {
  const delayMs = random.pick([0.05, 1, 5, 20, 50, 150]);
  const version = random.pick([4, 6]);
  const bufferBytes = random.pick([10, 500, 3000, 20_000, 65_535, 1 << 20, 1 << 20, 1 << 20]);
  const secure = random.chance(0.6);
  const options = {
    version,
    bufferBytes: Math.max(bufferBytes, secure ? 500 : 0),
    mss: random.pick([536, 1220, 1460, 1460, 1460, 8960]),
    scale: bufferBytes > 65_535 ? random.pick([7, 9, undefined]) : random.pick([0, undefined]),
    sack: random.chance(0.8),
    timestamps: random.chance(0.8),
    ecn: random.chance(0.3),
    sequence: random.pick([random.uint32(), 2 ** 32 - random.between(1, 900), 2 ** 31 - 100]),
    segmentBytes: random.pick([60, 536, 1200]),
    delayedAckMs: random.pick([0, 40, 200]),
    mtu: random.pick([Infinity, Infinity, Infinity, 1400, version === 4 ? 900 : 1280]),
    icmp: random.chance(0.6),
    damage: random.pick([0, 0, 0.02]),
    up: { ...randomLane(random, delayMs), thinMs: random.pick([0, 0, 0, 2, 20]) },
    down: {
      ...randomLane(random, delayMs),
      bytesPerMs: random.pick([Infinity, 25_000, 1000, 200]),
      queueMs: random.pick([10, 100]),
      markMs: random.pick([2, Infinity]),
      policer: random.chance(0.15)
        ? { bytesPerMs: random.pick([60, 600]), bucketBytes: random.pick([10_000, 100_000]) }
        : null,
    },
    pipelined: random.chance(0.3),
    thinkMs: random.pick([0, 0, 3000]),
    tls: secure && {
      version: random.pick(TLS_VERSIONS),
      cipher: random.pick(TLS_CIPHERS),
      maxFragment: random.pick([0, 0, 0, 512, 4096]),
    },
  };
  const mostBytes = Math.min(40 * bufferBytes, random.pick([100_000, 400_000, 1_500_000]) / count);
  const requests = Array.from(
    { length: random.between(1, 4) },
    () => randomRequest(world.storage, random, Math.ceil(mostBytes)),
  );
  requests.at(-1).close = random.chance(0.5);
  const viewer = new Viewer(world, requests, options);
  for (let faults = random.between(0, 2); faults > 0; faults--) {
    world.events.after(random.fraction() * 30 * (delayMs + 1), () => strike(world, random, viewer));
  }
  return viewer;
}

function randomRequest(storage, random, mostBytes) {
  const name = `${storage.files.size}.mp4`;
  const length = random.chance(0.3)
    ? Math.min(mostBytes, random.pick([0, 1, 4095, 4096, 4097, 16_384, 16_385]))
    : random.between(1, mostBytes);
  const padding = random.pick([0, 0, 3000]);
  if (length === 0 || random.chance(0.6)) {
    storage.add(name, length);
    return { name, padding, method: random.chance(0.1) ? "HEAD" : "GET" };
  }
  const start = Math.max(0, random.pick([9000, 2 * GIB, 4 * GIB]) - random.between(0, length));
  storage.add(name, 5 * GIB);
  return { name, padding, range: [start, start + length] };
}

/** Something happens to a viewer in mid-stream. */
function strike({ events, storage, nowMs }, random, viewer) {
  const { peer } = viewer;
  const file = storage.files.get(random.pick(viewer.requests).name);
  random.pick([
    () => viewer.leave(),
    () => viewer.updateKey(),
    () => peer.up.downUntilMs = peer.down.downUntilMs = nowMs + random.pick([50, 1000, 6000]),
    () => random.pick([peer.up, peer.down]).stalledUntilMs = nowMs + random.pick([150, 2000]),
    () => peer.down.nextLateMs = random.pick([15, 500]),
    () => {
      peer.paused = true;
      events.after(random.pick([100, 5000, 20_000]), () => peer.resume());
    },
    () => {
      const before = viewer.options.bufferBytes;
      peer.shrink(random.pick([0, 600]), random.chance(0.5));
      events.after(random.pick([10, 2000]), () => peer.shrink(before));
    },
    // Only TLS can tell that a file has changed, since only it keeps a tag of what was sent.
    () => viewer.tls && file.overwrite(),
    () => file.readableBytes = file.size / 2,
  ])();
}

/** Whether the server had a reason to give up on this viewer. */
function excused(world, viewer) {
  const files = viewer.requests.map(({ name }) => world.storage.files.get(name));
  const { responses, options, outcome, peer } = viewer;
  // TLS 1.2 has no KeyUpdate, so its connections end at the record limit, or in good order before.
  const wearsOut = options.tls?.version === "1.2" && world.recordsPerKey < 2 ** 24;
  if (wearsOut && responses > 0 && !viewer.insideResponse) return true;
  if (outcome === "cut") return false;
  return files.some((file) => world.storage.failed.has(file)) ||
    (world.drops("file_changed") > 0 && files.some((file) => file.salts.length > 1)) ||
    (wearsOut && world.drops("tls_record") > 0) ||
    // A cookie holds only for the client's first segment, which may be lost or overtaken.
    (responses === 0 && peer.received === 0 && world.counter("synCookies") > 0);
}

function describe(world, viewers) {
  const drops = Object.keys(Drop).filter((name) => world.drops(name) > 0);
  const unfinished = viewers.filter(({ outcome }) => outcome !== "done" && outcome !== "left");
  const lines = unfinished.map(({ outcome, responses, requests, options, peer }) =>
    JSON.stringify({ port: peer.port, outcome, responses, requests, options })
  );
  return [`drops: ${drops.join(" ")}`, ...lines].join("\n");
}
