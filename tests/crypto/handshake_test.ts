import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { Slot } from "../../crypto/ciphers.ts";
import { prepareTls } from "../../crypto/credentials.ts";
import { deriveKeyBlock } from "../../crypto/key_schedule.ts";
import { SUITES } from "../../crypto/protocol.ts";
import { Random } from "../support/seeded.ts";
import { suiteName, TLS_CIPHERS, TLS_VERSIONS } from "../support/tls_client.ts";
import { ForgingBench, receivingKey, sendingKey } from "./forged.ts";
import { Bench, concat, selfSignedPlan, splitRecords } from "./harness.ts";

const BODY = new Random(1).bytes(40_000);

/** Checks that data passes both ways. */
function exchange(connection) {
  connection.plaintext.length = 0;
  connection.client.write(BODY);
  connection.send(BODY);
  assert.deepEqual(connection.pump(), BODY);
  assert.deepEqual(concat(connection.plaintext), BODY);
}

for (const version of TLS_VERSIONS) {
  for (const cipher of TLS_CIPHERS) {
    Deno.test(`TLS ${version} with ${cipher} carries exact bytes, fresh and resumed`, () => {
      for (const cipherBackend of new Set([selfSignedPlan.cipherBackend, "openssl"])) {
        using bench = new Bench({ ...selfSignedPlan, cipherBackend });
        const first = bench.connect({ version, cipher });
        const second = bench.connect({ version, cipher, session: first.client.session });
        assert.equal(first.client.suite, suiteName(version, cipher));
        exchange(first);
        exchange(second);
        assert.deepEqual([first.events, second.events], [["established"], ["resumed"]]);
      }
    });
  }

  Deno.test(`TLS ${version} takes its input a byte at a time`, () => {
    using bench = new Bench();
    const connection = bench.open({ version });
    connection.client.write("request");
    connection.pump(1);
    assert.equal(connection.text, "request");
  });

  Deno.test(`TLS ${version} honours max_fragment_length, also when resumed`, () => {
    using bench = new Bench();
    for (const maxFragment of [512, 1024, 2048, 4096]) {
      const first = bench.connect({ version, maxFragment });
      const second = bench.connect({ version, maxFragment, session: first.client.session });
      for (const connection of [first, second]) {
        assert.equal(connection.session.sealKey.maxPayloadBytes, maxFragment);
        exchange(connection);
      }
    }
  });

  Deno.test(`TLS ${version} prefers AES-128 unless the client puts ChaCha20 first`, () => {
    using bench = new Bench();
    const choose = (...ciphers) => {
      const suites = ciphers.map((cipher) => suiteName(version, cipher)).join(":");
      return bench.connect({ version, suites }).client.suite;
    };
    assert.equal(choose("aes256", "chacha20", "aes128"), suiteName(version, "aes128"));
    assert.equal(choose("chacha20", "aes128"), suiteName(version, "chacha20"));
  });

  Deno.test(`TLS ${version} negotiates HTTP/1.1 and refuses a client that cannot speak it`, () => {
    using bench = new Bench();
    assert.equal(bench.connect({ version, alpn: ["h2", "http/1.1"] }).client.alpn, "http/1.1");
    assert.equal(bench.connect({ version }).client.alpn, null);
    assert.throws(() => bench.connect({ version, alpn: ["h2"] }), /no application protocol/);
  });
}

for (const tickets of [0, 1, 2]) {
  Deno.test(`Finished and one and a half records come together, with ${tickets} tickets`, async () => {
    using bench = new Bench(await prepareTls({ selfSigned: true, tickets }));
    const connection = bench.open({ version: "1.3" });
    connection.client.write("first,");
    connection.client.write("second");
    connection.deliver();
    bench.runHandshakes();
    connection.read();
    const flight = connection.client.takeOutput();
    connection.deliver(flight.subarray(0, -14));
    assert.equal(connection.text, "first,");
    assert.equal(splitRecords(concat(connection.toClient)).length, tickets);
    assert.equal(connection.session.sealKey.nextRecord, tickets);
    connection.deliver(flight.subarray(-14));
    assert.equal(connection.text, "first,second");
    exchange(connection);
    assert.equal(bench.connect({ session: connection.client.session }).client.resumed, tickets > 0);
  });
}

Deno.test("a resumed TLS 1.2 request behind Finished is read at once", () => {
  using bench = new Bench();
  const { session } = bench.connect({ version: "1.2" }).client;
  const connection = bench.open({ version: "1.2", session });
  connection.client.write("request");
  connection.deliver();
  bench.runHandshakes();
  connection.read();
  connection.deliver();
  assert.equal(connection.text, "request");
});

Deno.test("TLS 1.2's Finished may come in several records", () => {
  using bench = new ForgingBench();
  const connection = bench.open({ version: "1.2" });
  const randomOf = (hello) => hello.slice(11, 43);
  const hello = connection.client.takeOutput();
  connection.deliver(hello);
  bench.runHandshakes();
  const serverRandom = randomOf(connection.toClient[0]);
  connection.read();
  const [exchange, change, finished] = splitRecords(connection.client.takeOutput());

  // The master secret is the session's only string of 48 bytes.
  const session = Buffer.from(connection.client.session);
  const secret = session.subarray(session.indexOf("0430", "hex") + 2).subarray(0, 48);
  const suite = SUITES.find(({ name }) => name === connection.client.suite);
  const slots = { client: new Uint8Array(Slot.bytes), server: new Uint8Array(Slot.bytes) };
  const master = { secret, clientRandom: randomOf(hello), serverRandom };
  deriveKeyBlock(bench.ciphers, suite, master, slots);
  const opener = receivingKey(bench.ciphers, suite, slots.client);
  assert.equal(opener.open(finished, 0, finished.length), 16);
  const message = bench.arena.bytes.slice(opener.plaintext, opener.plaintext + 16);

  const key = sendingKey(bench.ciphers, suite, slots.client);
  connection.deliver(concat([
    exchange,
    change,
    bench.seal(key, 22, message.subarray(0, 7)),
    bench.seal(key, 22, message.subarray(7)),
    bench.seal(key, 23, Buffer.from("request")),
  ]));
  assert.deepEqual([connection.events, connection.text], [["established"], "request"]);
});

Deno.test("a ClientHello of 1,800 bytes in two segments waits for its end", () => {
  using bench = new Bench();
  const alpn = [...Array.from({ length: 7 }, () => "x".repeat(220)), "http/1.1"];
  const connection = bench.open({ alpn });
  const hello = connection.client.takeOutput();
  assert.ok(hello.length >= 1800);
  connection.deliver(hello.subarray(0, 1460));
  assert.equal(bench.server.handshakeWaiting, false);
  connection.deliver(hello.subarray(1460));
  assert.deepEqual([bench.server.handshakeWaiting, bench.server.usage.handshakes], [true, 0]);
  connection.pump();
  exchange(connection);
});

Deno.test("a key share that we lack gets a HelloRetryRequest", () => {
  using bench = new Bench();
  const connection = bench.open({ version: "1.3", groups: "X448:P-256" });
  connection.deliver();
  bench.runHandshakes();
  connection.read();
  assert.equal(connection.client.established, false);
  connection.pump();
  exchange(connection);
});

for (const groups of ["X25519", "X448:P-256"]) {
  Deno.test(`early data is skipped and never delivered, with the groups ${groups}`, () => {
    using bench = new Bench();
    const { session } = bench.connect({ groups }).client;
    const connection = bench.connect({ groups, session, earlyData: BODY.subarray(0, 16_000) });
    assert.equal(connection.client.earlyDataRejected, true);
    assert.deepEqual([connection.events, connection.text], [["resumed"], ""]);
    exchange(connection);
  });
}

Deno.test("padded records are read", () => {
  using bench = new Bench();
  exchange(bench.connect({ version: "1.3", padding: 4096 }));
});

Deno.test("old versions and suites without an AEAD are refused with an alert", () => {
  using bench = new Bench();
  for (
    const [options, alert] of [
      [{ version: "1.1" }, /alert protocol version/],
      [{ version: "1.2", suites: "ECDHE-ECDSA-AES128-SHA256" }, /alert handshake failure/],
      [{ version: "1.3", suites: "TLS_AES_128_CCM_SHA256" }, /alert handshake failure/],
    ]
  ) {
    const connection = bench.open(options);
    assert.throws(() => connection.pump(), alert);
    assert.deepEqual(connection.events, ["tls_handshake -1"]);
  }
  assert.equal(bench.server.usage.handshakes, 0);
});

Deno.test("what cannot become a ClientHello is refused before it queues", () => {
  using bench = new Bench();
  const tiny = Array.from({ length: 65 }, (_, i) => [22, 3, 1, 0, 1, [1, 0, 1][i] ?? 0]).flat();
  for (
    const [bytes, alert] of [
      [[23], 10],
      [[22, 3, 1, 0, 0], 50],
      [[22, 3, 1, 0x40, 1], 22],
      [[22, 3, 1, 0, 4, 2, 0, 0, 0], 10],
      [[22, 3, 1, 0, 4, 1, 1, 0, 0], 47],
      [tiny, 47],
    ]
  ) {
    const connection = bench.open(null);
    connection.deliver(Uint8Array.from(bytes));
    assert.deepEqual(connection.toClient, [Uint8Array.of(21, 3, 3, 0, 2, 2, alert)]);
    assert.deepEqual(connection.events, ["tls_handshake -1"]);
  }
  assert.equal(bench.server.usage.bufferedBytes, 0);
});

Deno.test("plain HTTP is told to use HTTPS", () => {
  using bench = new Bench();
  const connection = bench.open(null);
  connection.deliver(new TextEncoder().encode("GET / HTTP/1.1\r\n\r\n"));
  const [head, body] = new TextDecoder().decode(connection.toClient[0]).split("\r\n\r\n");
  assert.match(head, new RegExp(`^HTTP/1.0 400 .*Content-Length: ${body.length}$`, "s"));
  assert.match(body, /HTTPS/);
});

Deno.test("a listener may dispose of the session from any call", () => {
  using bench = new Bench();
  const calls = ["onHandshakeBytes", "onEstablished", "onPlaintext", "onCloseNotify"];
  for (const version of TLS_VERSIONS) {
    for (const call of calls) {
      const connection = bench.open({ version });
      let disposals = 0;
      connection[call] = () => {
        disposals++;
        connection.session[Symbol.dispose]();
      };
      connection.client.write("one");
      connection.client.write("two");
      connection.pump();
      if (connection.client.established) connection.client.close();
      connection.pump();
      assert.equal(disposals, 1);
      assert.deepEqual(Object.values(bench.server.usage), [0, 0, 0, 0]);
    }
  }
});
