/**
 * Runs this directory's `*_guest.ts` test files in a virtual machine.
 *
 *     deno task test:vm [--netmap-module FILE --netmap-include DIRECTORY] [WORD...]
 *
 * The files named `netmap*` run only when netmap's module and headers are given, by those options or
 * by PENSTOCK_NETMAP_MODULE and PENSTOCK_NETMAP_INCLUDE. Those named `slow*` need `--all`, which that
 * task gives. Words choose files by name.
 */
import assert from "node:assert/strict";
import { globSync } from "node:fs";
import { basename, resolve } from "node:path";
import { parseArgs } from "node:util";
import { buildShim } from "../../ffi/build.ts";
import { furnishHome } from "../support/restricted.ts";
import { runInGuest, whyNoMachine } from "./machine.ts";

const ROOT = resolve(import.meta.dirname, "../..");
/** On a busy host the guest gets a small share of a core. */
const TIMEOUT_MS = 19 * 60_000;
const PATIENCE_SECONDS = "600";

const { values, positionals: words } = parseArgs({
  args: Deno.args,
  options: {
    all: { type: "boolean" },
    "netmap-module": { type: "string" },
    "netmap-include": { type: "string" },
  },
  allowPositionals: true,
});
const netmapModule = values["netmap-module"] ?? Deno.env.get("PENSTOCK_NETMAP_MODULE");
const netmapInclude = values["netmap-include"] ?? Deno.env.get("PENSTOCK_NETMAP_INCLUDE");
const withNetmap = Boolean(netmapModule && netmapInclude);

/** Compiles on the host, which is many times faster, and returns the guest's environment. */
function prepareCaches(workspace, files) {
  const build = {};
  if (withNetmap) build.PENSTOCK_NETMAP_INCLUDE = resolve(netmapInclude);
  if (Deno.env.has("CC")) build.CC = Deno.env.get("CC");
  const environment = (name) =>
    ["HOME", "XDG_CACHE_HOME", "PATH"].includes(name) ? Deno.env.get(name) : build[name];
  // The host's own Deno cache has databases that other processes would change under the guest.
  const env = { ...build, ...furnishHome(workspace, buildShim({ environment })) };
  const args = ["cache", "--no-check", ...files, "cli.ts", "mod.ts"];
  const result = new Deno.Command(Deno.execPath(), { args, env, cwd: ROOT }).outputSync();
  assert.ok(result.success, new TextDecoder().decode(result.stderr));
  return { ...env, PENSTOCK_PATIENCE: PATIENCE_SECONDS, NO_COLOR: "1", DENO_NO_UPDATE_CHECK: "1" };
}

const reason = whyNoMachine();

Deno.test({
  name: `the guest's tests pass${reason ? ` (skipped: ${reason})` : ""}`,
  ignore: reason !== null,
  async fn() {
    const files = globSync(`${import.meta.dirname}/*_guest.ts`).sort()
      .filter((path) => withNetmap || !basename(path).startsWith("netmap"))
      .filter((path) => values.all || !basename(path).startsWith("slow"))
      .filter((path) => words.length === 0 || words.some((word) => basename(path).includes(word)));
    assert.ok(files.length > 0, `No guest test can run for ${words.join(" or ")}`);
    const workspace = Deno.makeTempDirSync({ prefix: "penstock-vm-" });
    try {
      // The guest's root trusts only a shim of its own, in directories of its own.
      const script = 'chown 0:0 "$HOME" && chown -R 0:0 "$HOME/.cache" && exec "$@"';
      const status = await runInGuest(workspace, {
        words: ["sh", "-c", script, "sh", Deno.execPath(), "test", "-A", "--no-check", ...files],
        cwd: ROOT,
        env: prepareCaches(workspace, files),
        modules: withNetmap ? [Deno.realPathSync(netmapModule)] : [],
      }, { timeoutMs: TIMEOUT_MS, onLine: (line) => console.log(`guest: ${line}`) });
      assert.equal(status, 0, "the guest's tests failed");
    } finally {
      Deno.removeSync(workspace, { recursive: true });
    }
  },
});

if (!withNetmap) {
  Deno.test.ignore(
    "netmap in the guest (skipped: it needs --netmap-module and --netmap-include)",
    () => assert.fail("netmap was not given"),
  );
}

if (!values.all) {
  Deno.test.ignore(
    "--user and a VLAN in the guest (skipped: slow, so only in `deno task test:vm`)",
    () => assert.fail("--all was not given"),
  );
}
