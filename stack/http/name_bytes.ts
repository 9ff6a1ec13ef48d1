/**
 * A file's name is bytes, and need not be UTF-8. In a string, each byte that is part of no valid
 * sequence stands as a lone surrogate, U+DC80 to U+DCFF (PEP 383). UTF-8 cannot spell those, so no
 * two names share a string.
 */

const STRAY_BASE = 0xdc00;
const TAIL = "%[89ab][\\da-f]";
/** The well-formed sequences of RFC 3629 section 4, escaped. */
const SEQUENCE = [
  "%[0-7][\\da-f]",
  `%(?:c[2-9a-f]|d[\\da-f])${TAIL}`,
  `%(?:e0%[ab][\\da-f]|ed%[89][\\da-f]|e[1-9abcef]${TAIL})${TAIL}`,
  `%(?:f0%[9ab][\\da-f]|f4%8[\\da-f]|f[1-3]${TAIL})${TAIL}${TAIL}`,
].join("|");
const ESCAPES = new RegExp(`((?:${SEQUENCE})+)|%([\\da-f]{2})`, "gi");
const BAD_ESCAPE = /%(?![\da-f]{2})/i;
/** With the `u` flag, half of a pair does not match. */
const STRAY_OR_TEXT = /([\udc80-\udcff])|[^\udc80-\udcff]+/gu;

/** As `decodeURIComponent`, for any bytes. Null if a percent sign starts no escape. */
export function unescapeBytes(escaped: string): string | null {
  if (BAD_ESCAPE.test(escaped)) return null;
  return escaped.replace(
    ESCAPES,
    (_, text: string | undefined, stray: string) =>
      text === undefined
        ? String.fromCharCode(STRAY_BASE + parseInt(stray, 16))
        : decodeURIComponent(text),
  );
}

/** The inverse of `unescapeBytes`. */
export function escapeBytes(name: string): string {
  return name.replace(
    STRAY_OR_TEXT,
    (text, stray: string | undefined) =>
      stray === undefined
        ? encodeURIComponent(text.toWellFormed())
        : `%${(stray.charCodeAt(0) - STRAY_BASE).toString(16).toUpperCase()}`,
  );
}

export function bytesOf(name: string): Uint8Array {
  const encoder = new TextEncoder();
  return Uint8Array.from(
    [...name.matchAll(STRAY_OR_TEXT)].flatMap(([text, stray]) =>
      stray === undefined ? [...encoder.encode(text)] : stray.charCodeAt(0) - STRAY_BASE
    ),
  );
}
