/**
 * One worker's counters, in memory that the main thread reads while the worker writes. Each has a
 * single writer, so there are no locks.
 */

function numbered<const Name extends string>(
  first: number,
  names: readonly Name[],
): Readonly<Record<Name, number>> {
  return Object.freeze(
    Object.fromEntries(names.map((name, index) => [name, first + index])),
  ) as Record<Name, number>;
}

function after(table: Readonly<Record<string, number>>): number {
  return Math.max(...Object.values(table)) + 1;
}

/** Totals since the start. */
export const Counter = numbered(0, [
  "sentBytes",
  // What flows ask of storage, whether a disk or the hot tier answers.
  "diskReadBytes",
  "diskReads",
  // What reaches a disk.
  "deviceReadBytes",
  "deviceReads",
  "hotHits",
  "hotHitBytes",
  "hotAdmittedBytes",
  "refetchBytes",
  "connections",
  "retransmits",
  "retransmitTimeouts",
  "handshakes",
  "resumedHandshakes",
  "synCookies",
  "framesReceived",
  "framesSent",
]);

/** Present values. */
export const Gauge = numbered(after(Counter), ["connections", "buffersInUse", "buffers"]);

/** Why a frame, record, connection or log line was dropped. The names are the metric's labels. */
export const Drop = numbered(after(Gauge), [
  "frame_malformed",
  "frame_not_ours",
  "frame_checksum",
  "ip_fragment",
  "martian_source",
  "echo_limit",
  "no_route",
  "no_neighbour",
  "link_full",
  "link_error",
  "receive_queue_full",
  "tcp_malformed",
  "tcp_no_connection",
  "tcp_unacceptable",
  "tcp_reassembly_full",
  "connection_limit",
  "handshake_timeout",
  "peer_timeout",
  "stall_timeout",
  "tls_handshake",
  "tls_record",
  "tls_alert",
  "tls_overload",
  "http_malformed",
  "request_memory_full",
  "read_error",
  "file_changed",
  "access_log_full",
]);

/** The upper bounds of every histogram's buckets. One more bucket takes the rest. */
export const BUCKET_BOUNDS_MS: readonly number[] = [
  ...[0.1, 0.25, 0.5, 1, 2.5, 5, 10, 25, 50, 100, 250, 500, 1000, 2500, 5000],
];
/** A histogram's slots: a count for each bucket, not cumulative, then the sum of all samples. */
const HISTOGRAM_SLOTS = BUCKET_BOUNDS_MS.length + 2;

/** The first slot of each histogram. */
export const Histogram = Object.freeze({
  diskLatency: after(Drop),
  roundTrip: after(Drop) + HISTOGRAM_SLOTS,
  firstByte: after(Drop) + 2 * HISTOGRAM_SLOTS,
});

/** Responses with status `s` are counted in slot `STATUS_BASE + s`, for 100 to 599. */
export const STATUS_BASE: number = Histogram.firstByte + HISTOGRAM_SLOTS - 100;
const SLOTS = STATUS_BASE + 600;

export class Metrics {
  readonly values: Float64Array<SharedArrayBuffer>;

  /** Pass the `values.buffer` of another instance to share its counters. */
  constructor(buffer: SharedArrayBuffer = new SharedArrayBuffer(SLOTS * 8)) {
    this.values = new Float64Array(buffer);
  }

  /** Adds to a `Counter`, `Gauge` or `Drop`. */
  add(slot: number, amount = 1): void {
    this.values[slot] += amount;
  }

  set(gauge: number, value: number): void {
    this.values[gauge] = value;
  }

  countStatus(status: number): void {
    this.values[STATUS_BASE + status]++;
  }

  observe(histogram: number, sampleMs: number): void {
    let bucket = 0;
    while (bucket < BUCKET_BOUNDS_MS.length && sampleMs > BUCKET_BOUNDS_MS[bucket]) bucket++;
    this.values[histogram + bucket]++;
    this.values[histogram + HISTOGRAM_SLOTS - 1] += sampleMs;
  }
}
