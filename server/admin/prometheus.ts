/** The text format of Prometheus. */
import { BUCKET_BOUNDS_MS, Counter, Drop, Gauge, Histogram } from "../../stack/metrics.ts";
import { responsesOf, type Snapshot } from "./stats.ts";

type Descriptions<Table> = Record<keyof Table, readonly [name: string, help: string]>;

const COUNTERS: Descriptions<typeof Counter> = {
  sentBytes: ["sent_bytes_total", "HTTP bytes sent, not counting retransmissions."],
  diskReadBytes: ["read_bytes_total", "Bytes read, from disk or from the hot tier."],
  diskReads: ["reads_total", "Reads, from disk or from the hot tier."],
  deviceReadBytes: ["disk_read_bytes_total", "Bytes read from disk."],
  deviceReads: ["disk_reads_total", "Reads from disk."],
  hotHits: ["hot_hits_total", "Reads that the hot tier answered in full."],
  hotHitBytes: ["hot_hit_bytes_total", "Bytes that the hot tier supplied."],
  hotAdmittedBytes: ["hot_admitted_bytes_total", "Bytes put into the hot tier."],
  refetchBytes: ["refetch_bytes_total", "Bytes read again in order to retransmit."],
  connections: ["connections_total", "Connections accepted."],
  retransmits: ["retransmits_total", "TCP segments retransmitted."],
  retransmitTimeouts: ["retransmit_timeouts_total", "Expiries of TCP's retransmission timer."],
  handshakes: ["tls_handshakes_total", "TLS handshakes completed."],
  resumedHandshakes: ["tls_resumed_handshakes_total", "TLS handshakes that resumed a session."],
  synCookies: ["syn_cookies_total", "SYN cookies sent."],
  framesReceived: ["received_frames_total", "Frames taken from the link."],
  framesSent: ["sent_frames_total", "Frames given to the link, before segmentation."],
};

const GAUGES: Descriptions<typeof Gauge> = {
  connections: ["open_connections", "Connections that are open."],
  buffersInUse: ["buffers_in_use", "Read buffers that are in use."],
  buffers: ["buffers", "Read buffers in the pools."],
};

const HISTOGRAMS: Descriptions<typeof Histogram> = {
  diskLatency: ["disk_latency_seconds", "Time from queueing a read to its completion."],
  roundTrip: ["round_trip_seconds", "TCP round-trip times."],
  firstByte: ["first_byte_seconds", "Time from a request to the first byte of its response."],
};

/** What follows a family's name on one line, and the value. */
type Sample = readonly [suffix: string, value: number];

function family(type: string, name: string, help: string, samples: readonly Sample[]): string {
  const lines = samples.map(([suffix, value]) => `penstock_${name}${suffix} ${value}\n`);
  return `# HELP penstock_${name} ${help}\n# TYPE penstock_${name} ${type}\n${lines.join("")}`;
}

function histogramSamples(totals: Float64Array, first: number): Sample[] {
  const bounds = [...BUCKET_BOUNDS_MS.map((ms) => ms / 1000), "+Inf"];
  let count = 0;
  const buckets = bounds.map((bound, index): Sample => [
    `_bucket{le="${bound}"}`,
    count += totals[first + index],
  ]);
  return [...buckets, ["_sum", totals[first + bounds.length] / 1000], ["_count", count]];
}

export function renderMetrics({ totals, workers, workerCrashes }: Snapshot): string {
  const families = <Key extends string>(
    type: string,
    slots: Readonly<Record<Key, number>>,
    descriptions: Descriptions<Record<Key, number>>,
    samples: (slot: number) => Sample[] = (slot) => [["", totals[slot]]],
  ) =>
    (Object.keys(slots) as Key[]).map((key) =>
      family(type, descriptions[key][0], descriptions[key][1], samples(slots[key]))
    );
  const responses = responsesOf(totals).map(([status, n]): Sample => [`{status="${status}"}`, n]);
  const drops = Object.entries(Drop).map(([cause, slot]): Sample => [
    `{cause="${cause}"}`,
    totals[slot],
  ]);
  return [
    ...families("counter", Counter, COUNTERS),
    family("counter", "responses_total", "HTTP responses by status.", responses),
    family("counter", "drops_total", "Frames, records, connections and log lines dropped.", drops),
    family("counter", "worker_crashes_total", "Workers that crashed.", [["", workerCrashes]]),
    ...families("gauge", Gauge, GAUGES),
    family("gauge", "workers", "Workers that are running.", [["", workers]]),
    family("gauge", "resident_memory_bytes", "Resident memory of the whole process.", [
      ["", Deno.memoryUsage().rss],
    ]),
    ...families("histogram", Histogram, HISTOGRAMS, (slot) => histogramSamples(totals, slot)),
  ].join("");
}
