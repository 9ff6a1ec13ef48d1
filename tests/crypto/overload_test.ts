import assert from "node:assert/strict";
import { HandshakeQueue } from "../../crypto/handshake_queue.ts";
import { Bench, selfSignedPlan } from "./harness.ts";
import { DEFAULT_LIMITS } from "../../server/options/limits.ts";

const IDLE = { keys: 0, handshakes: 0, waitingHandshakes: 0, bufferedBytes: 0 };

/** Connections that have sent their hellos. */
function crowd(bench, count, options) {
  return Array.from({ length: count }, () => {
    const connection = bench.open(options);
    connection.deliver();
    return connection;
  });
}

Deno.test("a crowd takes turns at a few places, and all are served", () => {
  using bench = new Bench(selfSignedPlan, { handshakes: 4 });
  const all = crowd(bench, 30);
  bench.runHandshakes();
  assert.deepEqual(all.map(({ toClient }) => toClient.length), all.map((_, i) => i < 4 ? 1 : 0));
  for (const connection of all) {
    connection.pump();
    assert.deepEqual(connection.events, ["established"]);
    assert.ok(bench.server.usage.handshakes <= 4);
  }
  assert.deepEqual(bench.server.usage, { ...IDLE, keys: 60 });
});

Deno.test("a stalled handshake loses its place, but only to one that waits", () => {
  using bench = new Bench(selfSignedPlan, { handshakes: 2, handshakeGraceMs: 1000 });
  const stalled = crowd(bench, 2);
  bench.runHandshakes();
  assert.equal(bench.server.handshakeDelayMs, Infinity);
  bench.monotonicMs = 400;
  const real = bench.connect();
  assert.deepEqual([real.events, bench.server.handshakeDelayMs], [[], 600]);
  bench.monotonicMs = 1000;
  real.pump();
  assert.deepEqual(real.events, ["established"]);
  assert.deepEqual(stalled.map(({ events }) => events), [["tls_overload -1"], []]);
});

Deno.test("past the queue's limit a hello is refused at once, and a leaver frees its place", () => {
  using bench = new Bench(selfSignedPlan, { waitingHandshakes: 2 });
  const [first, , third] = crowd(bench, 3);
  assert.deepEqual(third.events, ["tls_overload -1"]);
  assert.throws(() => third.read(), /alert internal error/);
  first[Symbol.dispose]();
  assert.deepEqual(bench.connect().events, ["established"]);
});

Deno.test("large unfinished hellos are bounded together, and shut out no real one", () => {
  using bench = new Bench(selfSignedPlan, { handshakeMemoryBytes: 32_000 });
  const partial = new Uint8Array(16_000);
  partial.set([22, 3, 1, 0x40, 0]);
  const hoarders = Array.from({ length: 3 }, () => bench.open(null));
  for (const hoarder of hoarders) hoarder.deliver(partial);
  assert.deepEqual(hoarders.map(({ events }) => events), [[], [], ["tls_overload -1"]]);
  assert.deepEqual(bench.connect().events, ["established"]);
});

Deno.test("a client cannot pile up input behind a waiting hello", () => {
  using bench = new Bench();
  const [connection] = crowd(bench, 1);
  connection.deliver(new Uint8Array(70_000), 1000);
  assert.deepEqual([connection.events, bench.server.usage], [["tls_overload -1"], IDLE]);
});

for (const version of ["1.2", "1.3"]) {
  Deno.test(`TLS ${version}: second flights that come all at once wait their turn, losing nothing`, () => {
    using bench = new Bench();
    const all = crowd(bench, 50, { version });
    bench.runHandshakes();
    for (const connection of all) {
      connection.client.write("request");
      connection.read();
      connection.deliver();
    }
    assert.equal(all.filter(({ events }) => events.length > 0).length, 32);
    for (const connection of all) {
      connection.pump();
      assert.equal(connection.text, "request");
    }
  });
}

Deno.test("a server may be disposed before its sessions", () => {
  using bench = new Bench(selfSignedPlan, { handshakes: 1 });
  const running = bench.connect();
  const unfinished = crowd(bench, 2);
  bench.runHandshakes();
  bench.server[Symbol.dispose]();
  assert.deepEqual(
    unfinished.flatMap(({ events }) => events),
    new Array(2).fill("tls_overload -1"),
  );
  assert.throws(() => running.send("no key is left"));
});

/**
 * The default limits on a virtual clock, where a turn takes 0.3 ms. Each client is
 * `{atMs, answerMs, leaves}`: when its hello comes, and how long it takes to finish or to give up.
 */
function simulate(clients) {
  let nowMs = 0;
  const queue = new HandshakeQueue(DEFAULT_LIMITS, () => nowMs, () => {});
  const agenda = [];
  const plan = (ms, action) => (agenda[Math.ceil(ms)] ??= []).push(action);
  for (const client of clients) {
    const end = (finished) => {
      client.outcome ??= { finished, afterMs: nowMs - client.atMs };
      queue.leave(client, finished);
    };
    client.evict = () => end(false);
    client.takeTurn = () => plan(nowMs + client.answerMs, () => end(!client.leaves));
    plan(client.atMs, () => queue.join(client) || end(false));
  }
  for (; nowMs < 120_000; nowMs++) {
    agenda[nowMs]?.forEach((action) => action());
    for (let turn = 0; turn < 3; turn++) queue.runNext();
  }
}

const clients = (count, describe) => Array.from({ length: count }, (_, index) => describe(index));
const worstMs = (all) =>
  Math.max(...all.map(({ outcome }) => outcome.finished ? outcome.afterMs : Infinity));

Deno.test("16,000 clients at once are all served, though the first are slow and some lose packets", () => {
  const all = clients(16_000, (i) => ({ atMs: 0, answerMs: i < 512 ? 8000 : i % 50 ? 80 : 1200 }));
  simulate(all);
  assert.ok(worstMs(all) < 15_000, `${worstMs(all)} ms`);
});

for (const [what, answerMs] of [["stall", 100_000], ["hang up just in time", 9900]]) {
  Deno.test(`1,500 handshakes a second that ${what} lock no real client out`, () => {
    const real = clients(500, (i) => ({ atMs: i * 160, answerMs: 150 }));
    simulate([...clients(120_000, (i) => ({ atMs: i / 1.5, answerMs, leaves: true })), ...real]);
    assert.ok(worstMs(real) < 11_000, `${worstMs(real)} ms`);
    assert.ok(worstMs(real.slice(-100)) < 1000, `${worstMs(real.slice(-100))} ms`);
  });
}
