/** The options of `serve`. A configuration file has the same keys, and each flag is one of them. */
import type { Limits } from "./public_limits.ts";
import type { Duration, Rate, Size } from "./units.ts";

/** What to serve, and how. Every option has a default. */
export interface ServeOptions {
  /** A directory, or the member disks of a volume. Default: the bundled sample. */
  source?: string | readonly string[];
  /** How to read it. Default: the first of `nvme`, `uring` and `threads` that works. */
  disk?: "auto" | "nvme" | "uring" | "threads";

  /** How to reach the network. Default: `tap` where it is allowed, else `kernel`. */
  net?: "auto" | "tap" | "kernel" | `packet:${string}` | `netmap:${string}`;
  /** Where to listen, each as `IP` or `IP/PREFIX`. The default depends on `net`. */
  address?: string | readonly string[];
  /** The router for each IP version, on a link with addresses of its own. */
  gateway?: string | readonly string[];
  /** The port for HTTP. Zero picks a free one, and `false` leaves only HTTPS. Default: 8080. */
  port?: number | false;
  /** Default: `cubic`, or with kernel sockets the kernel's own default. */
  congestion?: "cubic" | "bbr";
  /** Paces each connection to this rate. Default: no cap. */
  rateCap?: Rate;
  /** What a connection sends at full speed before `rateCap` holds. Default: 1 MiB. */
  rateBurst?: Size;

  /** The port for HTTPS, which needs `cert` or `selfSigned`. Default: 8443, or 0 if `port` is. */
  tlsPort?: number;
  /** PEM files, a chain in each. The client's SNI picks one, and the first is the default. */
  cert?: string | readonly string[];
  /** PEM files with the key of each `cert`, in the same order. Default: the `cert` files. */
  key?: string | readonly string[];
  /** Serves HTTPS with a certificate that is made at start-up. */
  selfSigned?: boolean;
  /** A secret for session tickets that several servers share. Default: a random one. */
  ticketKeyFile?: string;

  /** Shows a player page for each directory. Default: only for the bundled sample. */
  browse?: boolean;
  /** The origins whose pages may read responses; `[]` for none. Default: `"*"`. */
  corsOrigin?: string | readonly string[];
  /** Compresses manifests and subtitles. Default: true. */
  gzip?: boolean;
  /** How long caches may keep a manifest. Default: 0, so they ask each time. */
  manifestMaxAge?: Duration;
  /** How long caches may keep segments and other media. Default: a day. */
  mediaMaxAge?: Duration;
  /** Secrets for signed URLs. With any, each request needs a token signed by one of them. */
  signingKey?: string | readonly string[];
  /** A file of such secrets, one to a line, which `reload` reads again. */
  signingKeyFile?: string;

  /** How many stacks to run, each on a thread. Default: one for each usable CPU, up to 16. */
  workers?: number;
  /** Keeps each worker on one of the CPUs that the process may use. */
  pinWorkers?: boolean;
  /** Makes the whole process this `NAME`, `UID` or `UID:GID` once devices are open. */
  user?: string;
  /** `HOST:PORT` for metrics, health and the live page. Default: none. */
  admin?: string;
  /** A file to append a line to for each response; `"-"` is standard error. Default: none. */
  accessLog?: string;
  /** Default: `combined`. */
  accessLogFormat?: "combined" | "json";
  /** How long `shutdown` reports unready yet still accepts connections. Default: 0. */
  drainDelay?: Duration;
  /** How long `shutdown` then waits for responses under way. Default: 30 seconds. */
  drainTimeout?: Duration;
  /** Bounds on connections, times and memory. */
  limits?: Limits;

  /** A file that gets a copy of every frame, for Wireshark. Not with kernel sockets. */
  pcap?: string;
  /** A file that gets the secrets of every TLS connection, as with `SSLKEYLOGFILE`. */
  keyLogFile?: string;
  /** Takes the server's messages, a line at a time. Default: `console.error`. */
  log?: (line: string) => void;
}
