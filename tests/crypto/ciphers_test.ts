import assert from "node:assert/strict";
import { bestCipherBackend, Ciphers, Slot } from "../../crypto/ciphers.ts";
import { SUITES } from "../../crypto/protocol.ts";
import { SecretStore } from "../../crypto/secret_store.ts";
import { Random } from "../support/seeded.ts";
import { receivingKey, sendingKey } from "./forged.ts";
import { Bench } from "./harness.ts";

const BACKENDS = [...new Set([bestCipherBackend(), "openssl"])];
const DISTINCT_SUITES = SUITES.filter(({ name }) => !name.includes("RSA"));
/** Every short length, and each side of the strides that vector code takes. */
const LENGTHS = [
  ...Array.from({ length: 300 }, (_, length) => length),
  ...[512, 768, 1024, 1536, 2048, 4096, 8192, 16383].flatMap((n) => [n - 1, n, n + 1]),
];

if (BACKENDS.length === 1) console.log("Skipped comparing back ends: libipsec-mb is not in use");

for (const suite of DISTINCT_SUITES) {
  Deno.test(`${suite.name}: each back end seals the same bytes and opens the other's`, () => {
    using bench = new Bench();
    using owned = new DisposableStack();
    const random = new Random(suite.id);
    const material = random.bytes(Slot.bytes);
    const all = BACKENDS.map((backend) => owned.use(new Ciphers(bench.arena, backend)));
    const senders = all.map((ciphers) => sendingKey(ciphers, suite, material));
    const receivers = all.map((ciphers) => receivingKey(ciphers, suite, material));
    for (const length of LENGTHS) {
      const payload = random.bytes(length);
      const number = random.pick([0, 1, 2 ** 31, 2 ** 32, 2 ** 53 - 2]);
      const records = senders.map((key) => bench.seal(key, 23, payload, number));
      assert.deepEqual(records[0], records.at(-1));
      for (const key of receivers) {
        const open = (record, as) => {
          key.nextRecord = as;
          return key.open(record, 0, record.length);
        };
        const damaged = records[0].slice();
        damaged[random.between(5, damaged.length - 1)] ^= 1 << random.between(0, 7);
        assert.equal(open(damaged, number), -1);
        assert.equal(open(records[0], (number + 2 ** 32) % 2 ** 53), -1);
        assert.equal(open(records[0], number), length + (suite.tls13 ? 1 : 0));
        assert.deepEqual(bench.arena.bytes.slice(key.plaintext, key.plaintext + length), payload);
      }
    }
  });
}

Deno.test("seal touches only the payload and the framing, at any alignment", () => {
  using bench = new Bench();
  const random = new Random(1);
  const region = bench.arena.allocate(2048);
  const memory = bench.arena.bytes.subarray(region, region + 2048);
  for (const backend of BACKENDS) {
    using ciphers = new Ciphers(bench.arena, backend);
    for (const suite of DISTINCT_SUITES) {
      const key = sendingKey(ciphers, suite, random.bytes(Slot.bytes));
      for (let length = 0; length < 1100; length += 7) {
        const [framing, payload] = [random.between(64, 127), random.between(256, 319)];
        memory.fill(0xa5);
        key.seal(23, length, region + payload, length, region + framing);
        memory.fill(0xa5, payload, payload + length);
        memory.fill(0xa5, framing, framing + key.headerBytes + key.trailerBytes);
        assert.ok(memory.every((byte) => byte === 0xa5));
      }
    }
  }
});

Deno.test("a released key is wiped and refuses to seal, and its slot's next key is its own", () => {
  using bench = new Bench();
  const random = new Random(1);
  const [suite] = SUITES;
  const payload = random.bytes(100);
  for (const backend of BACKENDS) {
    using ciphers = new Ciphers(bench.arena, backend);
    const first = sendingKey(ciphers, suite, random.bytes(Slot.bytes));
    first.retain();
    first.release();
    bench.seal(first, 23, payload);
    first.release();
    assert.ok(ciphers.keys.view(0).every((byte) => byte === 0));
    assert.throws(() => bench.seal(first, 23, payload), /key was released/);
    const material = random.bytes(Slot.bytes);
    const record = bench.seal(sendingKey(ciphers, suite, material), 23, payload);
    assert.equal(receivingKey(ciphers, suite, material).open(record, 0, record.length), 101);
  }
});

Deno.test("slots never overlap, across pages", () => {
  using store = new SecretStore(1152);
  const slots = Array.from({ length: 4000 }, () => store.take());
  slots.forEach((slot, index) => store.view(slot).fill(index % 251));
  slots.forEach((slot, index) => {
    assert.deepEqual(store.view(slot), new Uint8Array(1152).fill(index % 251));
  });
});
