/** `--net packet` on the networks that hosts really have, with kernel sockets as the judge. */
import assert from "node:assert/strict";
import { namespaceTest, routedNetwork } from "../../support/namespaces.ts";
import { until } from "../../support/server.ts";
import { assertSameBytes, CURL, curl, dropped, Site } from "./site.ts";

const SIZE = 100_000;
const [SERVED, NARROW, SILENT] = ["served", "served in small packets", "no answer"];
const [V4, V6] = ["10.80.0.2", "[fd80::2]"];
/** The router has fe80::1 and the addresses that end in 1. Nobody has those that end in 9. */
const ADDRESSES = "address add 10.80.0.2/24 dev eth0; address add fd80::2/64 dev eth0 nodad";
const DEFAULTS = "route add default via 10.80.0.1; route add default via fd80::1";
const DEAD_DEFAULTS = "route add default via 10.80.0.9; route add default via fd80::9";
const PLAIN = `${ADDRESSES}; ${DEFAULTS}`;
const TABLE_700 = "route add default via 10.80.0.1 table 700";
const POD = `address add 10.80.0.2/32 dev eth0; address add fd80::2/128 dev eth0 nodad
  route add 169.254.1.1 dev eth0; route add default via 169.254.1.1
  route add default via fe80::9 dev eth0
  neighbour add 169.254.1.1 lladdr ROUTER dev eth0; neighbour add fe80::9 lladdr ROUTER dev eth0`;
const STATEFUL = `table inet filter { chain input { type filter hook input priority 0;
  iif lo accept; meta l4proto ipv6-icmp accept; ct state established,related accept;
  tcp dport { 80, 81 } ct state new accept; reject with tcp reset; reject; }; }`;

/** A name, `ip` commands, the answer at each address, and perhaps a firewall. */
const LAYOUTS = [
  ["a default route", PLAIN, { [V4]: SERVED, [V6]: SERVED }],
  ["no route", ADDRESSES, { [V4]: SILENT, [V6]: SILENT }],
  ["a pod, whose gateway is only a permanent neighbour", POD, { [V4]: SERVED, [V6]: SERVED }],
  [
    "service addresses on lo",
    `${PLAIN}; address add 10.90.0.1/32 dev lo; address add fd90::1/128 dev lo`,
    { "10.90.0.1": SERVED, "[fd90::1]": SERVED },
  ],
  [
    "a second address",
    `${PLAIN}; address add 10.80.0.3/24 dev eth0; address add fd80::3/64 dev eth0 nodad`,
    { "10.80.0.3": SERVED, "[fd80::3]": SERVED },
  ],
  [
    "a route with its own MTU",
    `${ADDRESSES}; route add default via 10.80.0.1 mtu 1300; route add default via fd80::1 mtu 1300`,
    { [V4]: NARROW, [V6]: NARROW },
  ],
  ["a device with a lower MTU", `${PLAIN}; link set eth0 mtu 1300`, { [V4]: NARROW, [V6]: NARROW }],
  [
    "a gateway that is onlink",
    "address add 10.80.0.2/32 dev eth0; route add default via 10.80.0.1 dev eth0 onlink",
    { [V4]: SERVED },
  ],
  [
    "an IPv6 next hop for IPv4, on an unnumbered link",
    "address add 10.90.0.1/32 dev lo; route add 0.0.0.0/0 via inet6 fe80::1 dev eth0",
    { "10.90.0.1": SERVED },
  ],
  [
    "multipath",
    `${ADDRESSES}; route add default nexthop via 10.80.0.1 weight 2 nexthop via 10.80.0.11
    route add ::/0 nexthop via fd80::1 nexthop via fe80::1 dev eth0`,
    { [V4]: SERVED, [V6]: SERVED },
  ],
  [
    "a next-hop object",
    `${ADDRESSES}; nexthop add id 1 via 10.80.0.1 dev eth0; route add default nhid 1`,
    { [V4]: SERVED },
  ],
  [
    "metrics",
    `${ADDRESSES}; route add default via 10.80.0.9 metric 9; route add default via 10.80.0.1 metric 5`,
    { [V4]: SERVED },
  ],
  [
    "a subnet that is not on the link",
    `address add 10.80.0.2/8 dev eth0 noprefixroute; route add 10.80.0.1 dev eth0
    route add default via 10.80.0.1`,
    { [V4]: SERVED },
  ],
  [
    "a blackhole and a prohibited route",
    `${PLAIN}; route add blackhole 10.81.0.2; route add prohibit fd81::/64`,
    { [V4]: SILENT, [V6]: SILENT },
  ],
  [
    "a table for one source",
    `${ADDRESSES}; ${DEAD_DEFAULTS}; address add 10.80.0.3/24 dev eth0; ${TABLE_700}
    rule add from 10.80.0.3 table 700`,
    { [V4]: SILENT, "10.80.0.3": SERVED },
  ],
  [
    "an IPv6 route for one source",
    `${ADDRESSES}; ${DEAD_DEFAULTS}; route add ::/0 from fd80::2 via fd80::1`,
    { [V6]: SERVED },
  ],
  [
    "rules that do not fit, and one for our ports",
    `${ADDRESSES}; ${TABLE_700}; rule add pref 1 fwmark 5 prohibit
    rule add pref 2 iif eth0 from 10.80.0.2 prohibit; rule add pref 3 ipproto udp prohibit
    rule add pref 4 uidrange 7-8 prohibit; rule add pref 5 not to 10.80.0.0/15 prohibit
    rule add pref 6 ipproto tcp sport 80-81 table 700`,
    { [V4]: SERVED },
  ],
  [
    "throw, goto and a suppressed default",
    `${ADDRESSES}; ${DEAD_DEFAULTS}; ${TABLE_700}; route add default via 10.80.0.9 table 8
    route add throw 10.81.0.0/16 table 8; rule add pref 1 table 8
    rule add pref 2 table main suppress_prefixlength 0; rule add pref 5 not fwmark 1 table 700
    rule add pref 3 goto 5; rule add pref 4 to 10.81.0.2 prohibit`,
    { [V4]: SERVED },
  ],
  ["a rule that prohibits", `${PLAIN}; rule add to 10.81.0.0/24 prohibit`, { [V4]: SILENT }],
  [
    "a new Ethernet address",
    `${PLAIN}; link set eth0 address 02:00:00:00:00:42`,
    { [V4]: SERVED, [V6]: SERVED },
  ],
  [
    "a stateful firewall, and an address that came after the start",
    `${PLAIN}; address add 10.90.0.2/32 dev lo`,
    { [V4]: SERVED, [V6]: SERVED, "10.90.0.2": SERVED },
    STATEFUL,
  ],
];

/** A routed network whose router counts large packets, and sends service addresses to the server. */
function hostNetwork() {
  const network = routedNetwork();
  const { server, router, serverPort } = network;
  const routerMac = serverPort.peer.mac;
  const batch = (namespace, commands) => {
    const lines = commands.replaceAll("ROUTER", routerMac).replaceAll(";", "\n");
    namespace.runSync("sh", ["-c", 'echo "$0" | ip -batch -', lines]);
  };
  for (const name of ["all", "eth0"]) server.sysctl(`net.ipv4.conf.${name}.rp_filter`, 0);
  serverPort.offload("tso off");
  batch(
    router,
    `address add 10.80.0.11/24 dev to_server; address add fe80::1/64 dev to_server nodad
    route add 10.90.0.0/16 dev to_server; route add fd90::/64 via fd80::2`,
  );
  router.nft(`table inet sizes { counter large {}; chain seen {
    type filter hook prerouting priority 0; meta length > 1300 counter name large; }; }`);
  const clear = `address flush dev eth0 scope global; address flush dev lo scope global
    nexthop flush; route flush table all proto boot; neighbour flush dev eth0 nud all; rule flush
    rule add pref 32766 table main; link set eth0 mtu 1500`;
  return {
    ...network,
    change: (commands) => batch(server, commands),
    lay(commands) {
      server.runSync("ip", ["-6", "route", "flush", "table", "all", "proto", "boot"]);
      batch(server, `${clear}; ${commands}`);
      router.ip("neighbour flush dev to_server");
    },
    sawLargePackets: () => /packets [1-9]/.test(router.nft("reset counter inet sizes large")),
  };
}

/** Only an answer that is not expected is given up on early, so a slow machine fails nothing. */
async function ask(network, site, url, expected) {
  const patience = ["--connect-timeout", expected === SILENT ? "0.25" : "20", "--max-time", "30"];
  const flags = [...CURL, ...patience, `${url}/${SIZE}`];
  const { code, stdout, stderr } = await network.client.run("curl", flags, { check: false });
  const isWide = network.sawLargePackets();
  if (code !== 0) return code === 28 && stdout.length === 0 ? SILENT : stderr;
  assertSameBytes(stdout, site.files.get(SIZE), url);
  return isWide ? SERVED : NARROW;
}

const holds = (host, address) => host.runSync("ss", ["-Hltn"]).includes(`${address}:80 `);

namespaceTest("a packet socket and kernel sockets answer alike in every layout", async (t) => {
  using network = hostNetwork();
  using site = new Site([SIZE]);
  const host = network.server;
  await using _kernel = await site.serve(host, "--net kernel --address :: --port 81");
  await using _packet = await site.serve(host, "--net packet:eth0 --port 80 --workers 2");
  for (const [index, [name, commands, answers, firewall]] of LAYOUTS.entries()) {
    await t.step(name, async () => {
      // The server has read the layout once it listens on the address that came last.
      const marker = `10.99.0.${index + 1}`;
      network.lay(`${commands}; address add ${marker}/32 dev lo`);
      if (firewall) host.nft(firewall);
      await until("the server to follow", () => holds(host, marker));
      for (const [address, expected] of Object.entries(answers)) {
        const packet = await ask(network, site, `http://${address}:80`, expected);
        const kernel = await ask(network, site, `http://${address}:81`, expected);
        assert.deepEqual(
          { address, kernel, packet },
          { address, kernel: expected, packet: expected },
        );
      }
    });
  }
});

namespaceTest("a pod's service address is shared, and each kind of change is heard", async (t) => {
  using network = hostNetwork();
  using site = new Site([SIZE]);
  Deno.chmodSync(site.root, 0o755);
  const url = "http://10.90.0.1";
  network.lay(`${POD}; address add 10.90.0.1/32 dev lo`);
  await using server = await site.serve(
    network.server,
    "--net packet:eth0 --address 10.90.0.1 --port 80 --user 65534",
  );
  const becomes = (expected) =>
    until(expected, async () => await ask(network, site, url, SILENT) === expected);
  assert.equal(await ask(network, site, url, SERVED), SERVED);
  const changes = {
    route: ["route add blackhole 10.81.0.2", "route delete 10.81.0.2"],
    rule: ["rule add pref 1 to 10.81.0.2 prohibit", "rule delete pref 1"],
    neighbour: [
      "neighbour replace 169.254.1.1 lladdr 02:00:00:00:00:09 dev eth0",
      "neighbour replace 169.254.1.1 lladdr ROUTER dev eth0",
    ],
  };
  for (const [kind, [harm, mend]] of Object.entries(changes)) {
    await t.step(kind, async () => {
      network.change(harm);
      await becomes(SILENT);
      network.change(mend);
      await becomes(SERVED);
    });
  }
  await t.step("address", async () => {
    network.change("address delete 10.90.0.1/32 dev lo");
    await server.logged(/10.90.0.1 has left this machine/);
    await becomes(SILENT);
    network.change("address add 10.90.0.1/32 dev lo");
    await becomes(SERVED);
  });
  await t.step("a route through another interface is named", async () => {
    network.change(`link add eth1 up type veth peer name end; link set end up
      route replace default via 10.82.0.1 dev eth1 onlink`);
    await server.logged(/route to 0.0.0.0\/0: it leaves by eth1. Add a route through eth0/);
  });
});

namespaceTest("a server that has given up root follows changes under a download", async (t) => {
  using network = hostNetwork();
  const large = 3_000_000;
  using site = new Site([SIZE, large]);
  Deno.chmodSync(site.root, 0o755);
  const { server: host, router, client } = network;
  await using server = await site.serve(host, "--net packet:eth0 --port 80 --user 65534");

  await t.step("a new address is served", async () => {
    network.change("address add 10.80.0.3/24 dev eth0");
    assert.equal(await ask(network, site, "http://10.80.0.3", SERVED), SERVED);
  });
  await t.step("a connection outlasts an older address, its route and its MTU", async () => {
    const tc = (words) => router.runSync("tc", words.split(" "));
    tc("qdisc add dev to_client root tbf rate 500kbit burst 16k limit 32k");
    const download = curl(client, `http://10.80.0.3/${large}`);
    const sent = async () => (await server.metrics()).penstock_sent_bytes_total;
    await until("the download to start", async () => await sent() > SIZE + 20_000);
    host.sysctl("net.ipv4.conf.eth0.promote_secondaries", 1);
    network.change("address delete 10.80.0.2/24 dev eth0; route flush exact 0.0.0.0/0");
    await until("the route to go", async () => await dropped(server, "no_route") > 0);
    assert.ok(!holds(host, V4));
    network.sawLargePackets();
    network.change("route add default via 10.80.0.11 mtu 1300");
    tc("qdisc delete dev to_client root");
    assertSameBytes((await download).stdout, site.files.get(large), "the download");
    assert.ok(!network.sawLargePackets());
  });
});
