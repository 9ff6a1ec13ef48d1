/** The workers' counters, summed. */
import { Counter, Drop, Gauge, type Metrics, STATUS_BASE } from "../../stack/metrics.ts";

/** A server's totals since it started, and its present state. */
export interface Stats {
  /** Workers that are running. */
  readonly workers: number;
  /** Workers that crashed. */
  readonly workerCrashes: number;
  /** Connections that are open. */
  readonly openConnections: number;
  /** Connections that were accepted. */
  readonly connections: number;
  /** Responses by status code. */
  readonly responses: Readonly<Record<number, number>>;
  /** Bytes of HTTP headers and bodies sent, not counting retransmissions. */
  readonly sentBytes: number;
  /** Bytes read from disk. */
  readonly diskReadBytes: number;
  /** Bytes that came from the hot tier instead. */
  readonly hotHitBytes: number;
  /** The share of those two that was read again to retransmit. */
  readonly refetchBytes: number;
  /** TCP segments retransmitted. */
  readonly retransmits: number;
  /** Read buffers that are in use. */
  readonly buffersInUse: number;
  /** Dropped frames, records, connections and log lines, by cause. */
  readonly drops: Readonly<Record<string, number>>;
}

/** What `stats()` and the admin endpoint are made from. */
export interface Snapshot {
  readonly totals: Float64Array;
  readonly workers: number;
  readonly workerCrashes: number;
}

export function sumMetrics(workers: readonly Metrics[]): Float64Array {
  const totals = new Float64Array(workers[0].values.length);
  for (const { values } of workers) values.forEach((value, slot) => totals[slot] += value);
  return totals;
}

/** The statuses that have been sent, with their counts. */
export function responsesOf(totals: Float64Array): [number, number][] {
  return Array.from(totals.subarray(STATUS_BASE + 100), (count, index): [number, number] => [
    100 + index,
    count,
  ]).filter(([, count]) => count > 0);
}

export function statsOf({ totals, workers, workerCrashes }: Snapshot): Stats {
  return {
    workers,
    workerCrashes,
    openConnections: totals[Gauge.connections],
    connections: totals[Counter.connections],
    responses: Object.fromEntries(responsesOf(totals)),
    sentBytes: totals[Counter.sentBytes],
    diskReadBytes: totals[Counter.deviceReadBytes],
    hotHitBytes: totals[Counter.hotHitBytes],
    refetchBytes: totals[Counter.refetchBytes],
    retransmits: totals[Counter.retransmits],
    buffersInUse: totals[Gauge.buffersInUse],
    drops: Object.fromEntries(Object.entries(Drop).map(([cause, slot]) => [cause, totals[slot]])),
  };
}
