import assert from "node:assert/strict";
import { Metrics } from "../../stack/metrics.ts";
import { Flow } from "../../stack/sendfile/flow.ts";
import { Bench } from "./harness.ts";
import { DEFAULT_LIMITS } from "../../server/options/limits.ts";

/** A real flow whose hello has come. `events` is what its handler and its transport hear. */
function openFlow(bench, version) {
  const events = [];
  const handler = {
    onData: (bytes, at, length) =>
      events.push(new TextDecoder().decode(bytes.slice(at, at + length))),
    onEnd: () => events.push("end"),
    onClose() {},
  };
  const context = {
    timers: { nowMs: 0, set() {}, cancel() {} },
    scheduler: { wake() {} },
    metrics: new Metrics(),
    limits: DEFAULT_LIMITS,
  };
  const host = { context, draining: false, serve: () => handler, forget() {} };
  const flow = new Flow(host, { abort: () => events.push("reset") }, bench.server);
  const connection = bench.open({ version });
  connection.session[Symbol.dispose]();
  connection.session = flow.tls;
  flow.onHandshakeBytes = (bytes) => connection.toClient.push(bytes);
  connection.deliver();
  return { flow, connection, events };
}

/** More clients than may finish at once send their last flight, cut by `cut`, and then a FIN. */
function halfCloseCrowd(version, cut) {
  using bench = new Bench();
  const all = Array.from({ length: 50 }, () => openFlow(bench, version));
  bench.runHandshakes();
  for (const { flow, connection } of all) {
    connection.client.write("request");
    connection.read();
    connection.deliver(cut(connection.client.takeOutput()));
    flow.onEnd();
  }
  assert.ok(bench.server.handshakeWaiting);
  bench.runHandshakes();
  assert.equal(bench.server.usage.handshakes, 0);
  return all.map(({ events }) => events);
}

Deno.test("a FIN waits its turn behind a Finished and a request", () => {
  assert.deepEqual(halfCloseCrowd("1.3", (bytes) => bytes), Array(50).fill(["request", "end"]));
});

Deno.test("a FIN behind a flight that does not finish the handshake resets it", () => {
  const events = halfCloseCrowd("1.2", (bytes) => bytes.subarray(0, -1));
  assert.deepEqual(events, Array(50).fill(["reset"]));
});

Deno.test("a FIN behind a waiting hello frees its place at once", () => {
  using bench = new Bench();
  const { flow, events } = openFlow(bench, "1.3");
  flow.onEnd();
  assert.deepEqual([events, bench.server.handshakeWaiting], [["reset"], false]);
});
