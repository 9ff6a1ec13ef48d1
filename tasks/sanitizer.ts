/** Deno loads a sanitized shim only with the runtime preloaded, which its children then inherit. */
import { Toolchain } from "../ffi/toolchain.ts";
import { toolPath } from "./packages.ts";
import { thisMachine } from "./machine.ts";

/** These hang under the runtime, so each gets a wrapper that drops it. */
const WRAPPED_PROGRAMS = ["curl", "gnutls-cli"];
/** `ip` must pass the runtime on to a server, and itself copies a string onto itself. */
const SUPPRESSIONS = "interceptor_via_fun:print_route\n";

/** The variables for a test under the sanitizers. They name files that go with `resources`. */
export function sanitizerEnvironment(resources: DisposableStack): Record<string, string> {
  const runtime = thisMachine.read([...new Toolchain().command, "-print-file-name=libasan.so"]);
  if (!runtime?.startsWith("/")) throw new Error("The C compiler has no libasan.so: use gcc");
  const directory = Deno.makeTempDirSync({ prefix: "penstock-sanitizer-" });
  resources.defer(() => Deno.removeSync(directory, { recursive: true }));
  Deno.writeTextFileSync(`${directory}/suppressions`, SUPPRESSIONS);
  for (const name of WRAPPED_PROGRAMS) {
    const real = thisMachine.read(["sh", "-c", `command -v ${name}`])?.trim();
    const script = `#!/bin/sh\nunset LD_PRELOAD\nexec '${real}' "$@"\n`;
    if (real) Deno.writeTextFileSync(`${directory}/${name}`, script, { mode: 0o755 });
  }
  return {
    PENSTOCK_SANITIZE: "1",
    LD_PRELOAD: runtime.trim(),
    PATH: `${directory}:${toolPath()}`,
    // Deno frees little at exit, and V8 handles some faults itself.
    ASAN_OPTIONS: `detect_leaks=0:handle_segv=0:suppressions=${directory}/suppressions`,
    UBSAN_OPTIONS: "print_stacktrace=1",
  };
}
