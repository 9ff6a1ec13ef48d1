/** The whole path, from the command line to curl, and the options that shape it. */
import assert from "node:assert/strict";
import { Random } from "../../support/seeded.ts";
import { Namespace, namespaceTest } from "../../support/namespaces.ts";
import { onBothTransports, startServer, until } from "../../support/server.ts";
import { Scratch } from "../../support/scratch.ts";

const movie = new Random(1).bytes(3_000_001);

onBothTransports("two workers give exact bytes over HTTP and HTTPS", async ({ start }) => {
  using files = new Scratch({ "movie.mp4": movie });
  await using server = await start([files.path, "--self-signed", "--workers", "2"]);
  assert.match(server.stdout, /^Listening on http:\S+\nListening on https:\S+\n$/);
  for (const url of [...server.urls, ...server.urls]) {
    const { bytes, stderr } = await server.curl(`${url}/movie.mp4`);
    assert.equal(stderr, "");
    assert.deepEqual(bytes, movie);
  }
  const metrics = await until("the connections to close", async () => {
    const metrics = await server.metrics();
    return metrics.penstock_open_connections === 0 && metrics;
  });
  assert.equal(metrics.penstock_workers, 2);
  assert.equal(metrics.penstock_connections_total, 4);
  assert.equal(metrics.penstock_tls_handshakes_total, 2);
  assert.equal(metrics['penstock_responses_total{status="200"}'], 4);
  assert(metrics.penstock_sent_bytes_total > 4 * movie.length);
  assert(metrics.penstock_disk_read_bytes_total >= 4 * movie.length);
  assert.equal((await server.curl("-w%{http_code}", "-o/dev/null", server.http)).stdout, "404");
});

Deno.test("with no source it serves the sample and the player", async () => {
  await using server = await startServer();
  assert.match((await server.curl(server.http)).stdout, /<video/);
  assert.match((await server.curl(`${server.http}/test-pattern/index.m3u8`)).stdout, /^#EXTM3U/);
});

namespaceTest("auto takes a TAP where it may, and else says why not", async () => {
  using namespace = new Namespace();
  const start = (args, prefix) => startServer(["--net", "auto", ...args], { namespace, prefix });
  const works = async (server) =>
    assert.equal((await server.curl("--fail", `${server.http}/test-pattern.mp4`)).code, 0);

  await using tap = await start([]);
  assert.match(tap.http, /^http:\/\/127\.80\.0\.2:/);
  assert.match(tap.stderr, /^Network: tap, /m);
  await works(tap);

  await using refused = await start([], ["setpriv", "--bounding-set=-net_admin"]);
  assert.match(refused.http, /^http:\/\/127\.0\.0\.1:/);
  assert.match(refused.stderr, /^Network: kernel sockets, .*CAP_NET_ADMIN/m);
  await works(refused);

  await using wildcard = await start(["--address", "0.0.0.0"]);
  assert.match(wildcard.stderr, /^Network: kernel sockets, .*0\.0\.0\.0/m);
  await works(wildcard);
});

Deno.test("content options and limits reach the workers", async () => {
  using files = new Scratch({ "a.m3u8": "#EXTM3U\n".repeat(500), "a.mp4": "x" });
  await using server = await startServer([
    ...[files.path, "--self-signed", "--port", "off", "--no-gzip"],
    ...["--cors-origin", "https://Example.com:443/"],
    ...["--manifest-max-age", "2s", "--media-max-age", "1h"],
    ...["--limit", "requestLineSize=1KiB", "--limit", "buffers=7"],
  ]);
  assert.deepEqual(server.urls, [server.https]);
  const head = async (name, origin = "https://example.com") =>
    (await server.curl("-I", "--compressed", `-HOrigin: ${origin}`, `${server.https}/${name}`))
      .stdout;
  assert.match(await head("a.m3u8"), /max-age=2\b/);
  assert.doesNotMatch(await head("a.m3u8"), /content-encoding: /i);
  assert.match(await head("a.mp4"), /max-age=3600\b/);
  assert.match(await head("a.mp4"), /allow-origin: https:\/\/example\.com\r/i);
  assert.doesNotMatch(await head("a.mp4", "https://other.example"), /allow-origin/i);
  assert.match(await head(`a.mp4?${"q".repeat(1024)}`), /^HTTP\/1\.1 414/);
  assert.equal((await server.metrics()).penstock_buffers, 7);
});

onBothTransports("a rate cap slows a download after its burst", async ({ start }) => {
  using files = new Scratch({ "movie.mp4": movie });
  await using server = await start([
    files.path,
    "--rate-cap",
    "800kbit/s",
    "--rate-burst",
    "200kB",
  ]);
  const { code, bytes } = await server.curl("--max-time", "1", `${server.http}/movie.mp4`);
  assert.equal(code, 28, "curl runs out of time");
  assert(bytes.length < movie.length / 2, `${bytes.length} bytes came`);
});

namespaceTest("a capture and SSLKEYLOGFILE are written", async () => {
  using namespace = new Namespace();
  using files = new Scratch();
  await using server = await startServer(
    ["--net", "tap", "--self-signed", "--pcap", files.at("frames")],
    { namespace, env: { SSLKEYLOGFILE: files.at("secrets") } },
  );
  await server.curl(`${server.https}/test-pattern.mp4`);
  server.signal("SIGTERM");
  assert.equal((await server.exited()).code, 0);
  assert(Deno.statSync(files.at("frames")).size > 100_000);
  assert.match(files.read("secrets"), /^SERVER_TRAFFIC_SECRET_0 /m);
});
