/**
 * Pairs an NVMe namespace's two device nodes. Their names cannot: `nvmeXnY` takes its X from the
 * subsystem and `ngXnY` from the controller, and a container may call either anything. In sysfs they
 * lie in one directory and share their Y.
 */
import { disk } from "../../ffi/disk.ts";
import { cString } from "../../ffi/system.ts";

const PATH_MAX = 4096;

/** A node is undefined if this machine or container has none. */
export interface NamespaceNodes {
  readonly block: string | undefined;
  readonly generic: string | undefined;
  /** The block device's directory in sysfs. */
  readonly settings: string | undefined;
}

/** Gives null unless `path` is a whole namespace. `root` holds `sys` and `dev`. */
export function findNamespace(path: string, root = ""): NamespaceNodes | null {
  const own = directoryOf(path, root);
  const [, parent, kind, instance] = /^(.+)\/(nvme|ng)\d+(n\d+)$/.exec(own ?? "") ?? [];
  if (parent === undefined) return null;
  const other = onlyMatch(`${parent}/${kind === "ng" ? "nvme" : "ng"}[0-9]*${instance}`);
  const named = other && `${root}/dev${other.slice(other.lastIndexOf("/"))}`;
  const twin = named && directoryOf(named, root) === other ? named : undefined;
  return kind === "ng"
    ? { block: twin, generic: path, settings: other }
    : { block: path, generic: twin, settings: own };
}

function directoryOf(node: string, root: string): string | undefined {
  const number = new Uint32Array(2);
  const isBlock = disk().ps_device_number(cString(node), number);
  if (isBlock < 0) return undefined;
  return onlyMatch(`${root}/sys/dev/${isBlock ? "block" : "char"}/${number.join(":")}`);
}

function onlyMatch(pattern: string): string | undefined {
  const path = new Uint8Array(PATH_MAX);
  if (disk().ps_only_match(cString(pattern), path) < 0) return undefined;
  return new TextDecoder().decode(path.subarray(0, path.indexOf(0)));
}
