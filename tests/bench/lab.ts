/** A lab with nginx on a small catalogue, for tests of the benchmark's tools. */
import assert from "node:assert/strict";
import { Catalogue } from "../../bench/rig/catalogue.ts";
import { LoadClient } from "../../bench/load/clients.ts";
import { isListening } from "../../bench/rig/counters.ts";
import { Lab } from "../../bench/rig/lab.ts";
import { allowedCores } from "../../bench/rig/machine.ts";
import { PEERS } from "../../bench/servers/peers.ts";
import { Child, sleep } from "../../bench/rig/process.ts";
import { certificate, PORTS } from "../../bench/servers/start.ts";
import { hasProgram } from "../../tasks/packages.ts";
import { namespaceTest } from "../support/namespaces.ts";

export const SHAPE = { chunks: 8, chunkBytes: 300 * 1024, longBytes: 1 << 20 };
const missing = ["nginx", "wrk", "tc"].find((program) => !hasProgram(program));

export async function until(read, enough) {
  for (const deadline = Date.now() + 60_000; Date.now() < deadline; await sleep(0.05)) {
    const value = await read();
    if (enough(value)) return value;
  }
  assert.fail(`Still ${JSON.stringify(await read())}`);
}

export function labTest(name, { scheme = "http", setting = "sendfile on;" }, body) {
  namespaceTest(name, async () => {
    using catalogue = new Catalogue(undefined, SHAPE);
    const cores = { server: allowedCores().at(-1), client: allowedCores()[0] };
    using lab = new Lab({ catalogue, cores });
    const { directory: scratch } = catalogue;
    const [address, port, root] = [lab.network.hostAddress, PORTS[scheme], catalogue.inMemory()];
    const tls = scheme === "https" ? certificate(scratch, "ecdsa") : undefined;
    const setup = { root, address, port, tls, scratch, connections: 64, files: SHAPE.chunks };
    const command = PEERS.nginx.command(setup, { words: setting });
    const nginx = new Child("nginx", [...lab.onServer, ...command]);
    const load = { address, scheme, connections: 4, seconds: 60, checkEvery: 1 };
    const fetchUntil = async (options, enough) => {
      const client = new LoadClient(lab, { ...load, ...options });
      await client.ready();
      return await until(() => client.totals(), enough);
    };
    try {
      await until(() => isListening(nginx.pid, address, port), Boolean);
      await body({ lab, root, load, fetchUntil });
    } finally {
      nginx.signal("SIGTERM");
      await nginx.finished();
    }
  }, { skip: missing && `${missing} is not installed` });
}
