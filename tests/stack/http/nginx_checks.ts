/** Run by nginx_test.ts. The same bytes go to both servers, each with its own tag for TAG. */
import assert from "node:assert/strict";
import { formatRequest, parseResponses, partsOf } from "./messages.ts";
import { open, readToEnd } from "./wire.ts";

const { urls, nginx } = JSON.parse(Deno.args[0]);
const [EARLIER, MODIFIED, LATER] = [4, 5, 6].map((s) => `Tue, 02 Jan 2024 03:04:0${s} GMT`);

const ask = (target, headers = {}, method = "GET") =>
  formatRequest(target, { ...headers, Connection: "close" }, method);
const withHeaders = (headers) => ask("/a.mp4", headers);
const range = (ranges, target = "/a.mp4") => ask(target, { Range: `bytes=${ranges}` });
const withLines = (lines) => ask("/a.mp4").replace(/\r\n$/, `${lines}\r\n\r\n`);

const SAME = [
  ...["/a.mp4", "/large.mp4", "/empty.mp4", "/a.m3u8", "/a.mp4?CMCD=x", "/none", "/a.mp4/"]
    .concat("/a%20b.mp4", "/a+b.mp4", "/a%2Bb.mp4", "/100%25.mp4", "/100%2525.mp4", "/100%.mp4")
    .concat("/%C3%A9t%C3%A9.mp4", "/\xc3\xa9t\xc3\xa9.mp4", "/d", "/d/", "/d/index.html")
    .concat("//a.mp4", "/./a.mp4", "/d/../a.mp4", "/d/%2e%2e/a.mp4", "/e%2Fx.ts", "/A.MP4")
    .concat("/%", "/%00", "/../a.mp4", "/%2e%2e/x", "a.mp4", "http://test/a.mp4")
    .concat("/" + "a".repeat(9000))
    .map((target) => ask(target)),
  ...["0-1", "0-0", "0-", "99-", "-10", "-500", "90-110", "0-9007199254740991", "100-", "-0", "5-4"]
    .concat("x", "0-1,5-6", "50-59, 0-9", "0-1,200-", "200-,300-", "0-,0-", "0-9,5-14")
    .map((ranges) => range(ranges)),
  range("4095-4096", "/large.mp4"),
  range("65535-600000", "/large.mp4"),
  range("0-99999,-100000", "/large.mp4"),
  range("0-", "/empty.mp4"),
  range("8-", "/a.m3u8"),
  ...[
    { Range: "seconds=0-1" },
    ...["TAG", '"stale"', "W/TAG", MODIFIED, EARLIER, LATER].map((validator) => (
      { Range: "bytes=0-1", "If-Range": validator }
    )),
    ...["TAG", '"stale"', '"a", TAG', "W/TAG", "*"].flatMap((tags) => [
      { "If-Match": tags },
      { "If-None-Match": tags },
    ]),
    ...[EARLIER, MODIFIED, "nonsense", "Tuesday, 02-Jan-24 03:04:05 GMT"]
      .concat("Tue Jan  2 03:04:05 2024")
      .map((date) => ({ "If-Modified-Since": date })),
    ...[EARLIER, MODIFIED, LATER].map((date) => ({ "If-Unmodified-Since": date })),
    { "If-None-Match": "TAG", Range: "bytes=0-1" },
    { "If-None-Match": '"stale"', "If-Modified-Since": MODIFIED },
    { "Accept-Encoding": "gzip" },
    { "Content-Length": "0" },
    { "Content-Length": "-1" },
    { "Content-Length": "1", "Transfer-Encoding": "chunked" },
    { "Transfer-Encoding": "gzip, chunked" },
    { Host: "a/b" },
  ].map(withHeaders),
  ...["Host: second", "Content-Length: 0\r\nContent-Length: 1", "X : y", "X: a\r\n b", "X: \0"]
    .map(withLines),
  ...["HEAD", "POST", "PUT", "DELETE", "TRACE"].map((method) => ask("/a.mp4", {}, method)),
  ask("/none", {}, "HEAD"),
  "GET /a.mp4 HTTP/1.0\r\n\r\n",
  "GET /a.mp4 HTTP/1.1\r\n\r\n",
  "GET /a.mp4 HTTP/2.0\r\n\r\n",
  "\r\n" + ask("/a.mp4"),
];

/** The request, our status, nginx's status, and why ours is right. */
const DIFFERENT = [
  [ask("/a.mp4", {}, "OPTIONS"), 204, 405, "RFC 9110 9.3.7: OPTIONS is answered"],
  [ask("*", {}, "OPTIONS"), 204, 400, "RFC 9112 3.2.4: the asterisk form is valid"],
  [ask("/a.mp4", {}, "BREW"), 501, 405, "RFC 9110 9.1: an unknown method should get 501"],
  [ask("/.env"), 404, 200, "RFC 9110 15.5.5: a server need not disclose a file"],
  [ask("/e/"), 404, 403, "RFC 9110 15.5.4: 404 may stand for a refusal"],
  [ask("/a.mp4#x"), 400, 200, "RFC 9112 3.2: a target has no fragment"],
  [ask("/a.mp4").replaceAll("\r", ""), 400, 200, "RFC 9112 2.2: accepting a bare LF is optional"],
  [withHeaders({ Cookie: "a".repeat(33_000) }), 431, 400, "RFC 6585 5: 431 names the cause"],
  [ask("/a.mp4", { Range: "bytes=0-1" }, "HEAD"), 200, 206, "RFC 9110 14.2: ranges are for GET"],
  [range(`0-${"9".repeat(30)}`), 206, 416, "RFC 9110 14.1.2: large numerals must not overflow"],
  [withHeaders({ "If-Modified-Since": LATER }), 304, 200, "RFC 9110 13.1.3: earlier or equal"],
  [withHeaders({ "If-Unmodified-Since": "x" }), 200, 412, "RFC 9110 13.1.4: a bad date is ignored"],
  [
    withHeaders({ "If-None-Match": "TAG", "If-Modified-Since": EARLIER }),
    304,
    200,
    "RFC 9110 13.1.3: the date is ignored beside If-None-Match",
  ],
  [
    withHeaders({ "If-Match": "TAG", "If-Unmodified-Since": EARLIER }),
    200,
    412,
    "RFC 9110 13.1.4: the date is ignored beside If-Match",
  ],
];

async function answer(origin, text, tag = "") {
  const connection = await open(origin, text.replaceAll("TAG", tag));
  const [response, ...more] = parseResponses(await readToEnd(connection), [text.split(" ")[0]]);
  assert.deepEqual(more, []);
  return response;
}

/** Status, ranges and bytes. Each server words its own error pages. */
function essence(response) {
  const { status, headers } = response;
  return [status, status === 200 || status === 206 ? partsOf(response) : headers["content-range"]];
}

for (const url of urls) {
  Deno.test(`${SAME.length} agree and ${DIFFERENT.length} differ for a reason: ${url}`, async (t) => {
    const tags = [];
    for (const origin of [url, nginx]) {
      tags.push((await answer(origin, ask("/a.mp4"))).headers.etag);
    }
    const both = (text) => Promise.all([url, nginx].map((to, i) => answer(to, text, tags[i])));
    for (const text of SAME) {
      await t.step(JSON.stringify(text.slice(0, 120)), async () => {
        const [ours, theirs] = await both(text);
        assert.deepEqual(essence(ours), essence(theirs));
      });
    }
    for (const [text, ourStatus, theirStatus, reason] of DIFFERENT) {
      await t.step(reason, async () => {
        const [ours, theirs] = await both(text);
        assert.equal(ours.status, ourStatus);
        // A later nginx may come to agree.
        assert.ok([theirStatus, ourStatus].includes(theirs.status), `nginx: ${theirs.status}`);
      });
    }
  });
}
