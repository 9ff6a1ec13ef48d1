/**
 * Every option of `serve`. The schema, the flags and `--help` are made from this table as the
 * program runs. `deno task generate` writes `public.ts` and the manual's tables from it.
 */
import type { Groups, Option } from "./declaration.ts";
import * as kinds from "./kinds.ts";
import { choice, count, duration, list, onOrOff, path, size } from "./kinds.ts";

export const MAX_WORKERS = 256;
const MAX_DEFAULT_WORKERS = 16;
const DAY_MS = 86_400_000;
const lifetime = duration(0, 365 * DAY_MS);
/** The longest wait that `setTimeout` takes is under 25 days. */
const drainTime = duration(0, DAY_MS);

export const OPTIONS = {
  "Content": {
    source: {
      kind: list(path),
      default: [],
      defaultText: "the bundled sample",
      flag: false,
      help: "A directory, or the member disks of a volume.",
      see: "volumes.md",
    },
    linkRoot: {
      kind: list(path),
      default: [],
      help: "Further directories that links in the served directory may lead to.",
      see: "disks.md#directories",
    },
    disk: {
      kind: choice("auto", "nvme", "uring", "threads"),
      default: "auto",
      help: "How to read it: `nvme`, `uring`, `threads`, or `auto` for the first that works.",
      see: "disks.md",
    },
    hotMemory: {
      kind: size(0, 2 ** 36),
      default: "64MiB",
      help: "Memory for the bytes that many viewers are reading at once. 0 turns it off.",
      see: "disks.md#the-hot-tier",
    },
    browse: {
      kind: onOrOff,
      default: (given) => given.source === undefined,
      defaultText: "on for the sample",
      help: "Shows a player page for each directory.",
    },
    corsOrigin: {
      kind: list(kinds.origin),
      default: "*",
      help: "The origins whose pages may read responses. With none, no CORS header is sent.",
    },
    corsCredentials: {
      kind: onOrOff,
      default: false,
      help: "Lets pages of the origins named in `corsOrigin` send cookies.",
      see: "http.md#cors",
    },
    header: {
      kind: list(kinds.header),
      default: [],
      help: "A header for every response, as `NAME: VALUE`.",
      see: "http.md#headers-of-your-own",
    },
    dotfiles: {
      kind: onOrOff,
      default: false,
      help: "Serves names that start with a dot, `.git` and `.env` among them.",
      see: "http.md#names",
    },
    gzip: { kind: onOrOff, default: true, help: "Whether manifests and subtitles are compressed." },
    manifestMaxAge: { kind: lifetime, default: 0, help: "How long caches may keep a manifest." },
    mediaMaxAge: {
      kind: lifetime,
      defaultText: "a tenth of the file's age, up to `1d`",
      help: "How long caches may keep segments and other media.",
    },
    signingKeyFile: {
      kind: path,
      help: "Requires URLs signed by one of the secrets in this file. A reload reads it again.",
      see: "signed-urls.md",
    },
    signingKey: {
      kind: list(kinds.secret),
      // Other users can read a command line.
      flag: false,
      help: "Requires URLs signed by one of these secrets.",
    },
  },
  "Network": {
    net: {
      kind: kinds.link,
      default: "auto",
      help: "`tap`, `packet:INTERFACE`, `netmap:PORT`, `kernel`, or `auto` for `tap` where " +
        "it is allowed and else `kernel`.",
      see: "networking.md",
    },
    address: {
      kind: list(kinds.address),
      default: [],
      defaultText: "the link's",
      help: "Where to listen, as `IP` or `IP/PREFIX`.",
    },
    gateway: {
      kind: list(kinds.ip),
      default: [],
      help: "The router for each IP version, on a link with addresses of its own.",
    },
    port: {
      kind: kinds.portOrOff,
      default: 8080,
      help:
        "The port for HTTP. 0 picks a free one. `false`, or `off` as a flag, leaves only HTTPS.",
    },
    congestion: {
      kind: choice("cubic", "bbr"),
      defaultText: "`cubic`; with kernel sockets, the kernel's",
      help: "The congestion control: `cubic` or `bbr`.",
      see: "tcp.md",
    },
    rateCap: { kind: kinds.rate, help: "Paces each connection to this rate, such as `20Mbit/s`." },
    rateBurst: {
      kind: size(0, 2 ** 40),
      default: "1MiB",
      needs: ["rateCap"],
      help: "What a connection sends at full speed before the cap holds.",
    },
  },
  "HTTPS": {
    cert: {
      kind: list(path),
      default: [],
      replaces: ["key", "selfSigned"],
      help: "A PEM file with a chain. SNI picks among several, and the first is the default.",
      see: "tls.md",
    },
    key: {
      kind: list(path),
      default: (given) => given.cert as string[] | undefined ?? [],
      defaultText: "the `cert` file",
      needs: ["cert"],
      help: "A PEM file with the key of each `cert`, in the same order.",
    },
    selfSigned: {
      kind: onOrOff,
      default: false,
      replaces: ["cert", "key"],
      help: "Serves HTTPS with a certificate that is made at start-up.",
    },
    tlsPort: {
      kind: kinds.port,
      default: ({ cert, selfSigned, port }): number | null =>
        (cert as string[] | undefined)?.length || selfSigned ? port === 0 ? 0 : 8443 : null,
      defaultText: "`8443`, or 0 if `port` is 0",
      needs: ["cert", "selfSigned"],
      help: "The port for HTTPS, which needs a certificate.",
    },
    ticketKeyFile: {
      kind: path,
      defaultText: "a random key",
      needs: ["cert", "selfSigned"],
      help: "A secret that lets several servers resume each other's sessions.",
    },
  },
  "Operation": {
    workers: {
      kind: count(1, MAX_WORKERS),
      // This count heeds the affinity mask and a cgroup's CPU quota.
      default: () => Math.min(navigator.hardwareConcurrency, MAX_DEFAULT_WORKERS),
      defaultText: `one for each CPU that affinity and quota allow, up to ${MAX_DEFAULT_WORKERS}`,
      help: "How many stacks to run, each on a thread.",
    },
    pinWorkers: {
      kind: onOrOff,
      default: false,
      help: "Keeps each worker on one usable CPU, taking them in turn.",
    },
    user: {
      kind: kinds.user,
      help: "Makes the whole process this `NAME`, `UID` or `UID:GID` once devices are open.",
      see: "operations.md#dropping-privileges",
    },
    admin: {
      kind: kinds.endpoint,
      help: "`HOST:PORT` for `/metrics`, `/healthz` and a live page. A port alone means 127.0.0.1.",
      see: "operations.md#the-admin-endpoint",
    },
    accessLog: {
      kind: path,
      help: "A file that gets a line for each response. `-` is standard error.",
      see: "operations.md#the-access-log",
    },
    accessLogFormat: {
      kind: choice("combined", "json"),
      default: "combined",
      needs: ["accessLog"],
      help: "`combined` or `json`.",
    },
    drainDelay: {
      kind: drainTime,
      default: 0,
      help: "How long a server that is shutting down is unready but still accepts connections.",
      see: "operations.md#stopping",
    },
    drainTimeout: {
      kind: drainTime,
      default: "30s",
      help: "How long it then waits for responses under way.",
    },
    pcap: {
      kind: path,
      help: "A file that gets a copy of every frame, for Wireshark. Not with kernel sockets.",
    },
    keyLogFile: {
      kind: path,
      help: "A file that gets the secrets of every TLS connection, as with `SSLKEYLOGFILE`.",
    },
    log: {
      kind: kinds.logger,
      default: () => (line: string): void => console.error(line),
      defaultText: "`console.error`",
      flag: false,
      help: "In the API, a function that takes the server's messages, a line at a time.",
    },
  },
} satisfies Groups<Option>;
