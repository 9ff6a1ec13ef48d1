/** Setting up and taking down the links, and captures. */
import assert from "node:assert/strict";
import { linkShim } from "../../../ffi/link.ts";
import { directNetwork, Namespace, namespaceTest } from "../../support/namespaces.ts";
import { runCli, until } from "../../support/server.ts";
import { Site } from "./site.ts";

const SIZES = [1, 300_000];

async function assertRefused(namespace, site, flags, message, env = {}) {
  const { code, stderr } = await runCli(["serve", site.directory, ...flags.split(" ")], {
    namespace,
    env,
  });
  assert.notEqual(code, 0, flags);
  assert.match(stderr.trim().split("\n").at(-1), message);
  assert.doesNotMatch(stderr, /^\s+at /m);
}

namespaceTest("a TAP has one server for each address, and leaves nothing behind", async () => {
  using namespace = new Namespace();
  using site = new Site(SIZES);
  const state = () => namespace.ip("link") + namespace.ip("route show table all");
  const before = state();
  {
    await using first = await site.serve(namespace, "--net tap --port 8080 --workers 2");
    assert.equal(first.http, "http://127.80.0.2:8080");
    await assertRefused(namespace, site, "--net tap", /127.80.0.2: it is in use by another server/);
    await using anyPort = await site.serve(namespace, "--net tap");
    await using dual = await site.serve(
      namespace,
      "--net tap --address 10.9.0.2 --address fd09::2",
    );
    await site.check(namespace, [...first.urls, ...anyPort.urls, ...dual.urls]);
  }
  assert.equal(state(), before);
});

namespaceTest("a link that cannot work is refused with its cause", async () => {
  using network = directNetwork();
  using site = new Site([]);
  network.server.ip("link add bare type veth peer name down");
  network.server.ip("link set bare up");
  await using _first = await site.serve(network.server, "--net packet:eth0 --address 10.80.0.80");
  const cases = {
    "packet:eth9": /eth9: there is no such interface .*eth0/,
    "packet:lo": /not an Ethernet interface/,
    "packet:down": /ip link set down up/,
    "packet:bare": /it has no address/,
    "packet:eth0 --address 10.80.0.80": /in use by another server/,
    "packet:eth0 --address 10.80.0.1": new RegExp(`in use by ${network.clientPort.mac}`),
    "packet:eth0 --address fd80::1": new RegExp(`in use by ${network.clientPort.mac}`),
    "packet:eth0 --address 10.80.0.9 --gateway 10.99.0.1": /not another host in 10.80.0.9\/24/,
    "packet:eth0 --address 10.80.0.9 --pcap /missing/x": /\/missing\/x/,
    "tap --address 10.80.0.2": /in use by this machine/,
    "tap --address 0.0.0.0": /address of one host/,
    "netmap:eth9 --address 10.80.0.9": linkShim().ps_netmap_is_built()
      ? /modprobe netmap|no such port/
      : /Install its module and headers/,
  };
  for (const [flags, message] of Object.entries(cases)) {
    await assertRefused(network.server, site, `--net ${flags}`, message);
  }
  const env = { PENSTOCK_FRAMES: "huge" };
  await assertRefused(network.server, site, "--net packet:eth0", /whole or paged.*"huge"/, env);
});

for (const isDownFirst of [false, true]) {
  namespaceTest(
    `deleting an interface that is ${isDownFirst ? "down" : "up"} is noticed`,
    async () => {
      using network = directNetwork();
      using site = new Site([]);
      await using server = await site.serve(network.server, "--net packet:eth0");
      server.mayCrash = true;
      if (isDownFirst) {
        network.server.ip("link set eth0 down");
        assert.equal((await server.metrics()).penstock_worker_crashes_total, 0);
      }
      network.server.ip("link delete eth0");
      await server.logged(/Cannot receive from eth0: no such device/i);
      await until("no worker", async () => (await server.metrics()).penstock_workers === 0);
    },
  );
}

namespaceTest("tshark reads a capture, and finds every packet of ours well formed", async () => {
  using network = directNetwork();
  using site = new Site(SIZES);
  const path = `${site.root}/frames.pcap`;
  network.clientPort.offload("tx off");
  const flags = `--net packet:eth0 --address 10.80.0.80 --address fd80::80 --workers 2`;
  await using server = await site.serve(network.server, `${flags} --pcap ${path}`);
  await site.check(network.client, server.urls);
  server.signal("SIGTERM");
  await server.exited();
  const fields = ["_ws.malformed", "ip.checksum.status", "tcp.checksum.status"];
  const { text } = await network.server.run("tshark", [
    ...["-nr", path, "-o", "ip.check_checksum:TRUE", "-o", "tcp.check_checksum:TRUE", "-Tfields"],
    ...[...fields, "icmpv6.checksum.status", "tcp.len"].flatMap((field) => ["-e", field]),
  ]);
  let carried = 0;
  for (const line of text.split("\n").slice(0, -1)) {
    assert.match(line, /^\t1?\t1?\t1?\t\d*$/);
    carried += Number(line.split("\t")[4]);
  }
  assert.ok(carried > 4 * 300_000);
  assert.equal(Deno.statSync(path).mode & 0o777, 0o600);
});

namespaceTest("a capture stops whole at its limit, and the server goes on", async () => {
  using namespace = new Namespace();
  using site = new Site(SIZES);
  const path = `${site.root}/frames.pcap`;
  const flags = `--net tap --workers 2 --pcap ${path} --limit pcapSize=200000`;
  await using server = await site.serve(namespace, flags);
  await site.check(namespace, server.urls);
  await server.logged(/Stopped capturing/);
  assert.ok(Deno.statSync(path).size <= 200_000);
  assert.match((await namespace.run("tshark", ["-nr", path])).text, /SYN, ACK/);
});
