/** The other names of a disk. A lock belongs to one inode, so it is taken under each of them. */
import { findNamespace } from "../queue/nvme_nodes.ts";
import type { DiskHandle } from "../queue/types.ts";

/** A file of sysfs, or undefined where there is none or Deno's permissions hide it. */
function readSetting(path: string): string | undefined {
  try {
    return Deno.readTextFileSync(path).replace(/\n$/, "");
  } catch {
    return undefined;
  }
}

function blockDeviceNumber(path: string): string | undefined {
  let info: Deno.FileInfo;
  try {
    info = Deno.statSync(path);
  } catch {
    return undefined;
  }
  if (!info.isBlockDevice || info.rdev === null) return undefined;
  // The kernel's dev_t: 8 bits of minor, 12 of major, then the rest of the minor.
  return `${(info.rdev >>> 8) & 0xfff}:${(info.rdev & 0xff) | ((info.rdev >>> 12) & 0xfff00)}`;
}

export function isBlockDevice(path: string): boolean {
  return blockDeviceNumber(path) !== undefined;
}

/**
 * Paths that may lead to the same blocks as `handle.blockPath`: the kernel's own node for a device
 * that was named by another, an NVMe namespace's character device, and a loop device's file.
 */
export function aliasesOf(handle: DiskHandle): string[] {
  const number = blockDeviceNumber(handle.blockPath);
  if (number === undefined) return [];
  const directory = `/sys/dev/block/${number}`;
  const name = readSetting(`${directory}/uevent`)?.match(/^DEVNAME=(.+)$/m)?.[1];
  const aliases: string[] = [];
  if (name !== undefined && blockDeviceNumber(`/dev/${name}`) === number) {
    aliases.push(`/dev/${name}`);
  }
  const generic = findNamespace(handle.blockPath)?.generic;
  if (generic !== undefined) aliases.push(generic);
  const backing = readSetting(`${directory}/loop/backing_file`);
  if (backing !== undefined && readSetting(`${directory}/loop/offset`) === "0") {
    aliases.push(backing);
  }
  return aliases;
}
