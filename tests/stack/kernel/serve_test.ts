/** The real server on kernel sockets, over a path with Ethernet's segments and buffers. */
import assert from "node:assert/strict";
import { Random } from "../../support/seeded.ts";
import { directNetwork, namespaceTest } from "../../support/namespaces.ts";
import { startServer, until } from "../../support/server.ts";
import { Scratch } from "../../support/scratch.ts";

const VIDEO = Buffer.from(new Random(3).bytes(4_000_001));

async function serving(body, args = []) {
  using lan = directNetwork();
  using files = new Scratch();
  files.write("video.mp4", VIDEO);
  const words = [files.path, "--self-signed", "--address", "::", ...args];
  await using server = await startServer(words, { namespace: lan.server });
  const download = async (url, { host = lan.hostAddress, flags = [] } = {}) => {
    const target = `${url.replace("[::]", host)}/video.mp4`;
    const curl = ["-sSkg", "--fail", "--noproxy", "*", "--max-time", "120", ...flags, target];
    assert.ok(VIDEO.equals((await lan.client.run("curl", curl)).stdout), target);
  };
  await body({ lan, server, download });
}

const READERS = {
  "a fast reader": () => [],
  "a slow reader": () => ["--limit-rate", "4M"],
  "a reader with a window of a few kilobytes": (lan) => {
    lan.client.sysctl("net.ipv4.tcp_rmem", "4096 6000 6000");
    return [];
  },
  "a send buffer that cannot grow": (lan) => {
    lan.server.sysctl("net.ipv4.tcp_wmem", "4096 16384 16384");
    return [];
  },
};

for (const [name, arrange] of Object.entries(READERS)) {
  namespaceTest(
    `${name} costs at most 1.05 disk bytes for each byte`,
    () =>
      serving(async ({ lan, server, download }) => {
        const flags = arrange(lan);
        await Promise.all(server.urls.map((url) => download(url, { flags })));
        const metrics = await server.metrics();
        const ratio = metrics.penstock_disk_read_bytes_total / (2 * VIDEO.length);
        assert.ok(ratio >= 1 && ratio <= 1.05, `${ratio}`);
      }),
  );
}

namespaceTest(
  "the kernel's retransmissions are counted, and cost no read",
  () =>
    serving(async ({ lan, server, download }) => {
      lan.clientPort.loseArriving(2);
      await download(server.https);
      await until("a count", async () => (await server.metrics()).penstock_retransmits_total > 0);
      const metrics = await server.metrics();
      assert.ok(metrics.penstock_disk_read_bytes_total <= 1.05 * VIDEO.length);
    }),
);

namespaceTest(
  ":: takes both IP versions, and logs IPv4 clients as IPv4",
  () =>
    serving(async ({ lan, server, download }) => {
      await download(server.http);
      await download(server.http, { host: `[${lan.hostAddress6}]` });
      await server.logged(new RegExp(`^${lan.clientAddress} .*GET /video.mp4`, "m"));
      await server.logged(new RegExp(`^${lan.clientAddress6} .*GET /video.mp4`, "m"));
    }, ["--access-log", "-"]),
);
