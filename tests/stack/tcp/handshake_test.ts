import assert from "node:assert/strict";
import { Viewer } from "../../sim/viewer.ts";
import { bytesIn, expect, request, Script, scripted } from "./script.ts";

scripted("a SYN-ACK has only the options that the SYN offered", (client, world) => {
  const none = { scale: undefined, sackOk: undefined, ts: undefined };
  expect(client.syn({ sackOk: false }), { flags: "SA", ack: 0, mss: 1460, ...none });
  const modern = new Script(world, { timestamps: true, version: 6 });
  const [synAck] = modern.syn({ flags: "SEC", scale: 7 });
  expect([synAck], { flags: "SAE", mss: 1440, scale: 0, sackOk: true, ecn: 0 });
  assert.equal(synAck.ts[1], Math.floor(world.nowMs) - 1);
});

scripted("a SYN-ACK is sent again with back-off, and then the state goes", (client, world) => {
  const [first] = client.syn();
  const waits = client.wait(60_000).map(({ atMs }) => Math.round((atMs - first.atMs) / 1000));
  assert.deepEqual(waits, [1, 3, 7, 15]);
  assert.equal(world.held.halfOpen, 0);
});

scripted("a wrong ACK is reset and leaves the handshake alone", (client, world) => {
  client.syn();
  expect(client.send({ ack: 7 }), { flags: "R", start: 7 });
  assert.equal(world.held.flows, 0);
  client.send();
  assert.equal(world.held.flows, 1);
});

scripted("a closed port and a stray ACK are reset, and a reset is not", (client) => {
  expect(client.syn({ to: 81 }), { flags: "RA", ack: 0, seq: 0 });
  expect(client.send({ ack: 99 }), { flags: "R", start: 99 });
  expect(client.send({ flags: "R" }));
});

scripted("initial sequence numbers differ by tuple and rise with the clock", (client, world) => {
  const [first] = client.syn();
  client.send({ flags: "R" });
  const others = Array.from({ length: 20 }, () => new Script(world).syn()[0].seq >>> 28);
  assert(new Set(others).size > 5);
  const [later] = client.syn();
  assert.equal(later.seq - first.seq | 0, (later.atMs - first.atMs) * 250);
});

scripted("a flood of SYNs keeps bounded state, and a real client is served", (_, world) => {
  for (let i = 0; i < 500; i++) new Script(world).syn({ to: 443 });
  assert.equal(world.held.halfOpen, 16);
  assert.equal(world.held.flows, 0);
  assert(Object.values(world.tls.usage).every((count) => count === 0));
  const viewer = new Viewer(world, [{ name: "a", range: [0, 500_000] }], { tls: {} });
  world.run(5000, () => !viewer.running);
  assert.equal(viewer.outcome, "done");
  assert.equal(world.counter("synCookies"), 485);
}, { tcpLimits: { halfOpenConnections: 16 } });

scripted("a cookie keeps the MSS and window scale, and expires", (client, world) => {
  const late = new Script(world);
  late.syn();
  client.syn({ mss: 1380, scale: 7 });
  expect(client.send({ ack: 256 }), { flags: "R" });
  client.window = 40;
  const flight = client.send({ text: request() });
  assert.equal(flight[0].data.length, 1360);
  assert(bytesIn(flight) > 40 << 6 && bytesIn(flight) <= 40 << 7);
  client.send({ flags: "R" });
  late.wait(65_000);
  new Script(world).syn();
  expect(late.send(), { flags: "R" });
}, { tcpLimits: { halfOpenConnections: 0 } });

scripted("past the connection limit a SYN is refused at once", (client, world) => {
  client.connect();
  expect(new Script(world).syn(), { flags: "RA" });
  assert.equal(world.drops("connection_limit"), 1);
  client.send({ flags: "R" });
  expect(new Script(world).syn(), { flags: "SA" });
}, { tcpLimits: { connections: 1 } });

scripted("health checks that reset leave nothing behind", (_, world) => {
  for (let i = 0; i < 50; i++) {
    const check = new Script(world);
    if (i % 2 === 0) check.syn();
    else check.connect();
    check.send({ flags: "RA" });
  }
  assert(Object.values(world.held).every((count) => count === 0));
});

scripted("a draining server refuses SYNs and finishes a handshake under way", (client, world) => {
  client.syn();
  world.network.stopAccepting();
  world.flows.shutdown();
  expect(new Script(world).syn(), { flags: "RA" });
  expect(client.send({ text: request("small") }), { flags: "PA" }, { flags: "FA" });
});
