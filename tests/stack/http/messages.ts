/** A client's side of HTTP, exact to the byte. */
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";

/** Bytes that differ from those at any nearby offset. */
export function pattern(length, offset = 0) {
  return Buffer.from(Uint8Array.from({ length }, (_, i) => (offset + i) % 251));
}

export function playlist(segments, stem = "segment") {
  const lines = Array.from({ length: segments }, (_, i) => `#EXTINF:2.0,\n${stem}${i}.ts\n`);
  return `#EXTM3U\n${lines.join("")}#EXT-X-ENDLIST\n`;
}

export function formatRequest(target, headers = {}, method = "GET") {
  const lines = Object.entries({ Host: "test", ...headers }).map(([k, v]) => `${k}: ${v}\r\n`);
  return `${method} ${target} HTTP/1.1\r\n${lines.join("")}\r\n`;
}

/** Splits a stream into responses, and fails on any byte that belongs to none. */
export function parseResponses(stream, methods = []) {
  const responses = [];
  for (let at = 0; at < stream.length;) {
    const end = stream.indexOf("\r\n\r\n", at);
    assert.ok(end > 0, "a head with no end");
    const [first, ...lines] = stream.toString("latin1", at, end).split("\r\n");
    assert.match(first, /^HTTP\/1\.1 \d{3} [A-Za-z -]+$/);
    const status = Number(first.split(" ")[1]);
    const headers = {};
    for (const line of lines) {
      const [, name, value] = /^([\w-]+): (\P{Cc}*|[ -~\t\x80-\xff]*)$/u.exec(line) ??
        assert.fail(`a bad header: ${line}`);
      const key = name.toLowerCase();
      headers[key] = key in headers ? `${headers[key]}, ${value}` : value;
    }
    const empty = status === 204 || status === 304 || methods[responses.length] === "HEAD";
    at = end + 4 + (empty ? 0 : Number(headers["content-length"]));
    assert.ok(at <= stream.length, "a body cut short, or with no length");
    responses.push({ status, headers, body: stream.subarray(end + 4, at) });
  }
  return responses;
}

/** The ranges of a 206, single or multipart, as `[Content-Range, bytes]`. */
export function partsOf({ headers, body }) {
  const boundary = /^multipart\/byteranges; boundary=(\w+)$/.exec(headers["content-type"])?.[1];
  if (boundary === undefined) return [[headers["content-range"], body]];
  const pieces = body.toString("latin1").split(`\r\n--${boundary}`);
  assert.deepEqual([pieces.shift(), pieces.pop()], ["", "--\r\n"]);
  return pieces.map((piece) => {
    const end = piece.indexOf("\r\n\r\n");
    const range = /^Content-Range: (.*)$/m.exec(piece.slice(0, end))[1];
    return [range, Buffer.from(piece.slice(end + 4), "latin1")];
  });
}
