/** NVMe commands and statuses, by the NVM Express base and NVM command set specifications. */
import { type Command, Operation } from "./driver.ts";
import { ALIGNMENT_BYTES } from "./types.ts";

const Opcode = Object.freeze({ flush: 0x00, write: 0x01, read: 0x02 });

/** Turns a read, write or flush into its NVMe form. The range is whole blocks. */
export function craftNvme(command: Command, namespaceId: number, blockBytes: number): void {
  const { operation } = command;
  const flush = operation === Operation.flush;
  command.operation = Operation.nvme;
  command.nvmeOpcode = flush
    ? Opcode.flush
    : operation === Operation.read
    ? Opcode.read
    : Opcode.write;
  command.nvmeNamespace = namespaceId;
  command.nvmeBlock = command.offset / blockBytes;
  // The number of blocks is counted from zero.
  command.nvmeDword12 = flush ? 0 : command.length / blockBytes - 1;
}

/** By status code type, then status code. */
const STATUS_TEXT: Readonly<Record<number, string>> = {
  0x001: "the drive does not know the command",
  0x002: "the command has an invalid field",
  0x004: "the data transfer failed",
  0x005: "the drive is losing power",
  0x006: "the drive had an internal error",
  0x007: "the command was aborted",
  0x008: "the command was aborted with its queue",
  0x00b: "the namespace or its format is invalid",
  0x015: "the drive denies access",
  0x01d: "the drive is being sanitized",
  0x020: "the namespace is write-protected",
  0x080: "the block is beyond the end of the namespace",
  0x081: "the namespace's capacity is exceeded",
  0x082: "the namespace is not ready",
  0x083: "another host has reserved the namespace",
  0x084: "the namespace is being formatted",
  0x182: "the range is read-only",
  0x280: "the medium could not be written",
  0x281: "the medium could not be read",
  0x282: "the end-to-end guard check failed",
  0x283: "the end-to-end application tag check failed",
  0x284: "the end-to-end reference tag check failed",
  0x286: "access to the range is denied",
  0x287: "the block was never written",
  0x370: "the path to the drive failed",
  0x371: "the host aborted the command",
};

/** Describes the status field of a completion, as Linux passes it on: without the phase bit. */
export function describeNvmeStatus(status: number): string {
  const code = status & 0x7ff;
  const text = STATUS_TEXT[code] ?? "the drive refused the command";
  return `${text} (NVMe status 0x${code.toString(16).padStart(3, "0")})`;
}

/** Whether a failed command may succeed if it is sent again: its Do Not Retry bit is clear. */
export function mayRetry(status: number): boolean {
  return (status & 0x4000) === 0;
}

export interface NamespaceFormat {
  readonly blocks: number;
  readonly blockBytes: number;
  /** Bytes beside each block, which every command would have to carry. */
  readonly metadataBytes: number;
}

/** Reads the 4,096 bytes of Identify Namespace. */
export function parseNamespace(identity: Uint8Array): NamespaceFormat {
  const view = new DataView(identity.buffer, identity.byteOffset, identity.length);
  // FLBAS has the index of the format in use, in bits 3:0 and 6:5.
  const formatted = view.getUint8(26);
  const format = 128 + 4 * ((formatted & 0x0f) | ((formatted & 0x60) >> 1));
  return {
    blocks: Number(view.getBigUint64(0, true)),
    blockBytes: 2 ** view.getUint8(format + 2),
    metadataBytes: view.getUint16(format, true),
  };
}

/** Reads MDTS from Identify Controller. Its unit is the drive's smallest page, 4 KiB or more. */
export function parseTransferLimit(identity: Uint8Array): number {
  return identity[77] === 0 ? Infinity : 4096 * 2 ** identity[77];
}

/**
 * The boundary that commands should not cross, or 0. The kernel's `chunk_sectors` also knows drives
 * that have one and do not say so in NOIOB, of Identify Namespace.
 */
export function chooseBoundary(identity: Uint8Array, chunkSectors: number): number {
  const stated = (identity[46] | identity[47] << 8) * parseNamespace(identity).blockBytes;
  const bytes = chunkSectors > 0 ? chunkSectors * 512 : stated;
  return bytes % ALIGNMENT_BYTES === 0 ? bytes : 0;
}
