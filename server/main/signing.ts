/** Making signed URLs, and reading the keys that sign them. */
import { readSecretFile } from "../../crypto/credentials.ts";
import { decodeText } from "../../crypto/pem.ts";
import { encodeName, hasDotSegment, nameOf } from "../../stack/http/target.ts";
import { covers, makeToken, tokenOf } from "../../stack/http/tokens.ts";
import { hmac } from "../builtins.ts";
import { oneLine } from "../text.ts";
import { parseDuration } from "../options/units.ts";

export const KEYS_VARIABLE = "PENSTOCK_SIGNING_KEYS";
const MIN_KEY_LENGTH = 16;
/** A forged token is checked against every key. */
export const MAX_KEYS = 8;
/** The most that a token has digits for. */
const LATEST_SECONDS = 999_999_999_999;
const MAX_DEPTH = 999;
const ORIGIN = /^https?:\/\/[^/?#]+/i;

/** How `signUrl` signs. */
export interface SignOptions {
  /** One of the server's signing keys. */
  readonly key: string;
  /** How long the URL works, such as `"90m"` or `"7d"`. Default: `"6h"`. */
  readonly expiresIn?: string;
  /** When it stops working, in place of `expiresIn`. */
  readonly expires?: Date;
  /**
   * The path that the token covers, with all that lies under it. Default: the URL's directory.
   * Give a parent for a playlist that refers to `../`, or the file's own path for that file alone.
   */
  readonly scope?: string;
  /** Makes the token cover the URL's own path and not its directory, in place of `scope`. */
  readonly exact?: boolean;
  /**
   * Names to add to the URL's path, unescaped. Each stays one segment whatever it holds, or else is
   * refused, so this is the way to sign text that came from a viewer.
   */
  readonly segments?: readonly string[];
}

/** No message ever shows a key. */
function checkKey(key: unknown, which: string): void {
  if (typeof key !== "string" || key.length < MIN_KEY_LENGTH || /[\s,\p{Cc}\ufffd]/u.test(key)) {
    throw new TypeError(
      `${which} must be text of ${MIN_KEY_LENGTH} or more characters with no space or comma; ` +
        "make one with: openssl rand -hex 32",
    );
  }
}

function checkKeys(keys: readonly string[], source: string): string[] {
  if (keys.length === 0 || keys.length > MAX_KEYS) {
    throw new TypeError(
      `Expected 1 to ${MAX_KEYS} signing keys in ${source}, found ${keys.length}`,
    );
  }
  keys.forEach((key, index) => checkKey(key, `Signing key ${index + 1} in ${source}`));
  return [...keys];
}

function splitKeys(text: string): string[] {
  const lines = text.split(/[\r\n]+/).filter((line) => !line.trim().startsWith("#"));
  return lines.flatMap((line) => line.split(",")).map((key) => key.trim()).filter(Boolean);
}

function readKeyFile(path: string): Promise<string> {
  return readSecretFile(path, decodeText).catch((cause) => {
    throw new Error(`Cannot read the signing keys in ${path}: ${oneLine(cause)}`, { cause });
  });
}

/**
 * The keys from `keys` and `file`, or if neither is given, from the environment. None means that
 * URLs are not signed. A source that is named but empty is an error, never an open server.
 */
export async function loadSigningKeys(
  { file, keys }: { readonly file?: string; readonly keys?: readonly string[] } = {},
): Promise<string[]> {
  if (file === undefined) {
    if (keys !== undefined) return checkKeys(keys, "the options");
    const text = Deno.env.get(KEYS_VARIABLE);
    return text === undefined ? [] : checkKeys(splitKeys(text), KEYS_VARIABLE);
  }
  const text = await readKeyFile(file);
  return checkKeys([...checkKeys(splitKeys(text), file), ...keys ?? []], `${file} and the options`);
}

/** `signingKey: Deno.env.get("UNSET")` reads like a closed server, and is an open one. */
export function warnOfUndefinedKey(options: object): string | null {
  const given = Object.entries(options).filter(([name]) => /^signingKey(?:File)?$/.test(name));
  const hasKey = given.some(([, value]) => value !== undefined);
  if (given.length === 0 || hasKey || Deno.env.has(KEYS_VARIABLE)) return null;
  return `${given[0][0]} is undefined, so no URL needs a signature and every file is open`;
}

function expirySeconds({ expires, expiresIn }: SignOptions): number {
  if (expires !== undefined && expiresIn !== undefined) {
    throw new TypeError("Cannot sign with both a lifetime and a time of expiry");
  }
  const lifetime = expiresIn ?? "6h";
  const lifetimeMs = typeof lifetime === "string" ? parseDuration(lifetime) : undefined;
  if (lifetimeMs === undefined) {
    throw new TypeError(
      `Cannot sign for ${JSON.stringify(lifetime)}: expected the like of 90m or 7d`,
    );
  }
  const seconds = expires === undefined
    ? Math.ceil((Date.now() + lifetimeMs) / 1000)
    : Math.floor((expires instanceof Date ? expires.getTime() : NaN) / 1000);
  if (!(seconds >= 1 && seconds <= LATEST_SECONDS)) {
    throw new TypeError("Cannot sign: the time of expiry is not a valid date after 1970");
  }
  return seconds;
}

/** The name that the server will take a path for. A token that it already has is dropped. */
function nameToSign(path: string): string {
  const rooted = path.replace(/^(?:\.?\/)?/, "/").toWellFormed();
  // Resolving one would let a file name from a viewer move the token to another directory.
  if (hasDotSegment(rooted)) {
    throw new TypeError(`Cannot sign ${JSON.stringify(path)}: it has a . or .. segment`);
  }
  const escaped = rooted.slice(tokenOf(rooted).length).replace(/\P{ASCII}+/gu, encodeURIComponent);
  const name = nameOf(escaped);
  if (name === null || name.split("/").length > MAX_DEPTH) {
    throw new TypeError(
      `Cannot sign ${JSON.stringify(path)}: it is not a path under the root (write % as %25)`,
    );
  }
  return name;
}

function refuse(text: unknown, why: string): never {
  throw new TypeError(`Cannot sign ${JSON.stringify(text)}: ${why}`);
}

/** Text that sets a token's reach must have as many segments as it seems to have. */
function checkSegments(path: string): void {
  if (path.includes("//")) refuse(path, "it has an empty segment");
  if (/%2f/i.test(path)) refuse(path, "it has an encoded slash");
}

/** As in `/shows/free?/index.m3u8`. A slash in the value of a file's parameter is usual. */
function checkNotCutShort(path: string, rest: string): void {
  if (!rest.includes("/")) return;
  if (/(?:\.[^/]+|\/)$/.test(path) && /^[^/]*=/.test(rest)) return;
  refuse(path + rest, `its ${rest[0]} seems to cut the path short; escape it, or give a scope`);
}

function withSegments(name: string, segments: readonly string[] | undefined): string {
  if (segments === undefined) return name;
  if (!Array.isArray(segments) || segments.length === 0) {
    refuse(segments, "expected segments to be a list of names");
  }
  for (const segment of segments) {
    if (typeof segment !== "string" || /^\.{0,2}$|[/\0]/.test(segment) || !segment.isWellFormed()) {
      refuse(segment, "a segment must be the name of one file or directory");
    }
  }
  const whole = name.replace(/[^/]$/, "$&/") + segments.join("/");
  if (whole.split("/").length > MAX_DEPTH) refuse(whole, "it has too many segments");
  return whole;
}

function scopeOf(name: string, { scope, exact }: SignOptions): string {
  if (scope === undefined) {
    if (!exact) return name.slice(0, Math.max(0, name.lastIndexOf("/")));
    if (name === "" || name.endsWith("/")) refuse(`/${name}`, "exact needs the path of a file");
    return name;
  }
  if (exact) throw new TypeError("Cannot sign with both scope and exact");
  const path = scope.replace(ORIGIN, "");
  const covered = nameToSign(path).replace(/\/$/, "");
  checkSegments(path);
  return covered;
}

/**
 * Puts a token into a URL, or a path, so that a server with the same key serves it until it
 * expires. The token covers the URL's directory, so a playlist's relative URLs inherit it.
 *
 * ```ts
 * import { signUrl } from "@penstock/penstock";
 *
 * const key = crypto.randomUUID(); // One of the keys that the server was given.
 * const url = signUrl("https://video.example.com/show/index.m3u8", { key, expiresIn: "2h" });
 * console.log(url); // https://video.example.com/~1798761600.1.…/show/index.m3u8
 *
 * const fromViewer = "what now?";
 * signUrl("https://video.example.com/shows", { key, segments: [fromViewer, "index.m3u8"] });
 * ```
 *
 * @throws {TypeError} If the key, the time, the path or the scope is not usable.
 */
export function signUrl(url: string | URL, options: SignOptions): string {
  checkKey(options?.key, "The signing key");
  const origin = ORIGIN.exec(String(url))?.[0] ?? "";
  const [, path, rest] = /^([^?#]*)(.*)$/s.exec(String(url).slice(origin.length))!;
  if (origin === "" && /^(?:[a-z][\w+.-]*:)?\/\//i.test(path)) {
    throw new TypeError(`Cannot sign ${JSON.stringify(url)}: expected an HTTP URL or a path`);
  }
  const name = withSegments(nameToSign(path), options.segments);
  if (options.scope === undefined) {
    checkSegments(path);
    checkNotCutShort(path, rest);
  }
  const scope = scopeOf(name, options);
  if (!covers(scope, name)) {
    throw new TypeError(`Cannot sign ${encodeName(name)}: it is outside ${encodeName(scope)}`);
  }
  return origin + makeToken(hmac, options.key, scope, expirySeconds(options)) + encodeName(name) +
    rest;
}
