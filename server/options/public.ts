// Written by `deno task generate`, from options.ts and limits.ts.
import type { Duration, Rate, Size } from "./units.ts";

/** What to serve, and how. A configuration file has the same keys. None is required. */
export interface ServeOptions {
  /** A directory, or the member disks of a volume. Default: the bundled sample. */
  source?: string | readonly string[];
  /** Further directories that links in the served directory may lead to. */
  linkRoot?: string | readonly string[];
  /**
   * How to read it: `nvme`, `uring`, `threads`, or `auto` for the first that works. Default:
   * `auto`.
   */
  disk?: "auto" | "nvme" | "uring" | "threads";
  /**
   * Memory for the bytes that many viewers are reading at once. 0 turns it off. Default:
   * `64MiB`.
   */
  hotMemory?: Size;
  /** Shows a player page for each directory. Default: on for the sample. */
  browse?: boolean;
  /**
   * The origins whose pages may read responses. With none, no CORS header is sent. Default:
   * `*`.
   */
  corsOrigin?: string | readonly string[];
  /** Lets pages of the origins named in `corsOrigin` send cookies. Default: off. */
  corsCredentials?: boolean;
  /** A header for every response, as `NAME: VALUE`. */
  header?: string | readonly string[];
  /** Serves names that start with a dot, `.git` and `.env` among them. Default: off. */
  dotfiles?: boolean;
  /** Whether manifests and subtitles are compressed. Default: on. */
  gzip?: boolean;
  /** How long caches may keep a manifest. Default: `0`. */
  manifestMaxAge?: Duration;
  /**
   * How long caches may keep segments and other media. Default: a tenth of the file's age, up
   * to `1d`.
   */
  mediaMaxAge?: Duration;
  /** Requires URLs signed by one of the secrets in this file. A reload reads it again. */
  signingKeyFile?: string;
  /** Requires URLs signed by one of these secrets. */
  signingKey?: string | readonly string[];
  /**
   * `tap`, `packet:INTERFACE`, `netmap:PORT`, `kernel`, or `auto` for `tap` where it is allowed
   * and else `kernel`. Default: `auto`.
   */
  net?: "auto" | "tap" | "kernel" | `packet:${string}` | `netmap:${string}`;
  /** Where to listen, as `IP` or `IP/PREFIX`. Default: the link's. */
  address?: string | readonly string[];
  /** The router for each IP version, on a link with addresses of its own. */
  gateway?: string | readonly string[];
  /**
   * The port for HTTP. 0 picks a free one. `false`, or `off` as a flag, leaves only HTTPS.
   * Default: `8080`.
   */
  port?: number | false;
  /**
   * The congestion control: `cubic` or `bbr`. Default: `cubic`; with kernel sockets, the
   * kernel's.
   */
  congestion?: "cubic" | "bbr";
  /** Paces each connection to this rate, such as `20Mbit/s`. */
  rateCap?: Rate;
  /** What a connection sends at full speed before the cap holds. Default: `1MiB`. */
  rateBurst?: Size;
  /** A PEM file with a chain. SNI picks among several, and the first is the default. */
  cert?: string | readonly string[];
  /** A PEM file with the key of each `cert`, in the same order. Default: the `cert` file. */
  key?: string | readonly string[];
  /** Serves HTTPS with a certificate that is made at start-up. Default: off. */
  selfSigned?: boolean;
  /** The port for HTTPS, which needs a certificate. Default: `8443`, or 0 if `port` is 0. */
  tlsPort?: number;
  /** A secret that lets several servers resume each other's sessions. Default: a random key. */
  ticketKeyFile?: string;
  /**
   * How many stacks to run, each on a thread. Default: one for each CPU that affinity and quota
   * allow, up to 16.
   */
  workers?: number;
  /** Keeps each worker on one usable CPU, taking them in turn. Default: off. */
  pinWorkers?: boolean;
  /** Makes the whole process this `NAME`, `UID` or `UID:GID` once devices are open. */
  user?: string;
  /** `HOST:PORT` for `/metrics`, `/healthz` and a live page. A port alone means 127.0.0.1. */
  admin?: string;
  /** A file that gets a line for each response. `-` is standard error. */
  accessLog?: string;
  /** `combined` or `json`. Default: `combined`. */
  accessLogFormat?: "combined" | "json";
  /**
   * How long a server that is shutting down is unready but still accepts connections. Default:
   * `0`.
   */
  drainDelay?: Duration;
  /** How long it then waits for responses under way. Default: `30s`. */
  drainTimeout?: Duration;
  /** A file that gets a copy of every frame, for Wireshark. Not with kernel sockets. */
  pcap?: string;
  /** A file that gets the secrets of every TLS connection, as with `SSLKEYLOGFILE`. */
  keyLogFile?: string;
  /**
   * In the API, a function that takes the server's messages, a line at a time. Default:
   * `console.error`.
   */
  log?: (line: string) => void;
  /** Bounds on connections, times and memory. */
  limits?: Limits;
}

/** The bounds that can be changed. Each holds for one worker, unless it says otherwise. */
export interface Limits {
  /** Open connections. A client past it is reset at once. Default: `32768`. */
  connections?: number;
  /** How long a client may take no data, as a paused player does. Default: `10m`. */
  stallTimeout?: Duration;
  /** Reads of new data in flight for one connection. Default: `4`. */
  readsPerConnection?: number;
  /**
   * All those records, with unacknowledged headers and manifests. Past it, a connection with 4
   * KiB waits for ACKs. Default: `64MiB`.
   */
  ledgerMemory?: Size;
  /** How long a client may stay silent while an answer is due. Default: `2m`. */
  peerTimeout?: Duration;
  /** Handshakes that keep state. Past it, SYN cookies are used. Default: `4096`. */
  halfOpenConnections?: number;
  /**
   * Connections in TIME-WAIT. Past it, a closed connection is forgotten at once. Default:
   * `16384`.
   */
  timeWaitConnections?: number;
  /** Out-of-order input held for all connections together. Default: `8MiB`. */
  reassemblyMemory?: Size;
  /**
   * Ranges in one connection's SACK scoreboard. Past it, blocks that would add one are ignored.
   * Default: `2048`.
   */
  sackRanges?: number;
  /** Entries in the neighbour table, besides gateways and permanent ones. Default: `16384`. */
  neighbours?: number;
  /** Received frames that may wait on a TAP or packet link. Default: `16384`. */
  receiveQueueFrames?: number;
  /** A packet socket's room for unsent frames and large received ones. Default: `32MiB`. */
  packetSocketMemory?: Size;
  /** The capture file, for all workers together. Capture stops there. Default: `1GiB`. */
  pcapSize?: Size;
  /** Bytes that may wait unsent in one kernel socket. Default: `256KiB`. */
  socketUnsentSize?: Size;
  /** From the end of TCP's handshake to the end of TLS's. Default: `30s`. */
  handshakeTimeout?: Duration;
  /** TLS handshakes in progress. Default: `512`. */
  handshakes?: number;
  /** ClientHellos that wait for one of those places. Default: `32768`. */
  waitingHandshakes?: number;
  /** Input held for all unfinished handshakes together. Default: `64MiB`. */
  handshakeMemory?: Size;
  /**
   * Records sent under one key. Then TLS 1.3 changes it. TLS 1.2 closes after the response that
   * passes half. Default: `16777216`.
   */
  recordsPerKey?: number;
  /** How long a ticket can resume a session. Default: `6h`. */
  ticketLifetime?: Duration;
  /** The request line. A longer one gets 414. Default: `8KiB`. */
  requestLineSize?: Size;
  /** All header lines together. More gets 431. Default: `32KiB`. */
  headerSize?: Size;
  /**
   * Pipelined requests that wait. Those that fit are answered, then the connection closes.
   * Default: `256KiB`.
   */
  pipelineSize?: Size;
  /**
   * Unfinished, pipelined and current requests together. Past it, a connection with 4 KiB is
   * reset. Default: `64MiB`.
   */
  requestMemory?: Size;
  /** Ranges in one request. A request for more gets the whole file. Default: `16`. */
  ranges?: number;
  /**
   * From a connection's start, or a later request's first byte, to the end of its headers.
   * Default: `30s`.
   */
  headerTimeout?: Duration;
  /** From the end of a response to the next request. Default: `75s`. */
  idleTimeout?: Duration;
  /**
   * Manifests and subtitles up to this size are read whole, and may be compressed. Default:
   * `1MiB`.
   */
  manifestSize?: Size;
  /** All such bodies held for responses under way. Default: `32MiB`. */
  manifestMemory?: Size;
  /** Compressed bodies kept for later requests. Default: `4MiB`. */
  gzipCacheMemory?: Size;
  /** Read buffers, and so reads in flight. Default: `64`. */
  buffers?: number;
  /** One buffer, and so the largest read. A multiple of 4 KiB. Default: `320KiB`. */
  bufferSize?: Size;
  /**
   * Bytes read ahead of the window. A quarter is borrowed from the buffers, and the rest is
   * resident only once viewers of large files have used it. 0 turns reading ahead off. Default:
   * `64MiB`.
   */
  readAheadMemory?: Size;
  /**
   * Reads in flight on one disk. No disk gets more than its share of the buffers. Default:
   * `128`.
   */
  readsPerDisk?: number;
  /** Files of a directory that stay open between requests. Default: `16384`. */
  idleFiles?: number;
  /** How long such a file stays open, to the nearest second. Default: `8s`. */
  idleFileTimeout?: Duration;
  /**
   * How long a lookup or a read may wait for a remote mount. Then the request gets 504, or its
   * response is cut off. Default: `10s`.
   */
  mountTimeout?: Duration;
  /**
   * A worker's JavaScript heap. One that outgrows it is replaced. Raise it in step with
   * `connections`. Default: `768MiB`.
   */
  heapMemory?: Size;
  /**
   * Access log entries that wait, rounded up to a power of two. Past it, they are dropped and
   * counted. Default: `1MiB`.
   */
  accessLogMemory?: Size;
}
