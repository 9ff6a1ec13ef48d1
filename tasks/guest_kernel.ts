/**
 * Debian's kernel, for the VM test. Installing it would change what the machine boots, so where
 * /boot lacks one the package is only unpacked, into the user's cache.
 */
import { globSync } from "node:fs";
import { cacheDirectories, makeWorkspace } from "../ffi/cache.ts";
import { processEnvironment, statOrNull } from "../ffi/toolchain.ts";
import type { Machine } from "./machine.ts";

const UNPACKED = "guest-kernel";

export interface GuestKernel {
  readonly version: string;
  readonly image: string;
  /** The directory that holds `modules.dep`. */
  readonly modules: string;
}

/** The newest kernel that can boot the guest, or null. */
export function guestKernel(
  roots: readonly string[] = ["", ...cacheDirectories(processEnvironment).map(unpackedIn)],
): GuestKernel | null {
  for (const root of roots) {
    const images = globSync(`${root}/boot/vmlinuz-*-amd64`)
      .sort((a, b) => b.localeCompare(a, "en", { numeric: true }));
    for (const image of images) {
      const version = image.slice(`${root}/boot/vmlinuz-`.length);
      const modules = `${root}/lib/modules/${version}`;
      // The guest sees the host's files over 9p, which the cloud kernels leave out.
      if (statOrNull(`${modules}/kernel/fs/9p`) !== null) return { version, image, modules };
    }
  }
  return null;
}

/** Returns whether it worked. It needs apt's package lists, but not root. */
export function unpackGuestKernel(
  machine: Machine,
  cache: string = cacheDirectories(processEnvironment)[0],
): boolean {
  const depends = machine.read(["apt-cache", "depends", "linux-image-amd64"]);
  const [, name, version] = depends?.match(/Depends: (linux-image-(\S+))/) ?? [];
  const workspace = name === undefined ? null : makeWorkspace(cache);
  if (workspace === null) return false;
  try {
    machine.log(`Unpacking ${name} into ${unpackedIn(cache)}`);
    const root = `${workspace}/root`;
    const download = ["env", "-C", workspace, "apt-get", "download", "-qq", name];
    if (!machine.run([...download, "-o", "APT::Sandbox::User=root"])) return false;
    if (!machine.run(["dpkg-deb", "-x", globSync(`${workspace}/*.deb`)[0], root])) return false;
    // From Debian 13 on the modules are under /usr.
    if (statOrNull(`${root}/lib`) === null) Deno.symlinkSync("usr/lib", `${root}/lib`);
    if (!machine.run(["depmod", "-b", root, version])) return false;
    Deno.renameSync(root, unpackedIn(cache));
    return true;
  } finally {
    Deno.removeSync(workspace, { recursive: true });
  }
}

function unpackedIn(cache: string): string {
  return `${cache}/${UNPACKED}`;
}
