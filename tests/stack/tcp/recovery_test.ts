import assert from "node:assert/strict";
import { ROUTER, SERVER } from "../../sim/world.ts";
import { packetTooBigFrame } from "../../support/frames.ts";
import { bytesIn, expect, MSS, request, RTT_MS, Script, scripted } from "./script.ts";

/** Each grant is then a read, and ends on a block. */
const READS_ON_DEMAND = { flowLimits: { readAheadMemoryBytes: 0 } };

/** The second flight: some twenty segments, a round trip old. */
const secondFlight = (client, syn) => client.acknowledge(client.connect(syn).download());
const resent = (segments, flight) => segments.filter(({ start }) => start < flight.at(-1).end);

/** Loses a flight's first segment and SACKs the rest one by one. Returns what the server sends. */
function loseFirst(client, flight) {
  const ack = flight[0].start;
  return flight.slice(1).flatMap(({ end }) =>
    client.send({ ack, sacks: [[flight[1].start, end]] })
  );
}

/** Acknowledges everything so far at once, and returns the size of the flight that follows. */
function nextFlightBytes(client, sent, fields = {}) {
  const ack = Math.max(...sent.map(({ end }) => end));
  return bytesIn([...client.send({ ack, ...fields }), ...client.wait(RTT_MS)]);
}

function assertNear(bytes, wanted) {
  assert(Math.abs(bytes - wanted) <= 4096, `${bytes} is more than a block from ${wanted}`);
}

scripted("slow start begins with ten segments and doubles", (client) => {
  const first = client.connect().download();
  assertNear(bytesIn(first), 10 * MSS);
  assertNear(bytesIn(client.acknowledge(first)), 10 * MSS + bytesIn(first));
});

scripted("a SACKed hole is read again, once, and the window falls to 0.7", (client, world) => {
  const flight = secondFlight(client);
  const sent = loseFirst(client, flight);
  expect(resent(sent, flight), { start: flight[0].start, data: flight[0].data, ecn: 0 });
  assert.equal(world.counter("refetchBytes"), 4096);
  client.wait(RTT_MS);
  assertNear(nextFlightBytes(client, [...flight, ...sent]), 0.7 * bytesIn(flight));
  assert.equal(world.counter("retransmitTimeouts"), 0);
}, READS_ON_DEMAND);

scripted("one SACKed segment finds a loss after the reordering window", (client) => {
  const flight = client.connect().download();
  expect(resent(client.send({ sacks: [[flight[1].start, flight[1].end]] }), flight));
  const again = resent(client.wait(RTT_MS / 4), flight);
  assert.deepEqual([again[0].start, again.at(-1).end], [0, flight[0].end]);
});

scripted("brief reordering resends nothing", (client, world) => {
  const flight = client.connect().download();
  client.send({ sacks: [[flight[1].start, flight[1].end]] });
  client.wait(3);
  client.acknowledge(flight.slice(1));
  assert.equal(world.counter("retransmits"), 0);
});

scripted("a lost retransmission is found without a timeout", (client, world) => {
  const flight = secondFlight(client);
  const fresh = loseFirst(client, flight).filter(({ start }) => start >= flight.at(-1).end);
  client.wait(RTT_MS);
  const sacks = [[flight[1].start, fresh.at(-1).end]];
  expect(resent(client.send({ ack: flight[0].start, sacks }), flight), { start: flight[0].start });
  assert.equal(world.counter("retransmitTimeouts"), 0);
});

scripted("a lost tail is probed after two round trips", (client, world) => {
  const text = "GET /a HTTP/1.1\r\nHost: x\r\nRange: bytes=0-4999\r\n\r\n";
  const flight = client.connect().send({ text });
  expect(client.wait(2 * RTT_MS - 5));
  expect(client.wait(10), { start: flight.at(-1).start, data: flight.at(-1).data });
  assert.equal(world.counter("retransmitTimeouts"), 0);
});

scripted("a D-SACK of the retransmission undoes the reduction", (client) => {
  const flight = secondFlight(client);
  const sent = loseFirst(client, flight);
  client.wait(RTT_MS);
  const sacks = [[flight[0].start, flight[0].end]];
  assert(nextFlightBytes(client, [...flight, ...sent], { sacks }) >= bytesIn(flight));
});

scripted("an old timestamp undoes a needless timeout", (client, world) => {
  const flight = secondFlight(client);
  const sent = client.wait(400);
  assert.equal(world.counter("retransmitTimeouts"), 1);
  client.echo = flight[0].ts[0];
  assert(nextFlightBytes(client, [...flight, ...sent]) >= bytesIn(flight));
}, { client: { timestamps: true } });

scripted("a real timeout starts again from one segment", (client) => {
  const flight = secondFlight(client);
  const again = resent(client.wait(400), flight);
  expect(again, { start: flight[0].start, end: flight[0].end });
  client.wait(RTT_MS);
  client.echo = again[0].ts[0];
  assert.equal(bytesIn(client.send({ ack: flight[0].end })), 2 * MSS);
}, { client: { timestamps: true } });

scripted(
  "without SACK, three duplicates and then a partial ACK each resend a segment",
  (client) => {
    const flight = secondFlight(client, { sackOk: false });
    const duplicate = () => resent(client.send({ ack: flight[0].start }), flight);
    expect([...duplicate(), ...duplicate()]);
    expect(duplicate(), { start: flight[0].start });
    client.wait(RTT_MS);
    expect(resent(client.send({ ack: flight[2].start }), flight), { start: flight[2].start });
  },
);

scripted("data that the peer SACKed and threw away is sent again", (client) => {
  const flight = client.connect().download();
  client.send({ sacks: [[flight[1].start, flight.at(-1).end]] });
  client.wait(RTT_MS);
  client.send({ ack: flight[0].end });
  assert(client.wait(1000).some(({ start }) => start === flight[1].start));
});

scripted("SACK blocks of single bytes, or past what was sent, change nothing", (client, world) => {
  const flight = client.connect().download();
  for (let at = 1001; at < 1060; at += 6) client.send({ sacks: [[at, at + 1], [at + 2, at + 3]] });
  client.send({ sacks: [[flight[1].start, flight.at(-1).end + 1], [5000, 2000]] });
  client.wait(RTT_MS / 2);
  assert.equal(world.counter("retransmits"), 0);
});

scripted("an ECN echo reduces the window once, says so, and resends nothing", (client, world) => {
  const flight = secondFlight(client, { flags: "SEC" });
  assert(flight.every(({ ecn }) => ecn === 2));
  const sent = flight.flatMap(({ end }) => client.send({ flags: "AE", ack: end }));
  assert.deepEqual(sent.filter(({ flags }) => flags.includes("C")), [sent[0]]);
  sent.push(...client.wait(RTT_MS / 2));
  assertNear(nextFlightBytes(client, sent), 0.7 * bytesIn(flight));
  assert.equal(world.counter("retransmits"), 0);
});

scripted("sending goes on when ECN echoes come with the last ACK of all", (client) => {
  const flight = secondFlight(client, { flags: "SEC" });
  let ack = flight.at(-1).end;
  for (let round = 0; round < 12; round++) {
    const sent = [...client.send({ flags: "AE", ack }), ...client.send({ flags: "AE", ack })];
    sent.push(...client.wait(2 * RTT_MS));
    assert(sent.at(-1)?.end > ack);
    ack = sent.at(-1).end;
  }
});

scripted("a congestion mark is echoed until the peer has slowed down", (client) => {
  client.connect({ flags: "SEC" });
  expect(client.send({ text: "G", ecn: 3 }), { flags: "AE" });
  expect([...client.send({ text: "E" }), ...client.wait(50)], { flags: "AE" });
  expect([...client.send({ text: "T", flags: "AC" }), ...client.wait(50)], { flags: "A" });
});

function flightAfterPause(client, pauseMs) {
  const text = "GET /a HTTP/1.1\r\nHost: x\r\nRange: bytes=0-299999\r\n\r\n";
  let flight = client.connect().send({ text });
  let ack = 0;
  for (; flight.length > 0; flight = client.acknowledge(flight)) ack = flight.at(-1).end;
  client.wait(pauseMs);
  return bytesIn([...client.send({ ack, text }), ...client.wait(RTT_MS)]);
}

scripted("after a player's pause the window stands", (client) => {
  assert(flightAfterPause(client, 5000) > 30 * MSS);
});

scripted("after a long pause the window starts small again", (client) => {
  assertNear(flightAfterPause(client, 200_000), 10 * MSS);
}, { httpLimits: { idleTimeoutMs: 600_000 } });

scripted("what was lost in a recovery is marked by the ACK that ends it", (client) => {
  const flight = client.connect().send({ text: request("a", "Range: bytes=0-4999\r\n") });
  client.wait(RTT_MS);
  const sacks = [[flight[1].start, flight.at(-1).end]];
  client.send({ sacks });
  const [tail] = client.send({ sacks, text: request("small") });
  const [again] = client.wait(300);
  assert.equal(again.start, 0);
  client.wait(RTT_MS);
  assert.equal(client.send({ ack: tail.start })[0]?.start, tail.start);
});

scripted("neighbouring holes share a read, and only they are sent", (client, world) => {
  const flight = client.connect().download();
  const sacks = [[flight[4].start, flight.at(-1).end], [flight[2].start, flight[2].end]];
  const again = resent(client.send({ ack: flight[0].end, sacks }), flight);
  expect(again, { start: flight[1].start }, { start: flight[3].start });
  assert.equal(world.counter("refetchBytes"), 4096);
}, READS_ON_DEMAND);

scripted("without timestamps, the ACK of an original undoes a needless timeout", (client) => {
  const flight = secondFlight(client);
  const sent = client.wait(400);
  sent.push(...client.send({ ack: flight[0].end }), ...client.send({ ack: flight[4].end }));
  assert(resent(sent, flight).every(({ end }) => end <= flight[3].end));
  assert(nextFlightBytes(client, [...flight, ...sent]) >= bytesIn(flight));
});

scripted("an ACK that overtakes a refetch drops it, and sending goes on", (client, world) => {
  const flight = client.connect().download();
  world.storage.latencyMs = () => 20;
  client.send({ ack: flight[0].end, sacks: [[flight[2].start, flight[6].end]] });
  assert.equal(world.counter("refetchBytes"), 4096);
  const sent = [...client.send({ ack: flight.at(-1).end }), ...client.wait(30)];
  assert.equal(sent[0].start, flight.at(-1).end);
  assert.equal(world.counter("retransmits"), 0);
}, READS_ON_DEMAND);

scripted("a window that shrinks during a read is honoured", (client, world) => {
  const ack = client.connect().download().at(-1).end;
  world.storage.latencyMs = () => 10;
  client.send({ ack });
  client.window = 700;
  client.send({ ack });
  expect(client.wait(RTT_MS), { start: ack, end: ack + 700 });
  client.window = 0xffff;
  client.send({ ack: ack + 700 });
  assert.equal(client.wait(RTT_MS)[0].start, ack + 700);
}, READS_ON_DEMAND);

scripted(
  "ICMP lowers the MSS only for bytes in flight, and not below the floor",
  (client, world) => {
    const tooBig = ({ frame }, mtu) => {
      world.link.deliver(packetTooBigFrame(ROUTER[4], SERVER[4], frame, mtu));
      return client.wait(RTT_MS);
    };
    const first = client.connect().download();
    const flight = client.acknowledge(first);
    expect(resent(tooBig(first[0], 800), flight));
    const again = tooBig(flight[0], 68);
    expect(again.slice(0, 1), { start: flight[0].start, data: flight[0].data.subarray(0, 536) });
    assert(bytesIn(again) >= 10 * MSS, "that is no sign of congestion");
  },
);

scripted("a refetch that another has overlapped sends only its own bytes", (client, world) => {
  const flight = secondFlight(client);
  const ack = flight[0].start;
  world.storage.latencyMs = () => 1000;
  client.send({ ack, window: 100, sacks: [[flight[1].start, flight.at(-1).end]] });
  client.send({ ack, sacks: [[ack, flight.at(-1).end]] });
  const [first, second] = resent(client.wait(1500), flight);
  expect([first], { start: ack, data: flight[0].data.subarray(0, 100) });
  assert.equal(second.start, ack + 100);
}, READS_ON_DEMAND);

scripted("the ACK of an earlier episode's retransmission undoes nothing", (client) => {
  const flight = client.acknowledge(secondFlight(client));
  const sent = loseFirst(client, flight);
  const fresh = sent.filter(({ start }) => start >= flight.at(-1).end);
  const hole = (index) => fresh[index].start;
  const between = (from, to) => [fresh[from].start, fresh[to].end];
  client.wait(RTT_MS);
  const sacks = [between(1, 4), [flight[1].start, flight.at(-1).end]];
  const second = client.send({ ack: flight[0].start, sacks }).find((one) => one.start === hole(0));
  client.echo = sent[0].ts[0];
  sent.push(second, ...client.send({ ack: hole(0), sacks: [between(1, 4)] }));
  sent.push(...client.send({ ack: hole(0), sacks: [between(6, 10), between(1, 4)] }));
  assert(sent.findLast(({ start }) => start === hole(5)) !== fresh[5], "it is resent");
  sent.push(...client.wait(RTT_MS / 2));
  client.echo = second.ts[0];
  sent.push(...client.send({ ack: hole(5), sacks: [between(6, 10)] }), ...client.wait(RTT_MS / 2));
  client.echo = sent.at(-1).ts[0];
  assert(nextFlightBytes(client, sent) < 0.65 * bytesIn(flight), "both reductions stand");
}, { ...READS_ON_DEMAND, client: { timestamps: true } });

scripted("a window that opens a byte at a time draws no read for each", (client, world) => {
  const ack = client.connect().download()[0].end;
  client.send({ ack, window: 0 });
  client.wait(500);
  for (let window = 1; window <= 100; window++) client.send({ ack, window });
  assert.equal(world.counter("refetchBytes"), 4096);
}, READS_ON_DEMAND);

scripted("a hole that waits for a buffer is no timeout of the network's", (client, world) => {
  const other = new Script(world).connect();
  const flight = secondFlight(client);
  world.storage.latencyMs = () => 3000;
  other.send({ text: request() });
  client.send({ ack: flight[0].start, sacks: [[flight[1].start, flight.at(-1).end]] });
  world.storage.latencyMs = () => 0.1;
  expect(client.wait(2900));
  assert.equal(world.counter("retransmitTimeouts"), 0);
  expect(resent(client.wait(150), flight), { start: flight[0].start, end: flight[0].end });
}, { ...READS_ON_DEMAND, storage: { buffers: 1 } });

scripted("with no measured round trip, a tail is not probed for a second", (client) => {
  client.syn();
  client.wait(1100);
  const flight = client.send({ text: request("small") });
  expect(client.wait(990));
  assert.equal(client.wait(20).at(-1).end, flight.at(-1).end);
});

scripted("an IPv6 report of less than 1,280 bytes is ignored", (client, world) => {
  const flight = client.connect({ mss: 1440 }).download();
  world.link.deliver(packetTooBigFrame(ROUTER[6], SERVER[6], flight[0].frame, 1279));
  expect(client.wait(5));
  world.link.deliver(packetTooBigFrame(ROUTER[6], SERVER[6], flight[0].frame, 1280));
  assert.equal(Math.max(...client.wait(5).map(({ data }) => data.length)), 1220);
}, { client: { version: 6 } });

scripted("a probe that an ACK overtakes on its way from disk is no loss", (client, world) => {
  const text = request("a", "Range: bytes=0-7999\r\n");
  const ack = client.connect().send({ text }).at(-1).end;
  world.storage.latencyMs = () => 20;
  expect(client.wait(2 * RTT_MS + 5));
  assert.equal(world.counter("refetchBytes"), 4096);
  world.storage.latencyMs = () => 0.1;
  const flight = [...client.send({ ack, text: request() }), ...client.wait(RTT_MS)];
  assert(nextFlightBytes(client, flight) > bytesIn(flight), "slow start goes on");
});

scripted("with the scoreboards' ranges spent, holes make no more than a share", (client, world) => {
  const flight = client.acknowledge(secondFlight(client));
  for (let i = 1; i < flight.length; i += 2) {
    client.send({ ack: flight[0].start, sacks: [[flight[i].start, flight[i].end]] });
  }
  assert(world.held.runs >= 16 && world.held.runs < 26, `${world.held.runs}`);
}, { tcpLimits: { allSackRanges: 1 } });

scripted("after a probe that met a delayed ACK, the next one allows for the delay", (client) => {
  const text = request("a", "Range: bytes=0-4999\r\n");
  const ack = client.connect().send({ text }).at(-1).end;
  const [probe] = client.wait(2 * RTT_MS + 5);
  client.wait(RTT_MS - 5);
  client.send({ ack, sacks: [[probe.start, probe.end]] });
  const flight = client.send({ ack, text });
  expect(client.wait(230));
  assert.equal(client.wait(100)[0].end, flight.at(-1).end);
});

scripted("a flow whose ledger is full probes its tail with the last segment", (client, world) => {
  const flight = secondFlight(client);
  assert.equal(client.wait(RTT_MS + 20).at(-1)?.end, flight.at(-1).end);
  assert.equal(world.counter("retransmitTimeouts"), 0);
}, { flowLimits: { chunksPerConnection: 1 } });

scripted("a hole still goes when the window shrinks as it waits for a buffer", (client, world) => {
  const other = new Script(world).connect();
  const flight = secondFlight(client);
  const ack = flight[0].start;
  world.storage.latencyMs = () => 20;
  other.send({ text: request() });
  world.storage.latencyMs = () => 0.1;
  client.send({ ack, sacks: [[flight[1].start, flight[5].end]] });
  client.send({ ack, window: 500 });
  assert.equal(client.wait(1000)[0]?.start, ack);
}, { storage: { buffers: 1 } });
