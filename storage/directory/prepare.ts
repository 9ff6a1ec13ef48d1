import { resolve } from "node:path";
import { disk } from "../../ffi/disk.ts";
import { check, cString, SystemError } from "../../ffi/system.ts";
import { decodeNames } from "./names.ts";
import { PATH_BYTES } from "./record.ts";

/** The descriptor table is grown to this size at the start. */
const EXPECTED_DESCRIPTORS = 32_768;
const MOUNT_LIST_BYTES = 1 << 20;

export interface DirectoryPlan {
  /** Absolute, with its links unresolved: they may be switched while it is served. */
  readonly path: string;
  /** The address of the shim's `struct root`. */
  readonly root: bigint;
  /** Whether the root itself was on a remote mount at the start. */
  readonly remote: boolean;
  readonly descriptorLimit: number;
}

export interface RemoteMount {
  readonly path: string;
  /** As the kernel names it, such as `nfs4` or `fuse.rclone`. */
  readonly type: string;
  /** It is not beneath the directory, but holds it. */
  readonly holdsRoot: boolean;
}

/** The real path of a directory, with its closing NUL. */
function realDirectory(path: string, failure: string): Uint8Array<ArrayBuffer> {
  const real = new Uint8Array(PATH_BYTES);
  check(disk().ps_real_path(cString(`${path}/.`), real), failure);
  return real.subarray(0, real.indexOf(0) + 1);
}

/**
 * The mounts that may wait for a network or another process, and that hold `directory` or are
 * beneath it. None of those beneath it is touched, so a dead one is listed too.
 */
export function remoteMounts(directory: string): RemoteMount[] {
  const real = realDirectory(directory, `Cannot open ${directory}`);
  const [root] = decodeNames(real);
  const list = new Uint8Array(MOUNT_LIST_BYTES);
  const words = [
    ...decodeNames(list.subarray(0, disk().ps_remote_mounts(real, list, list.length))),
  ];
  return Array.from({ length: words.length / 2 }, (_, index) => {
    const path = words[2 * index + 1];
    return { path, type: words[2 * index], holdsRoot: path.length <= root.length };
  });
}

/**
 * Opens the root, and raises the process's limit on descriptors. Links may lead out of it to
 * `linkRoots`. The caller calls `closeRoot`.
 */
export function openRoot(directory: string, linkRoots: readonly string[] = []): DirectoryPlan {
  const path = resolve(directory);
  const paths = new Uint8Array([
    ...cString(path),
    ...linkRoots.flatMap((other) => [...realDirectory(other, `Cannot let links lead to ${other}`)]),
    0,
  ]);
  const error = new Int32Array(1);
  const root = disk().ps_root_open(paths, paths.length, error);
  if (root === null) throw new SystemError(`Cannot serve ${directory}`, -error[0]);
  return {
    path,
    root: Deno.UnsafePointer.value(root),
    remote: remoteMounts(path).some(({ holdsRoot }) => holdsRoot),
    descriptorLimit: disk().ps_raise_descriptor_limit(
      disk().ps_root_fd(root),
      EXPECTED_DESCRIPTORS,
    ),
  };
}

export function closeRoot({ root }: DirectoryPlan): void {
  disk().ps_root_release(Deno.UnsafePointer.create(root));
}
