/** Headers of the operator's own, which go on every response. */

/** For all of them together. A connection holds each response's head until it is acknowledged. */
export const OWN_HEADER_BYTES = 4096;

const LINE = /^([\w!#$%&'*+.^`|~-]+):[ \t]*([!-~](?:[ \t!-~]*[!-~])?)[ \t]*$/;
/** These frame a message, or would contradict what the server says itself. */
const RESERVED = new Set([
  ...["connection", "keep-alive", "proxy-connection", "te", "trailer", "transfer-encoding"],
  ...["upgrade", "content-encoding", "content-length", "content-range", "content-type"],
  ...["accept-ranges", "allow", "cache-control", "date", "etag", "last-modified", "location"],
  ...["retry-after", "server", "access-control-max-age"],
  ...["credentials", "headers", "methods", "origin"].map((what) => `access-control-allow-${what}`),
]);

/** Why `line` cannot be sent, or null if it can. */
export function headerFault(line: string): string | null {
  const name = LINE.exec(line)?.[1];
  if (name === undefined) {
    return `expected NAME: VALUE on one line, in ASCII, found ${JSON.stringify(line.slice(0, 60))}`;
  }
  return RESERVED.has(name.toLowerCase()) ? `${name} is the server's to send` : null;
}

/** Takes lines that have no fault. */
export function headerLines(lines: readonly string[]): string {
  return lines.map((line) => line.replace(LINE, "$1: $2\r\n")).join("");
}
