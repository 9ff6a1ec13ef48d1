import assert from "node:assert/strict";
import { gunzipSync } from "node:zlib";
import { gzip } from "../../../server/builtins.ts";
import { prepareHttp } from "../../../server/main/http.ts";
import { DateFormatter, parseDate } from "../../../stack/http/dates.ts";
import { Counter } from "../../../stack/metrics.ts";
import { MODIFIED, Rig, START_MS } from "./harness.ts";
import { formatRequest, partsOf, pattern, playlist } from "./messages.ts";

const EARLIER = "Tue, 01 Jan 2030 03:04:04 GMT";
const LATER = "Tue, 01 Jan 2030 03:04:06 GMT";
const GZIP = { "Accept-Encoding": "gzip, deflate, br" };

Deno.test("every form of range", () => {
  const rig = new Rig({ files: { "a.mp4": pattern(100), "a.vtt": pattern(100), "0.mp4": "" } });
  const many = (count) => Array.from({ length: count }, (_, i) => `${i}-${i}`);
  const cases = [
    ["bytes=0-1", ["0-1"]],
    ["bytes=-10", ["90-99"]],
    ["bytes=90-110", ["90-99"]],
    ["bytes=-500", ["0-99"]],
    ["bytes=0-9007199254740991", ["0-99"]],
    [`bytes=0-${"9".repeat(400)}`, ["0-99"]],
    ["BYTES=099-", ["99-99"]],
    ["bytes=200-, ,5-6", ["5-6"]],
    ["bytes=50-59,\t0-0,-1", ["50-59", "0-0", "99-99"]],
    [`bytes=${many(16)}`, many(16)],
    ...["100-", "-0", "5-4", "", "-", "a-b", "1-2-3", "0-1,x", "+1-2"].map((
      ranges,
    ) => [`bytes=${ranges}`, 416]),
    [`bytes=${many(17)}`, 200],
    ["bytes=0-,0-", 200],
    ["seconds=0-1", 200],
  ];
  for (const target of ["/a.mp4", "/a.vtt"]) {
    for (const [Range, expected] of cases) {
      const response = rig.request(target, { Range });
      assert.equal(response.status, Array.isArray(expected) ? 206 : expected, Range);
      if (expected === 200) assert.deepEqual(response.body, pattern(100));
      else if (expected === 416) assert.equal(response.headers["content-range"], "bytes */100");
      else {
        const parts = expected.map((range) => {
          const [first, last] = range.split("-").map(Number);
          return [`bytes ${range}/100`, pattern(last - first + 1, first)];
        });
        assert.deepEqual(partsOf(response), parts, Range);
      }
    }
  }
  assert.equal(rig.request("/0.mp4", { Range: "bytes=0-" }).status, 200);
  rig.assertNothingHeld();
});

Deno.test("conditions, in their order of precedence", () => {
  const rig = new Rig();
  const { etag, "last-modified": modified } = rig.request("/a.mp4").headers;
  assert.match(etag, /^"[^"]+"$/);
  assert.equal(modified, MODIFIED);
  const Range = "bytes=0-1";
  for (
    const [headers, status] of [
      [{ "If-Match": etag }, 200],
      [{ "If-Match": `"a,b", ${etag}` }, 200],
      [{ "If-Match": "*" }, 200],
      [{ "If-Match": '"stale"' }, 412],
      [{ "If-Match": `W/${etag}` }, 412],
      [{ "If-Match": etag.slice(1, -1) }, 412],
      [{ "If-Match": etag, "If-Unmodified-Since": EARLIER }, 200],
      [{ "If-Match": '"stale"', "If-None-Match": etag }, 412],
      [{ "If-Unmodified-Since": EARLIER }, 412],
      [{ "If-Unmodified-Since": MODIFIED }, 200],
      [{ "If-Unmodified-Since": "yesterday" }, 200],
      [{ "If-None-Match": etag, Range }, 304],
      [{ "If-None-Match": `"x",W/${etag}` }, 304],
      [{ "If-None-Match": '"x"', "if-none-match": etag }, 304],
      [{ "If-None-Match": "*" }, 304],
      [{ "If-None-Match": '"x"', "If-Modified-Since": LATER }, 200],
      [{ "If-Modified-Since": MODIFIED }, 304],
      [{ "If-Modified-Since": LATER }, 304],
      [{ "If-Modified-Since": "Tuesday, 01-Jan-30 03:04:05 GMT" }, 304],
      [{ "If-Modified-Since": "Tue Jan  1 03:04:05 2030" }, 304],
      [{ "If-Modified-Since": "Friday, 01-Jan-99 03:04:05 GMT" }, 200],
      [{ "If-Modified-Since": "Sat, 31 Feb 2035 03:04:05 GMT" }, 200],
      [{ "If-Modified-Since": EARLIER }, 200],
      [{ Range, "If-Range": etag }, 206],
      [{ Range, "If-Range": MODIFIED }, 206],
      [{ Range, "If-Range": '"stale"' }, 200],
      [{ Range, "If-Range": `W/${etag}` }, 200],
      [{ Range, "If-Range": LATER }, 200],
      [{ Range: "bytes=500-", "If-Range": '"stale"' }, 200],
    ]
  ) assert.equal(rig.request("/a.mp4", headers).status, status, JSON.stringify(headers));

  const { headers } = rig.request("/a.mp4", { "If-None-Match": etag });
  assert.deepEqual([headers.etag, headers["cache-control"]], [etag, "public, max-age=8640"]);
  assert.equal(rig.request("/none", { "If-Match": "*" }).status, 404);
});

Deno.test("a date is not trusted while its second lasts, and is never in the future", () => {
  const rig = new Rig();
  rig.put("live.m3u8", playlist(1), START_MS);
  rig.put("a.mp4", pattern(100), START_MS + 9e9);
  const { date, "last-modified": modified } = rig.request("/a.mp4").headers;
  assert.deepEqual([date, modified], Array(2).fill("Wed, 02 Jan 2030 03:04:05 GMT"));
  assert.equal(rig.request("/a.mp4", { Range: "bytes=0-1", "If-Range": date }).status, 200);
  assert.equal(rig.request("/live.m3u8").headers["last-modified"], undefined);
  rig.advance(1000);
  assert.equal(rig.request("/live.m3u8").headers["last-modified"], date);
});

Deno.test("dates are written as Date writes them, and read back", () => {
  const dates = new DateFormatter();
  for (let seconds = 0; seconds < 5e9; seconds += seconds % 3 ? 40_009 : 9_999_991) {
    assert.equal(dates.format(seconds), new Date(seconds * 1000).toUTCString());
    assert.equal(parseDate(dates.format(seconds), 0), seconds);
  }
});

Deno.test("HEAD has the headers of GET and no body", () => {
  const rig = new Rig({ files: { "a.mp4": pattern(100), "a.m3u8": playlist(9) } });
  for (const target of ["/a.mp4", "/a.m3u8", "/none"]) {
    assert.deepEqual(rig.request(target, GZIP, "HEAD").headers, rig.request(target, GZIP).headers);
  }
});

Deno.test("types and cache lifetimes follow the extension", async () => {
  using http = await prepareHttp();
  const rig = new Rig({ mediaTypes: http.plan.mediaTypes });
  const day = "public, max-age=86400";
  for (
    const [name, type, cache] of [
      ["a.m3u8", "application/vnd.apple.mpegurl", "no-cache"],
      ["a.mpd", "application/dash+xml", "no-cache"],
      ["a.ts", "video/mp2t", day],
      ["a.m4s", "video/iso.segment", day],
      ["A.MP4", "video/mp4", day],
      ["a.vtt", "text/vtt; charset=utf-8", day],
      ["a.aac", "audio/aac", day],
      ["a.webm", "video/webm", day],
      ["a.JPG", "image/jpeg", day],
      ["a.html", "text/html; charset=utf-8", "no-cache"],
      ...["a.key", "a.constructor", "mp4", "a.mp4/b"].map((
        name,
      ) => [name, "application/octet-stream", "no-cache"]),
    ]
  ) {
    rig.put(name, "x", Date.UTC(2020, 0));
    const { headers } = rig.request(`/${name}`);
    assert.deepEqual([headers["content-type"], headers["cache-control"]], [type, cache], name);
  }
  assert.equal(rig.request("/none.ts").headers["cache-control"], "no-store");
});

Deno.test("a name is decoded once, and never leaves the root or shows a dotfile", () => {
  const names = ["a b.mp4", "a+b.mp4", "100%.mp4", "%41.mp4", "été.mp4", "d/index.html", "d/x"];
  names.push(".env", "d/.git/x", ".well-known/x", ".well-known/.x", "d/.well-known/x");
  const rig = new Rig({ files: Object.fromEntries(names.map((name) => [name, name])) });
  for (
    const [target, expected] of [
      ["/a%20b.mp4?CMCD=x/../y", "a b.mp4"],
      ["/a+b.mp4", "a+b.mp4"],
      ["/100%25.mp4", "100%.mp4"],
      ["/%2541.mp4", "%41.mp4"],
      ["/%C3%a9t%C3%A9.mp4", "été.mp4"],
      ["/\xc3\xa9t\xc3\xa9.mp4", "été.mp4"],
      ["/d/", "d/index.html"],
      ["/d/x/..", "d/index.html"],
      ["//d/./e/../x", "d/x"],
      ["/.well-known/x", ".well-known/x"],
      ...["/%", "/%4", "/%zz", "/%00", "/d#x", "d/x", "*"].map((t) => [t, 400]),
      ...["/..", "/%2e%2e/x", "/d/..%2f..%2fx", "http://u@test/d/x"].map((t) => [t, 400]),
      ...["/.env", "/%2eenv", "/d/.git/x", "/d%2f.git/x", "/.well-known/.x"].map((t) => [t, 404]),
      ...["/d/.well-known/x", "/.well-known/../.env", "/d/x/", "/"].map((t) => [t, 404]),
    ]
  ) {
    const { status, body } = rig.request(target);
    assert.equal(status === 200 ? body.toString() : status, expected, target);
  }
});

Deno.test("a directory is redirected on this host, with its name kept out of the headers", () => {
  const rig = new Rig({ files: { "d/x": "", "\\e\r\nX: y/x": "" } });
  assert.equal(rig.request("//d?a=b").headers.location, "/d/?a=b");
  assert.equal(rig.request("/\\e%0d%0aX:%20y").headers.location, "/%5Ce%0D%0AX%3A%20y/");
});

Deno.test("a failed lookup gets the status that says why", () => {
  const rig = new Rig();
  for (const [failure, status] of [["forbidden", 403], ["busy", 503], ["failed", 500]]) {
    rig.failures.set("a.mp4", failure);
    assert.equal(rig.request("/a.mp4").status, status);
  }
});

Deno.test("CORS headers are on every status, and preflights are allowed", () => {
  const rig = new Rig();
  const Origin = "https://app.example";
  for (const [target, more] of [["/a.mp4"], ["/none"], ["/%"], ["/a.mp4", { Range: "bytes=-0" }]]) {
    const { headers } = rig.request(target, { Origin, ...more });
    assert.equal(headers["access-control-allow-origin"], "*");
    assert.match(headers["access-control-expose-headers"], /Content-Range, Date/);
  }
  const asked = { Origin, "Access-Control-Request-Headers": "range,cmcd-request" };
  const { status, headers } = rig.request("/none", asked, "OPTIONS");
  assert.deepEqual([status, headers["access-control-allow-headers"]], [204, "range,cmcd-request"]);
  assert.match(headers["access-control-allow-methods"], /GET/);
});

Deno.test("origins can be restricted", () => {
  const rig = new Rig({ options: { corsOrigin: ["https://app.example"] } });
  const cors = (Origin) => {
    const { headers } = rig.request("/a.mp4", { Origin });
    return [headers["access-control-allow-origin"], headers.vary];
  };
  assert.deepEqual(cors("https://app.example"), ["https://app.example", "Origin"]);
  assert.deepEqual(cors("https://app.example.test"), [undefined, "Origin"]);
  const closed = new Rig({ options: { corsOrigin: [] } }).request("/a.mp4", { Origin: "null" });
  assert.equal(closed.headers["access-control-allow-origin"], undefined);
});

Deno.test("gzip is for manifests and subtitles, never for media or ranges", () => {
  const text = playlist(50);
  const rig = new Rig({ files: { "a.m3u8": text, "a.vtt": text, "a.ts": text } });
  const coding = (target, headers) => rig.request(target, headers).headers["content-encoding"];
  const [plain, packed] = [rig.request("/a.m3u8"), rig.request("/a.m3u8", GZIP)];
  assert.deepEqual([plain.body.toString(), gunzipSync(packed.body).toString()], [text, text]);
  assert.deepEqual([plain.headers.vary, packed.headers.vary], Array(2).fill("Accept-Encoding"));
  const revalidation = { "If-None-Match": packed.headers.etag };
  assert.equal(rig.request("/a.m3u8", { ...GZIP, ...revalidation }).status, 304);
  assert.equal(rig.request("/a.m3u8", revalidation).status, 200);
  assert.equal(coding("/a.ts", GZIP), undefined);
  assert.equal(coding("/a.m3u8", { ...GZIP, Range: "bytes=0-" }), undefined);
  for (const accepted of ["*", "GZIP ; Q=0.5", "x-gzip", "identity;q=0, gzip"]) {
    assert.equal(coding("/a.vtt", { "Accept-Encoding": accepted }), "gzip", accepted);
  }
  for (const refused of ["", "br", "gzip;q=0.000", "*, gzip;q=0", "gzip;q=0.1, identity"]) {
    assert.equal(coding("/a.vtt", { "Accept-Encoding": refused }), undefined, refused);
  }
});

Deno.test("the same text is compressed once, within the cache's limit", () => {
  let calls = 0;
  const files = { "a.m3u8": playlist(50), "b.m3u8": playlist(50) };
  const counted = (bytes) => (calls++, gzip(bytes));
  const rig = new Rig({ files, gzip: counted, limits: { gzipCacheMemoryBytes: 2500 } });
  const get = (target) => gunzipSync(rig.request(target, GZIP).body).toString();
  for (const name of "aaaba") get(`/${name}.m3u8`);
  assert.equal(calls, 3);
  rig.put("a.m3u8", playlist(50, "SEGMENT"));
  assert.equal(get("/a.m3u8"), playlist(50, "SEGMENT"));
});

/** Asks for a long playlist, and stops after the first of its reads. */
function halfRead(settings = {}) {
  const rig = new Rig({ files: { "a.m3u8": playlist(3000) }, ...settings });
  const client = rig.connect().deliver(formatRequest("/a.m3u8"));
  for (let step = 0; step < 2; step++) rig.pending.shift()();
  assert.deepEqual([rig.pool.available, client.queued], [1, []]);
  return { rig, client };
}

Deno.test("a playlist rewritten in place never goes out torn or empty", () => {
  for (const next of [playlist(4000, "new"), playlist(3, "new")]) {
    const { rig, client } = halfRead();
    rig.rewrite("a.m3u8", "");
    rig.settle();
    rig.advance(100);
    rig.rewrite("a.m3u8", next);
    rig.advance(100);
    assert.equal(client.responses()[0].body.toString(), next);
    rig.assertNothingHeld();
  }
  const { rig, client } = halfRead();
  rig.rewrite("a.m3u8", playlist(4000, "longer"));
  rig.settle();
  rig.advance(100);
  assert.equal(client.responses()[0].body.toString(), playlist(4000, "longer"));
});

Deno.test("a playlist replaced by a rename ends from the old file", () => {
  const { rig, client } = halfRead();
  rig.put("a.m3u8", playlist(2));
  rig.settle();
  assert.equal(client.responses()[0].body.toString(), playlist(3000));
  assert.equal(client.request("/a.m3u8").body.toString(), playlist(2));
});

Deno.test("a playlist that stays empty, keeps changing or cannot be read is still answered", () => {
  for (
    const [status, spoil] of [
      [200, (rig) => rig.rewrite("a.m3u8", "")],
      [503, (rig) => rig.files.get("a.m3u8").rewritten = () => true],
      [500, (rig) => rig.files.get("a.m3u8").broken = true],
    ]
  ) {
    const { rig, client } = halfRead();
    spoil(rig);
    rig.settle();
    rig.advance(1100);
    assert.deepEqual(client.statuses(), [status]);
    rig.assertNothingHeld();
  }
});

Deno.test("whole reads wait their turn, and let go of everything when the client resets", () => {
  const { rig, client } = halfRead();
  rig.disk.full = true;
  const [gone, patient] = [1, 2].map(() => rig.connect().deliver(formatRequest("/a.m3u8")));
  client.reset();
  assert.equal(rig.pool.available, 1, "the disk still owns the buffer");
  rig.settle();
  gone.reset();
  assert.deepEqual(patient.statuses(), []);
  rig.disk.full = false;
  rig.settle();
  assert.deepEqual(patient.statuses(), [200]);
  rig.assertNothingHeld();
});

Deno.test("past either bound on memory, a playlist is sent from disk like any file", () => {
  for (const limits of [{ manifestSizeBytes: 100 }, { manifestMemoryBytes: 100 }]) {
    const rig = new Rig({ files: { "a.m3u8": playlist(50) }, limits });
    assert.equal(rig.request("/a.m3u8", GZIP).body.toString(), playlist(50));
    rig.assertNothingHeld();
  }
});

Deno.test("a range of a playlist keeps only its own bytes in memory", () => {
  const rig = new Rig({ files: { "a.m3u8": playlist(3000) } });
  for (const [Range, sizes] of [["bytes=0-0", [1]], ["bytes=0-1,-3", [2, 3]]]) {
    const { received } = rig.connect().send(formatRequest("/a.m3u8", { Range }));
    const parts = received.filter(({ length }) => length <= 3);
    assert.deepEqual(parts.map(({ buffer }) => buffer.byteLength), sizes);
  }
});

Deno.test("a playlist is not read for a 304, a 412 or a HEAD without gzip", () => {
  const rig = new Rig({ files: { "a.m3u8": playlist(50) } });
  const [plain, packed] = [{}, GZIP].map((headers) => rig.request("/a.m3u8", headers).headers);
  const reads = rig.metrics.values[Counter.diskReads];
  for (const [coding, { etag }] of [[{}, plain], [GZIP, packed]]) {
    for (const condition of [{ "If-None-Match": etag }, { "If-Modified-Since": MODIFIED }]) {
      const { status, headers } = rig.request("/a.m3u8", { ...coding, ...condition });
      assert.deepEqual(
        [status, headers.etag, headers.vary, headers["cache-control"]],
        [304, etag, "Accept-Encoding", "no-cache"],
      );
    }
    assert.equal(rig.request("/a.m3u8", { ...coding, "If-Match": '"stale"' }).status, 412);
  }
  assert.deepEqual(rig.request("/a.m3u8", {}, "HEAD").headers, plain);
  assert.equal(rig.metrics.values[Counter.diskReads], reads);
  rig.assertNothingHeld();
});

Deno.test("requests that keep missing the gzip cache get plain text until time has passed", () => {
  let calls = 0;
  const text = "#".repeat(1 << 20);
  const files = Object.fromEntries([..."abcdef"].map((name) => [`${name}.m3u8`, text]));
  const rig = new Rig({ files, gzip: (bytes) => (calls++, gzip(bytes)) });
  const coding = (name) => rig.request(`/${name}.m3u8`, GZIP, "HEAD").headers["content-encoding"];
  for (const name of "abcdef".repeat(3)) coding(name);
  assert.deepEqual([calls, coding("a"), coding("f")], [2, "gzip", undefined]);
  assert.equal(rig.request("/f.m3u8", GZIP).body.toString(), text);
  rig.advance(100);
  assert.equal(coding("f"), "gzip");
  rig.assertNothingHeld();
});

Deno.test("a short read of a playlist that has just been written is tried again", () => {
  for (const [status, brokenMs] of [[200, 10], [500, 1100]]) {
    const rig = new Rig();
    const file = rig.put("a.m3u8", playlist(5), START_MS);
    file.broken = true;
    const client = rig.connect().send(formatRequest("/a.m3u8"));
    rig.advance(brokenMs);
    file.broken = false;
    rig.advance(10);
    assert.deepEqual(client.statuses(), [status]);
    rig.assertNothingHeld();
  }
});

Deno.test("a large playlist goes in pieces that each keep only themselves in memory", () => {
  const rig = new Rig({ files: { "a.m3u8": playlist(3000) } });
  const { received } = rig.connect().send(formatRequest("/a.m3u8"));
  const sizes = received.slice(1).map(({ buffer }) => buffer.byteLength);
  assert.ok(sizes.length > 1 && Math.max(...sizes) === 16384, `${sizes}`);
});
