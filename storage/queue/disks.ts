/** Opens image files, block devices and NVMe namespaces, on the main thread. */
import { Arena } from "../../ffi/arena.ts";
import { disk, Errno } from "../../ffi/disk.ts";
import { check, cString, system, SystemError } from "../../ffi/system.ts";
import { describeBuffered } from "./command_queue.ts";
import { chooseFileQueue, createQueue, QUEUE_ARENA_BYTES, whyNoRing } from "./create.ts";
import { chooseBoundary, describeNvmeStatus, parseNamespace, parseTransferLimit } from "./nvme.ts";
import { findNamespace, type NamespaceNodes } from "./nvme_nodes.ts";
import {
  ALIGNMENT_BYTES,
  type DiskHandle,
  FILE_TRANSFER_BYTES,
  type Log,
  type QueueChoice,
  type QueueKind,
} from "./types.ts";

/** Passthrough maps a buffer into one bio, which holds 256 pages. */
const MAX_NVME_TRANSFER_BYTES = 256 * 4096;
/** For when /sys does not give the kernel's own limits. */
const SAFE_NVME_TRANSFER_BYTES = 128 * 1024;
const REGULAR_FILE = 0o100000;
const BLOCK_DEVICE = 0o060000;
const IDENTIFY = 0x06;

export interface DiskOptions {
  readonly disk: QueueChoice;
  readonly writable?: boolean;
  /** The process will give up its privileges, and must still be able to read. */
  readonly dropsPrivileges?: boolean;
  readonly log?: Log;
}

/** Dispose of every queue that uses the handles first. */
export interface OpenedDisks extends Disposable {
  readonly kind: QueueKind;
  /** In the order of the paths. */
  readonly handles: readonly DiskHandle[];
}

/** Opens disks that exist, and settles which kind of queue reads them. */
export function openDisks(
  paths: readonly string[],
  { disk: choice, writable = false, dropsPrivileges = false, log = () => {} }: DiskOptions,
): OpenedDisks {
  const members = paths.map(findMember);
  let whyNotNvme = "";
  if (choice === "auto" || choice === "nvme") {
    try {
      const open = (member: Member) => openNamespace(member, writable, dropsPrivileges);
      const opened = openAll("nvme", members, open);
      if (choice === "auto") log("Disk queue: nvme, because every disk takes NVMe commands");
      return opened;
    } catch (error) {
      const { message } = error as Error;
      whyNotNvme = message.replace(/^Cannot/, "it cannot");
    }
  }
  // A disk that cannot be opened at all is the error to show, so choose afterwards.
  const opened = openAll("threads", members, (member) => openBlocks(member, writable, log));
  try {
    return { ...opened, kind: chooseFileQueue(choice, whyNotNvme, log) };
  } catch (error) {
    opened[Symbol.dispose]();
    throw error;
  }
}

interface Member {
  readonly path: string;
  readonly blockPath: string;
  readonly namespace: NamespaceNodes | null;
}

function findMember(path: string): Member {
  check(disk().ps_real_path(cString(path), new Uint8Array(4096)), `Cannot open ${path}`);
  const namespace = findNamespace(path);
  return { path, blockPath: namespace?.block ?? path, namespace };
}

function openAll(
  kind: QueueKind,
  members: readonly Member[],
  open: (member: Member) => DiskHandle,
): OpenedDisks {
  using stack = new DisposableStack();
  const handles = members.map((member) =>
    stack.adopt(open(member), ({ fd }) => void system().ps_close(fd))
  );
  const owned = stack.move();
  return { kind, handles, [Symbol.dispose]: () => owned.dispose() };
}

/** Opens `path`, and closes it again if `describe` throws. */
function openAs(path: string, writable: boolean, describe: (fd: number) => DiskHandle): DiskHandle {
  const fd = check(disk().ps_disk_open(cString(path), Number(writable)), `Cannot open ${path}`);
  try {
    const handle = describe(fd);
    if (handle.blockBytes < 512 || handle.blockBytes > ALIGNMENT_BYTES) {
      throw new Error(
        `Cannot use ${path}: its blocks are ${handle.blockBytes} bytes, not 512 to 4096`,
      );
    }
    return handle;
  } catch (error) {
    system().ps_close(fd);
    throw error;
  }
}

function openBlocks({ path, blockPath }: Member, writable: boolean, log: Log): DiskHandle {
  return openAs(blockPath, writable, (fd) => {
    const measures = new Float64Array(3);
    check(disk().ps_disk_measure(fd, measures), `Cannot measure ${path}`);
    const [type, sizeBytes, blockBytes] = measures;
    if (type !== REGULAR_FILE && type !== BLOCK_DEVICE) {
      throw new Error(`Cannot use ${path} as a disk: it is not a file or a block device`);
    }
    if (disk().ps_disk_set_direct(fd, 1) < 0) log(describeBuffered(path));
    return {
      path,
      blockPath,
      fd,
      sizeBytes,
      blockBytes: blockBytes || ALIGNMENT_BYTES,
      transferBytes: FILE_TRANSFER_BYTES,
      namespaceId: 0,
    };
  });
}

function openNamespace(
  { path, blockPath, namespace }: Member,
  writable: boolean,
  dropsPrivileges: boolean,
): DiskHandle {
  if (namespace === null) throw new Error(`${path} is not a whole NVMe namespace`);
  const refusal = whyNoRing(true);
  if (refusal !== null) throw new Error(refusal);
  const twin = namespace.generic;
  if (twin === undefined) throw new Error(`${path} has no generic node, /dev/ngXnY`);
  const setting = (name: string): number =>
    namespace.settings ? disk().ps_read_number(cString(`${namespace.settings}/queue/${name}`)) : 0;
  return openAs(twin, writable, (fd) => {
    const namespaceId = check(disk().ps_nvme_namespace(fd), `Cannot identify ${twin}`);
    const identity = identify(fd, twin, namespaceId);
    const { blocks, blockBytes, metadataBytes } = parseNamespace(identity);
    if (metadataBytes > 0) throw new Error(`${path} is formatted with metadata beside each block`);
    // The kernel does not split a passed command, so its limits hold as well as the drive's.
    const limit = Math.min(
      parseTransferLimit(identify(fd, twin, 0)),
      kernelTransferLimit(setting),
      MAX_NVME_TRANSFER_BYTES,
    );
    const handle = {
      path,
      blockPath,
      fd,
      sizeBytes: blocks * blockBytes,
      blockBytes,
      transferBytes: Math.max(ALIGNMENT_BYTES, limit - limit % ALIGNMENT_BYTES),
      boundaryBytes: chooseBoundary(identity, setting("chunk_sectors")),
      namespaceId,
    };
    if (blockBytes <= ALIGNMENT_BYTES) {
      tryFirstBlock(handle);
      if (dropsPrivileges) tryUnprivileged(handle);
    }
    return handle;
  });
}

/** Identifies a namespace, or with 0 its controller. */
function identify(fd: number, path: string, namespaceId: number): Uint8Array {
  const identity = new Uint8Array(4096);
  const structure = namespaceId === 0 ? 1 : 0;
  const result = disk().ps_nvme_admin(fd, IDENTIFY, namespaceId, structure, identity);
  if (result === -Errno.EACCES) throw new Error(`NVMe commands to ${path} need CAP_SYS_ADMIN`);
  if (result < 0) throw new SystemError(`Cannot identify ${path}`, -result);
  if (result > 0) throw new Error(`Cannot identify ${path}: ${describeNvmeStatus(result)}`);
  return identity;
}

function kernelTransferLimit(setting: (name: string) => number): number {
  // Without huge pages, each page of a buffer may be a segment.
  const limit = Math.min(setting("max_hw_sectors_kb") * 1024, setting("max_segments") * 4096);
  return limit > 0 ? limit : SAFE_NVME_TRANSFER_BYTES;
}

/** Only a real read shows that this kernel passes commands on, and lets this user send them. */
function tryFirstBlock(handle: DiskHandle): void {
  using arena = new Arena(QUEUE_ARENA_BYTES + ALIGNMENT_BYTES);
  const buffer = arena.allocate(ALIGNMENT_BYTES, ALIGNMENT_BYTES);
  using queue = createQueue("nvme", arena);
  const opened = queue.open(handle);
  let done = false;
  queue.read(opened, 0, handle.blockBytes, buffer, { onRead: () => done = true });
  while (!done) {
    queue.sync();
    if (queue.consume() === 0) disk().ps_await_readable(queue.fd, 100);
  }
  if (opened.lastError !== "") throw new Error(opened.lastError);
}

/** Before Linux 6.2, every command needs CAP_SYS_ADMIN, however its descriptor was opened. */
function tryUnprivileged(handle: DiskHandle): void {
  const used = check(disk().ps_use_admin(0), "Cannot set CAP_SYS_ADMIN aside");
  try {
    tryFirstBlock(handle);
  } catch (cause) {
    const why =
      `this kernel takes no NVMe commands for ${handle.path} once --user has taken effect`;
    throw new Error(why, { cause });
  } finally {
    disk().ps_use_admin(used);
  }
}
