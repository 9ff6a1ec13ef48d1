import assert from "node:assert/strict";
import process from "node:process";
import { setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import { Credential } from "../../crypto/certificates.ts";
import { parseChain, parseKey } from "../../crypto/pem.ts";
import { SUITES } from "../../crypto/protocol.ts";
import { fuzzRuns, withSeed } from "../support/seeded.ts";
import { TLS_CIPHERS, TLS_VERSIONS } from "../support/tls_client.ts";
import { ForgingBench } from "./forged.ts";
import { Bench, concat, selfSignedPlan, splitRecords } from "./harness.ts";

setFlagsFromString("--expose-gc");
const collect = runInNewContext("gc");

/** Without a collection, the figure would follow V8's taste in garbage. */
function residentBytesAfterCollection() {
  collect();
  return process.memoryUsage.rss();
}

/** Runs `once` many times. In a long run, the second half must need no more memory than the first. */
function fuzz(name, runs, makeBench, once) {
  Deno.test(name, () =>
    withSeed((random, seed) => {
      console.log(`${runs} runs from seed ${seed}`);
      using bench = makeBench();
      const peaks = [0, 0];
      for (let run = 0; run < runs; run++) {
        once(bench, random);
        for (const connection of bench.connections) connection[Symbol.dispose]();
        assert.deepEqual(Object.values(bench.server.usage), [0, 0, 0, 0]);
        const half = run < runs / 2 ? 0 : 1;
        if (run % 2500 === 2499) {
          peaks[half] = Math.max(peaks[half], residentBytesAfterCollection());
        }
      }
      if (runs >= 50_000) assert.ok(peaks[1] - peaks[0] < 24 << 20, `Memory grew: ${peaks}`);
    }));
}

const anyStep = (random) => random.pick([Infinity, Infinity, random.between(1, 200)]);
const failures = ({ events }) => events.filter((event) => event.startsWith("tls_"));

function finish(bench, connection) {
  connection.clientKey.release();
  connection[Symbol.dispose]();
  assert.equal(bench.ciphers.keys.inUse, 0);
}

fuzz(
  "a damaged stream yields only the records before the damage",
  fuzzRuns(4000),
  () => new ForgingBench(),
  (bench, random) => {
    const connection = bench.establish(random.pick(SUITES), random);
    const payloads = Array.from({ length: 3 }, () => random.bytes(random.between(1, 60)));
    const records = payloads.map((payload) => connection.forge(23, payload));
    const wire = concat(records);
    const damaged = random.mutate(wire);
    const firstChange = wire.findIndex((byte, at) => byte !== damaged[at]);
    let end = 0;
    const intact = payloads.filter((_, i) =>
      (end += records[i].length) <= firstChange || firstChange < 0
    );
    connection.deliver(damaged, anyStep(random));
    assert.deepEqual(connection.plaintext, intact);
    assert.ok(connection.events.length <= 1);
    finish(bench, connection);
  },
);

const MESSAGES = [[22, 24, 0, 0, 1, 1], [22, 24, 0], [22, 0, 1, 0], [21, 1, 0], [21, 1, 90], [23], [
  0,
  7,
  23,
  0,
]];

fuzz(
  "authentic records may hold anything, and nothing follows the end",
  fuzzRuns(4000),
  () => new ForgingBench(),
  (bench, random) => {
    const suite = random.pick(SUITES);
    const connection = bench.establish(suite, random);
    connection.onPlaintext = (_bytes, _offset, length) => {
      assert.ok(length > 0 && connection.events.length === 0);
    };
    for (let count = random.between(1, 6); count > 0; count--) {
      const message = Uint8Array.from(random.pick(MESSAGES));
      const [type = 23, ...payload] = random.chance(0.5) ? random.mutate(message) : message;
      connection.deliver(connection.forge(type, payload), anyStep(random));
      if (connection.session.keyUpdateDue) {
        connection.updateKey();
        connection.nextClientKey();
      }
    }
    assert.ok(connection.events.length <= 1);
    finish(bench, connection);
  },
);

let hellos;

fuzz(
  "a damaged ClientHello is answered, refused or awaited",
  fuzzRuns(1500),
  () => new Bench(),
  (bench, random) => {
    hellos ??= TLS_VERSIONS.flatMap((version) => {
      const options = {
        version,
        serverName: "localhost",
        alpn: ["h2", "http/1.1"],
        maxFragment: 512,
      };
      const { session } = bench.connect(options).client;
      return [options, { ...options, session }].map((each) => bench.open(each).client.takeOutput());
    });
    const hello = random.mutate(random.pick(hellos));
    // With the outer lengths mended, the damage reaches the parsers behind them.
    const mended = hello.length > 9 && random.chance(0.7);
    if (mended) {
      const [record, message] = [hello.length - 5, hello.length - 9];
      hello.set([22, 3, 1, record >> 8, record, 1, 0, message >> 8, message]);
    }
    const connection = bench.open(null);
    connection.deliver(hello, anyStep(random));
    bench.runHandshakes();
    assert.deepEqual(connection.events, failures(connection).slice(0, 1));
    if (mended) assert.ok(connection.toClient.length + connection.events.length > 0);
  },
);

// Each of these runs both sides' public-key work.
fuzz(
  "a damaged second flight never yields wrong plaintext",
  fuzzRuns(3000) / 20,
  () => new Bench(),
  (bench, random) => {
    const connection = bench.open({
      version: random.pick(TLS_VERSIONS),
      cipher: random.pick(TLS_CIPHERS),
    });
    connection.client.write("request");
    connection.deliver();
    bench.runHandshakes();
    connection.read();
    const records = splitRecords(connection.client.takeOutput());
    const index = random.between(0, records.length - 1);
    const damage = random.pick([[random.mutate(records[index])], [], [
      records[index],
      random.pick(records),
    ]]);
    connection.deliver(concat(records.toSpliced(index, 1, ...damage)), anyStep(random));
    bench.runHandshakes();
    assert.ok(["", "request"].includes(connection.text));
    assert.ok(failures(connection).length <= 1);
  },
);

const pem = (label, der) => `-----BEGIN ${label}-----\n${der.toBase64()}\n-----END ${label}-----\n`;

fuzz(
  "a damaged PEM file loads or gets one line",
  fuzzRuns(3000) / 10,
  () => new Bench(),
  (_bench, random) => {
    const { key, chain: [leaf] } = selfSignedPlan.certificates[0];
    const maybe = (bytes) => random.chance(0.4) ? random.mutate(bytes) : bytes;
    const text = pem("PRIVATE KEY", maybe(key)) + pem("CERTIFICATE", maybe(leaf));
    const file = maybe(new TextEncoder().encode(text));
    try {
      const plan = { key: parseKey(file), chain: parseChain(file) };
      using credential = new Credential(plan, { cert: "c", key: "k" });
      assert.ok(credential.names.length <= 4 && credential.keyType === "EC");
    } catch (error) {
      assert.equal(error.constructor, Error);
      assert.match(error.message, /^(it|one of its|the file|Cannot use the).*$/);
    }
  },
);
