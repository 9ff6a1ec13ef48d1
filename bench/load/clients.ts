/** The two sources of load: wrk, and the client in c/load.c. */
import { fileURLToPath } from "node:url";
import { sumOver } from "../rig/counters.ts";
import type { Lab, Scheme } from "../rig/lab.ts";
import { Child, tool } from "../rig/process.ts";
import { PORTS } from "../servers/start.ts";

/** The only suite that the clients offer, so every server uses it. */
const CIPHER_SUITE = "TLS_AES_128_GCM_SHA256";
export const CLIENT_ENVIRONMENT: Record<string, string> = {
  OPENSSL_CONF: fileURLToPath(new URL("./openssl.cnf", import.meta.url)),
};
const WRK_SCRIPT = fileURLToPath(new URL("./wrk.lua", import.meta.url));
export const READY_SECONDS = 90;

export function assertCipher(cipher: string): void {
  if (cipher && cipher !== CIPHER_SUITE) {
    throw new Error(`The handshake chose ${cipher}, not ${CIPHER_SUITE}`);
  }
}

export interface Load {
  readonly address: string;
  readonly scheme: Scheme;
  readonly connections: number;
  /** It stops by itself this long after the time allowed for connecting. */
  readonly seconds: number;
  /** Requests a second, over all connections. Otherwise each asks again as soon as it is served. */
  readonly rate?: number;
  /** A connection closes, and another opens, after from none to this many chunks. */
  readonly lifetime?: number;
  /** The share of responses that end in a reset part of the way through. */
  readonly abandon?: number;
  /** Fetch the long file, not chunks. */
  readonly long?: boolean;
  /** Connection i comes from this port plus i, which chooses its path in the middlebox. */
  readonly firstPort?: number;
  /** One body in this many is compared with the catalogue. Every length and status is. */
  readonly checkEvery?: number;
  /** Yield the core to other clients. */
  readonly background?: boolean;
  readonly seed?: number;
}

/** Since the start, but for the first-byte times, which are since the last reading. */
export interface LoadTotals {
  readonly seconds: number;
  readonly bytes: number;
  readonly responses: number;
  readonly opened: number;
  readonly checked: number;
  readonly errors: number;
  /** Errors that were wrong bytes. */
  readonly wrong: number;
  readonly firstError: string;
  readonly cipher: string;
  readonly firstByteMedianMs?: number;
  readonly firstByteP99Ms?: number;
  /** With `firstPort`: each connection's goodput since the load began, in Mb/s. */
  readonly megabitsEach?: number[];
}

export class LoadClient {
  readonly child: Child;

  constructor(lab: Lab, load: Load) {
    const { shape } = lab.bench.catalogue;
    const command = tool("load", {
      address: load.address,
      port: PORTS[load.scheme],
      tls: Number(load.scheme === "https"),
      connections: load.connections,
      seconds: load.seconds + READY_SECONDS,
      rate: load.rate ?? 0,
      lifetime: load.lifetime ?? -1,
      abandon: load.abandon ?? 0,
      first_port: load.firstPort ?? 0,
      check_every: load.checkEvery ?? 50,
      seed: load.seed ?? 1,
      chunks: shape.chunks,
      chunk_bytes: shape.chunkBytes,
      long_bytes: load.long ? shape.longBytes : 0,
    });
    const priority = load.background ? ["nice", "-n", "19"] : [];
    this.child = lab.parts.use(
      new Child("The client", [...priority, ...lab.onClient, ...command], {
        env: CLIENT_ENVIRONMENT,
      }),
    );
  }

  /** Resolves once every connection has been served its first, tiny file. */
  async ready(): Promise<void> {
    try {
      await this.child.line("ready", READY_SECONDS);
    } catch {
      const { opened, errors, firstError } = await this.totals();
      throw new Error(`Only ${opened} connections opened, with ${errors} errors: ${firstError}`);
    }
  }

  async totals(): Promise<LoadTotals> {
    const totals = await this.child.ask<LoadTotals>();
    assertCipher(totals.cipher);
    return totals;
  }
}

export class Wrk {
  readonly child: Child;

  constructor(lab: Lab, { address, scheme, connections, seconds, seed = 1 }: Load) {
    const limit = `${Math.ceil(seconds + READY_SECONDS)}s`;
    const command = [
      ...["wrk", "-t", "1", "-c", `${connections}`, "-d", limit, "--timeout", "30s"],
      ...["-s", WRK_SCRIPT, `${scheme}://${address}:${PORTS[scheme]}/`, "--"],
      ...[lab.bench.catalogue.shape.chunks, connections, seed].map(String),
    ];
    this.child = lab.parts.use(
      new Child("wrk", [...lab.onClient, ...command], { env: CLIENT_ENVIRONMENT }),
    );
  }

  async ready(): Promise<void> {
    await this.child.line("ready", READY_SECONDS);
  }

  /**
   * wrk reports only at its end, so a window's bytes come from the kernel's count of what it has
   * read. That includes response headers and TLS framing, about 0.3% more than the bodies.
   */
  totals(): { seconds: number; bytes: number } {
    this.child.assertRunning();
    return { seconds: performance.now() / 1000, bytes: sumOver([this.child.pid], "io", "rchar") };
  }

  /** Stops it, and gives its count of errors of every kind. */
  async stop(): Promise<number> {
    this.child.signal("SIGINT");
    return Number((await this.child.line("errors ")).split(" ")[1]);
  }
}
