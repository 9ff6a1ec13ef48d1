/** Misuses the real shim in child processes, to show that a run under the sanitizers can fail. */
import assert from "node:assert/strict";
import { runProgram } from "../support/server.ts";

const sanitized = Deno.env.get("PENSTOCK_SANITIZE") === "1";
const PRELUDE = `
  import { Arena } from "${import.meta.resolve("../../ffi/arena.ts")}";
  import { system } from "${import.meta.resolve("../../ffi/system.ts")}";
  import { tls } from "${import.meta.resolve("../../ffi/tls.ts")}";
  const arena = new Arena(4096);
  const region = arena.allocate(64);
  arena.allocate(64);
`;

for (
  const [name, script, report] of [
    ["nothing in sound use", "system().ps_read_clock(arena.pointer, region + 56)", null],
    [
      "a write past a region of the arena",
      "system().ps_read_clock(arena.pointer, region + 64)",
      /AddressSanitizer: use-after-poison.*ps_read_clock/s,
    ],
    [
      "a misaligned store",
      "system().ps_read_clock(arena.pointer, region + 1)",
      /system\.c.*runtime error: store to misaligned address/,
    ],
    [
      "a use after free",
      `const list = (text) => new TextEncoder().encode(text + "\\0");
       const context = tls().ps_tls_context_open(...["", "ECDHE", "X25519", ""].map(list));
       tls().ps_tls_context_close(context);
       tls().ps_tls_open(context, list(""), 0);`,
      /AddressSanitizer: heap-use-after-free.*ps_tls_open/s,
    ],
  ]
) {
  Deno.test({
    name: `the sanitizers report ${name}${sanitized ? "" : " (skipped: it is for test:sanitize)"}`,
    ignore: !sanitized,
    async fn() {
      const { code, stderr } = await runProgram([Deno.execPath(), "eval", PRELUDE + script]);
      assert.match(stderr, report ?? /^$/);
      assert.equal(code === 0, report === null);
    },
  });
}
