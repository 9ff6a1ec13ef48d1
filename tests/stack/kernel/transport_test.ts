import assert from "node:assert/strict";
import { BUCKET_BOUNDS_MS, Drop, Histogram } from "../../../stack/metrics.ts";
import { readStream, Rig } from "./rig.ts";
import { DEFAULT_LIMITS } from "../../../server/options/limits.ts";

const MINUTE_MS = 60_000;
const encode = (text) => new TextEncoder().encode(text);

for (const [reader, pauseEveryBytes] of [["fast", Infinity], ["slow", 20_000]]) {
  Deno.test(`a ${reader} reader gets exact bytes, and nothing is fetched twice`, async () => {
    using rig = new Rig();
    const { client, user } = await rig.connect();
    user.respond(6_000_001);
    assert.equal(await rig.until(readStream(client, { pauseEveryBytes })), 6_000_001);
    assert.equal(user.fetchedBytes, 6_000_001);
    assert.equal(user.acknowledged, 6_000_001);
  });
}

Deno.test("what a short write leaves over, and the sends behind it, are asked for again", async () => {
  using rig = new Rig({ limits: { socketUnsentSizeBytes: 16_384 } });
  const { client, user } = await rig.connect();
  user.overshootBytes = 700_000;
  user.respond(8_000_000);
  await rig.settle();
  assert.ok(user.acknowledged < user.committed);
  assert.equal(user.transport.grant(1), 0);
  assert.equal(await rig.until(readStream(client)), 8_000_000);
  assert.ok(user.fetchedBytes > 8_000_000);
});

Deno.test("a paused reader leaves the loop asleep, survives five minutes, then goes on", async () => {
  using rig = new Rig();
  const { client, user } = await rig.connect();
  user.respond(30_000_000);
  await rig.settle();
  assert.ok(user.committed < 30_000_000);
  assert.equal(user.acknowledged, user.committed);
  rig.advance(5 * MINUTE_MS);
  assert.equal(await rig.until(readStream(client)), 30_000_000);
});

Deno.test("a reader is reset after the stall time, counted from its last progress", async () => {
  using rig = new Rig();
  const { client, user } = await rig.connect();
  user.respond(100_000_000);
  await rig.settle();
  rig.advance(9 * MINUTE_MS);
  await rig.until(readStream(client, { limit: 10_000_000 }));
  await rig.settle();
  rig.advance(9 * MINUTE_MS);
  assert.equal(user.closed, false);
  await rig.until(() => (rig.advance(MINUTE_MS), user.closed));
  assert.equal(rig.metrics.values[Drop.stall_timeout], 1);
  await assert.rejects(readStream(client, { from: 10_000_000 }), Deno.errors.ConnectionReset);
});

Deno.test("an idle connection never counts as stalled", async () => {
  using rig = new Rig();
  const { client, user } = await rig.connect();
  user.respond(1000, { close: false });
  await rig.until(readStream(client, { limit: 1000 }));
  await rig.settle();
  rig.advance(30 * MINUTE_MS);
  assert.equal(user.closed, false);
  assert.equal(rig.timers.nextDeadlineMs, Infinity);
});

Deno.test("a response in the kernel outlives a pause and unread input after finish", async () => {
  using rig = new Rig({ limits: { socketUnsentSizeBytes: 8 << 20 } });
  const { client, user } = await rig.connect();
  user.respond(1_000_000);
  await rig.until(() => user.acknowledged === 1_000_000);
  await rig.settle();
  rig.advance(5 * MINUTE_MS);
  await client.write(encode("a late request"));
  await rig.settle();
  assert.equal(user.closed, false);
  assert.equal(user.text, "");
  assert.equal(await rig.until(readStream(client)), 1_000_000);
  client.close();
  await rig.until(() => user.closed);
});

Deno.test("a client that has everything but does not close is let go after the linger time", async () => {
  using rig = new Rig();
  const { client, user } = await rig.connect();
  user.respond(10);
  assert.equal(await rig.until(readStream(client)), 10);
  await rig.settle();
  rig.advance(DEFAULT_LIMITS.lingerMs - 1);
  assert.equal(user.closed, false);
  await rig.until(() => (rig.advance(100), user.closed));
  assert.ok(rig.timers.nowMs < MINUTE_MS);
});

Deno.test("a request and its FIN that arrive together are both seen, and answered", async () => {
  using rig = new Rig();
  const client = await rig.dial();
  await client.write(encode("request"));
  await client.closeWrite();
  await rig.until(() => rig.users[0]?.ended);
  const [user] = rig.users;
  assert.equal(user.text, "request");
  user.respond(3_000_000);
  assert.equal(await rig.until(readStream(client)), 3_000_000);
  await rig.until(() => user.closed);
});

Deno.test("input stops at the receive window and goes on when the backlog falls", async () => {
  using rig = new Rig({ limits: { receiveWindowBytes: 4096 } });
  const { client, user } = await rig.connect();
  user.holdsInput = true;
  assert.equal(await client.write(new Uint8Array(20_000)), 20_000);
  await rig.settle();
  assert.equal(user.receivedBytes, 4096);
  user.holdsInput = false;
  user.transport.setBacklog(0);
  await rig.until(() => user.receivedBytes === 20_000);
});

Deno.test("a client's reset closes the connection, which still knows its address", async () => {
  using rig = new Rig();
  const { client, user } = await rig.connect();
  user.respond(30_000_000);
  await rig.settle();
  client.close();
  await rig.until(() => user.closed);
  assert.equal(user.transport.remoteAddress(), "127.0.0.1");
});

Deno.test("abort resets the client, and the user hears nothing more", async () => {
  using rig = new Rig();
  const { client, user } = await rig.connect();
  await client.write(encode("unread"));
  user.transport.abort();
  await assert.rejects(readStream(client), Deno.errors.ConnectionReset);
  await rig.settle();
  assert.deepEqual([user.closed, user.text], [false, ""]);
});

Deno.test("capRate holds the stream back", async () => {
  using rig = new Rig();
  const { client, user } = await rig.connect();
  user.transport.capRate(4_000_000);
  user.respond(3_000_000);
  const startedAtMs = performance.now();
  assert.equal(await rig.until(readStream(client)), 3_000_000);
  // The kernel sends its first ten segments unpaced, and on loopback they are up to 64 KB each.
  assert.ok(performance.now() - startedAtMs > 400);
});

Deno.test("the round trip is sampled once a second, not once a send", async () => {
  using rig = new Rig();
  const { client, user } = await rig.connect();
  const samples = () =>
    rig.metrics.values.subarray(Histogram.roundTrip).subarray(0, BUCKET_BOUNDS_MS.length + 1)
      .reduce((sum, count) => sum + count);
  user.respond(3_000_000, { close: false });
  await rig.until(readStream(client, { limit: 3_000_000 }));
  assert.equal(samples(), 1);
  rig.advance(1000);
  user.respond(10, { close: false });
  await rig.until(() => user.acknowledged === 3_000_010);
  assert.equal(samples(), 2);
});
