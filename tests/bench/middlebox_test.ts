/** What the middlebox does to a path, seen through the kernel's own TCP at both ends. */
import assert from "node:assert/strict";
import { sleep } from "../../bench/rig/process.ts";
import { labTest, until } from "./lab.ts";

const PORT = 20_000;
const BULK = { connections: 1, long: true, firstPort: PORT };
const LINE = { delayMs: [10, 10], bottleneck: { megabits: 40, bufferBytes: 4e6 } };

/** Gives each of `paths` one bulk transfer, until each has carried `bytes`. */
async function transfer({ lab, fetchUntil }, paths, bytes = 1e6) {
  await lab.impair({ delayMs: [0, 0], paths: new Map(paths.map((path, i) => [PORT + i, path])) });
  const totals = await fetchUntil({ ...BULK, connections: paths.length }, () => true);
  const enough = (flows) => flows.every((flow) => flow.bytes - flow.resentBytes > bytes);
  assert.equal(totals.errors, 0);
  return await until(() => lab.flowTotals(), enough);
}

/** What `ss` says of the server's connection to a port. */
function serverSocket(lab, port) {
  return lab.network.server.runSync("ss", ["-tinoH", "dport", `:${port}`]);
}

labTest("ACKs come at a wire's rate, unless they are thinned", {}, async (context) => {
  const line = { ...LINE, bottleneck: { megabits: 200, bufferBytes: 40e6 } };
  const [plain, thinned] = await transfer(context, [line, { ...line, ackEveryMs: 5 }], 4e6);
  assert.ok(Math.abs(plain.acks / plain.packets - 0.5) < 0.1, `${plain.acks} of ${plain.packets}`);
  assert.ok(thinned.acks / thinned.packets < 0.1, `${thinned.acks} of ${thinned.packets}`);
});

labTest("resent bytes are those that the sender counts", {}, async (context) => {
  await transfer(context, [{ ...LINE, delayMs: [2, 2], lossPercent: 3 }]);
  const [before] = await context.lab.flowTotals();
  const counted = Number(serverSocket(context.lab, PORT).match(/bytes_retrans:(\d+)/)[1]);
  await sleep(0.05);
  const [after] = await context.lab.flowTotals();
  assert.ok(
    0 < before.resentBytes && before.resentBytes <= counted && counted <= after.resentBytes,
  );
  assert.ok(after.acks / after.packets > 0.55, "each packet out of order draws an ACK");
});

labTest("a policer passes its bucket, then its rate", {}, async (context) => {
  const started = performance.now();
  const policer = { megabits: 4, bucketBytes: 500_000 };
  const [flow] = await transfer(context, [{ delayMs: [5, 5], policer }]);
  const allowed = policer.bucketBytes + (performance.now() - started) * 500;
  assert.ok(flow.policed > 0 && flow.lost + flow.overflowed === 0);
  assert.ok(flow.bytes - flow.policed * 1448 < allowed);
});

labTest("a queue's delay is bounded by its buffer", {}, async (context) => {
  const bottleneck = { megabits: 20, bufferBytes: 50_000 };
  const [flow] = await transfer(context, [{ delayMs: [10, 10], bottleneck }]);
  assert.ok(flow.peakQueueMs > 18 && flow.peakQueueMs <= 20, `${flow.peakQueueMs} ms`);
});

for (const [kind, drops] of [["stall", false], ["outage", true]]) {
  labTest(`nothing arrives in each ${kind}`, {}, async ({ lab, fetchUntil }) => {
    await lab.impair({ ...LINE, [kind]: { atMs: 400, forMs: 500, everyMs: 1500 } });
    let [bytes, movedAt, gaps] = [0, performance.now(), 0];
    const totals = await fetchUntil(BULK, (totals) => {
      if (totals.bytes === bytes) return false;
      if (performance.now() - movedAt > 400) gaps++;
      [bytes, movedAt] = [totals.bytes, performance.now()];
      return gaps === 2;
    });
    const [flow] = await lab.flowTotals();
    assert.equal(totals.errors, 0);
    assert.equal(flow.lost > 0, drops);
    assert.equal(flow.overflowed, 0);
  });
}

labTest("late packets reach the client out of order, and none is lost", {}, async (context) => {
  const flows = await transfer(context, [
    LINE,
    { ...LINE, latePacket: { number: 100, byMs: 15 } },
    { ...LINE, reorder: { percent: 3, byMs: 3 } },
  ]);
  const [none, once, often] = flows.map(({ port }) => {
    const socket = context.lab.network.client.runSync("ss", ["-tinH", "sport", `:${port}`]);
    return Number(socket.match(/rcv_ooopack:(\d+)/)?.[1] ?? 0);
  });
  assert.ok(none === 0 && once > 0 && often > once, `${[none, once, often]}`);
  assert.ok(flows.every((flow) => flow.lost + flow.overflowed === 0));
});

labTest("a client can lack SACK or timestamps, or have a fixed window", {}, async (context) => {
  const quirks = [{ sack: false }, { timestamps: false }, { receiveWindowBytes: 32_768 }];
  await transfer(context, quirks.map((quirk) => ({ ...LINE, ...quirk })), 300_000);
  const seen = quirks.map((_, i) => {
    const socket = serverSocket(context.lab, PORT + i);
    return [
      /\bsack\b/.test(socket),
      /\bts\b/.test(socket),
      socket.match(/snd_wnd:(\d+)/)[1] > 32_768,
    ];
  });
  assert.deepEqual(seen, [[false, true, true], [true, false, true], [true, true, false]]);
});
