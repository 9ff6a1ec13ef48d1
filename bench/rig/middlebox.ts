/** What the middlebox (c/middlebox/) can do to a path, what it counts, and its command line. */
import { settingWords, tool } from "./process.ts";

/** Begins `atMs` after the path's first frame, and again every `everyMs` if that is given. */
export interface Spell {
  readonly atMs: number;
  readonly forMs: number;
  readonly everyMs?: number;
}

/** A path is a client port. Data meets the outage, loss, policer and bottleneck in that order. */
export interface PathImpairment {
  /** Each path gets a constant delay in this range, towards the server. */
  readonly delayMs: readonly [least: number, most: number];
  /** Of wire-sized packets, towards the client. */
  readonly lossPercent?: number;
  /** A token bucket, full at first. It drops what it has no tokens for. */
  readonly policer?: { readonly megabits: number; readonly bucketBytes: number };
  /** A line with a drop-tail queue. */
  readonly bottleneck?: { readonly megabits: number; readonly bufferBytes: number };
  /** The line stops in both directions. Data waits in the bottleneck's queue, if it has room. */
  readonly stall?: Spell;
  /** Frames are dropped in both directions. */
  readonly outage?: Spell;
  /** One data packet of the path, counting from 1, arrives late. */
  readonly latePacket?: { readonly number: number; readonly byMs: number };
  /** A random share of data packets arrive late. */
  readonly reorder?: { readonly percent: number; readonly byMs: number };
  /** The client sends only this often, and of a run of plain ACKs only the last. */
  readonly ackEveryMs?: number;
  /** False takes the option out of the client's SYN. */
  readonly sack?: boolean;
  readonly timestamps?: boolean;
  /** The most window that the client offers, as with a fixed buffer that is read at once. */
  readonly receiveWindowBytes?: number;
}

/** What the middlebox does to each path. */
export interface Impairment extends PathImpairment {
  /** By client port: paths that have these settings in place of the others. */
  readonly paths?: ReadonlyMap<number, PathImpairment>;
  /** The step in which it keeps time: 0.5. */
  readonly tickMs?: number;
  readonly seed?: number;
}

/** Since the start. */
export interface Counts {
  /** Wire-sized data packets from the server, and their payload. */
  readonly packets: number;
  readonly bytes: number;
  /** Payload whose sequence numbers had been sent before. */
  readonly resentBytes: number;
  /** Packets dropped at random or in an outage, at a full bottleneck, and by a policer. */
  readonly lost: number;
  readonly overflowed: number;
  readonly policed: number;
  /** Bare ACKs passed to the server. */
  readonly acks: number;
  /** The longest wait at a bottleneck, stalls apart. */
  readonly peakQueueMs: number;
}

/** Of one server's connections on one path. */
export interface FlowTotals extends Counts {
  readonly port: number;
  readonly server: string;
  readonly resentShare: number;
}

export interface MiddleboxTotals extends Counts {
  /** Frames dropped because the middlebox could not keep up. */
  readonly unplanned: number;
  /** Frames passed on, those of them over 5 ms after their time, and the mean of their lateness. */
  readonly released: number;
  readonly veryLate: number;
  readonly meanLateMs: number;
}

export const DEFAULT_TICK_MS = 0.5;

/** With only a delay, data can stay on the plain veth. */
export function touchesData(impairment: Impairment): boolean {
  return Object.entries(impairment).some(([name, value]) =>
    !["delayMs", "seed", "tickMs"].includes(name) && (value || value === false)
  );
}

function spellSettings(name: string, spell?: Spell): Record<string, number> {
  const { atMs = 0, forMs = 0, everyMs = 0 } = spell ?? {};
  if (everyMs > 0 && everyMs <= forMs) {
    throw new RangeError(`Cannot repeat a ${forMs} ms ${name} every ${everyMs} ms`);
  }
  return { [`${name}_at_ms`]: atMs, [`${name}_for_ms`]: forMs, [`${name}_every_ms`]: everyMs };
}

function pathWords([port, path]: readonly [number, PathImpairment]): string[] {
  return settingWords({
    port,
    least_delay_ms: path.delayMs[0],
    most_delay_ms: path.delayMs[1],
    loss_percent: path.lossPercent ?? 0,
    megabits: path.bottleneck?.megabits ?? 0,
    buffer_bytes: path.bottleneck?.bufferBytes ?? 0,
    policer_megabits: path.policer?.megabits ?? 0,
    bucket_bytes: path.policer?.bucketBytes ?? 0,
    ...spellSettings("stall", path.stall),
    ...spellSettings("outage", path.outage),
    late_packet: path.latePacket?.number ?? 0,
    late_ms: path.latePacket?.byMs ?? 0,
    reorder_percent: path.reorder?.percent ?? 0,
    reorder_ms: path.reorder?.byMs ?? 0,
    ack_every_ms: path.ackEveryMs ?? 0,
    sack: Number(path.sack ?? true),
    timestamps: Number(path.timestamps ?? true),
    window_bytes: path.receiveWindowBytes ?? 0,
  });
}

export function middleboxCommand(
  impairment: Impairment,
  devices: { readonly server: string; readonly client: string },
): string[] {
  return [
    ...tool("middlebox", {
      server_device: devices.server,
      client_device: devices.client,
      carry_data: Number(touchesData(impairment)),
      tick_ms: impairment.tickMs ?? DEFAULT_TICK_MS,
      seed: impairment.seed ?? 1,
    }),
    ...[[0, impairment] as const, ...impairment.paths ?? []].flatMap(pathWords),
  ];
}
