/**
 * Debian 13's nginx, the benchmark's strongest peer: its OpenSSL 3.5 has vector AES. It is unpacked
 * into the user's cache with its own libraries, and changes nothing else on the machine.
 */
import { globSync } from "node:fs";
import { dirname } from "node:path";
import { cacheDirectories, makeWorkspace } from "../ffi/cache.ts";
import { processEnvironment, statOrNull } from "../ffi/toolchain.ts";
import type { Machine } from "./machine.ts";

const RELEASE = "trixie";
const UNPACKED = `nginx-${RELEASE}`;

/** The words that run it, through its own dynamic linker, or null if it is not there. */
export function peerNginx(
  cache: string = cacheDirectories(processEnvironment)[0],
): string[] | null {
  const program = `${cache}/${UNPACKED}/usr/sbin/nginx`;
  const [linker] = globSync(`${cache}/${UNPACKED}/usr/lib/*-linux-gnu/ld-linux-*`);
  if (linker === undefined || statOrNull(program) === null) return null;
  return [linker, "--library-path", dirname(linker), program];
}

/** Returns whether it worked. It needs root, and apt's lists from a Debian source. */
export function unpackPeerNginx(
  machine: Machine,
  cache: string = cacheDirectories(processEnvironment)[0],
): boolean {
  const sources = ["apt-get", "indextargets", "--format", "$(REPO_URI)", "Label: Debian"];
  const source = machine.read(sources)?.split("\n")[0];
  const workspace = source ? makeWorkspace(cache) : null;
  if (!source || workspace === null) return false;
  try {
    machine.log(`Unpacking Debian 13's nginx into ${cache}/${UNPACKED}`);
    const root = `${workspace}/root`;
    // What debootstrap mounts must not outlive it, or removing the workspace would reach into it.
    const bootstrap = ["unshare", "--mount", "debootstrap", "--variant=minbase", "--include=nginx"];
    if (machine.read([...bootstrap, RELEASE, root, source]) === null) return false;
    Deno.renameSync(root, `${cache}/${UNPACKED}`);
    return true;
  } finally {
    Deno.removeSync(workspace, { recursive: true });
  }
}
