/** The shape of docs/performance/results.json, and how new figures are merged into it. */
import { dirname } from "node:path";
import { AUDIENCES } from "../load/audience.ts";
import { readIfPresent } from "../rig/counters.ts";
import type { Congestion, Scheme } from "../rig/lab.ts";
import type { Machine } from "../rig/machine.ts";
import { median } from "../measure/statistics.ts";

export const PATHS = ["direct", "delay", "loss"] as const;
/** Viewers bring `lines` of their own. */
export type Path = typeof PATHS[number] | "lines";

/**
 * - `wrk`, `saturate`: each connection asks again as soon as it is served, from wrk or our client.
 * - `paced`: requests arrive at a fixed rate.
 * - `handshakes`: connect, fetch a tiny file, close.
 * - `storm`: `paced`, with `handshakes` beside it.
 * - `audience`, `lossy`, `live`: viewers, as load/audience.ts draws them.
 */
export const WORKLOADS = ["wrk", "saturate", "paced", "handshakes", "storm", ...AUDIENCES] as const;
export type Workload = typeof WORKLOADS[number];

export function hasViewers(workload: Workload): boolean {
  return AUDIENCES.some((kind) => kind === workload);
}

export interface Cell {
  readonly suite: string;
  readonly server: string;
  readonly scheme: Scheme;
  readonly path: Path;
  readonly connections: number;
  readonly workload: Workload;
  readonly offeredGigabits?: number;
}

/** Rates are per second of the window. Shares of a core run from 0 to 1. */
export interface Costs {
  readonly seconds: number;
  readonly gigabits: number;
  /** Gigabits per busy second of the server's core, and of all cores. */
  readonly perServerSecond: number;
  readonly perMachineSecond: number;
  readonly serverBusy: number;
  readonly clientBusy: number;
  readonly processUser: number;
  readonly processSystem: number;
  /** Of the server's core, taken by the hypervisor. */
  readonly steal: number;
  /** Used by processes that are no part of the benchmark. */
  readonly foreign: number;
  /** The peak since the start. Socket queues and page cache are read at the window's end. */
  readonly processMegabytes: number;
  readonly socketMegabytes: number;
  readonly cacheMegabytes: number;
  readonly diskPerByte: number;
  readonly missesPerKilobyte?: number;
  /** Of the server's core, by other cores. */
  readonly interrupts?: number;
  /** The share of bytes sent that had been sent before, and bare ACKs for each data packet. */
  readonly resent?: number;
  readonly acksPerPacket?: number;
  /** Segments that the client's kernel had no memory for, and frames the middlebox had no time for. */
  readonly clientDrops: number;
  readonly middleboxDrops?: number;
  /** How late the middlebox passed frames on: the mean, and the share over 5 ms. */
  readonly middleboxLateMs?: number;
  readonly middleboxVeryLate?: number;
}

export interface Run extends Costs {
  readonly viewersPerCore?: number;
  /** From request to last byte, and the share of segments that took longer to fetch than to play. */
  readonly segmentMedianMs?: number;
  readonly segmentP95Ms?: number;
  readonly lateSegments?: number;
  readonly firstByteMedianMs?: number;
  readonly firstByteP99Ms?: number;
  readonly handshakes?: number;
  readonly handshakesPerServerSecond?: number;
  readonly stormErrors?: number;
  /** Bodies compared, and errors of any kind, warm-up included. */
  readonly checked: number;
  readonly errors: number;
  readonly firstError?: string;
}

export type Figure = Exclude<keyof Run, "firstError">;

export interface Measured extends Cell {
  readonly runs: Run[];
  /** Why a run could not be made or finished. */
  failure?: string;
}

export interface WanCell {
  readonly congestion: Congestion;
  readonly scheme: Scheme;
  readonly object: "long" | "chunks";
  readonly rttMs: number;
  readonly lossPercent: number;
}

export interface WanMeasured extends WanCell {
  readonly seconds: number;
  /** Goodput on each path, in Mb/s. */
  readonly penstock: readonly number[];
  readonly nginx: readonly number[];
  readonly diskPerByte: number;
  readonly errors: number;
  readonly middleboxLateMs: number;
  readonly middleboxDrops: number;
  /** Of the busier core. */
  readonly busy: number;
}

export interface Soak {
  readonly sampleSeconds: number;
  readonly megabytes: readonly number[];
  readonly descriptors: readonly number[];
  readonly connections: number;
  readonly responses: number;
  readonly errors: number;
}

export interface PathSide {
  /** Goodput on each path, in Mb/s. */
  readonly megabits: readonly number[];
  readonly resentShare: number;
  readonly peakQueueMs: number;
}

export interface PathMeasured {
  readonly name: string;
  readonly label: string;
  readonly shared: boolean;
  readonly seconds: number;
  readonly penstock: PathSide;
  readonly nginx: PathSide;
  readonly errors: number;
  readonly middleboxLateMs: number;
  readonly middleboxDrops: number;
}

export interface Results {
  readonly machine?: Machine;
  readonly cells?: readonly Measured[];
  readonly wan?: readonly WanMeasured[];
  readonly paths?: readonly PathMeasured[];
  readonly soak?: Soak;
}

/** The median over a cell's runs, or NaN if it has no such figure. */
export function figure(cell: Measured | undefined, name: Figure): number {
  return median((cell?.runs ?? []).map((run) => run[name]!).filter(Number.isFinite));
}

/** Whether other processes, or the hypervisor, took over 5% of a core during a run. */
export function isDisturbed(run: Run): boolean {
  return run.foreign > 0.05 || run.steal > 0.05;
}

/** All that a cell shares with those it is compared with. */
export function conditionsOf(cell: Cell): string {
  const { suite, workload, scheme, path, connections, offeredGigabits } = cell;
  const offered = offeredGigabits ? ` at ${offeredGigabits} Gb/s` : "";
  return `${suite}: ${scheme}, ${connections} connections, ${path}, ${workload}${offered}`;
}

function replacing<T>(old: readonly T[] = [], fresh: readonly T[] = [], key: (item: T) => string) {
  return [...new Map([...old, ...fresh].map((item) => [key(item), item])).values()];
}

/** New cells take the place of the same old ones. The rest stay. */
export function merge(old: Results, fresh: Results): Results {
  return {
    ...old,
    ...fresh,
    cells: replacing(old.cells, fresh.cells, (cell) => conditionsOf(cell) + cell.server),
    wan: replacing(old.wan, fresh.wan, (cell) => {
      const { congestion, scheme, object, rttMs, lossPercent } = cell;
      return [congestion, scheme, object, rttMs, lossPercent].join();
    }),
    paths: replacing(old.paths, fresh.paths, (cell) => cell.name),
  };
}

export function loadResults(path: string): Results {
  return JSON.parse(readIfPresent(path) || "{}");
}

/** Merges `fresh` into a file, less its stale cells, with four significant digits. Gives the whole. */
export function saveResults(
  path: string,
  fresh: Results,
  isStale: (cell: Cell) => boolean = () => false,
): Results {
  const old = loadResults(path);
  const kept = { ...old, cells: old.cells?.filter((cell) => !isStale(cell)) };
  const rounded = (_key: string, value: unknown) => {
    if (typeof value !== "number" || Number.isInteger(value)) return value;
    return Number.isFinite(value) ? Number(value.toPrecision(4)) : undefined;
  };
  const text = JSON.stringify(merge(kept, fresh), rounded);
  Deno.mkdirSync(dirname(path), { recursive: true });
  // A line for each cell keeps the file short and its changes readable.
  Deno.writeTextFileSync(
    path,
    text.replace(/\{"(suite|congestion|name)"|"(wan|paths|soak)":/g, "\n$&") + "\n",
  );
  return JSON.parse(text);
}
