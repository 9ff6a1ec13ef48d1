/** The fleet of docs/deployment.md: one node on our own TCP, one on kernel sockets, and HAProxy. */
import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { Random } from "../support/seeded.ts";
import { connect, Namespace, namespaceTest } from "../support/namespaces.ts";
import { startServer, until } from "../support/server.ts";
import { example, makeNodeKeys } from "./manual.ts";
import { Scratch } from "../support/scratch.ts";

const NODE_CONFIG = JSON.parse(example("deployment", "A node's configuration", "json"));
const NODES = [
  { address: "10.0.0.11", link: ["--net", NODE_CONFIG.net] },
  { address: "10.0.0.12", link: ["--net", "kernel", "--address", "::"] },
];
const SEGMENT = Buffer.from(new Random(1).bytes(300_000));
/** More than the buffers between a node and a client that is not reading. */
const FILM = Buffer.concat(Array(100).fill(SEGMENT));
const CURL = ["-sSk", "--fail", "--noproxy", "*", "--max-time", "200"];

class Fleet {
  files = new Scratch();
  balancer;
  nodes = [];
  balancerLog = "";
  #resources = new AsyncDisposableStack();

  async start() {
    const own = (resource) => this.#resources.use(resource);
    const { path } = own(this.files);
    this.files.write("videos/segment.m4s", SEGMENT);
    this.files.write("videos/film.mp4", FILM);
    await makeNodeKeys(path);

    const balancer = this.balancer = own(new Namespace("balancer"));
    balancer.sysctl("net.ipv4.tcp_rmem", "4096 131072 1048576");
    balancer.ip("link add lan up type bridge");
    balancer.ip("address add 10.0.0.1/24 dev lan");
    for (const [index, { address, link }] of NODES.entries()) {
      const namespace = own(new Namespace("node"));
      const name = `node${index + 1}`;
      connect({ namespace, name: "eth0", addresses: [`${address}/24`] }, {
        namespace: balancer,
        name,
      });
      balancer.ip(`link set ${name} master lan`);
      this.nodes.push({
        name,
        namespace,
        address,
        link,
        server: await this.#serve(namespace, index),
      });
    }
    const config = this.files.write("haproxy.cfg", example("deployment", "HAProxy", "haproxy"));
    // Debian's HAProxy has its own allocator, and hangs with a sanitizer's preloaded.
    const options = { stderr: "piped", env: { LD_PRELOAD: "" } };
    const haproxy = balancer.spawn("haproxy", ["-db", "-f", config], options);
    const logged = haproxy.stderr.pipeThrough(new TextDecoderStream())
      .pipeTo(new WritableStream({ write: (text) => void (this.balancerLog += text) }));
    this.#resources.defer(async () => {
      haproxy.kill("SIGKILL");
      await Promise.all([haproxy.status, logged]);
    });
    const probe = [...CURL, "https://127.0.0.1/segment.m4s"];
    await until(
      "HAProxy",
      async () => (await balancer.run("curl", probe, { check: false })).code === 0,
    );
  }

  /** The flags only move the page's paths, and keep `startServer` from picking ports. */
  async #serve(namespace, index) {
    const { path } = this.files;
    const config = JSON.parse(JSON.stringify(NODE_CONFIG).replaceAll("/etc/penstock", path));
    const args = [
      ...[`${path}/videos`, ...NODES[index].link, "--admin", `${NODES[index].address}:9090`],
      ...["--port", config.port, "--tls-port", config.tlsPort, "--workers", 2],
    ];
    return this.#resources.use(await startServer(args, { namespace, config }));
  }

  async startAgain(node) {
    node.server = await this.#serve(node.namespace, this.nodes.indexOf(node));
    await until(
      "HAProxy to take it back",
      () => this.balancerLog.includes(`https/${node.name} is UP`),
    );
  }

  [Symbol.asyncDispose]() {
    return this.#resources.disposeAsync();
  }
}

/** Viewers that fetch segments, three to a connection, until disposed. */
function keepViewing(balancer) {
  const viewing = { downloads: 0, failures: [], stopped: false };
  const three = Buffer.concat([SEGMENT, SEGMENT, SEGMENT]);
  const viewers = ["https", "https", "http"].map(async (scheme) => {
    const urls = Array(3).fill(`${scheme}://127.0.0.1/segment.m4s`);
    for (let round = 0; round < 5000 && !viewing.stopped; round++) {
      const result = await balancer.run("curl", [...CURL, ...urls], { check: false });
      if (result.code === 0 && three.equals(result.stdout)) viewing.downloads += 3;
      else viewing.failures.push(`${scheme}: ${result.stdout.length} bytes, ${result.stderr}`);
      await new Promise((resolve) => setTimeout(resolve, 100));
    }
  });
  viewing[Symbol.asyncDispose] = () => (viewing.stopped = true, Promise.all(viewers));
  return viewing;
}

/** Starts a download that waits, unread, until the function that it returns is called. */
async function pausedDownload(balancer) {
  const curl = balancer.spawn("curl", [...CURL, "https://127.0.0.1/film.mp4"], { stdout: "piped" });
  const chunks = curl.stdout.values();
  const hash = createHash("sha256").update((await chunks.next()).value);
  return async () => {
    for await (const chunk of chunks) hash.update(chunk);
    assert.equal((await curl.status).code, 0);
    assert.equal(hash.digest("hex"), createHash("sha256").update(FILM).digest("hex"));
  };
}

namespaceTest("two nodes behind HAProxy", async (t) => {
  await using fleet = new Fleet();
  await fleet.start();
  const { balancer, nodes, files } = fleet;

  await t.step("a session from one node resumes on the other", async () => {
    const visit = (node, flag) =>
      balancer.run("sh", [
        "-c",
        `printf 'HEAD /film.mp4 HTTP/1.0\\r\\n\\r\\n' | openssl s_client -ign_eof "$@"`,
        ...["sh", "-connect", `${node.address}:443`, flag, `${files.path}/session`],
      ]);
    assert.match((await visit(nodes[0], "-sess_out")).text, /^New, TLSv1.3/m);
    assert.match((await visit(nodes[1], "-sess_in")).text, /^Reused, TLSv1.3/m);
  });

  for (const node of nodes) {
    await t.step(`draining ${node.name} (${node.link[1]}) fails no download`, async () => {
      // With nothing else open, the least-connections rule gives each node one.
      const open = async ({ server }) => (await server.metrics()).penstock_open_connections;
      const everyNodeHas = async (count) =>
        (await Promise.all(nodes.map(open))).every((found) => found === count);
      await until("idle nodes", () => everyNodeHas(0));
      const paused = [await pausedDownload(balancer), await pausedDownload(balancer)];
      await until("a download on each node", () => everyNodeHas(1));

      await using viewing = keepViewing(balancer);
      await until("viewers", () => viewing.downloads > 0);
      node.server.signal("SIGTERM");
      await until("the node to stop accepting", async () => {
        const url = `http://${node.address}/segment.m4s`;
        const args = [...CURL, "--head", "--connect-timeout", "3", url];
        await new Promise((resolve) => setTimeout(resolve, 300));
        return (await balancer.run("curl", args, { check: false })).code !== 0;
      });
      await until("HAProxy to notice", () => fleet.balancerLog.includes(`${node.name} is DOWN`));
      assert.equal(node.server.status, null);
      for (const finish of paused) await finish();
      assert.equal((await node.server.exited()).code, 0);
      assert.doesNotMatch(node.server.stderr, /Resetting/);

      const downloads = viewing.downloads;
      await until("viewers to go on", () => viewing.downloads > downloads);
      if (node !== nodes.at(-1)) await fleet.startAgain(node);
      await viewing[Symbol.asyncDispose]();
      assert.deepEqual(viewing.failures, []);
    });
  }
});
