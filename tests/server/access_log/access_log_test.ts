import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { FORMATS } from "../../../server/access_log/format.ts";
import { serve } from "../../../mod.ts";
import { runProgram, until } from "../../support/server.ts";
import { get, LOCAL, textOf } from "../../support/embedded.ts";
import { Scratch } from "../../support/scratch.ts";

const ENTRY = {
  remoteAddress: "2001:db8::1",
  secure: true,
  timeMs: Date.UTC(2027, 0, 2, 3, 4, 5, 678),
  method: "GET",
  target: '/a"\\\n\x1b[2J.mp4',
  protocol: "HTTP/1.1",
  status: 206,
  bodyBytes: 2 ** 32 + 1,
  durationMs: 1.23456,
  referer: "",
  userAgent: Buffer.from("café\u2028").toString("latin1"),
};

Deno.test("a combined line escapes whatever could forge another", () => {
  assert.equal(
    FORMATS.combined(ENTRY),
    String.raw`2001:db8::1 - - [02/Jan/2027:03:04:05 +0000] "GET /a\x22\x5C\x0A\x1B[2J.mp4 ` +
      String.raw`HTTP/1.1" 206 4294967297 "-" "caf\xC3\xA9\xE2\x80\xA8"` + "\n",
  );
  assert.match(FORMATS.combined({ ...ENTRY, method: "", target: "", protocol: "" }), /\] "-" 206/);
});

Deno.test("a JSON line keeps the text", () => {
  assert.deepEqual(JSON.parse(FORMATS.json(ENTRY)), {
    time: "2027-01-02T03:04:05.678Z",
    client: "2001:db8::1",
    scheme: "https",
    method: "GET",
    target: ENTRY.target,
    protocol: "HTTP/1.1",
    status: 206,
    bodyBytes: 2 ** 32 + 1,
    durationMs: 1.235,
    referer: "",
    userAgent: "café\u2028",
  });
});

Deno.test("a server appends each response, and keeps its file if a new one fails", async () => {
  using files = new Scratch({ "videos/a.mp4": "0123456789", "logs/log": "earlier\n" });
  const log = { accessLog: files.at("logs/log"), accessLogFormat: "json" };
  await using server = await serve({ ...LOCAL, ...log, source: files.at("videos") });
  await get(`${server.urls[0]}a.mp4?x=1`, {
    headers: { "range": "bytes=2-4", "user-agent": "tv" },
  });
  await until("the line", () => files.read("logs/log").endsWith("}\n"));
  Deno.renameSync(files.at("logs"), files.at("moved"));
  await assert.rejects(server.reload(), { code: "access-log" });
  await get(`${server.urls[0]}none`);
  await server.shutdown();

  const [earlier, ...lines] = files.read("moved/log").trimEnd().split("\n");
  const [first, second] = lines.map((line) => JSON.parse(line));
  assert.deepEqual([earlier, lines.length], ["earlier", 2]);
  assert.deepEqual(
    [first.client, first.scheme, first.target, first.status, first.bodyBytes, first.userAgent],
    ["127.0.0.1", "http", "/a.mp4?x=1", 206, 3, "tv"],
  );
  assert(Math.abs(Date.parse(first.time) - Date.now()) < 600_000);
  assert.deepEqual([second.target, second.status], ["/none", 404]);
});

Deno.test("a log that nobody reads holds up no request, and every line is accounted for", async () => {
  const requests = 400;
  using files = new Scratch({ "videos/a.mp4": "x" });
  await runProgram(["mkfifo", files.at("pipe")]);
  const opening = Deno.open(files.at("pipe"));
  await using server = await serve({
    ...{ ...LOCAL, source: files.at("videos"), accessLog: files.at("pipe") },
    limits: { accessLogMemory: "16KiB" },
  });
  const pipe = await opening;
  const { stdout } = await runProgram([
    ...["curl", "-sS", "--noproxy", "*", "--max-time", "60", "-A", "a".repeat(1000)],
    `${server.urls[0]}a.mp4?[1-${requests}]`,
  ]);
  assert.equal(stdout, "x".repeat(requests));
  const reading = new Response(pipe.readable).bytes();
  await server.shutdown();
  const written = textOf(await reading).match(/^127\.0\.0\.1 .*a"\n/gm).length;
  const dropped = server.stats().drops.access_log_full;
  assert(dropped > 0);
  assert.equal(written + dropped, requests);
});

Deno.test("a full disk is reported once, and its lines are counted", async () => {
  const messages = [];
  const log = (line) => messages.push(line);
  await using server = await serve({ ...LOCAL, accessLog: "/dev/full", log });
  for (const count of [1, 2]) {
    assert.equal((await get(server.urls[0])).status, 200);
    await until("the drop", () => server.stats().drops.access_log_full === count);
  }
  assert.deepEqual(messages.filter((line) => line.includes("access log")), [
    "Dropping access log lines: cannot write /dev/full: No space left on device",
  ]);
});
