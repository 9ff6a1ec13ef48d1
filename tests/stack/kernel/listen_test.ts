import assert from "node:assert/strict";
import { system } from "../../../ffi/system.ts";
import { prepareSockets } from "../../../stack/kernel/prepare.ts";
import { Drop } from "../../../stack/metrics.ts";
import { runProgram } from "../../support/server.ts";
import { readStream, Rig } from "./rig.ts";

const HAS_IPV6 = Deno.networkInterfaces().some(({ address }) => address === "::1");
const descriptors = () => [...Deno.readDirSync("/proc/self/fd")].length;

/** The reset may arrive before `connect` has returned. */
const isRefused = (rig) =>
  assert.rejects(rig.until(rig.dial().then(readStream)), Deno.errors.ConnectionReset);

Deno.test({
  name: `port 0 is one port for IPv4 and IPv6${HAS_IPV6 ? "" : " (skipped: no ::1)"}`,
  ignore: !HAS_IPV6,
  async fn() {
    using rig = new Rig({ addresses: ["127.0.0.1/8", "::1"] });
    assert.deepEqual(rig.sockets.addresses, ["127.0.0.1", "::1"]);
    for (const address of rig.sockets.addresses) {
      const { user } = await rig.connect(address);
      assert.equal(user.transport.remoteAddress(), address);
      assert.equal(user.transport.localPort, rig.port);
    }
  },
});

Deno.test("workers share a port, and each gets clients", async () => {
  using sockets = prepareSockets({ ports: [0], workers: 2 });
  using first = new Rig({ sockets });
  using second = new Rig({ sockets, worker: 1 });
  for (let i = 0; i < 60; i++) await first.dial();
  await first.until(() => (second.turn(), first.users.length + second.users.length === 60));
  assert.ok(first.users.length > 0 && second.users.length > 0);
});

Deno.test("a second server cannot join the port of the first", () => {
  using first = prepareSockets({ ports: [0], workers: 2 });
  const before = descriptors();
  assert.throws(
    () => prepareSockets({ ports: [0, first.ports[0]], workers: 2 }),
    new RegExp(`Cannot listen on 127.0.0.1:${first.ports[0]}: Address already in use`),
  );
  assert.equal(descriptors(), before);
});

Deno.test("a bad address is named", () => {
  const listen = (address) => prepareSockets({ address: [address], ports: [0], workers: 1 });
  assert.throws(() => listen("localhost"), /localhost: not an IP address/);
  assert.throws(() => listen("192.0.2.77"), /192.0.2.77:0: .* an address that this machine/);
});

Deno.test("connections use the congestion control asked for, and a refusal is one line", async () => {
  using rig = new Rig({ congestion: "reno" });
  await rig.connect();
  const { stdout } = await runProgram(["ss", "-tin", `sport = :${rig.port}`]);
  assert.match(stdout, /\breno\b/);

  const lines = [];
  const log = (line) => lines.push(line);
  using _ = prepareSockets({ ports: [0, 0], workers: 2, congestion: "absent", log });
  assert.equal(lines.length, 1);
  assert.match(lines[0], /default congestion control: absent is not available/);
});

Deno.test("past the connection limit a client is reset, until there is room", async () => {
  using rig = new Rig({ limits: { connections: 2 } });
  const { user } = await rig.connect();
  await rig.connect();
  await isRefused(rig);
  assert.equal(rig.metrics.values[Drop.connection_limit], 1);
  user.transport.abort();
  await rig.connect();
});

Deno.test("with no descriptor left clients are reset, and the loop does not spin", async () => {
  using rig = new Rig();
  const clients = [await rig.dial(), await rig.dial(), await rig.dial()];
  const nofile = (...words) => runProgram(["prlimit", `--pid=${Deno.pid}`, ...words]);
  const original = (await nofile("--nofile", "--noheadings", "--output=SOFT")).stdout.trim();
  const fillers = [];
  await nofile(`--nofile=${descriptors() + 50}:`);
  try {
    for (let fd; (fd = system().ps_event_open()) >= 0;) fillers.push(fd);
    rig.turn();
    assert.equal(rig.readable, false);
  } finally {
    for (const fd of fillers) system().ps_close(fd);
    await nofile(`--nofile=${original}:`);
  }
  assert.equal(rig.metrics.values[Drop.connection_limit], 3);
  for (const client of clients) await assert.rejects(readStream(client), /reset/);
  await rig.connect();
});

Deno.test("stopAccepting serves the clients in the queue and refuses later ones", async () => {
  using rig = new Rig();
  rig.onAccept = (user) => user.respond(50_000);
  const clients = [];
  for (let i = 0; i < 100; i++) clients.push(await rig.dial());
  rig.network.stopAccepting();
  assert.equal(rig.users.length, 100);
  // This one's SYN comes while the socket still listens. It must not be accepted and then reset.
  const late = assert.rejects(rig.dial(), Deno.errors.ConnectionRefused);
  await rig.settle();
  rig.advance(1000);
  await assert.rejects(rig.dial(), Deno.errors.ConnectionRefused);
  const lengths = await rig.until(Promise.all(clients.map((client) => readStream(client))));
  assert.deepEqual(new Set(lengths), new Set([50_000]));
  await late;
});

Deno.test("without CAP_NET_ADMIN, a listener stops in the same way", async () => {
  const prefix = Deno.uid() === 0 ? ["setpriv", "--bounding-set=-net_admin"] : [];
  const test = ["test", "-A", "--no-check", "--filter", "stopAccepting", import.meta.filename];
  const { code, stdout } = await runProgram([...prefix, Deno.execPath(), ...test]);
  assert.equal(code, 0, stdout);
  assert.match(stdout, /\b1 passed/);
});

Deno.test("a worker's successor finds its queue, and disposal leaves no descriptor", async () => {
  const before = descriptors();
  {
    using sockets = prepareSockets({ ports: [0], workers: 1 });
    {
      using crashed = new Rig({ sockets });
      await crashed.connect();
    }
    using _waiting = await Deno.connect({ hostname: "127.0.0.1", port: sockets.ports[0] });
    using successor = new Rig({ sockets });
    await successor.until(() => successor.users.length === 1);
  }
  assert.equal(descriptors(), before);
});
