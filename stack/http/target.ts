/** From a request's target to the name of a file (RFC 9112 section 3.2, RFC 3986). */
import { escapeBytes, unescapeBytes } from "./name_bytes.ts";

const HOST_CHARACTER = String.raw`[\w\-.~!$&'()*+,;=]|%[\da-f]{2}`;
const HOST = String.raw`(?:${HOST_CHARACTER})+|\[(?:${HOST_CHARACTER}|:)+\]`;
const ABSOLUTE_START = new RegExp(String.raw`^https?://(?:${HOST})(?::\d*)?(?=/|$)`, "i");
/** Anything that keeps a path from being its own name. Nearly all paths have none. */
const NEEDS_WORK = /[%\x80-\xff]|\/[./]/;
const DOT_SEGMENT = /(?:\/|%2f)(?:\.|%2e){1,2}(?:\/|%2f|$)/i;
/** RFC 8615: the one dotted name that is meant to be public. Certificates are issued through it. */
const WELL_KNOWN = /^\.well-known(?:\/|$)/;

/** The target's path, still encoded and without its query, or null if it has none. */
export function pathOf(target: string): string | null {
  if (target.includes("#")) return null;
  const query = target.indexOf("?");
  const path = query < 0 ? target : target.slice(0, query);
  if (path.startsWith("/")) return path;
  const authority = ABSOLUTE_START.exec(path);
  return authority === null ? null : path.slice(authority[0].length) || "/";
}

/** The target's query with its question mark, or nothing. */
export function queryOf(target: string): string {
  const query = target.indexOf("?");
  return query < 0 ? "" : target.slice(query);
}

/**
 * Decodes a path once and resolves its dot segments. The name has no leading slash, and keeps a
 * trailing one. Null if the path has a broken escape or a NUL, or climbs above the root.
 */
export function nameOf(path: string): string | null {
  if (!NEEDS_WORK.test(path)) return path.slice(1);
  // Older clients send bytes without escaping them.
  const decoded = unescapeBytes(
    path.replace(/[\x80-\xff]/g, (byte) => `%${byte.charCodeAt(0).toString(16)}`),
  );
  if (decoded === null || decoded.includes("\0")) return null;

  const kept: string[] = [];
  let endsInName = false;
  for (const segment of decoded.split("/")) {
    endsInName = segment !== "" && segment !== "." && segment !== "..";
    if (endsInName) kept.push(segment);
    else if (segment === ".." && kept.pop() === undefined) return null;
  }
  if (!endsInName) kept.push("");
  return kept.join("/");
}

/** The inverse of `nameOf`. The result is safe in a header. */
export function encodeName(name: string): string {
  return "/" + name.split("/").map(escapeBytes).join("/");
}

export function hasDotSegment(path: string): boolean {
  return DOT_SEGMENT.test(path);
}

/** Whether the name is, or lies under, a dotfile. */
export function isHidden(name: string): boolean {
  return name.includes("/.") || (name.startsWith(".") && !WELL_KNOWN.test(name));
}
