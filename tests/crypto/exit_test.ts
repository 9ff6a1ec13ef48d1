import assert from "node:assert/strict";
import { shimPath } from "../../ffi/library.ts";
import { Toolchain } from "../../ffi/toolchain.ts";
import { Scratch } from "../support/scratch.ts";
import { runProgram } from "../support/server.ts";

Deno.test("OpenSSL is not torn down at exit, when other threads may still use it", async () => {
  using files = new Scratch();
  const source = `${import.meta.dirname}/exit.c`;
  const flags = ["-Wall", "-Wextra", "-Werror", "-o", files.at("exit")];
  assert.equal(new Toolchain().run([...flags, source, "-ldl"]), null);
  assert.equal((await runProgram([files.at("exit"), shimPath()])).code, 0);
});
