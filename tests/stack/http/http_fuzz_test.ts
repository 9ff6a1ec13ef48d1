import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { signUrl } from "../../../server/main/signing.ts";
import { fuzzRuns, withSeed } from "../../support/seeded.ts";
import { MODIFIED, Rig, START_MS } from "./harness.ts";
import { formatRequest, parseResponses, pattern, playlist } from "./messages.ts";

const FILES = { "d/a.mp4": pattern(100), "d/a.m3u8": playlist(9), "d/.x": "", "e/a.mp4": "" };
const LIMITS = { requestLineSizeBytes: 160, headerSizeBytes: 256 };
const TARGETS = ["/d/a.mp4", "/d/a.m3u8?x=1", "/d", "/d/", "/e/../d/%61.mp4", "http://t/d/a.mp4"];
const HEADERS = [
  { Range: "bytes=0-1, 50-, -3" },
  { Range: "bytes=10-19", "If-Range": '"v1"' },
  { "If-None-Match": 'W/"x", "v1"', "If-Match": "*" },
  { "If-Modified-Since": MODIFIED },
  { "Accept-Encoding": "gzip;q=0.5, *;q=0" },
  { Origin: "http://a", "Access-Control-Request-Headers": "range" },
  { Connection: "keep-alive", "Content-Length": "0" },
  { "Transfer-Encoding": "chunked" },
];

function assertSafeName(name) {
  assert.ok(!/(^|\/)\.|^\/|\/\/|\0/.test(name), `looked up ${JSON.stringify(name)}`);
}

/** What a stream is answered with, when it arrives in pieces of at most `largest` bytes. */
function answer(rig, random, stream, largest) {
  const client = rig.connect();
  for (let at = 0; at < stream.length;) {
    client.deliver(stream.subarray(at, at += random.between(1, largest)));
    if (random.chance(0.3)) rig.settle();
  }
  rig.settle();
  if (!client.ended) client.handler.onEnd();
  assert.ok(client.ended && client.backlog === 0);
  client.reset();
  return Buffer.concat(client.received);
}

Deno.test("mutated requests get well-formed answers, the same however they are cut", () =>
  withSeed((random) => {
    const methods = [];
    const accessLog = ({ method }) => methods.push(method);
    const rig = new Rig({ files: FILES, limits: LIMITS, accessLog });
    const statuses = new Set();
    const runs = fuzzRuns(6000);
    const leastHeap = [Infinity, Infinity];
    for (let run = 0; run < runs; run++) {
      const requests = Array.from({ length: random.between(1, 3) }, () => {
        const method = random.pick(["GET", "GET", "GET", "HEAD", "OPTIONS"]);
        const headers = { ...random.pick(HEADERS), ...random.pick(HEADERS) };
        return formatRequest(random.pick(TARGETS), headers, method);
      });
      const stream = random.mutate(Buffer.from(requests.join("")));
      const whole = answer(rig, random, stream, 1e6);
      const responses = parseResponses(whole, methods);
      assert.equal(responses.length, methods.length);
      assert.deepEqual(answer(rig, random, stream, random.pick([1, 7, 60])), whole);
      for (const { status } of responses) statuses.add(status);
      methods.length = 0;
      rig.lookups.splice(0).forEach(assertSafeName);
      rig.assertNothingHeld();
      if (run % 100 !== 0) continue;
      const half = run < runs / 2 ? 0 : 1;
      leastHeap[half] = Math.min(leastHeap[half], Deno.memoryUsage().heapUsed);
    }
    assert.ok(leastHeap[1] - leastHeap[0] < 24 << 20, `the heap grew: ${leastHeap}`);
    for (const status of [200, 204, 206, 301, 304, 400, 404, 412, 416, 501]) {
      assert.ok(statuses.has(status), `no input reached ${status}`);
    }
  }));

Deno.test("no path with a token for one directory reaches another", () =>
  withSeed((random) => {
    const key = "k".repeat(32);
    const rig = new Rig({ files: FILES, options: { signingKeys: [key] } });
    const signed = signUrl("/d/", { key, expires: new Date(START_MS + 1000) });
    const pieces = ["/", "..", ".", "%2e", "%2F", "%252e", "\\", "d", "e", "a.mp4", "?", ";"];
    let lookups = 0;
    for (let run = fuzzRuns(6000); run > 0; run--) {
      const tail = Array.from({ length: random.between(1, 8) }, () => random.pick(pieces));
      let target = signed.slice(0, random.pick([-2, -1, Infinity])) + tail.join("");
      if (random.chance(0.3)) target = Buffer.from(random.mutate(Buffer.from(target))).toString();
      rig.connect().send(formatRequest(signed) + formatRequest(target)).reset();
      for (const name of rig.lookups.splice(0).slice(1)) {
        assert.match(name, /^d(\/|$)/, target);
        assertSafeName(name);
        lookups++;
      }
    }
    assert.ok(lookups > 0);
  }));
