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

export interface Peer {
  /** Each named setting, in the peer's own words. */
  readonly settings: Readonly<Record<string, string>>;
  /** The name of the setting that delivered most per busy second. */
  best(from: "disk" | "ram", load: Scheme | "viewers"): string;
  command(setup: PeerSetup, setting: string): string[];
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

const DIRECT = "directio 4k; directio_alignment 4k;";

/**
 * No setting of nginx's, but the most that we could get from it. glibc would map and zero a buffer
 * of 300 KB for each request. With this it keeps them, on huge pages.
 */
export const TUNED_NGINX = {
  setting: "directio-300k-threads",
  env: {
    GLIBC_TUNABLES: [
      `mmap_threshold=${4 << 20}`,
      `trim_threshold=${1 << 30}`,
      `top_pad=${16 << 20}`,
      "hugetlb=1",
    ].map((setting) => `glibc.malloc.${setting}`).join(":"),
  },
};

const nginx: Peer = {
  settings: {
    "sendfile": "sendfile on; tcp_nopush on; output_buffers 1 64k;",
    "sendfile-threads": "sendfile on; tcp_nopush on; aio threads; output_buffers 1 512k;",
    "sendfile-4-threads": "sendfile on; tcp_nopush on; aio threads=few; output_buffers 1 512k;",
    "read-512k": "output_buffers 1 512k;",
    "read-512k-nagle": "output_buffers 1 512k; tcp_nodelay off;",
    // nginx reads through the cache whatever does not fill a buffer, so these divide a chunk.
    "directio": `${DIRECT} output_buffers 1 100k;`,
    "directio-threads": `${DIRECT} aio threads=few; output_buffers 1 100k;`,
    "directio-300k": `${DIRECT} output_buffers 1 300k;`,
    "directio-300k-threads": `${DIRECT} aio threads=few; output_buffers 1 300k;`,
    "directio-256k": `${DIRECT} output_buffers 1 256k;`,
  },
  best(from, load) {
    if (from === "ram") return load === "http" ? "sendfile" : "read-512k";
    return { http: "directio-threads", https: "directio", viewers: "directio-256k" }[load];
  },
  forks: true,
  command(setup, setting) {
    const { root, address, port, tls, scratch } = setup;
    const cached = cachedFiles(setup);
    const temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"];
    Deno.writeTextFileSync(
      `${scratch}/nginx.conf`,
      `daemon off; user root; pid ${scratch}/nginx.pid; error_log stderr crit;
      worker_processes ${processesFor(setup.connections)};
      worker_rlimit_nofile ${descriptorLimit()};
      ${setting.includes("=few") ? "thread_pool few threads=4;" : ""}
      events { worker_connections ${Math.min(descriptorLimit(), 2 * setup.connections + 1024)}; }
      http {
        ${temporary.map((name) => `${name}_temp_path ${scratch};`).join(" ")}
        access_log off; default_type video/iso.segment;
        keepalive_requests 1000000000; keepalive_timeout 600; send_timeout 600;
        ${cached ? `open_file_cache max=${cached} inactive=1h; open_file_cache_valid 1h;` : ""}
        ${setting}
        server {
          listen ${address}:${port} ${tls ? "ssl" : ""} reuseport backlog=65535;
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
  settings: { "default": "" },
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
  settings: { "whole": "whole", "whole-sync": "whole-sync", "stream": "stream" },
  best: () => "whole-sync",
  forks: false,
  command(setup, setting) {
    const script = fileURLToPath(new URL("./deno_serve.ts", import.meta.url));
    return [Deno.execPath(), "run", "-A", script, JSON.stringify(setup), setting];
  },
};

export const PEERS: Readonly<Record<string, Peer>> = { nginx, h2o, deno };
