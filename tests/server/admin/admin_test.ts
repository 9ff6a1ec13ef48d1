import assert from "node:assert/strict";
import { serve } from "../../../mod.ts";
import { renderMetrics } from "../../../server/admin/prometheus.ts";
import { sumMetrics } from "../../../server/admin/stats.ts";
import { Counter, Drop, Histogram, Metrics } from "../../../stack/metrics.ts";
import { launchBrowser, noBrowser } from "../../support/browser.ts";
import { parseMetrics, runProgram, until } from "../../support/server.ts";
import { get, LOCAL } from "../../support/embedded.ts";
import { Scratch } from "../../support/scratch.ts";

const WITH_ADMIN = { ...LOCAL, admin: "127.0.0.1:0" };
const hasPromtool = (await runProgram(["sh", "-c", "command -v promtool"])).code === 0;

Deno.test("metrics are summed over workers, with cumulative buckets in seconds", () => {
  const workers = [new Metrics(), new Metrics()];
  for (const metrics of workers) {
    metrics.add(Counter.sentBytes, 2 ** 40);
    metrics.add(Drop.read_error);
    metrics.countStatus(206);
  }
  workers[0].observe(Histogram.diskLatency, 1);
  workers[1].observe(Histogram.diskLatency, 2);
  workers[1].observe(Histogram.diskLatency, 9997);
  const text = renderMetrics({ totals: sumMetrics(workers), workers: 2, workerCrashes: 0 });
  assert.partialDeepStrictEqual(parseMetrics(text), {
    "penstock_sent_bytes_total": 2 ** 41,
    "penstock_disk_read_bytes_total": 0,
    "penstock_refetch_bytes_total": 0,
    'penstock_drops_total{cause="read_error"}': 2,
    'penstock_responses_total{status="206"}': 2,
    'penstock_disk_latency_seconds_bucket{le="0.0005"}': 0,
    'penstock_disk_latency_seconds_bucket{le="0.001"}': 1,
    'penstock_disk_latency_seconds_bucket{le="5"}': 2,
    'penstock_disk_latency_seconds_bucket{le="+Inf"}': 3,
    "penstock_disk_latency_seconds_sum": 10,
    "penstock_disk_latency_seconds_count": 3,
    "penstock_round_trip_seconds_count": 0,
  });
});

Deno.test("the manual names every metric and every cause of a drop", () => {
  const manual = Deno.readTextFileSync(new URL("../../../docs/operations.md", import.meta.url));
  const text = renderMetrics({ totals: new Metrics().values, workers: 1, workerCrashes: 0 });
  const names = [...text.matchAll(/^# TYPE (\w+)/gm)].map(([, name]) => name);
  const missing = [...names, ...Object.keys(Drop)].filter((name) =>
    !manual.includes(`\`${name}\``)
  );
  assert.deepEqual(missing, []);
});

Deno.test("the endpoint answers health checks, and nothing it does not know", async () => {
  await using server = await serve(WITH_ADMIN);
  const status = async (path, method) => (await get(server.adminUrl + path, { method })).status;
  for (const method of ["GET", "HEAD", "OPTIONS"]) {
    assert.equal(await status("healthz", method), 200);
  }
  assert.equal(await status("healthz", "POST"), 405);
  assert.equal(await status("constructor", "GET"), 404);
  // A client that stops half-way does not hold up the shutdown.
  using stalled = await Deno.connect({ port: Number(new URL(server.adminUrl).port) });
  await stalled.write(new TextEncoder().encode("GET /metrics HTTP/1.1\r\n"));
  await server.shutdown({ force: true });
  await assert.rejects(get(server.adminUrl), TypeError);
});

Deno.test({
  name: `promtool accepts /metrics${hasPromtool ? "" : " (skipped: no promtool on PATH)"}`,
  ignore: !hasPromtool,
  async fn() {
    await using server = await serve(WITH_ADMIN);
    await get(`${server.urls[0]}test-pattern.mp4`);
    const { text, headers } = await get(`${server.adminUrl}metrics`);
    assert.match(headers.get("content-type"), /^text\/plain; version=0\.0\.4/);
    assert.match(text, /^penstock_responses_total\{status="200"\} 1$/m);
    using files = new Scratch({ text });
    const script = 'promtool check metrics < "$0" 2>&1';
    const { code, stdout } = await runProgram(["sh", "-c", script, files.at("text")]);
    assert.deepEqual([code, stdout], [0, ""]);
  },
});

Deno.test({
  name: `the live page plots traffic in Chromium${noBrowser ? ` (skipped: ${noBrowser})` : ""}`,
  ignore: noBrowser !== null,
  async fn() {
    await using server = await serve({ ...WITH_ADMIN, drainDelay: "10m" });
    await using cleanup = new AsyncDisposableStack();
    cleanup.defer(() => server.shutdown({ force: true }));
    await using browser = await launchBrowser();
    const page = await browser.newPage();
    const origins = new Set();
    page.on("request", (request) => origins.add(new URL(request.url()).origin));
    await page.goto(server.adminUrl);
    await page.locator("#health.ok").waitFor();

    const card = (title) => page.locator("section", { hasText: title });
    await get(`${server.urls[0]}none`);
    await until("the figures to move", async () => {
      await get(`${server.urls[0]}test-pattern.mp4`);
      const shown = (title) => card(title).locator("output").first().textContent();
      return /[1-9].* [kMG]b\/s/.test(await shown("Throughput")) &&
        /[1-9].* [µm]?s/.test(await shown("Time to first byte"));
    });
    const line = card("Throughput").locator(".line.series-0");
    await until("a line with height", () => line.evaluate((path) => path.getBBox().height > 0));
    assert.match(await page.locator("#responses").innerText(), /^200\s+\d+\s+404\s+1$/);
    assert.deepEqual(page.problems, []);
    assert.deepEqual([...origins], [new URL(server.adminUrl).origin]);

    server.shutdown();
    await page.locator("#health", { hasText: "draining" }).waitFor();
    await server.shutdown({ force: true });
    await page.locator("#health", { hasText: "unreachable" }).waitFor();
  },
});
