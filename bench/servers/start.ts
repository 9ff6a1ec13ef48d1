/** Starts any server by name, each in the same way: its own cgroup, the same core and key. */
import { existsSync } from "node:fs";
import { type Catalogue, PENSTOCK_CLI, type SegmentRun } from "../rig/catalogue.ts";
import { MemoryGroup } from "../rig/cgroup.ts";
import { isListening } from "../rig/counters.ts";
import { type Congestion, DEVICE, type Lab, type Scheme } from "../rig/lab.ts";
import { PEERS, processesFor } from "./peers.ts";
import { Child, execute, sleep } from "../rig/process.ts";

export const PORTS: Readonly<Record<Scheme, number>> = { http: 8080, https: 8443 };
const START_SECONDS = 60;
const LEAST_CACHE_BYTES = 256 << 20;
const MEAN_SEGMENT_BYTES = 1_700_000;

interface Variant {
  readonly label: string;
  readonly env?: Record<string, string>;
  readonly flags?: readonly string[];
  readonly kernel?: boolean;
  readonly volume?: boolean;
}

/** Penstock as it ships, then with one thing changed. */
export const PENSTOCKS: Readonly<Record<string, Variant>> = {
  "penstock": { label: "Penstock" },
  "penstock-openssl": { label: "OpenSSL's AES", env: { PENSTOCK_CIPHER: "openssl" } },
  "penstock-kernel": { label: "Kernel TCP", kernel: true },
  "penstock-fifo": { label: "First-in, first-out pool", env: { PENSTOCK_POOL: "fifo" } },
  "penstock-noahead": { label: "No reading ahead", flags: ["--limit", "readAheadMemory=0"] },
  "penstock-nohot": { label: "No hot tier", flags: ["--hot-memory", "0"] },
  "penstock-paged": { label: "Frames in pages", env: { PENSTOCK_FRAMES: "paged" } },
  "penstock-volume": { label: "Volume, not directory", volume: true },
};

/** No server at all: what delivering the viewers' ACKs costs the server's core. */
export const FLOOR = "floor";

const PEER_LABELS: Readonly<Record<string, string>> = {
  "nginx-disk": "nginx, disk",
  "h2o-disk": "h2o, disk",
  "nginx-ram": "nginx, RAM",
  "h2o-ram": "h2o, RAM",
  "deno-ram": "Deno.serve, RAM",
};

/** A peer's name may end in `:SETTING`, to use that in place of its best. */
export const SERVER_NAMES: readonly string[] = [
  ...Object.keys(PENSTOCKS),
  FLOOR,
  ...Object.keys(PEER_LABELS).flatMap((name) => [
    name,
    ...Object.keys(PEERS[programOf(name)].settings).map((setting) => `${name}:${setting}`),
  ]),
];

export function programOf(server: string): string {
  return server.split("-")[0];
}

export function readsDisk(server: string): boolean {
  return !server.includes("-ram");
}

export function labelOf(server: string): string {
  if (server === FLOOR) return "The rig alone";
  const [name, setting] = server.split(":");
  return PENSTOCKS[name]?.label ?? PEER_LABELS[name] + (setting ? ` (${setting})` : "");
}

/** Whether the descriptor limit lets this server take so many connections. */
export function canHold(server: string, connections: number): boolean {
  return PEERS[programOf(server)]?.forks !== false || processesFor(connections) === 1;
}

export interface ServerOptions {
  readonly scheme: Scheme;
  readonly connections: number;
  /** For Penstock. The kernel's is the lab's. */
  readonly congestion?: Congestion;
  readonly key?: "ecdsa" | "rsa";
  /** Serve these, in place of the chunks. */
  readonly segments?: readonly SegmentRun[];
}

export interface Server {
  readonly address: string;
  readonly child: Child;
  readonly group: MemoryGroup;
}

export function certificate(scratch: string, type: string): { cert: string; key: string } {
  const paths = { cert: `${scratch}/${type}.crt`, key: `${scratch}/${type}.key` };
  if (existsSync(paths.cert)) return paths;
  const key = type === "rsa" ? "rsa:2048" : "ec -pkeyopt ec_paramgen_curve:P-256";
  const words = `openssl req -x509 -nodes -days 2 -subj /CN=bench.test -newkey ${key}`.split(" ");
  execute([...words, "-keyout", paths.key, "-out", paths.cert]);
  return paths;
}

function rootFor(catalogue: Catalogue, name: string, { segments }: ServerOptions): string {
  const { volume } = PENSTOCKS[name] ?? {};
  if (volume && segments) {
    throw new Error("The volume holds only the chunks, not viewers' segments");
  }
  if (volume) return catalogue.volume();
  if (segments) return catalogue.segments(segments, readsDisk(name) ? "disk" : "ram");
  return readsDisk(name) ? catalogue.onDisk() : catalogue.inMemory();
}

/** The server ends with the lab. */
export async function startServer(lab: Lab, name: string, options: ServerOptions): Promise<Server> {
  const { bench, network } = lab;
  const { catalogue } = bench;
  const { scheme, connections, congestion = "cubic" } = options;
  const variant = PENSTOCKS[name];
  const onDisk = readsDisk(name);
  const root = rootFor(catalogue, name, options);
  const tls = scheme === "https" ? certificate(bench.scratch, options.key ?? "ecdsa") : undefined;
  const address = variant && !variant.kernel ? network.serverAddress : network.hostAddress;
  const group = lab.parts.use(new MemoryGroup());
  if (onDisk) {
    // Room for the file that each connection is being sent, or read-ahead would be evicted unused.
    const wanted = LEAST_CACHE_BYTES +
      connections * (options.segments ? MEAN_SEGMENT_BYTES : catalogue.shape.chunkBytes);
    group.limitCache(Math.max(LEAST_CACHE_BYTES, Math.min(wanted, catalogue.bytes / 2)));
  }
  const start = (command: string[], env?: Record<string, string>) =>
    lab.parts.use(
      new Child(name, [...group.prefix, ...lab.onServer, ...command], {
        env,
        echo: bench.showLogs,
      }),
    );

  if (variant) {
    const child = start([
      ...[Deno.execPath(), "run", "-A", ...bench.denoFlags, PENSTOCK_CLI, "serve", root],
      ...variant.kernel
        ? ["--net", "kernel", "--address", address]
        : ["--net", `packet:${DEVICE}`, "--address", `${address}/24`],
      ...["--workers", "1", "--congestion", congestion, "--port", `${PORTS.http}`],
      ...tls ? ["--tls-port", `${PORTS.https}`, "--cert", tls.cert, "--key", tls.key] : [],
      ...variant.flags ?? [],
      ...bench.penstockFlags,
    ], variant.env);
    await child.line(`Listening on ${scheme}:`, START_SECONDS);
    return { address, child, group };
  }

  const peer = PEERS[programOf(name)];
  const viewers = options.segments !== undefined;
  const best = peer.best({ from: onDisk ? "disk" : "ram", scheme, connections, viewers });
  const setting = peer.settings[name.split(":")[1] ?? best];
  for (const [key, value] of Object.entries(setting.sysctls ?? {})) {
    network.server.sysctl(key, value);
  }
  const port = PORTS[scheme];
  const scratch = Deno.makeTempDirSync({ dir: bench.scratch });
  const setup = { root, address, port, tls, connections, files: catalogue.shape.chunks, scratch };
  const child = start(peer.command(setup, setting), setting.env);
  const deadline = Date.now() + START_SECONDS * 1000;
  while (!isListening(child.pid, address, port)) {
    child.assertRunning();
    if (Date.now() > deadline) throw new Error(`${name} did not listen in ${START_SECONDS} s`);
    await sleep(0.02);
  }
  return { address, child, group };
}
