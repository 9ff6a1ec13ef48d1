import assert from "node:assert/strict";
import { SUITES } from "../../crypto/protocol.ts";
import { Random } from "../support/seeded.ts";
import { TLS_CIPHERS, TLS_VERSIONS } from "../support/tls_client.ts";
import { ForgingBench } from "./forged.ts";
import { Bench, concat, selfSignedPlan, splitRecords } from "./harness.ts";

const TLS_13 = SUITES[0];
const TLS_12 = SUITES[3];
const BODY = new Random(1).bytes(100_000);
const zeros = (length) => new Array(length).fill(0);
const times = (count, record) => new Array(count).fill(record);

for (const cipher of TLS_CIPHERS) {
  Deno.test(`${cipher}: the client's KeyUpdates are followed, and answered when it asks`, () => {
    using bench = new Bench();
    const connection = bench.connect({ version: "1.3", cipher });
    for (const request of [false, true, true]) {
      connection.client.updateKey(request);
      connection.client.write("more");
      connection.pump();
      assert.equal(connection.session.keyUpdateDue, request);
      connection.send(BODY);
      assert.deepEqual(connection.pump(), BODY);
    }
    assert.equal(connection.text, "more".repeat(3));
    assert.deepEqual(connection.keyUpdates, ["plain", "plain"]);
    assert.equal(bench.server.usage.keys, 2);
  });
}

Deno.test("our key is updated at the record limit", () => {
  using bench = new Bench(selfSignedPlan, { recordsPerKey: 3 });
  const connection = bench.connect({ version: "1.3" });
  connection.send(BODY);
  assert.deepEqual(connection.pump(), BODY);
  // A ticket and seven records of data.
  assert.deepEqual(connection.keyUpdates, ["plain", "plain"]);
});

Deno.test("a client at the record limit is asked once for a KeyUpdate", () => {
  using bench = new Bench(selfSignedPlan, { recordsPerKey: 5 });
  const connection = bench.connect({ version: "1.3" });
  for (let round = 1; round <= 2; round++) {
    for (let i = 0; i < 5; i++) connection.client.write("x");
    connection.pump();
    connection.send("a");
    connection.send("b");
    connection.pump();
    assert.deepEqual(connection.keyUpdates, times(round, "requesting"));
  }
});

Deno.test("TLS 1.2 at the record limit has no KeyUpdate to give", () => {
  using bench = new Bench(selfSignedPlan, { recordsPerKey: 2 });
  const connection = bench.connect({ version: "1.2" });
  connection.send("x");
  assert.equal(connection.session.keyUpdateDue, true);
  assert.equal(connection.session.updateKey(), null);
});

Deno.test("a record lost before a KeyUpdate is sealed again, the same, even after the session", () => {
  using bench = new Bench();
  const connection = bench.connect({ version: "1.3" });
  const old = connection.session.sealKey;
  const number = old.nextRecord;
  const payload = BODY.subarray(0, 5000);
  old.retain();
  const lost = bench.seal(old, 23, payload);
  connection.updateKey();
  connection.send("later");
  connection.session[Symbol.dispose]();
  connection.toClient.unshift(bench.seal(old, 23, payload, number));
  assert.deepEqual(connection.toClient[0], lost);
  assert.equal(connection.read().length, 5005);
  const changed = bench.seal(old, 23, payload.with(4999, payload[4999] ^ 1), number);
  assert.notDeepEqual(changed.slice(-16), lost.slice(-16));
  assert.equal(bench.server.usage.keys, 1);
  old.release();
  assert.equal(bench.server.usage.keys, 0);
});

Deno.test("TLS 1.2's explicit nonces count on from the one that OpenSSL chose for Finished", () => {
  using bench = new Bench();
  const connection = bench.open({ version: "1.2", cipher: "aes128" });
  connection.deliver();
  bench.runHandshakes();
  connection.read();
  connection.deliver();
  connection.send(BODY.subarray(0, 40_000));
  const nonces = splitRecords(concat(connection.toClient)).slice(-4)
    .map((record) => new DataView(record.buffer).getBigUint64(5));
  assert.deepEqual(nonces.map((nonce) => nonce ^ nonces[0]), [0n, 1n, 2n, 3n]);
});

for (const version of TLS_VERSIONS) {
  Deno.test(`TLS ${version}: after the client's close_notify we read nothing and still send`, () => {
    using bench = new Bench();
    const connection = bench.connect({ version });
    connection.client.close();
    connection.pump();
    connection.deliver(BODY);
    connection.send(BODY);
    connection.sendRecord(21, Uint8Array.of(1, 0));
    assert.deepEqual(connection.read(), BODY);
    assert.deepEqual(connection.events, ["established", "close_notify"]);
    assert.equal(connection.client.closed, true);
  });

  Deno.test(`TLS ${version}: a replayed record gets bad_record_mac`, () => {
    using bench = new Bench();
    const connection = bench.connect({ version });
    connection.client.write("once");
    const record = connection.client.takeOutput();
    connection.deliver(concat([record, record]));
    assert.equal(connection.text, "once");
    assert.throws(() => connection.read(), /alert bad record mac/);
  });

  Deno.test(`TLS ${version}: input in the arena is read where it is and left unchanged`, () => {
    using bench = new Bench();
    const connection = bench.connect({ version });
    connection.client.write(BODY);
    const wire = connection.client.takeOutput();
    const at = bench.arena.allocate(wire.length + 1) + 1;
    bench.arena.bytes.set(wire, at);
    connection.session.receive(bench.arena.bytes, at, 40_000);
    connection.session.receive(bench.arena.bytes, at + 40_000, wire.length - 40_000);
    assert.deepEqual(concat(connection.plaintext), BODY);
    assert.deepEqual(bench.arena.bytes.slice(at, at + wire.length), wire);
  });
}

Deno.test("renegotiation is refused", () => {
  using bench = new Bench();
  const connection = bench.connect({ version: "1.2" });
  connection.client.renegotiate();
  assert.throws(() => connection.pump(), /no renegotiation/);
  assert.deepEqual(connection.events, ["established", "tls_record 100"]);
});

// A record is [type, ...payload]. Under TLS 1.3, type 0 is padding and the true type is in the payload.
const FORGED = [
  ["an empty record", TLS_13, [[23], [23, 65]], [], "A"],
  ["padding to the limit", TLS_13, [[0, 65, 23, ...zeros(16382)]], [], "A"],
  ["padding past the limit", TLS_13, [[0, 65, 23, ...zeros(16383)]], ["tls_record 22"]],
  ["nothing but padding", TLS_13, [[0, 0, 0]], ["tls_record 10"]],
  ["an unknown type", TLS_13, [[24, 1]], ["tls_record 10"]],
  ["a protected ChangeCipherSpec", TLS_13, [[20, 1]], ["tls_record 10"]],
  ["a ChangeCipherSpec", TLS_12, [[20, 1]], ["tls_record 10"]],
  ["a payload past the limit", TLS_12, [[23, ...zeros(16385)]], ["tls_record 22"]],
  ["32 empty records, twice", TLS_13, times(2, [...times(32, [23]), [23, 65]]).flat(), [], "AA"],
  ["33 empty records", TLS_13, times(33, [23]), ["tls_record 10"]],
  ["33 warnings", TLS_12, times(33, [21, 1, 112]), ["tls_record 10"]],
  ["a warning", TLS_12, [[21, 1, 112], [23, 65]], [], "A"],
  ["user_canceled", TLS_13, [[21, 1, 90], [21, 1, 0], [23, 65]], ["close_notify"]],
  ["an error called a warning", TLS_13, [[21, 1, 40]], ["tls_alert -1"]],
  ["a fatal alert", TLS_12, [[21, 2, 40], [23, 65]], ["tls_alert -1"]],
  ["half an alert", TLS_13, [[21, 1]], ["tls_record 50"]],
  ["two alerts in a record", TLS_13, [[21, 1, 90, 1, 0]], ["tls_record 50"]],
  ["an empty alert", TLS_13, [[21]], ["tls_record 10"]],
  ["an empty handshake record", TLS_13, [[22]], ["tls_record 10"]],
  ["a ticket from the client", TLS_13, [[22, 4, 0, 0, 0]], ["tls_record 10"]],
  ["a KeyUpdate of two bytes", TLS_13, [[22, 24, 0, 0, 2, 0, 0]], ["tls_record 50"]],
  ["a KeyUpdate with request 2", TLS_13, [[22, 24, 0, 0, 1, 2]], ["tls_record 47"]],
  ["bytes after a KeyUpdate", TLS_13, [[22, 24, 0, 0, 1, 0, 24]], ["tls_record 10"]],
  ["data inside a KeyUpdate", TLS_13, [[22, 24, 0], [23, 65]], ["tls_record 10"]],
  ["the old key after a KeyUpdate", TLS_13, [[22, 24, 0, 0, 1, 0], [23, 65]], ["tls_record 20"]],
];

for (const [name, suite, records, events, text = ""] of FORGED) {
  Deno.test(`TLS ${suite.tls13 ? "1.3" : "1.2"}, ${name}: ${events[0] ?? "accepted"}`, () => {
    using bench = new ForgingBench();
    for (const step of [Infinity, 3]) {
      const connection = bench.establish(suite, new Random(1));
      const wire = records.map(([type, ...payload]) => connection.forge(type, payload));
      connection.deliver(concat(wire), step);
      assert.deepEqual([connection.events, connection.text], [events, text]);
    }
  });
}

Deno.test("a bad header is refused without waiting for its body", () => {
  using bench = new ForgingBench();
  for (
    const [header, maxPayloadBytes, alert] of [
      [[23, 3, 3, 0x41, 1], 16384, 22],
      [[23, 3, 3, 3, 1], 512, 22],
      [[22, 3, 3, 0, 40], 16384, 10],
      [[23, 3, 3, 0, 0], 16384, 20],
    ]
  ) {
    const connection = bench.establish(TLS_13, new Random(1), maxPayloadBytes);
    connection.deliver(Uint8Array.from(header));
    assert.deepEqual(connection.events, [`tls_record ${alert}`]);
  }
});

Deno.test("a KeyUpdate may come a byte to a record", () => {
  using bench = new ForgingBench();
  const connection = bench.establish(TLS_13, new Random(1));
  for (const byte of [24, 0, 0, 1, 1]) connection.deliver(connection.forge(22, [byte]));
  connection.nextClientKey();
  connection.deliver(connection.forge(23, [65]));
  assert.deepEqual([connection.text, connection.session.keyUpdateDue], ["A", true]);
});

Deno.test("a flood of KeyUpdates ends the session, but not while a download moves", () => {
  using bench = new Bench();
  for (const downloading of [true, false]) {
    const connection = bench.connect({ version: "1.3" });
    let rounds = 0;
    for (; rounds < 100; rounds++) {
      connection.client.updateKey();
      connection.deliver();
      if (connection.events.length > 1) break;
      connection.updateKey();
      if (downloading) connection.send("data");
      connection.read();
    }
    assert.equal(rounds, downloading ? 100 : 32);
  }
});
