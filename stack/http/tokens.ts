/**
 * The tokens of signed URLs: `/~EXPIRES.DEPTH.SIGNATURE/show/index.m3u8`.
 *
 * The token comes first, so that relative URLs inherit it. It covers the first DEPTH segments of
 * the decoded name after it (its scope) and all that lies under them.
 */

/** HMAC-SHA-256 of the message under the key, both as UTF-8, in base64url without padding. */
export type Hmac = (key: string, message: string) => string;

/** Some libraries escape the tilde, which RFC 3986 (section 2.3) says changes nothing. */
const TOKEN = /^\/(?:~|%7[Ee])([1-9]\d{0,11})\.(0|[1-9]\d{0,2})\.([\w-]{43})(?=\/)/;
/** RFC 8555, section 8.3: one name in base64url. With no escape or dot, it can lead nowhere else. */
const ACME_CHALLENGE = /^\/\.well-known\/acme-challenge\/[\w-]+$/;
const SIGNATURES = /((?:~|%7e)\d+\.\d+\.)[\w-]{20,}/gi;

/** What a valid token allows. */
export interface Grant {
  /** The token, with its leading slash. */
  readonly prefix: string;
  /** Segments joined by slashes; empty for everything. */
  readonly scope: string;
  readonly expiresSeconds: number;
  /** The keys that it was checked against. */
  readonly keys: readonly string[];
}

function message(expiresSeconds: number, scope: string): string {
  return `penstock-url-1\n${expiresSeconds}\n${scope}`;
}

/** The token for a scope, with its leading slash. */
export function makeToken(hmac: Hmac, key: string, scope: string, expiresSeconds: number): string {
  const depth = scope === "" ? 0 : scope.split("/").length;
  return `/~${expiresSeconds}.${depth}.${hmac(key, message(expiresSeconds, scope))}`;
}

/** The token that a path starts with, valid or not, or nothing. */
export function tokenOf(path: string): string {
  return TOKEN.exec(path)?.[0] ?? "";
}

/** Checks the signature of a token from `tokenOf` that came before `name`. Time is not checked. */
export function verifyToken(
  hmac: Hmac,
  keys: readonly string[],
  token: string,
  name: string,
): Grant | null {
  const plain = token.replace(/^\/%7e/i, "/~");
  const [expires, depth] = plain.slice("/~".length).split(".", 2).map(Number);
  const scope = name.split("/", depth).join("/");
  const valid = keys.some((key) =>
    equalInConstantTime(plain, makeToken(hmac, key, scope, expires))
  );
  return valid ? { prefix: token, scope, expiresSeconds: expires, keys } : null;
}

/** A certificate authority has no token, and must still reach its challenge. */
export function needsToken(path: string): boolean {
  return !ACME_CHALLENGE.test(path);
}

export function covers(scope: string, name: string): boolean {
  if (scope === "") return true;
  return name.startsWith(scope) && (name.length === scope.length || name[scope.length] === "/");
}

/** For logs, which more people read than may watch. */
export function withoutSignatures(url: string): string {
  return url.replace(SIGNATURES, "$1-");
}

/** The time taken depends on the lengths alone, and those are no secret. */
function equalInConstantTime(given: string, expected: string): boolean {
  let difference = given.length ^ expected.length;
  for (let i = 0; i < expected.length; i++) {
    difference |= given.charCodeAt(i) ^ expected.charCodeAt(i);
  }
  return difference === 0;
}
