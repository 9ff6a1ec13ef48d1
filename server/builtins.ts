/** What any thread takes from Node's modules. Those cost megabytes, so each loads on first use. */
import process from "node:process";
import { bytesOf } from "../stack/http/name_bytes.ts";

export function hmac(key: string, message: string): string {
  const { createHmac } = process.getBuiltinModule("node:crypto");
  // Node would make U+FFFD of every stray byte in a name, and one token would open several names.
  const bytes = message.isWellFormed() ? message : bytesOf(message);
  return createHmac("sha256", key).update(bytes).digest("base64url");
}

export function gzip(bytes: Uint8Array): Uint8Array {
  // The fastest level, because the loop waits. The copy lets go of zlib's larger buffer.
  return new Uint8Array(process.getBuiltinModule("node:zlib").gzipSync(bytes, { level: 1 }));
}
