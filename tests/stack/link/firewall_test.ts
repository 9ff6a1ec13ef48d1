/** A packet socket beside the host's firewall, its filter, and the capabilities that it needs. */
import assert from "node:assert/strict";
import { hasProgram } from "../../../tasks/packages.ts";
import { connect, directNetwork, Namespace, namespaceTest } from "../../support/namespaces.ts";
import { startServer, until } from "../../support/server.ts";
import { curl, dropped, Site } from "./site.ts";

const STATEFUL = `flush ruleset; table inet filter { chain input {
  type filter hook input priority 0; policy drop;
  iif lo accept; meta l4proto ipv6-icmp accept;
  ct state established,related accept; ct state invalid counter drop;
  tcp dport { 80, 443 } ct state new counter accept; counter reject with tcp reset; reject; }; }`;

/** The shape of what ufw and firewalld write. */
const IPTABLES = `for t in iptables-nft ip6tables-nft; do $t -N user-input
  $t -A INPUT -i lo -j ACCEPT; $t -A INPUT -p ipv6-icmp -j ACCEPT
  $t -A INPUT -m conntrack --ctstate RELATED,ESTABLISHED -j ACCEPT; $t -A INPUT -j user-input
  $t -A user-input -p tcp -m multiport --dports 80,443 -m conntrack --ctstate NEW -j ACCEPT
  $t -A INPUT -p tcp -j REJECT --reject-with tcp-reset; $t -P INPUT DROP; done`;

/** As in docs/networking.md. */
const BLOCK = `table netdev blocked { chain out {
  type filter hook egress device "eth0" priority 0; ip daddr { 10.80.0.7 } counter drop; }; }`;

const HAS_IPTABLES = hasProgram("iptables-nft");
const REFUSED = /exited with 7/;
const TIMED_OUT = /exited with 28/;

namespaceTest("a stateful firewall resets no client of the host's address", async (t) => {
  using lan = directNetwork();
  using behind = new Namespace();
  using site = new Site([300_000]);
  const { server: host, client } = lan;
  connect(
    { namespace: host, name: "eth1", addresses: ["10.82.0.1/24"] },
    { namespace: behind, name: "eth0", addresses: ["10.82.0.2/24"] },
  );
  host.forward();
  behind.ip("route add default via 10.82.0.1");
  client.ip("route add default via 10.80.0.2");
  host.nft(STATEFUL);
  const before = host.nft("list tables");
  await using server = await site.serve(host, "--net packet:eth0 --port 80 --tls-port 443");

  await t.step("under nftables, which sees none of their packets", async () => {
    await site.check(client, server.urls);
    assert.doesNotMatch(host.nft("list table inet filter"), /packets [1-9]/);
  });
  await t.step("the start names the rules that do not apply", () => {
    assert.match(server.stderr, /input rules \(inet filter input\) do not apply .* on eth0/);
  });
  await t.step("other ports stay under the firewall", async () => {
    await assert.rejects(curl(client, "http://10.80.0.2:81/"), REFUSED);
    assert.match(host.nft("list table inet filter"), /packets 1 .* reject/);
  });
  await t.step("and on addresses that are added later", async () => {
    host.nft(STATEFUL);
    host.ip("address add 10.83.0.1/32 dev lo");
    host.ip("address add fd80::3/64 dev eth0 nodad");
    await site.check(client, ["http://10.83.0.1", "http://[fd80::3]"]);
    assert.doesNotMatch(host.nft("list table inet filter"), /packets [1-9]/);
  });
  await t.step("traffic that is forwarded, or for another interface, goes on", async () => {
    await assert.rejects(curl(client, "http://10.82.0.2/"), REFUSED);
    await assert.rejects(curl(client, "http://10.82.0.1/"), REFUSED);
  });
  await t.step("an egress rule blocks one client", async () => {
    client.ip("address add 10.80.0.7/24 dev eth0");
    host.nft(BLOCK);
    const blocked = curl(client, "--interface", "10.80.0.7", "-m", "0.5", "http://10.80.0.2/");
    await assert.rejects(blocked, TIMED_OUT);
    await site.check(client, server.urls);
    assert.match(host.nft("list table netdev blocked"), /packets [1-9] /);
  });
  await t.step({
    name: `under iptables-nft, loaded after a flush${HAS_IPTABLES ? "" : " (skipped: absent)"}`,
    ignore: !HAS_IPTABLES,
    async fn() {
      host.nft("flush ruleset");
      host.runSync("sh", ["-ec", IPTABLES]);
      await site.check(client, server.urls);
    },
  });
  await t.step("SIGKILL leaves nothing behind", async () => {
    host.nft(STATEFUL);
    assert.match(host.nft("list tables"), /netdev penstock_/);
    server.signal("SIGKILL");
    await server.exited();
    await until("the table to go", () => host.nft("list tables") === before);
  });
});

namespaceTest("with --address and --user, the host's other addresses keep the port", async () => {
  using lan = directNetwork();
  using site = new Site([1]);
  Deno.chmodSync(site.root, 0o755);
  const flags = "--net packet:eth0 --address 10.80.0.2 --port 80 --user nobody";
  await using server = await site.serve(lan.server, flags);
  assert.doesNotMatch(server.stderr, /firewall|buffer/);
  await assert.rejects(curl(lan.client, "http://[fd80::2]/"), REFUSED);
  lan.server.nft(STATEFUL);
  await site.check(lan.client, server.urls);
  assert.doesNotMatch(lan.server.nft("list table inet filter"), /packets [1-9]/);
});

const WITHOUT_NET_ADMIN = ["setpriv", "--bounding-set=-net_admin"];

namespaceTest("with CAP_NET_RAW alone", async (t) => {
  using lan = directNetwork();
  using site = new Site([1]);
  const start = (...flags) =>
    startServer([site.directory, "--net", "packet:eth0", ...flags], {
      namespace: lan.server,
      prefix: WITHOUT_NET_ADMIN,
    });
  await t.step("sharing the host's address names CAP_NET_ADMIN", async () => {
    // An older kernel lets it start.
    const said = await start().then(async (server) => {
      await server[Symbol.asyncDispose]();
      return server.stderr;
    }, (error) => error.message);
    assert.match(said, /(address needs root, or|table: .* needs) CAP_NET_ADMIN/);
  });

  const addresses = ["--address", lan.serverAddress, "--address", lan.serverAddress6];
  await using server = await start(...addresses, "--limit", "packetSocketMemory=512MiB");
  await t.step("an address of its own is served, and small buffers are reported", async () => {
    await site.check(lan.client, server.urls);
    assert.match(server.stderr, /bytes of buffer instead of 536870912.*CAP_NET_ADMIN/);
  });
  await t.step("UDP does not reach a worker, merged or behind IPv6 options", async () => {
    const before = await dropped(server, "frame_not_ours");
    const script = `${import.meta.dirname}/merged_udp.ts`;
    await lan.client.run(Deno.execPath(), ["run", "-A", script, "10.80.0.80", "fd80::80"]);
    await site.check(lan.client, server.urls);
    // The hosts' own multicast, such as router solicitations, counts too.
    assert.ok(await dropped(server, "frame_not_ours") - before < 20);
  });
});
