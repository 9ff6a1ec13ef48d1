/** The files that the record's command lines and keys name. */
import assert from "node:assert/strict";
import { Scratch } from "../support/scratch.ts";
import { runProgram } from "../support/server.ts";
import { SIGNING_KEY } from "./record.ts";

export const wordsOf = (line) => line.split(/\s+/);

export async function workspace() {
  const scratch = new Scratch();
  scratch.write("videos/show/index.m3u8", "#EXTM3U\n" + "#EXTINF:2,\n0.m4s\n".repeat(200));
  scratch.write("videos/show/0.m4s", new Uint8Array(4096));
  scratch.write("keys", SIGNING_KEY, 0o600);
  scratch.write("tickets", "5a".repeat(32), 0o600);
  const { code, stderr } = await runProgram(
    wordsOf(`openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes
      -subj /CN=localhost -out cert.pem -keyout key.pem`),
    { cwd: scratch.path },
  );
  assert.equal(code, 0, stderr);
  return scratch;
}
