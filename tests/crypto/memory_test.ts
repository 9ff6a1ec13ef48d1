/** What a look through a server's memory finds. */
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { Scratch } from "../support/scratch.ts";
import { runProgram } from "../support/server.ts";

const SANITIZED = Deno.env.get("PENSTOCK_SANITIZE") === "1";
/** The allocator overwrites the start of a freed block, so a secret is known by its end. */
const TAIL_BYTES = 16;
const STEP_BYTES = 1 << 18;
const ZEROS = Buffer.alloc(STEP_BYTES + TAIL_BYTES);

/** Those of `secrets` that are in the writable memory of a child process. */
function foundIn(pid, secrets) {
  const byTail = new Map(secrets.map((secret) => [secret.slice(-2 * TAIL_BYTES), secret]));
  const starts = new Uint8Array(1 << 24);
  for (const tail of byTail.keys()) starts[parseInt(tail.slice(0, 6), 16)] = 1;
  const found = new Set();
  const bytes = Buffer.alloc(STEP_BYTES + TAIL_BYTES);
  using memory = Deno.openSync(`/proc/${pid}/mem`);
  const maps = Deno.readTextFileSync(`/proc/${pid}/smaps`);
  for (const [, from, to, rss] of maps.matchAll(/^(\w+)-(\w+) rw[^]*?^Rss: +(\d+)/gm)) {
    const end = parseInt(to, 16);
    for (let at = parseInt(from, 16); rss !== "0" && at < end; at += STEP_BYTES) {
      memory.seekSync(at, Deno.SeekMode.Start);
      const length = memory.readSync(bytes.subarray(0, Math.min(bytes.length, end - at)));
      if (ZEROS.compare(bytes, 0, length, 0, length) === 0) continue;
      for (let i = 0, start = 0; i < length; i++) {
        start = (start << 8 | bytes[i]) & 0xffffff;
        if (starts[start]) found.add(byTail.get(bytes.toString("hex", i - 2, i - 2 + TAIL_BYTES)));
      }
    }
  }
  return secrets.filter((secret) => found.has(secret));
}

Deno.test({
  name: "no secret of 100 overlapping sessions outlasts them" +
    (SANITIZED ? " (the sanitizer's memory is too large to search)" : ""),
  ignore: SANITIZED,
  async fn() {
    using files = new Scratch();
    await using child = new Deno.Command(Deno.execPath(), {
      args: ["run", "-A", `${import.meta.dirname}/memory_probe.ts`, files.at("keys")],
      stdin: "piped",
      stdout: "piped",
    }).spawn();
    const [output, input] = [child.stdout.getReader(), child.stdin.getWriter()];
    await output.read();
    const log = files.read("keys");
    const secrets = log.match(/\w+$/gm);
    const traffic = log.match(/(?<=^SERVER_TRAFFIC_SECRET_0 \w+ )\w+$/gm);
    assert.equal(foundIn(child.pid, traffic).length, 100, "the search finds what is in use");
    await input.write(Uint8Array.of(1));
    await output.read();
    assert.deepEqual(foundIn(child.pid, secrets), []);
    await Promise.all([input.close(), output.cancel()]);
  },
});

Deno.test("a program that used OpenSSL first is served, and warned", async () => {
  const script = `
    const { symbols } = Deno.dlopen("libssl.so.3", { BN_new: { parameters: [], result: "pointer" } });
    symbols.BN_new();
    const { prepareTls } = await import("${import.meta.resolve("../../crypto/credentials.ts")}");
    const { Bench } = await import("${import.meta.resolve("./harness.ts")}");
    using bench = new Bench(await prepareTls({ selfSigned: true, log: console.log }));
    console.log(bench.connect().events[0]);`;
  const { stdout, stderr } = await runProgram([Deno.execPath(), "eval", script]);
  assert.match(stdout, /secrets may stay in freed memory\nestablished\n$/, stderr);
});
