/** The other servers' configurations. `--suite settings` measures every one named here. */
import { fileURLToPath } from "node:url";
import type { Scheme } from "../rig/lab.ts";
import { descriptorLimit, nginxCommand } from "../rig/machine.ts";

export interface PeerSetup {
  readonly root: string;
  readonly address: string;
  readonly port: number;
  readonly tls?: { readonly cert: string; readonly key: string };
  readonly connections: number;
  readonly files: number;
  /** A directory of its own. */
  readonly scratch: string;
}

export interface Setting {
  /** In the peer's own words. */
  readonly words: string;
  /** For nginx's `listen` line. */
  readonly listen?: string;
  readonly env?: Record<string, string>;
  /** Of the server's namespace. */
  readonly sysctls?: Record<string, number>;
}

/** What a peer's settings are chosen for. */
export interface Use {
  readonly from: "disk" | "ram";
  readonly scheme: Scheme;
  readonly connections: number;
  readonly viewers: boolean;
}

export interface Peer {
  readonly settings: Readonly<Record<string, Setting>>;
  /** The name of the setting that delivered most per busy second. */
  best(use: Use): string;
  command(setup: PeerSetup, setting: Setting): string[];
  /** False if it is one process, and so has one process's descriptors. */
  readonly forks: boolean;
}

const SPARE_DESCRIPTORS = 512;

/** A connection takes a socket, and a file while it is answered. */
export function processesFor(connections: number): number {
  return Math.ceil(2 * connections / (descriptorLimit() - SPARE_DESCRIPTORS));
}

/** How many files can stay open between requests. */
function cachedFiles({ connections, files }: PeerSetup): number {
  const room = descriptorLimit() - SPARE_DESCRIPTORS - connections / processesFor(connections);
  // The files come round in turn, so a cache that cannot hold them all would never hit.
  return room > files ? files + 16 : 0;
}

/** nginx reads through the page cache whatever does not fill a buffer. */
const DIRECT = "directio 4k; directio_alignment 4k;";
const THREADS = "aio threads=few;";
/** Past this, a buffer as large as a chunk for each connection would take gigabytes. */
const MOST_LARGE_BUFFERS = 1000;

/** glibc would map and zero a large buffer for each request. With this it keeps them, on huge pages. */
const KEPT_BUFFERS = {
  GLIBC_TUNABLES: [
    `mmap_threshold=${4 << 20}`,
    `trim_threshold=${1 << 30}`,
    `top_pad=${16 << 20}`,
    "hugetlb=1",
  ].map((setting) => `glibc.malloc.${setting}`).join(":"),
};

/** For chunks, which the `directio` buffers divide. */
const CHUNK_SETTINGS: Readonly<Record<string, Setting>> = {
  "sendfile": { words: "sendfile on; tcp_nopush on; output_buffers 1 64k;" },
  "sendfile-threads": { words: `sendfile on; tcp_nopush on; ${THREADS} output_buffers 1 512k;` },
  "read-64k": { words: "output_buffers 1 64k;" },
  "read-512k": { words: "output_buffers 1 512k;", env: KEPT_BUFFERS },
  "read-512k-nagle": { words: "output_buffers 1 512k; tcp_nodelay off;", env: KEPT_BUFFERS },
  "directio": { words: `${DIRECT} output_buffers 1 100k;` },
  "directio-threads": { words: `${DIRECT} ${THREADS} output_buffers 1 100k;` },
  "directio-300k": { words: `${DIRECT} output_buffers 1 300k;`, env: KEPT_BUFFERS },
  "directio-300k-threads": {
    words: `${DIRECT} ${THREADS} output_buffers 1 300k;`,
    env: KEPT_BUFFERS,
  },
  "directio-300k-nagle": {
    words: `${DIRECT} ${THREADS} output_buffers 1 300k; tcp_nodelay off;`,
    env: KEPT_BUFFERS,
  },
};

/** A socket buffer that takes a whole segment, so that nginx is not woken to refill it. */
const WHOLE = { listen: "sndbuf=4m", env: KEPT_BUFFERS };
const DIRECT_1M = `${DIRECT} output_buffers 1 1m;`;
/** After a pause the kernel then sends its old window at once, where it would begin slow start. */
const KEEP_WINDOW = { "net.ipv4.tcp_slow_start_after_idle": 0 };

/** For viewers' segments, of 0.2 to 5 MB. */
const SEGMENT_SETTINGS: Readonly<Record<string, Setting>> = {
  "direct-plain": { words: `${DIRECT} output_buffers 1 256k;` },
  "direct-256k": { ...WHOLE, words: `${DIRECT} output_buffers 1 256k;` },
  "direct-1m": { ...WHOLE, words: DIRECT_1M },
  "keep-window": { ...WHOLE, words: DIRECT_1M, sysctls: KEEP_WINDOW },
  "direct-1m-nagle": { ...WHOLE, words: `${DIRECT_1M} tcp_nodelay off;` },
  "direct-1m-threads": { ...WHOLE, words: `${DIRECT_1M} ${THREADS}` },
  "direct-1m-ssl-64k": { ...WHOLE, words: `${DIRECT_1M} ssl_buffer_size 64k;` },
  "read-plain": { words: "output_buffers 1 256k;" },
  "read": { ...WHOLE, words: "output_buffers 1 64k;" },
};

export const NGINX_SWEEPS = {
  chunks: Object.keys(CHUNK_SETTINGS),
  segments: Object.keys(SEGMENT_SETTINGS),
};

const nginx: Peer = {
  settings: { ...CHUNK_SETTINGS, ...SEGMENT_SETTINGS },
  best({ from, scheme, connections, viewers }) {
    if (viewers) return from === "ram" ? "read" : "direct-1m";
    if (from === "ram") return scheme === "http" ? "sendfile" : "read-512k";
    return connections > MOST_LARGE_BUFFERS ? "directio" : "directio-300k";
  },
  forks: true,
  command(setup, { words, listen = "" }) {
    const { root, address, port, tls, scratch } = setup;
    const cached = cachedFiles(setup);
    const temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"];
    Deno.writeTextFileSync(
      `${scratch}/nginx.conf`,
      `daemon off; user root; pid ${scratch}/nginx.pid; error_log stderr crit;
      worker_processes ${processesFor(setup.connections)};
      worker_rlimit_nofile ${descriptorLimit()};
      ${words.includes(THREADS) ? "thread_pool few threads=4;" : ""}
      events { worker_connections ${Math.min(descriptorLimit(), 2 * setup.connections + 1024)}; }
      http {
        ${temporary.map((name) => `${name}_temp_path ${scratch};`).join(" ")}
        access_log off; default_type video/iso.segment;
        keepalive_requests 1000000000; keepalive_timeout 600; send_timeout 600;
        ${cached ? `open_file_cache max=${cached} inactive=1h; open_file_cache_valid 1h;` : ""}
        ${words}
        server {
          listen ${address}:${port} ${tls ? "ssl" : ""} reuseport backlog=65535 ${listen};
          ${tls ? `ssl_certificate ${tls.cert}; ssl_certificate_key ${tls.key};` : ""}
          ssl_protocols TLSv1.3;
          root ${root};
        }
      }`,
    );
    return [...nginxCommand(), "-e", "stderr", "-c", `${scratch}/nginx.conf`];
  },
};

const h2o: Peer = {
  // h2o 2.2 has no choice of how it reads files.
  settings: { "default": { words: "" } },
  best: () => "default",
  forks: false,
  command(setup) {
    const { root, address, port, tls, scratch } = setup;
    const ssl = tls && {
      "certificate-file": tls.cert,
      "key-file": tls.key,
      "ocsp-update-interval": 0,
      "neverbleed": "OFF",
    };
    const configuration = {
      "user": "root",
      "num-threads": 1,
      "max-connections": setup.connections + 1024,
      "http1-request-timeout": 600,
      "handshake-timeout": 600,
      "listen": { host: address, port, ssl },
      "hosts": { default: { paths: { "/": { "file.dir": root } } } },
    };
    Deno.writeTextFileSync(`${scratch}/h2o.conf`, JSON.stringify(configuration));
    return ["h2o", "-c", `${scratch}/h2o.conf`];
  },
};

const deno: Peer = {
  settings: Object.fromEntries(
    ["whole", "whole-sync", "stream"].map((words) => [words, { words }]),
  ),
  best: () => "whole-sync",
  forks: false,
  command(setup, setting) {
    const script = fileURLToPath(new URL("./deno_serve.ts", import.meta.url));
    return [Deno.execPath(), "run", "-A", script, JSON.stringify(setup), setting.words];
  },
};

export const PEERS: Readonly<Record<string, Peer>> = { nginx, h2o, deno };
