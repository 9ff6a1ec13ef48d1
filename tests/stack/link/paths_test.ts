/** Real Linux peers on awkward paths. */
import assert from "node:assert/strict";
import { directNetwork, namespaceTest, routedNetwork } from "../../support/namespaces.ts";
import { until } from "../../support/server.ts";
import { assertSameBytes, curl, dropped, Site } from "./site.ts";

const SIZES = [1, 700_001];
const OWN_HOST = "--net packet:eth0 --address 10.80.0.80 --address fd80::80";

namespaceTest("every worker learns the gateway from empty tables", async () => {
  using network = routedNetwork();
  using site = new Site([1, 2, 3, 4, 5, 300_000]);
  network.server.ip("address flush dev eth0");
  const flags = `${OWN_HOST} --gateway 10.80.0.1 --gateway fd80::1 --workers 2`;
  // The router comes up late, so the lookup at start has found nothing.
  network.router.ip("address flush dev to_server scope global");
  await using server = await site.serve(network.server, flags);
  network.router.ip("address add 10.80.0.1/24 dev to_server");
  network.router.ip("address add fd80::1/64 dev to_server nodad");
  assert.equal(server.urls.length, 4);
  await site.check(network.client, server.urls);
  assert.equal(await dropped(server, "no_neighbour"), 0);
});

namespaceTest("a server that nobody has asked for looks up its first client", async () => {
  using network = directNetwork();
  using site = new Site([1, 2, 3, 4, 5, 300_000]);
  for (const address of [network.hostAddress, network.hostAddress6]) {
    network.client.ip(`neighbour add ${address} lladdr ${network.serverPort.mac} dev eth0`);
  }
  await using server = await site.serve(network.server, "--net packet:eth0 --workers 2");
  await site.check(network.client, server.urls);
  assert.equal(await dropped(server, "no_neighbour"), 0);
});

for (const icmp of [true, false]) {
  namespaceTest(`a path of 1,280 bytes ${icmp ? "with" : "without"} ICMP`, async () => {
    using network = routedNetwork();
    using site = new Site(SIZES);
    // A narrow route, and not a narrow device, so that the client still offers a full-sized MSS.
    network.router.ip(`route add ${network.clientAddress} dev to_client mtu lock 1280`);
    network.router.ip(`route add ${network.clientAddress6} dev to_client mtu lock 1280`);
    if (!icmp) {
      network.router.nft(
        "table inet silence { chain out { type filter hook output priority 0; " +
          "icmp type destination-unreachable drop; icmpv6 type packet-too-big drop; }; }",
      );
    }
    await using server = await site.serve(network.server, `${OWN_HOST} --workers 2`);
    await site.check(network.client, server.urls);
    assert.ok((await server.metrics()).penstock_retransmits_total > 0);
  });
}

namespaceTest("offloads off on both ends, and jumbo frames", async () => {
  using network = directNetwork({ mtu: 9000 });
  using site = new Site(SIZES);
  for (const port of [network.serverPort, network.clientPort]) {
    port.offload("tx off rx off sg off tso off gso off gro off");
  }
  await using server = await site.serve(network.server, OWN_HOST);
  await site.check(network.client, server.urls, "-H", `X-Padding: ${"x".repeat(7000)}`);
  assert.equal(await dropped(server, "frame_checksum"), 0);
});

namespaceTest("a request arrives as one frame above the MTU, its checksum unfinished", async () => {
  using network = directNetwork();
  using site = new Site(SIZES);
  // Linux sizes a frame by the pacing rate, so a slow handshake makes it send single segments.
  // This floor prevents that, but BBR has its own.
  network.client.sysctl("net.ipv4.tcp_congestion_control", "reno");
  network.client.sysctl("net.ipv4.tcp_min_tso_segs", 8);
  const capture = `${site.root}/frames.pcap`;
  await using server = await site.serve(network.server, `${OWN_HOST} --pcap ${capture}`);
  await site.check(network.client, server.urls, "-H", `X-Padding: ${"x".repeat(7000)}`);
  const { text } = await network.server.run("tshark", ["-nr", capture, "-Y", "frame.len > 5000"]);
  assert.notEqual(text, "");
  assert.equal(await dropped(server, "frame_checksum"), 0);
});

namespaceTest("the host goes on working beside a server on its address", async () => {
  using network = routedNetwork();
  using site = new Site(SIZES);
  const { hostAddress, hostAddress6 } = network;
  await using ours = await site.serve(network.server, "--net packet:eth0 --workers 2");
  const onKernel = `--net kernel --address ${hostAddress} --address ${hostAddress6}`;
  await using hosts = await site.serve(network.server, onKernel);
  await using clients = await site.serve(network.client, "--net kernel --address 10.81.0.2");
  assert.deepEqual(
    new Set(ours.urls.map((url) => new URL(url).hostname)),
    new Set([hostAddress, `[${hostAddress6}]`]),
  );
  await site.check(network.client, [...ours.urls, ...hosts.urls]);
  await site.check(network.server, clients.urls);
  assert.equal(await dropped(ours, "tcp_malformed"), 0);

  const { port } = new URL(ours.http);
  await assert.rejects(site.serve(network.server, `${onKernel} --port ${port}`), /in use/);
  await assert.rejects(site.serve(network.server, `--net packet:eth0 --port ${port}`), /in use/);
  ours.signal("SIGKILL");
  await ours.exited();
  await assert.rejects(curl(network.client, ours.http), /exited with 7/);
});

namespaceTest("downloads go on when the router's link address changes", async () => {
  using network = routedNetwork();
  const size = 3_000_000;
  using site = new Site([size]);
  await using server = await site.serve(network.server, `${OWN_HOST} --workers 2`);
  network.router.runSync(
    "tc",
    "qdisc add dev to_client root tbf rate 2mbit burst 64k limit 200k".split(" "),
  );
  const downloads = Promise.all(server.urls.map((url) => curl(network.client, `${url}/${size}`)));
  await until(
    "the downloads to start",
    async () => (await server.metrics()).penstock_sent_bytes_total > 200_000,
  );
  network.router.ip("link set to_server address 02:00:00:00:00:77");
  network.router.runSync("tc", "qdisc delete dev to_client root".split(" "));
  for (const { stdout } of await downloads) {
    assertSameBytes(stdout, site.files.get(size), "a download");
  }
});

namespaceTest("the server outlasts its interface going down", async () => {
  using network = directNetwork();
  using site = new Site(SIZES);
  await using server = await site.serve(network.server, `${OWN_HOST} --workers 2`);
  await site.check(network.client, server.urls);
  network.server.ip("link set eth0 down");
  network.server.ip("link set eth0 up");
  await site.check(network.client, server.urls.filter((url) => !url.includes("[")));
});

for (const limit of ["64mb", "48kb"]) {
  namespaceTest(`16 downloads keep a shaper's queue of ${limit} short`, async () => {
    using network = directNetwork();
    using site = new Site([2_000_000]);
    const tc = (words) => network.server.runSync("tc", words.split(" "));
    tc(`qdisc add dev eth0 root tbf rate 200mbit burst 128kb limit ${limit}`);
    await using server = await site.serve(network.server, "--net packet:eth0 --workers 1");
    const backlogs = [];
    const sample = () => backlogs.push(JSON.parse(tc("-s -j qdisc show dev eth0"))[0].backlog);
    using timer = new DisposableStack();
    timer.adopt(setInterval(sample, 50), clearInterval);
    await site.check(network.client, Array(16).fill(server.urls[0]));
    const median = backlogs.sort((a, b) => a - b)[backlogs.length >> 1];
    assert.ok(median < 250_000, `${median} bytes were queued`);
    if (limit === "48kb") assert.ok(await dropped(server, "link_full") > 0);
  });
}
