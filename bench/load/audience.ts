/** Who is watching: each viewer's line, stream and segments, all drawn from a seed. */
import { type SegmentRun, streamFile } from "../rig/catalogue.ts";
import type { PathImpairment } from "../rig/middlebox.ts";

/**
 * - `audience`: each viewer watches something of its own.
 * - `lossy`: the same, with 1% lost on every path.
 * - `live`: all watch one channel.
 */
export const AUDIENCES = ["audience", "lossy", "live"] as const;
export type AudienceKind = typeof AUDIENCES[number];

export interface Viewer {
  /** Its own port, which chooses its path in the middlebox. */
  readonly port: number;
  readonly path: PathImpairment;
  /** Its stream's rate, and the playing time of a segment. */
  readonly megabits: number;
  readonly segmentSeconds: number;
  /** When it first asks. */
  readonly startSeconds: number;
  readonly segments: SegmentRun;
}

export const PACKET_BYTES = 1448;
const FIRST_PORT = 20_000;
/** A player leaves room for its rate to vary. */
const PLAYER_MARGIN = 0.7;
const LIVE_LADDER = [1, 2, 4, 6];
const LIVE_SEGMENT_SECONDS = 2;
const LIVE_SPREAD_SECONDS = 1.5;

type Between = (least: number, most: number) => number;

/** A Weyl sequence through MurmurHash3's finaliser. */
function seeded(seed: number): Between {
  let state = Math.imul(seed, 0x632be5ab);
  return (least, most) => {
    let x = state = state + 0x9e3779b9 | 0;
    x = Math.imul(x ^ x >>> 16, 0x85ebca6b);
    x = Math.imul(x ^ x >>> 13, 0xc2b2ae35);
    return least + ((x ^ x >>> 16) >>> 0) / 2 ** 32 * (most - least);
  };
}

/** Every tenth viewer loses packets, and every twentieth is policed. */
function drawPath(kind: AudienceKind, index: number, between: Between): PathImpairment {
  const megabits = between(10, 100);
  const rttMs = between(10, 80);
  const bufferBytes = Math.round(megabits * 125 * rttMs * between(0.5, 2));
  const lossPercent = between(0.5, 1);
  const policer = { megabits: between(2, 10), bucketBytes: Math.round(between(100e3, 1e6)) };
  return {
    delayMs: [rttMs, rttMs],
    bottleneck: { megabits, bufferBytes },
    lossPercent: kind === "lossy" ? 1 : index % 10 === 3 ? lossPercent : 0,
    policer: index % 20 === 7 ? policer : undefined,
  };
}

/** What TCP can carry on a path. Under random loss that is Mathis's formula. */
export function capacityMegabits(path: PathImpairment): number {
  const { delayMs: [rttMs], lossPercent = 0, bottleneck, policer } = path;
  const mathis = PACKET_BYTES * 8 / (rttMs * 1000) * Math.sqrt(150 / lossPercent);
  return Math.min(mathis, bottleneck?.megabits ?? Infinity, policer?.megabits ?? Infinity);
}

function drawViewer(kind: AudienceKind, index: number, between: Between): Omit<Viewer, "segments"> {
  const path = drawPath(kind, index, between);
  const carried = Math.max(1, Math.floor(PLAYER_MARGIN * capacityMegabits(path)));
  const megabits = Math.min(carried, Math.floor(between(1, 9)));
  const segmentSeconds = Math.floor(between(2, 5));
  const phase = between(0, 1);
  const port = FIRST_PORT + index;
  if (kind !== "live") {
    return { port, path, megabits, segmentSeconds, startSeconds: phase * segmentSeconds };
  }
  return {
    port,
    path,
    megabits: LIVE_LADDER.findLast((rung) => rung <= megabits)!,
    segmentSeconds: LIVE_SEGMENT_SECONDS,
    startSeconds: phase * LIVE_SPREAD_SECONDS,
  };
}

/** Viewers with enough to watch for `seconds`. Only on a live channel do two share a segment. */
export function drawAudience(
  kind: AudienceKind,
  { count, seconds, seed }: { count: number; seconds: number; seed: number },
): Viewer[] {
  const between = seeded(seed);
  const viewers = Array.from({ length: count }, (_, index) => drawViewer(kind, index, between));
  const streams = Map.groupBy(viewers, (one) => streamFile(one.megabits, one.segmentSeconds));
  return [...streams].flatMap(([file, alike]) =>
    alike.map((viewer, i) => ({
      ...viewer,
      segments: {
        first: kind === "live" ? file : file + i,
        stride: kind === "live" ? 1 : alike.length,
        count: Math.ceil((seconds - viewer.startSeconds) / viewer.segmentSeconds),
      },
    }))
  ).sort((a, b) => a.port - b.port);
}
