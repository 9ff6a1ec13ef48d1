/** A small Debian 13 in a directory of the user's cache. It changes nothing else on the machine. */
import { dirname } from "node:path";
import { makeWorkspace } from "../ffi/cache.ts";
import type { Machine } from "./machine.ts";

export const RELEASE = "trixie";

/**
 * Makes `path` whole or not at all, and returns whether it worked. It needs root, debootstrap, and
 * apt's lists from a Debian source.
 */
export function unpackDebian13(
  machine: Machine,
  path: string,
  packages: readonly string[],
): boolean {
  const sources = ["apt-get", "indextargets", "--format", "$(REPO_URI)", "Label: Debian"];
  const source = machine.read(sources)?.split("\n")[0];
  const workspace = source ? makeWorkspace(dirname(path)) : null;
  if (!source || workspace === null) return false;
  try {
    machine.log(`Unpacking Debian 13 with ${packages.join(", ")} into ${path}`);
    const root = `${workspace}/root`;
    // What debootstrap mounts must not outlive it, or removing the workspace would reach into it.
    const bootstrap = ["unshare", "--mount", "debootstrap", "--variant=minbase"];
    const include = `--include=${packages.join(",")}`;
    if (machine.read([...bootstrap, include, RELEASE, root, source]) === null) return false;
    Deno.renameSync(root, path);
    return true;
  } finally {
    Deno.removeSync(workspace, { recursive: true });
  }
}
