/**
 * Every limit that is handed to a layer. Each holds for one worker, unless its help says otherwise.
 * `deno task generate` writes `public.ts` and docs/limits.md from this table.
 */
import { type Groups, type Limit, resolve, type Resolved, ungroup } from "./declaration.ts";
import type { Ungrouped } from "./declaration.ts";
import { count, duration, size } from "./kinds.ts";

const KIB = 2 ** 10;
const MIB = 2 ** 20;
const GIB = 2 ** 30;

export const LIMITS = {
  "Connections": {
    connections: {
      kind: count(),
      default: 32_768,
      help: "Open connections. A client past it is reset at once.",
    },
    stallTimeout: {
      kind: duration(),
      default: "10m",
      help: "How long a client may take no data, as a paused player does.",
    },
    readsPerConnection: {
      kind: count(1, 64),
      default: 4,
      help: "Reads of new data in flight for one connection.",
    },
    chunksPerConnection: {
      kind: count(),
      default: 1024,
      fixed: true,
      help: "Unacknowledged reads that one connection keeps a record of.",
    },
    ledgerMemory: {
      kind: size(),
      default: "64MiB",
      help: "All those records, with unacknowledged headers and manifests. Past it, a " +
        "connection with 4 KiB waits for ACKs.",
    },
  },
  "Our TCP": {
    peerTimeout: {
      kind: duration(),
      default: "2m",
      help: "How long a client may stay silent while an answer is due.",
    },
    halfOpenConnections: {
      kind: count(0),
      default: 4096,
      help: "Handshakes that keep state. Past it, SYN cookies are used.",
    },
    timeWaitConnections: {
      kind: count(0),
      default: 16_384,
      help: "Connections in TIME-WAIT. Past it, a closed connection is forgotten at once.",
    },
    reassemblyMemory: {
      kind: size(),
      default: "8MiB",
      help: "Out-of-order input held for all connections together.",
    },
    sackRanges: {
      kind: count(16, 65_536),
      default: 2048,
      help: "Ranges in one connection's SACK scoreboard. Past it, blocks that would add one " +
        "are ignored.",
    },
    allSackRanges: {
      kind: count(),
      default: 2 ** 20,
      fixed: true,
      help: "Ranges in all scoreboards together. Past it, a connection gets 16.",
    },
    readMarkSegments: {
      kind: count(),
      default: 10,
      fixed: true,
      help: "Segments of room in the window that a read waits for.",
    },
  },
  "Our IP and links": {
    neighbours: {
      kind: count(),
      default: 16_384,
      help: "Entries in the neighbour table, besides gateways and permanent ones.",
    },
    heldFrames: {
      kind: count(),
      default: 4096,
      fixed: true,
      help: "Frames that wait for a next hop's link address. One neighbour may have a quarter.",
    },
    neighbourReachable: {
      kind: duration(),
      default: "2s",
      fixed: true,
      help: "How long a neighbour goes unconfirmed before it is asked again.",
    },
    neighbourIdle: {
      kind: duration(),
      default: "1m",
      fixed: true,
      help: "How long an unused neighbour is remembered.",
    },
    solicitationsPerSecond: {
      kind: count(),
      default: 1000,
      fixed: true,
      help: "Requests for link addresses each second, besides those for gateways.",
    },
    echoRepliesPerSecond: {
      kind: count(),
      default: 1000,
      fixed: true,
      help: "Echo replies each second.",
    },
    sharedErrorsPerSecond: {
      kind: count(),
      default: 1000,
      fixed: true,
      help: "Path MTU errors that a worker passes to the others each second.",
    },
    receiveQueueFrames: {
      kind: count(256, 262_144),
      default: 16_384,
      help: "Received frames that may wait on a TAP or packet link.",
    },
    packetSocketMemory: {
      kind: size(256 * KIB, 512 * MIB),
      default: "32MiB",
      help: "A packet socket's room for unsent frames and large received ones.",
    },
    pcapSize: {
      kind: size(64 * KIB, 1024 * GIB),
      default: "1GiB",
      help: "The capture file, for all workers together. Capture stops there.",
    },
  },
  "Kernel sockets": {
    socketUnsentSize: {
      kind: size(32 * KIB, 64 * MIB),
      default: "256KiB",
      help: "Bytes that may wait unsent in one kernel socket.",
    },
    receiveWindow: {
      kind: size(),
      default: "64KiB",
      fixed: true,
      help: "Unprocessed input before a socket is no longer read.",
    },
    linger: {
      kind: duration(),
      default: "2s",
      fixed: true,
      help: "How long a client that has everything gets to close its side.",
    },
  },
  "TLS": {
    handshakeTimeout: {
      kind: duration(),
      default: "30s",
      help: "From the end of TCP's handshake to the end of TLS's.",
    },
    handshakes: { kind: count(), default: 512, help: "TLS handshakes in progress." },
    waitingHandshakes: {
      kind: count(),
      default: 32_768,
      help: "ClientHellos that wait for one of those places.",
    },
    handshakeMemory: {
      kind: size(128 * KIB),
      default: "64MiB",
      help: "Input held for all unfinished handshakes together.",
    },
    handshakeGrace: {
      kind: duration(),
      default: "10s",
      fixed: true,
      help: "How long a handshake keeps its place while others wait.",
    },
    minHandshakeGrace: {
      kind: duration(),
      default: "250ms",
      fixed: true,
      help: "What that time falls to while most handshakes do not finish.",
    },
    idleRecords: {
      kind: count(),
      default: 32,
      fixed: true,
      help: "Empty records, warnings and KeyUpdates in a row, with no data moving either way.",
    },
    // AES-GCM's bound is 2^24.5 records (RFC 8446, section 5.5).
    recordsPerKey: {
      kind: count(2, 2 ** 24),
      default: 2 ** 24,
      help:
        "Records sent under one key. Then TLS 1.3 changes it. TLS 1.2 closes after the response that passes half.",
    },
    ticketLifetime: {
      kind: duration(1000),
      default: "6h",
      help: "How long a ticket can resume a session.",
    },
  },
  "HTTP": {
    requestLineSize: {
      kind: size(256, MIB),
      default: "8KiB",
      help: "The request line. A longer one gets 414.",
    },
    headerSize: {
      kind: size(256, MIB),
      default: "32KiB",
      help: "All header lines together. More gets 431.",
    },
    pipelineSize: {
      kind: size(16 * KIB, 64 * MIB),
      default: "256KiB",
      help: "Pipelined requests that wait. Those that fit are answered, then the connection " +
        "closes.",
    },
    requestMemory: {
      kind: size(),
      default: "64MiB",
      help: "Unfinished, pipelined and current requests together. Past it, a connection with 4 " +
        "KiB is reset.",
    },
    ranges: {
      kind: count(1, 1024),
      default: 16,
      help: "Ranges in one request. A request for more gets the whole file.",
    },
    headerTimeout: {
      kind: duration(),
      default: "30s",
      help: "From a connection's start, or a later request's first byte, to the end of its " +
        "headers.",
    },
    idleTimeout: {
      kind: duration(),
      default: "75s",
      help: "From the end of a response to the next request.",
    },
    manifestSize: {
      kind: size(0, 64 * MIB),
      default: "1MiB",
      help: "Manifests and subtitles up to this size are read whole, and may be compressed.",
    },
    manifestMemory: {
      kind: size(),
      default: "32MiB",
      help: "All such bodies held for responses under way.",
    },
    gzipCacheMemory: {
      kind: size(),
      default: "4MiB",
      help: "Compressed bodies kept for later requests.",
    },
  },
  "Disks": {
    buffers: { kind: count(1, 32_768), default: 64, help: "Read buffers, and so reads in flight." },
    bufferSize: {
      kind: size(32 * KIB, 4 * MIB),
      default: "320KiB",
      help: "One buffer, and so the largest read. A multiple of 4 KiB.",
    },
    readAheadMemory: {
      kind: size(0, 512 * MIB),
      default: "64MiB",
      help:
        "Bytes read ahead of the window. A quarter is borrowed from the buffers, and the rest " +
        "is resident only once viewers of large files have used it. 0 turns reading ahead off.",
    },
    readAheadTimeout: {
      kind: duration(),
      default: "900ms",
      fixed: true,
      help: "How long such bytes wait to be sent. Then they are dropped, and read again when due.",
    },
    readsPerDisk: {
      kind: count(1, 4096),
      default: 128,
      help: "Reads in flight on one disk. No disk gets more than its share of the buffers.",
    },
    idleFiles: {
      kind: count(0),
      default: 16_384,
      help: "Files of a directory that stay open between requests.",
    },
    idleFileTimeout: {
      kind: duration(1000),
      default: "8s",
      help: "How long such a file stays open, to the nearest second.",
    },
    waitingLookups: {
      kind: count(),
      default: 16_384,
      fixed: true,
      help:
        "Names that wait to be looked up on a directory's local disks, and on each remote mount.",
    },
    mountTimeout: {
      kind: duration(),
      default: "10s",
      help: "How long a lookup or a read may wait for a remote mount. Then the request gets 504, " +
        "or its response is cut off.",
    },
  },
  "The server": {
    heapMemory: {
      kind: size(64 * MIB, 64 * GIB),
      default: "768MiB",
      help: "A worker's JavaScript heap. One that outgrows it is replaced. Raise it in step " +
        "with `connections`.",
    },
    accessLogMemory: {
      kind: size(16 * KIB),
      default: "1MiB",
      help: "Access log entries that wait, rounded up to a power of two. Past it, they are " +
        "dropped and counted.",
    },
  },
} satisfies Groups<Limit>;

/** Every layer is handed this one object, and declares which of its fields it reads. */
export type LimitSettings = Resolved<Ungrouped<typeof LIMITS>>;

export const DEFAULT_LIMITS = resolve(ungroup<Limit>(LIMITS), {}) as LimitSettings;
