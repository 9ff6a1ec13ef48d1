/** curl against the whole server. PENSTOCK_LONG=1 also fetches all 5 GiB in every setting. */
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { namespaceTest, routedNetwork } from "../../support/namespaces.ts";
import { until } from "../../support/server.ts";
import { assertSameBytes, CURL, curl, lose, Site } from "./site.ts";

const SIZES = [0, 1, 1448, 4095, 4097, 65_536, 300_000, 3_000_001];
const HUGE_BYTES = 5 * 2 ** 30;
const PATCH_BYTES = 600_000;
const IS_LONG = Deno.env.get("PENSTOCK_LONG") === "1";

/** Makes a sparse file with a mark every 16 MiB. Returns the random patches that cross its edges. */
function writeHugeFile(path) {
  using file = Deno.openSync(path, { create: true, write: true });
  const put = (offset, length) => {
    const bytes = randomBytes(length);
    file.seekSync(offset, Deno.SeekMode.Start);
    assert.equal(file.writeSync(bytes), length);
    return { range: `${offset}-${offset + length - 1}`, bytes };
  };
  for (let offset = 0; IS_LONG && offset < HUGE_BYTES; offset += 1 << 24) put(offset, 100);
  return [2 ** 31 - 299_999, 2 ** 32 - 300_001, HUGE_BYTES - PATCH_BYTES]
    .map((offset) => put(offset, PATCH_BYTES));
}

async function checkHugeFile(client, urls, path, patches) {
  // At once, since under loss a transfer mostly waits for timeouts.
  await Promise.all(urls.map(async (url) => {
    for (const { range, bytes } of patches) {
      assertSameBytes((await curl(client, "-r", range, `${url}/huge`)).stdout, bytes, range);
    }
    if (!IS_LONG) return;
    const script = 'set -o pipefail; curl "$@" | cmp - "$0"';
    await client.run("bash", ["-c", script, path, ...CURL, "--max-time", "1800", `${url}/huge`]);
  }));
}

/** Returns the flags for a link that the network's client can reach. */
const LINKS = {
  packet: (network) => `--net packet:eth0 --address ${network.serverAddress}`,
  tap(network) {
    network.server.forward();
    network.router.ip(`route add 10.82.0.2 via ${network.hostAddress}`);
    return "--net tap --address 10.82.0.2";
  },
};

for (const [link, setUp] of Object.entries(LINKS)) {
  for (const workers of [1, 2]) {
    namespaceTest(`exact bytes, also under 2% loss (${link}, ${workers} workers)`, async () => {
      using network = routedNetwork();
      using site = new Site(SIZES);
      const huge = `${site.directory}/huge`;
      const patches = writeHugeFile(huge);
      await using server = await site.serve(
        network.server,
        `${setUp(network)} --workers ${workers}`,
      );
      const refetched = async () => (await server.metrics()).penstock_refetch_bytes_total;
      await site.check(network.client, server.urls);
      await checkHugeFile(network.client, server.urls, huge, patches);
      const before = await refetched();
      lose(network, 2);
      await site.check(network.client, server.urls);
      await checkHugeFile(network.client, server.urls, huge, patches);
      assert.ok(network.clientPort.dropped > 0);
      assert.ok(await refetched() > before);
    });
  }
}

for (const net of ["tap", "packet:eth0"]) {
  namespaceTest(`the kernel holds neither the file nor the connection (${net})`, async () => {
    using network = routedNetwork();
    using site = new Site([20_000_000]);
    const path = `${site.directory}/20000000`;
    const cachedBytes = () => Number(network.server.runSync("fincore", ["-bno", "RES", path]));
    assert.ok(cachedBytes() > 0);
    network.server.runSync("dd", [`of=${path}`, "oflag=nocache", "conv=notrunc,fsync", "count=0"]);
    assert.equal(cachedBytes(), 0, "/var/tmp must be on a disk");
    await using server = await site.serve(network.server, `--net ${net}`);
    const client = net === "tap" ? network.server : network.client;
    await site.check(client, server.urls);
    assert.equal(cachedBytes(), 0);

    const slow = ["--limit-rate", "1k", "-o", "/dev/null", `${server.http}/20000000`];
    const viewer = client.spawn("curl", [...CURL, ...slow]);
    const { port } = new URL(server.http);
    const sockets = (namespace, filter) =>
      namespace.runSync("ss", ["-Htn", "state", "connected", filter, "=", `:${port}`]);
    await until("the viewer to connect", () => sockets(client, "dport").includes("ESTAB"));
    assert.equal(sockets(network.server, "sport"), "");
    viewer.kill();
    await viewer.status;
  });
}
