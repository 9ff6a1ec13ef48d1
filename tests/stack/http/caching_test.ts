/** What a cache or a browser in front is told, and which names reach a file. */
import assert from "node:assert/strict";
import { createHmac } from "node:crypto";
import { signUrl } from "../../../server/main/signing.ts";
import { settingsOf } from "../../../server/options/settings.ts";
import { bytesOf, escapeBytes, unescapeBytes } from "../../../stack/http/name_bytes.ts";
import { versionOf } from "../../../storage/directory/version.ts";
import { Random } from "../../support/seeded.ts";
import { Rig } from "./harness.ts";
import { playlist } from "./messages.ts";

const HOUR = 3600;
const selfNamed = (names) => Object.fromEntries(names.map((name) => [name, escapeBytes(name)]));

function lifetime(rig, name, content, ageSeconds, headers = {}) {
  rig.put(name, content, rig.nowMs - ageSeconds * 1000);
  return rig.request(`/${name}`, headers).headers["cache-control"];
}

Deno.test("a lifetime grows with the file's age, unless one is given", () => {
  const [rig, given] = [new Rig(), new Rig({ options: { mediaMaxAgeMs: 7_200_000 } })];
  for (const [age, seconds] of [[-HOUR, 1], [0, 1], [60, 6], [HOUR, 360], [999 * HOUR, 86400]]) {
    for (const name of ["a.ts", "a.vtt", "a.mp4"]) {
      for (const headers of [{}, { Range: "bytes=0-" }, { "If-None-Match": "*" }]) {
        assert.equal(lifetime(rig, name, "x", age, headers), `public, max-age=${seconds}`);
        assert.equal(lifetime(given, name, "x", age, headers), "public, max-age=7200");
      }
    }
    assert.equal(lifetime(rig, "a.ts", "", age), "no-cache");
  }
});

Deno.test("a stump has no date by which a cache could confirm it", () => {
  const rig = new Rig();
  rig.put("a.ts", "half", rig.nowMs);
  assert.equal(rig.request("/a.ts").headers["last-modified"], undefined);
  rig.advance(1000);
  assert.ok(rig.request("/a.ts").headers["last-modified"]);
});

Deno.test("where times are coarse, only a file that was just written has a tag of its own", () => {
  const changedNs = 1.7e18;
  const changed = { changedHigh: Math.floor(changedNs / 2 ** 32), changedLow: changedNs | 0 };
  const tag = (ageMs, settled) =>
    versionOf({ ...changed, size: 9, content: 1, modifiedMs: 1.7e12 - ageMs, settled });
  assert.notEqual(tag(0, false), tag(0, false));
  assert.equal(tag(60_000, false), tag(60_000, true));
});

Deno.test("texts that share a tag are compressed apart", () => {
  const rig = new Rig();
  const bodies = [["a", "a"], ["b", "b"], ["a", "c"]].map(([name, letter]) => {
    rig.put(`${name}.m3u8`, playlist(50, letter)).version = "same";
    return rig.request(`/${name}.m3u8`, { "Accept-Encoding": "gzip" }).body.toString("hex");
  });
  assert.equal(new Set(bodies).size, 3);
});

Deno.test("any bytes make a name, and come back from it", () => {
  const random = new Random(1);
  const edges = [0x25, 0x41, 0x7f, 0x80, 0x8f, 0x90, 0x9f, 0xa0, 0xb2, 0xbf, 0xc0, 0xc2, 0xdf]
    .concat(0xe0, 0xe1, 0xed, 0xef, 0xf0, 0xf1, 0xf4, 0xf5, 0xff);
  for (let i = 0; i < 5000; i++) {
    const bytes = Buffer.from(Array.from({ length: 1 + i % 6 }, () => random.pick(edges)));
    const name = unescapeBytes(bytes.toString("hex").replace(/../g, "%$&"));
    assert.deepEqual(Buffer.from(bytesOf(name)), bytes);
    assert.equal(unescapeBytes(escapeBytes(name)), name);
    if (Buffer.from(bytes.toString()).equals(bytes)) assert.equal(name, bytes.toString());
  }
  // The second half of this pair lies among the stray bytes.
  assert.equal(escapeBytes("\u{1f4a9}\udca9"), "%F0%9F%92%A9%A9");
});

Deno.test("a name that is not UTF-8 is served, redirected and signed as its bytes", () => {
  const files = selfNamed(["Am\udce9lie.mp4", "\udce9/a.ts", "\udce8/a.ts", "\ufffd/a.ts", "x"]);
  const rig = new Rig({ files });
  for (const target of ["/Am%E9lie.mp4", "/Am%e9lie.mp4", "/Am\xe9lie.mp4"]) {
    assert.equal(rig.request(target).body.toString(), "Am%E9lie.mp4");
  }
  assert.equal(rig.request("/%E9").headers.location, "/%E9/");
  for (const target of ["/%c0%ae/x", "/%E9%c0%af..%c0%afx", "/%ed%b3%a9/a.ts"]) {
    assert.equal(rig.request(target).status, 404, target);
  }

  const key = "0123456789abcdef";
  rig.service.setSigningKeys([key]);
  const url = signUrl("/%E9/a.ts", { key, expires: new Date(4e12) });
  const message = Buffer.from("penstock-url-1\n4000000000\n\xe9", "latin1");
  const signature = createHmac("sha256", key).update(message).digest("base64url");
  assert.equal(url, `/~4000000000.1.${signature}/%E9/a.ts`);
  assert.equal(rig.request(url).status, 200);
  for (const other of ["%E8", "%EF%BF%BD"]) {
    assert.equal(rig.request(url.replace("%E9", other)).status, 403);
  }
});

Deno.test("dotted names are served on request, and dot segments still are no names", () => {
  const names = [".hack/01.mp4", "a/...And Justice.mp4", "..a/b.ts", ".penstock/x"];
  const files = selfNamed(names);
  const [rig, closed] = [new Rig({ files, options: { dotfiles: true } }), new Rig({ files })];
  for (const name of names) {
    assert.equal(rig.request(`/${encodeURI(name)}`).body.toString(), files[name]);
    assert.equal(closed.request(`/${encodeURI(name)}`).status, 404);
  }
  assert.equal(rig.request("/.hack").headers.location, "/.hack/");
  assert.equal(rig.request("/.hack/./../.hack/01.mp4").status, 200);
  for (const target of ["/..", "/.hack/../../x", "/%2e%2e/x"]) {
    assert.equal(rig.request(target).status, 400);
  }
  assert.ok(rig.lookups.every((name) => !/(^|\/)\.\.?(\/|$)/.test(name)));
});

Deno.test("credentials go to named origins, and the operator's headers to everyone", () => {
  const app = "https://app.example";
  const header = ["Strict-Transport-Security:max-age=9; preload ", "X-Cost: $1 & $&"];
  const rig = new Rig({ options: settingsOf({ corsOrigin: app, corsCredentials: true, header }) });
  for (const [target, method] of [["/a.mp4"], ["/none"], ["/%"], ["/a.mp4", "OPTIONS"]]) {
    for (const [Origin, allowed] of [[app, "true"], ["https://other.example", undefined]]) {
      const { headers } = rig.request(target, { Origin }, method);
      assert.equal(headers["access-control-allow-credentials"], allowed);
      assert.equal(headers["strict-transport-security"], "max-age=9; preload");
      assert.equal(headers["x-cost"], "$1 & $&");
    }
  }
  assert.ok(new Rig({ options: { header } }).request("/a.mp4").headers["x-cost"]);
  for (const corsOrigin of [undefined, [], [app, "*"], "null"]) {
    assert.throws(() => settingsOf({ corsOrigin, corsCredentials: true }), /name origins/);
  }
});

Deno.test("a header that could break a response is refused", () => {
  const malformed = ["X", ": a", "X:", "X : a", " X: a", "X: a\r\nY: b", "X: a\n", "X: \0", "X: é"];
  for (const header of malformed) assert.throws(() => settingsOf({ header }), /NAME: VALUE/);
  for (const name of ["content-LENGTH", "Transfer-Encoding", "Connection", "ETag"]) {
    assert.throws(() => settingsOf({ header: `${name}: 1` }), /the server's to send/);
  }
  assert.throws(() => settingsOf({ header: Array(999).fill("X: abc") }), /up to 4096 bytes/);
});
