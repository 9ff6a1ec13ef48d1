import assert from "node:assert/strict";
import { Request } from "../../../stack/http/request.ts";
import { Drop, Histogram, STATUS_BASE } from "../../../stack/metrics.ts";
import { Rig, START_MS } from "./harness.ts";
import { formatRequest, pattern } from "./messages.ts";
import { DEFAULT_LIMITS } from "../../../server/options/limits.ts";

const GET = formatRequest("/a.mp4");
const START = "GET /a.mp4 HTTP/1.1\r\nHost: test\r\n";

/** Each gets its status and then the close, with the request behind it never answered. */
const LAST_REQUESTS = [
  ["GET /a.mp4 HTTP/1.1\r\n\r\n", 400],
  [`${START}Host: other\r\n\r\n`, 400],
  ["GET /a.mp4 HTTP/1.1\r\nHost: a b\r\n\r\n", 400],
  ["GET /a.mp4 HTTP/1.1\r\nHost: a/b\r\n\r\n", 400],
  ["GET /a.mp4 HTTP/1.1\nHost: test\n\n", 400],
  ["GET /a.mp4\r\n", 400],
  ["GET  /a.mp4 HTTP/1.1\r\nHost: test\r\n\r\n", 400],
  ["GET\t/a.mp4 HTTP/1.1\r\nHost: test\r\n\r\n", 400],
  ["GET /a.mp4 http/1.1\r\nHost: test\r\n\r\n", 400],
  ["GET /a.mp4 HTTP/1.10\r\nHost: test\r\n\r\n", 400],
  ["GET /a\x7f HTTP/1.1\r\nHost: test\r\n\r\n", 400],
  ["PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", 505],
  ["\x16\x03\x01\x02\x00", 400],
  [`${START}X: a\nContent-Length: 0\r\n\r\n`, 400],
  [`${START}X: a\rb\r\n\r\n`, 400],
  [`${START}X: a\0b\r\n\r\n`, 400],
  [`${START}X: a\r\n folded\r\n\r\n`, 400],
  [`${START}Content-Length : 0\r\n\r\n`, 400],
  [`${START}: nameless\r\n\r\n`, 400],
  [`${START}No colon\r\n\r\n`, 400],
  [`${START}\n`, 400],
  ...["", "-1", "+1", "0x1", "1e1", "0, 0", "1 2", "9".repeat(30), "\xa00"].map((
    length,
  ) => [`${START}Content-Length: ${length}\r\n\r\n`, 400]),
  [`${START}Content-Length: 0\r\nContent-Length: 0\r\n\r\n`, 400],
  [`${START}Content-Length: 0\r\nTransfer-Encoding: chunked\r\n\r\n`, 400],
  ...["", "identity", "xchunked", "chunked, gzip", "chunked, chunked", "\xa0chunked"].map((
    coding,
  ) => [`${START}Transfer-Encoding: ${coding}\r\n\r\n`, 400]),
  [`${START}Transfer-Encoding: gzip, chunked\r\n\r\n`, 501],
  ["GET /a.mp4 HTTP/1.0\r\nTransfer-Encoding: chunked\r\n\r\n", 400],
  [`${START}Transfer-Encoding: Chunked\r\n\r\n0\r\n\r\n`, 200],
  [`${START}Content-Length: ${GET.length}\r\n\r\n`, 200],
  [formatRequest("/a.mp4", { "Content-Length": 5, Expect: "100-continue" }, "POST"), 405],
  [`${START}Connection: TE, Close\r\n\r\n`, 200],
  ["GET /a.mp4 HTTP/1.0\r\n\r\n", 200],
  [formatRequest("/" + "a".repeat(8200)), 414],
  [`${START}Cookie: ${"a".repeat(33_000)}\r\n\r\n`, 431],
  [`${START}${"X: y\r\n".repeat(6000)}\r\n`, 431],
  ["A".repeat(40) + " / HTTP/1.1\r\n\r\n", 501],
];

Deno.test("no request can hide behind a malformed one, or inside a body", () => {
  for (const [text, status] of LAST_REQUESTS) {
    for (const step of [Infinity, text.length > 500 ? 97 : 1]) {
      const client = new Rig().connect();
      const stream = text + GET;
      for (let at = 0; at < stream.length; at += step) client.send(stream.slice(at, at + step));
      const seen = client.responses().map(({ status, headers }) => [status, headers.connection]);
      assert.deepEqual([seen, client.ended], [[[status, "close"]], true], text.slice(0, 200));
    }
  }
});

Deno.test("unusual but valid requests keep the connection", () => {
  const client = new Rig().connect();
  for (
    const [text, status] of [
      [`\r\n\r\n${GET}`, 200],
      [`${START}Content-Length: 0\r\nEmpty:\r\nX:\t\xe9 \t\r\n\r\n`, 200],
      ["GET /a.mp4 HTTP/1.2\r\nhOsT:[::1]:80\r\n\r\n", 200],
      [formatRequest("HTTP://test:80/a.mp4?x"), 200],
      [formatRequest("*", {}, "OPTIONS"), 204],
      [formatRequest("/a.mp4", {}, "DELETE"), 405],
      [formatRequest("/a.mp4", {}, "get"), 501],
    ]
  ) assert.deepEqual(client.send(text).statuses(), [status], text);
  const [old] = client.send("GET /a.mp4 HTTP/1.0\r\nConnection: Keep-Alive\r\n\r\n").responses();
  assert.deepEqual([old.headers.connection, client.ended], ["keep-alive", false]);
});

Deno.test("414 and 431 come at the limit, without waiting for the end of the line", () => {
  const rig = new Rig({ limits: { requestLineSizeBytes: 64, headerSizeBytes: 64 } });
  const line = (bytes) => `GET /a.mp4?${"q".repeat(bytes - 22)} HTTP/1.1\r\n`;
  const headers = (bytes) => `Host: ${"h".repeat(bytes - 10)}\r\n\r\n`;
  assert.deepEqual(rig.connect().send(line(64) + headers(64)).statuses(), [200]);
  assert.deepEqual(rig.connect().send(line(65).slice(0, 64)).statuses(), [414]);
  assert.deepEqual(rig.connect().send(line(64) + headers(65).slice(0, 64)).statuses(), [431]);
  assert.deepEqual(rig.connect().send("\r\n".repeat(40)).statuses(), [414]);
  assert.equal(rig.metrics.values[Drop.http_malformed], 3);
});

Deno.test("pipelined requests are answered in order, and close the window while they wait", () => {
  const rig = new Rig();
  const client = rig.connect();
  const requests = [10, 11, 12, 13].map((n) => formatRequest("/a.mp4", { Range: `bytes=${n}-` }));
  client.paused = true;
  client.send(requests.join("") + START);
  assert.equal(client.backlog, 3 * requests[0].length + START.length);
  assert.equal(rig.lookups.length, 1);
  client.paused = false;
  rig.settle();
  assert.deepEqual(client.responses().map(({ body }) => body[0]), [10, 11, 12, 13]);
  assert.equal(client.backlog, 0);
  assert.deepEqual(client.send("\r\n").statuses(), [200]);
});

Deno.test("past the pipeline's limit, the requests that fit are answered before the close", () => {
  const limits = {
    pipelineSizeBytes: 10 * GET.length + 5,
    headerSizeBytes: 64,
    requestLineSizeBytes: 64,
  };
  const client = new Rig({ limits }).connect().send(GET.repeat(50));
  assert.deepEqual([client.statuses().length, client.ended], [11, true]);
});

Deno.test("past the memory for requests, only clients that hold much are reset", () => {
  const rig = new Rig({ limits: { requestMemoryBytes: 50_000 } });
  const large = (text) => Object.assign(rig.connect(), { paused: true }).send(START + text);
  const tag = `If-None-Match: "${"x".repeat(20_000)}"`;
  const clients = [tag, `${tag}\r\n\r\n`, `${tag}\r\n`].map(large);
  assert.deepEqual(clients.map(({ closed }) => closed), [false, false, true]);
  assert.deepEqual(rig.connect().send(GET).statuses(), [200]);
  clients[0].reset();
  assert.equal(large(tag).closed, false);
  clients[1].paused = false;
  rig.settle();
  assert.equal(large(tag).closed, false);
});

Deno.test("a client that half-closes still gets its answers", () => {
  const rig = new Rig();
  const client = rig.connect().deliver(GET + GET + START);
  client.handler.onEnd();
  rig.settle();
  assert.deepEqual([client.statuses(), client.ended], [[200, 200], true]);
});

Deno.test("a trickle of header bytes does not put off the deadline", () => {
  const rig = new Rig();
  const client = rig.connect().send(GET);
  rig.advance(70_000);
  client.send(START);
  for (let second = 0; second < 29; second++) {
    rig.advance(1000);
    client.send("x");
  }
  assert.deepEqual(client.statuses(), [200]);
  rig.advance(1000);
  assert.deepEqual([client.statuses(), client.ended], [[408], true]);
});

Deno.test("silent connections close quietly, and a paused download is not idle", () => {
  const rig = new Rig();
  const [silent, slow] = [rig.connect(), rig.connect()];
  slow.paused = true;
  slow.send(GET);
  rig.advance(3_600_000);
  assert.deepEqual([silent.statuses(), silent.ended, slow.ended], [[], true, false]);
  slow.paused = false;
  rig.settle();
  assert.deepEqual(slow.responses()[0].body, pattern(100));
  rig.advance(74_999);
  assert.equal(slow.send("\r\n").ended, false);
  rig.advance(1);
  assert.deepEqual([slow.statuses(), slow.ended], [[], true]);
});

Deno.test("a drain finishes what is under way and gives a new client its one request", () => {
  const rig = new Rig();
  const [idle, busy, fresh, halfway, silent] = Array.from({ length: 5 }, () => rig.connect());
  idle.send(GET);
  busy.paused = true;
  busy.send(GET + GET);
  halfway.send(START);
  for (const client of rig.clients) client.handler.onShutdown();
  assert.deepEqual([...rig.clients].map(({ ended }) => ended), [true, false, false, false, false]);
  busy.paused = false;
  assert.equal(fresh.request("/a.mp4").headers.connection, "close");
  assert.deepEqual([halfway.send("\r\n").statuses(), busy.statuses()], [[200], [200]]);
  rig.advance(2000);
  assert.ok([busy, fresh, halfway, silent].every(({ ended }) => ended));
});

Deno.test("each response is counted and logged once, also when it is broken off", () => {
  const log = [];
  const rig = new Rig({ accessLog: (entry) => log.push(entry) });
  const client = rig.connect();
  client.deliver(formatRequest("/a.mp4?x", { "User-Agent": "TV", Referer: "http://app/" }));
  rig.clock.nowMs += 3;
  rig.settle();
  client.paused = true;
  client.send(GET).reset();
  rig.connect().send("\0").reset();
  assert.deepEqual(log[0], {
    remoteAddress: "192.0.2.1",
    secure: false,
    timeMs: START_MS,
    method: "GET",
    target: "/a.mp4?x",
    protocol: "HTTP/1.1",
    status: 200,
    bodyBytes: 100,
    durationMs: 3,
    referer: "http://app/",
    userAgent: "TV",
  });
  const rest = log.slice(1).map(({ method, status, bodyBytes }) => [method, status, bodyBytes]);
  assert.deepEqual(rest, [["GET", 200, 0], ["", 400, 16]]);
  const { values } = rig.metrics;
  assert.deepEqual([values[STATUS_BASE + 200], values[STATUS_BASE + 400]], [2, 1]);
  assert.deepEqual([...values.slice(Histogram.firstByte).slice(0, 6)], [1, 0, 0, 0, 0, 1]);
});

Deno.test("a long line that comes a byte at a time costs in proportion to its length", () => {
  const long = "a".repeat(1000);
  for (
    const text of [
      formatRequest(`/${long}`),
      formatRequest("/", { [long]: "x" }),
      formatRequest("/", { X: long }),
      formatRequest("/", { X: " ".repeat(1000) }),
    ]
  ) {
    let looks = 0;
    const bytes = new Proxy(new TextEncoder().encode(text), {
      get: (array, key) => key === "subarray" ? array.subarray.bind(array) : (looks++, array[key]),
    });
    const request = new Request(DEFAULT_LIMITS, false);
    for (let at = 0, end = 1; end <= text.length; end++) at = request.parse(bytes, at, end);
    assert.deepEqual([request.complete, request.error], [true, 0]);
    assert.ok(looks < 10 * text.length, `${looks} looks at ${text.length} bytes`);
  }
});

Deno.test("a host is a name or a bracketed address, and then perhaps a port", () => {
  const rig = new Rig();
  const good = ["a.test", "a:", "a:80", "192.0.2.1:8080", "%C3%a9", "[::1]", "[fe80::1%25e0]:80"];
  const bad = ["a:b:c]%", "a:b", "a:1:2", "::1", "a%", "a%4", "a%zz", "[::1", "[]", "[::1]a", "a]"];
  for (const [hosts, status] of [[good, 200], [bad, 400]]) {
    for (const Host of hosts) {
      assert.equal(rig.request("/a.mp4", { Host }).status, status, Host);
      assert.equal(rig.request(`http://${Host}/a.mp4`).status, status, Host);
    }
  }
  assert.equal(rig.request("/a.mp4", { Host: "" }).status, 200);
});
