import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { expect, request, Script, scripted } from "./script.ts";

/** FIN-WAIT-1. Returns the position of the server's FIN. */
function serverCloses(client) {
  const sent = client.connect().send({ text: request("small", "Connection: close\r\n") });
  expect(sent, { flags: "PA" }, { flags: "FA" });
  return sent[1].start;
}

scripted("a client that closes first is answered, then closed", (client, world) => {
  const [data, fin] = client.connect().send({ flags: "AF", text: request("small") })
    .filter(({ flags }) => flags !== "A");
  expect([data, fin], { flags: "PA", ack: client.next }, { flags: "FA", start: data.end });
  client.send({ ack: fin.start + 1 });
  assert(Object.values(world.held).every((count) => count === 0));
});

scripted("TIME-WAIT acknowledges a repeated FIN, for a minute", (client, world) => {
  const ack = serverCloses(client) + 1;
  client.send({ ack });
  assert.equal(world.held.flows, 0);
  expect(client.send({ flags: "AF", ack }), { flags: "A", start: ack, ack: client.next });
  client.wait(59_000);
  expect(client.send({ flags: "AF", ack, seq: client.next - 1 }), { flags: "A", ack: client.next });
  client.wait(1100);
  assert.equal(world.held.timeWait, 0);
});

scripted("both sides close at once", (client, world) => {
  const fin = serverCloses(client);
  expect(client.send({ flags: "AF", ack: fin }), { flags: "A", ack: client.next });
  expect(client.wait(300), { flags: "FA", start: fin });
  client.send({ ack: fin + 1 });
  assert.deepEqual([world.held.connections, world.held.timeWait], [0, 1]);
});

scripted("a client that never closes its side is dropped after a minute", (client, world) => {
  client.send({ ack: serverCloses(client) + 1 });
  expect(client.wait(59_000));
  expect(client.wait(2000), { flags: "RA" });
  assert.equal(world.held.connections, 0);
});

scripted("only a newer SYN ends TIME-WAIT", (client, world) => {
  client.send({ flags: "AF", ack: serverCloses(client) + 1 });
  expect(client.syn(), { flags: "A" });
  expect(client.send({ flags: "R", seq: client.next + 5 }));
  assert.equal(world.held.timeWait, 1);
  expect(new Script(world, { port: client.port, sequence: 900_000 }).syn(), { flags: "SA" });
});

scripted("TIME-WAIT is bounded", (_, world) => {
  for (let i = 0; i < 10; i++) {
    const client = new Script(world);
    client.send({ flags: "AF", ack: serverCloses(client) + 1 });
  }
  assert.deepEqual([world.held.connections, world.held.timeWait], [0, 3]);
}, { tcpLimits: { timeWaitConnections: 3 } });

scripted("blind resets, SYNs and data do not touch a connection (RFC 5961)", (client, world) => {
  client.connect();
  const challenged = (fields) => {
    expect(client.send({ seq: 0, ...fields }), { flags: "A", start: 0, ack: 0 });
    client.wait(100);
  };
  expect(client.send({ flags: "R", seq: 100_000 }));
  challenged({ flags: "R", seq: 1 });
  challenged({ flags: "S", seq: 10 });
  challenged({ ack: 1, text: request() });
  challenged({ ack: -1, text: request() });
  expect(client.send({ flags: "P", seq: 0, text: request() }));
  assert.equal(world.held.flows, 1);
  client.send({ flags: "R", seq: 0 });
  assert.equal(world.held.flows, 0);
});

scripted("challenge ACKs are limited, for each connection apart", (client, world) => {
  const other = new Script(world).connect();
  client.connect();
  const answers = Array.from({ length: 50 }, () => client.send({ flags: "R", seq: 1 }));
  assert.equal(answers.flat().length, 1);
  expect(other.send({ flags: "R", seq: 1 }), { flags: "A" });
});

scripted("a segment with an old timestamp is not taken (PAWS)", (client, world) => {
  client.connect();
  const old = [Math.floor(world.nowMs) - 500, client.echo];
  expect(client.send({ text: request("small"), ts: old }), { flags: "A", ack: 0 });
  expect(client.send({ text: request("small"), seq: 0 }), { flags: "PA", ack: client.next });
}, { client: { timestamps: true } });

scripted("an ACK waits for a reply that is being read, and for nothing else", (client, world) => {
  world.storage.latencyMs = () => 300;
  const text = request("small");
  expect(client.connect().send({ text: text.slice(0, 6) }), { flags: "A", ack: 6 });
  expect(client.send({ text: text.slice(6) }));
  expect(client.wait(140));
  expect(client.wait(20), { flags: "A", ack: text.length });
});

scripted("a reply from a busy disk carries the ACK of its request", (client, world) => {
  world.storage.latencyMs = () => 100;
  const text = request("small");
  expect(client.connect().send({ text }));
  const [first] = client.wait(110);
  assert.equal(first.ack, text.length);
  assert.match(new TextDecoder().decode(first.data), /^HTTP\/1.1 200 /);
});

scripted("a keep-alive probe is answered", (client) => {
  expect(client.connect().send({ seq: -1 }), { flags: "A", ack: 0 });
});

scripted("a request that comes out of order is SACKed and put together", (client, world) => {
  const text = request("small");
  const part = (from, to) => client.send({ seq: from, text: text.slice(from, to) });
  client.connect();
  expect(part(10, 15), { ack: 0, sacks: [[10, 15]] });
  expect(part(20, 25), { ack: 0, sacks: [[20, 25], [10, 15]] });
  expect(part(12, 22), { ack: 0, sacks: [[10, 25]] });
  expect(part(0, 10), { ack: 25, sacks: [] });
  expect(part(20, 25), { ack: 25, sacks: [[20, 25]] });
  const [response] = part(25, text.length);
  assert.match(new TextDecoder().decode(response.data), /^HTTP\/1.1 200 /);
  assert.equal(world.held.reassemblyBytes, 0);
}, { client: { sequence: 2 ** 32 - 14 } });

scripted("out-of-order input is bounded, in all and for each connection", (client, world) => {
  const scatter = (script) => {
    for (let i = 1; i <= 100; i++) script.send({ seq: 2 * i, text: "x" });
  };
  scatter(client.connect());
  assert.equal(world.drops("tcp_reassembly_full"), 52);
  scatter(new Script(world).connect());
  assert(world.held.reassemblyBytes <= 15_000);
}, { tcpLimits: { reassemblyMemoryBytes: 15_000 } });

scripted("pipelined requests that wait close the receive window", (client) => {
  client.connect().window = 0;
  const batch = request().repeat(30);
  let last;
  for (let i = 0; i < 60; i++) last = client.send({ text: batch }).at(-1) ?? last;
  assert.equal(last.window, 0);
  assert(last.ack < 34_000);
});

scripted("a silent peer is given up, with back-off", (client, world) => {
  client.connect().download();
  const times = client.wait(100_000).filter(({ start }) => start === 0).map(({ atMs }) => atMs);
  const gaps = times.slice(1).map((atMs, i) => atMs - times[i]);
  const growth = gaps.slice(1).map((gap, i) => Math.round(gap / gaps[i]));
  assert.match(growth.join(""), /^21{12}2{4,}$/);
  assert.equal(client.wait(100_000).at(-1).flags, "RA");
  assert.equal(world.drops("peer_timeout"), 1);
});

scripted("a closed window is probed with back-off, and a lost update does no harm", (client) => {
  const ack = client.connect().download().at(-1).end;
  client.window = 0;
  expect(client.send({ ack }));
  const probes = client.wait(20_000);
  expect(probes, ...Array(6).fill({ start: ack - 1, end: ack - 1 }));
  assert(probes[5].atMs - probes[4].atMs > 15 * (probes[1].atMs - probes[0].atMs));
  client.window = 5000;
  assert.equal(client.send({ ack })[0].start, ack);
});

scripted("a peer that answers and never reads is dropped at the stall limit", (client, world) => {
  client.connect().window = 0;
  client.send({ text: request() });
  for (let second = 0; second < 700 && world.held.flows > 0; second++) {
    client.wait(1000);
    if (world.held.flows > 0) client.send();
    if (second === 590) assert.equal(world.held.flows, 1);
  }
  assert.equal(world.drops("stall_timeout"), 1);
});

scripted("a paused client that answers each probe outlasts peerTimeout", (client, world) => {
  client.window = 0;
  client.connect().send({ text: request() });
  for (let waited = 0; waited < 600; waited++) if (client.wait(100).length > 0) client.send();
  assert.equal(world.held.connections, 1);
  client.wait(10_000);
  assert.equal(world.held.connections, 0);
}, { tcpLimits: { peerTimeoutMs: 5000 } });

scripted("a SYN with an older timestamp does not end TIME-WAIT", (client, world) => {
  client.send({ flags: "AF", ack: serverCloses(client) + 1 });
  const again = new Script(world, { port: client.port, sequence: 900_000, timestamps: true });
  expect(again.syn({ ts: [0, 0] }), { flags: "A" });
  expect(again.syn(), { flags: "SA" });
}, { client: { timestamps: true } });

scripted("a connection that ends TIME-WAIT starts past the old one's numbers", (client, world) => {
  const text = request("a", "Range: bytes=0-499999\r\nConnection: close\r\n");
  let flight = client.connect().send({ text });
  while (!flight.at(-1).flags.includes("F")) flight = client.acknowledge(flight);
  const fin = flight.at(-1);
  client.send({ flags: "AF", ack: fin.end + 1 });
  const [synAck] = new Script(world, { port: client.port, sequence: 900_000 }).syn();
  assert((synAck.seq - fin.seq | 0) > 0);
});

scripted("a handshake never takes another client's timestamp", (client, world) => {
  const other = () => new Script(world).syn({ ts: [0x12345678, 0] });
  const [first] = client.syn();
  other();
  assert.equal(client.syn({ ts: undefined })[0].ts[1], first.ts[1]);
  other();
  client.send({ ts: undefined });
  assert.match(`${Buffer.from(client.send({ text: request("small") })[0].data)}`, /^HTTP.* 200/);
}, { client: { timestamps: true } });

scripted("a narrowed window is waited for once, then used as it is", (client) => {
  let ack = client.connect().download().at(-1).end;
  client.window = 1500;
  expect([...client.send({ ack }), ...client.wait(200)]);
  let sent = client.wait(100);
  for (let round = 0; round < 3; round++) {
    assert(sent.at(-1).end > ack);
    ack = sent.at(-1).end;
    sent = [...client.send({ ack }), ...client.wait(40)];
  }
});

scripted("a narrowed window that opens is filled at once", (client) => {
  const ack = client.connect().download().at(-1).end;
  expect([...client.send({ ack, window: 1500 }), ...client.wait(50)]);
  assert(client.send({ ack }).at(-1).end > ack + 8000);
});
