/**
 * Just enough of ClientHello to know when it is whole and what it asks for. OpenSSL judges
 * the rest.
 */
import { Alert, ContentType, HEADER_BYTES, MAX_PAYLOAD_BYTES, recordBytes } from "./protocol.ts";

export const MAX_HELLO_BYTES = 16384;
export const MAX_HELLO_RECORDS = 64;
const MESSAGE_HEADER_BYTES = 4;
const CLIENT_HELLO = 1;
const SERVER_NAME = 0;
const SUPPORTED_GROUPS = 10;
const MAX_NAME_BYTES = 255;

/** `checkHello`'s answers, beside an alert's description. */
export const HELLO_WHOLE = -1;
export const HELLO_PARTIAL = -2;

/** Says whether the first `length` bytes of a stream hold a whole ClientHello, or never will. */
export function checkHello(bytes: Uint8Array, length: number): number {
  let messageHeader = 0;
  let seen = 0;
  for (let at = 0, records = 0; records < MAX_HELLO_RECORDS; records++) {
    if (at < length && bytes[at] !== ContentType.handshake) return Alert.unexpectedMessage;
    if (at + HEADER_BYTES > length) return HELLO_PARTIAL;
    const size = recordBytes(bytes, at) - HEADER_BYTES;
    if (size === 0) return Alert.decodeError;
    if (size > MAX_PAYLOAD_BYTES) return Alert.recordOverflow;
    at += HEADER_BYTES;
    if (at + size > length) return HELLO_PARTIAL;
    for (let i = 0; i < size && seen + i < MESSAGE_HEADER_BYTES; i++) {
      messageHeader = messageHeader << 8 | bytes[at + i];
    }
    seen += size;
    at += size;
    if (seen < MESSAGE_HEADER_BYTES) continue;
    if (messageHeader >>> 24 !== CLIENT_HELLO) return Alert.unexpectedMessage;
    const messageBytes = MESSAGE_HEADER_BYTES + (messageHeader & 0xffffff);
    if (messageBytes > MAX_HELLO_BYTES) return Alert.illegalParameter;
    if (seen >= messageBytes) return HELLO_WHOLE;
  }
  return Alert.illegalParameter;
}

/** The leading handshake records of a stream, without their headers. */
function joinFragments(bytes: Uint8Array, length: number): Uint8Array {
  if (recordBytes(bytes, 0) === length) return bytes.subarray(HEADER_BYTES, length);
  const joined = new Uint8Array(length);
  let used = 0;
  for (let at = 0; at + HEADER_BYTES <= length && bytes[at] === ContentType.handshake;) {
    const end = Math.min(length, at + recordBytes(bytes, at));
    joined.set(bytes.subarray(at + HEADER_BYTES, end), used);
    used += end - at - HEADER_BYTES;
    at = end;
  }
  return joined.subarray(0, used);
}

/** Past the end this reads zeros, so a malformed hello ends a walk and OpenSSL refuses it. */
function uint16(hello: Uint8Array, at: number): number {
  return hello[at] << 8 | hello[at + 1];
}

/** Where the list of suites is: after the version, the random and the session. */
function findSuites(hello: Uint8Array): number {
  const session = MESSAGE_HEADER_BYTES + 2 + 32;
  return session + 1 + (hello[session] ?? 0);
}

/** Where an extension's data is, or -1. */
function findExtension(hello: Uint8Array, type: number): number {
  let at = findSuites(hello);
  at += 2 + uint16(hello, at);
  // The compression methods.
  at += 1 + (hello[at] ?? 0);
  const end = Math.min(hello.length, at + 2 + uint16(hello, at));
  for (at += 2; at + 4 <= end; at += 4 + uint16(hello, at + 2)) {
    if (uint16(hello, at) === type) return at + 4;
  }
  return -1;
}

/** The host name in a whole ClientHello (RFC 6066 section 3) in lower case, or "" for none. */
export function serverName(bytes: Uint8Array, length: number): string {
  const hello = joinFragments(bytes, length);
  const extension = findExtension(hello, SERVER_NAME);
  if (extension < 0) return "";
  // The list's length, the name's type and the name's length.
  const name = extension + 5;
  const nameBytes = uint16(hello, name - 2);
  if (nameBytes > MAX_NAME_BYTES || name + nameBytes > hello.length) return "";
  return String.fromCharCode(...hello.subarray(name, name + nameBytes)).toLowerCase();
}

/** IANA's numbers of the suites and groups in a whole ClientHello. */
export function offers(bytes: Uint8Array, length: number): { suites: number[]; groups: number[] } {
  const hello = joinFragments(bytes, length);
  const list = (at: number) =>
    Array.from({ length: uint16(hello, at) >> 1 }, (_, i) => uint16(hello, at + 2 + 2 * i));
  const groups = findExtension(hello, SUPPORTED_GROUPS);
  return { suites: list(findSuites(hello)), groups: groups < 0 ? [] : list(groups) };
}
