/** The load clients and the middlebox, against nginx on a small catalogue. */
import assert from "node:assert/strict";
import { Wrk } from "../../bench/load/clients.ts";
import { labTest, SHAPE, until } from "./lab.ts";

labTest("a delay holds requests, and leaves data alone", {}, async ({ lab, fetchUntil }) => {
  await lab.impair({ delayMs: [30, 40] });
  const totals = await fetchUntil({}, (totals) => totals.responses > 4 && totals.firstByteMedianMs);
  assert.ok(totals.firstByteMedianMs >= 30, `${totals.firstByteMedianMs} ms`);
  assert.equal(totals.errors, 0);
  assert.equal((await lab.middleboxTotals()).packets, 0);
});

labTest("loss is per wire-sized packet, and spoils no bytes", {}, async ({ lab, fetchUntil }) => {
  await lab.impair({ delayMs: [0, 0], lossPercent: 3 });
  const totals = await fetchUntil({ connections: 16 }, (totals) => totals.responses >= 60);
  const { packets, lost } = await lab.middleboxTotals();
  assert.equal(totals.errors, 0);
  assert.equal(totals.checked, totals.responses);
  assert.ok(packets >= totals.bytes / 1448, `${packets} packets for ${totals.bytes} bytes`);
  assert.ok(Math.abs(lost / packets - 0.03) < 0.01, `${lost} of ${packets} lost`);
});

labTest("each path has a bottleneck and a bounded buffer", {}, async ({ lab, fetchUntil }) => {
  await lab.impair({ delayMs: [1, 1], bottleneck: { megabits: 20, bufferBytes: 10_000 } });
  const options = { connections: 2, long: true, firstPort: 20_000 };
  const totals = await fetchUntil(options, (totals) => totals.responses >= 3);
  const { lost, overflowed } = await lab.middleboxTotals();
  assert.equal(totals.errors, 0);
  assert.equal(totals.megabitsEach.length, 2);
  for (const megabits of totals.megabitsEach) assert.ok(megabits > 0 && megabits < 20);
  assert.ok(overflowed > 0);
  assert.equal(lost, 0);
});

labTest("the client notices one wrong byte", { scheme: "https" }, async ({ root, fetchUntil }) => {
  const bytes = Deno.readFileSync(`${root}/00003.m4s`);
  bytes[200_001] ^= 1;
  Deno.writeFileSync(`${root}/00003.m4s`, bytes);
  const totals = await fetchUntil({}, (totals) => totals.errors > 0 && totals.responses > 16);
  assert.equal(totals.wrong, totals.errors);
});

labTest("churn, resets and a rate make no errors", { scheme: "https" }, async ({ fetchUntil }) => {
  const started = performance.now();
  const options = { rate: 100, lifetime: 2, abandon: 0.2 };
  const totals = await fetchUntil(options, (totals) => totals.responses >= 60);
  assert.ok(performance.now() - started > 400);
  assert.ok(totals.opened > 30);
  assert.equal(totals.errors, 0);
});

labTest("wrk's bytes and errors are counted", { scheme: "https" }, async ({ lab, root, load }) => {
  Deno.removeSync(`${root}/00003.m4s`);
  const wrk = new Wrk(lab, load);
  await wrk.ready();
  await until(() => wrk.totals().bytes, (bytes) => bytes > 40 * SHAPE.chunkBytes);
  assert.ok(await wrk.stop() > 0);
});

labTest("wrk offers no other cipher suite", {
  scheme: "https",
  setting: "ssl_conf_command Ciphersuites TLS_AES_256_GCM_SHA384:TLS_CHACHA20_POLY1305_SHA256;",
}, async ({ lab, load }) => {
  const wrk = new Wrk(lab, load);
  await assert.rejects(wrk.child.line("ready", 1), /did not print/);
});
