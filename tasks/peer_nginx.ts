/**
 * Debian 13's nginx, the benchmark's strongest peer: its OpenSSL 3.5 has vector AES. It is unpacked
 * into the user's cache with its own libraries, and changes nothing else on the machine.
 */
import { globSync } from "node:fs";
import { dirname } from "node:path";
import { cacheDirectories } from "../ffi/cache.ts";
import { processEnvironment, statOrNull } from "../ffi/toolchain.ts";
import { RELEASE, unpackDebian13 } from "./debian_root.ts";
import type { Machine } from "./machine.ts";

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
  return unpackDebian13(machine, `${cache}/${UNPACKED}`, ["nginx"]);
}
