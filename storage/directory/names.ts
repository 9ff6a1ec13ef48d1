/**
 * A file's name is bytes. In a string, each byte that is no part of valid UTF-8 stands as a lone
 * surrogate, U+DC00 plus the byte.
 */
const STRAY_BYTE = /([\udc80-\udcff])/u;
const STRAY_BASE = 0xdc00;
const encoder = new TextEncoder();
const decoder = new TextDecoder("utf-8", { ignoreBOM: true });

/** Returns how many bytes it wrote, or -1 if they do not fit or no bytes give this name. */
export function encodeName(name: string, into: Uint8Array): number {
  let length = 0;
  for (const [index, part] of name.split(STRAY_BYTE).entries()) {
    if (index % 2 === 1) {
      if (length === into.length) return -1;
      into[length++] = part.charCodeAt(0) - STRAY_BASE;
      continue;
    }
    const { read, written } = encoder.encodeInto(part, into.subarray(length));
    if (read < part.length || !part.isWellFormed()) return -1;
    length += written;
  }
  return length;
}

/** A name for a `buffer` parameter, with its closing NUL. It is empty if no bytes give the name. */
export function cName(name: string): Uint8Array<ArrayBuffer> {
  const bytes = new Uint8Array(3 * name.length + 1);
  return encodeName(name, bytes) < 0 ? bytes.fill(0) : bytes;
}

export function decodeName(bytes: Uint8Array): string {
  const whole = decoder.decode(bytes);
  if (!whole.includes("\ufffd")) return whole;
  let name = "";
  for (let at = 0; at < bytes.length;) {
    const lead = bytes[at];
    const sequence = bytes.subarray(
      at,
      at + (lead < 0xc0 ? 1 : lead < 0xe0 ? 2 : lead < 0xf0 ? 3 : 4),
    );
    const text = decoder.decode(sequence);
    // The decoder's mark for an error is also a character that a name may have.
    const valid = !text.includes("\ufffd") || sequence.join() === "239,191,189";
    name += valid ? text : String.fromCharCode(STRAY_BASE + lead);
    at += valid ? sequence.length : 1;
  }
  return name;
}

/** The names in `bytes`, each of which ends with a NUL. */
export function* decodeNames(bytes: Uint8Array): Generator<string> {
  for (let at = 0, end; (end = bytes.indexOf(0, at)) >= 0; at = end + 1) {
    yield decodeName(bytes.subarray(at, end));
  }
}
