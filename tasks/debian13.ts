/**
 * Runs the test task in a Debian 13 root, which installs there what the chosen tests need.
 *
 *     deno run -A tasks/debian13.ts [WORD...]
 */
import { fileURLToPath } from "node:url";
import { cacheDirectories } from "../ffi/cache.ts";
import { processEnvironment, statOrNull } from "../ffi/toolchain.ts";
import { RELEASE, unpackDebian13 } from "./debian_root.ts";
import { thisMachine } from "./machine.ts";

const PROJECT = fileURLToPath(new URL("..", import.meta.url));
const ENTER_SCRIPT = fileURLToPath(new URL("./enter_root.sh", import.meta.url));
/**
 * What the test task would not install. Debian 12 has no FIPS provider, and where there is no Node,
 * Deno puts itself in PATH under that name.
 */
const PACKAGES = ["ca-certificates", "openssl-provider-fips", "nodejs"];

function main(): boolean {
  if (!thisMachine.root) throw new Error("Cannot make or enter a Debian 13 root: this is not root");
  const root = `${cacheDirectories(processEnvironment)[0]}/tests-${RELEASE}`;
  if (statOrNull(root) === null && !unpackDebian13(thisMachine, root, PACKAGES)) {
    throw new Error(
      "Cannot make a Debian 13 root. It needs a Debian source for apt, and `apt-get update`.",
    );
  }
  const deno = Deno.execPath();
  Deno.chdir(PROJECT);
  // Out here, where the settings for reaching npm are.
  const info = thisMachine.run([deno, "install", "--quiet"]) &&
    thisMachine.read([deno, "info", "--json"]);
  if (!info) throw new Error("Cannot fetch the npm packages");
  const enter = ["sh", ENTER_SCRIPT, root, PROJECT, deno, JSON.parse(info).denoDir];
  const test = ["deno", "run", "-A", "tasks/test.ts", ...Deno.args];
  return thisMachine.run(["unshare", "--mount", "--propagation=private", ...enter, ...test]);
}

try {
  Deno.exit(main() ? 0 : 1);
} catch (error) {
  console.error((error as Error).message);
  Deno.exit(1);
}
