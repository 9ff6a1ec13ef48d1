/** Released options keep their effects, and released routes and metrics still answer. */
import assert from "node:assert/strict";
import { startServer, until } from "../support/server.ts";
import * as released from "./record.ts";
import { wordsOf, workspace } from "./workspace.ts";

async function get(url, headers = {}) {
  const response = await fetch(url, { headers });
  return { status: response.status, headers: response.headers, text: await response.text() };
}

async function assertEffects(server, scratch) {
  const playlist = server.http + released.SIGNED_PATH;
  const beside = (name) => new URL(name, playlist);
  const { status, headers } = await get(playlist, { origin: "https://b.example" });
  assert.equal(status, 200);
  assert.equal(headers.get("access-control-allow-origin"), "https://b.example");
  assert.match(headers.get("cache-control"), /max-age=5\b/);
  assert.match((await get(beside("0.m4s"))).headers.get("cache-control"), /max-age=7200\b/);
  assert.equal((await get(beside("."))).status, 200);
  assert.equal((await get(beside("x".repeat(300)))).status, 414);
  assert.equal((await get(`${server.http}/show/index.m3u8`)).status, 403);

  const secure = await server.curl(
    "-H",
    "Accept-Encoding: gzip",
    server.https + released.SIGNED_PATH,
  );
  assert.match(secure.stdout, /^#EXTM3U/);
  await until("the TLS secrets", () => scratch.read("secrets.log"), 5000);

  const log = await until("the access log", () => scratch.read("access.log"), 5000);
  const entry = JSON.parse(log.split("\n")[0]);
  assert.deepEqual(released.ACCESS_LOG_KEYS.filter((key) => !(key in entry)), []);
  assert.equal((await server.metrics()).penstock_buffers, 2 * 8);
}

Deno.test("released flags keep their effects", async () => {
  using scratch = await workspace();
  await using server = await startServer(wordsOf(released.RUNNING.flags), { cwd: scratch.path });
  await assertEffects(server, scratch);
});

Deno.test("released configuration keys keep their effects", async () => {
  using scratch = await workspace();
  const file = scratch.write("penstock.json", JSON.stringify(released.RUNNING.keys));
  // Without the flag, `startServer` would ask for one worker.
  await using server = await startServer(["--config", file, "--workers", "2"]);
  await assertEffects(server, scratch);
});

async function assertRoutes(base, routes) {
  for (const [path, type] of Object.entries(routes)) {
    const { status, headers } = await get(base + path);
    assert.deepEqual([path, status, headers.get("content-type")?.split(";")[0]], [path, 200, type]);
  }
}

function seriesOf(name, type) {
  if (type === "histogram") {
    const buckets = released.BUCKETS.map((bound) => `${name}_bucket{le="${bound}"}`);
    return [...buckets, `${name}_sum`, `${name}_count`];
  }
  if (!(name in released.LABELS)) return [name];
  return Object.entries(released.LABELS[name])
    .flatMap(([label, values]) => values.map((value) => `${name}{${label}="${value}"}`));
}

Deno.test("released routes and metrics answer", async (t) => {
  await using server = await startServer();
  await t.step("admin routes", () => assertRoutes(server.admin, released.ADMIN_ROUTES));
  await t.step("player routes", async () => {
    const list = `${server.http}/.penstock/videos.json`;
    await until("the list of videos", async () => (await get(list)).status !== 503, 5000);
    await assertRoutes(server.http, released.PLAYER_ROUTES);
    await assertRoutes(`${server.http}/test-pattern`, released.PLAYER_ROUTES);
    const { videos, truncated, failed } = JSON.parse((await get(list)).text);
    assert.deepEqual([truncated, failed], [false, false]);
    assert.ok(videos.some(({ name, size }) => name === "test-pattern.mp4" && size > 0));
  });
  await t.step("metrics", async () => {
    const { text } = await get(`${server.admin}/metrics`);
    const samples = await server.metrics();
    for (const [name, type] of Object.entries(released.METRICS)) {
      assert.ok(text.includes(`# TYPE ${name} ${type}\n`), `${name} is no longer a ${type}`);
      assert.deepEqual(seriesOf(name, type).filter((series) => !(samples[series] >= 0)), []);
    }
  });
});
