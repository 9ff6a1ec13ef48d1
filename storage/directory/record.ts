import type { Arena } from "../../ffi/arena.ts";
import { versionOf } from "./version.ts";

/** `struct record` of `ffi/c/directory.c`, by byte. */
const SIZE_AT = 0;
const MODIFIED_AT = 8;
const DEVICE_AT = 16;
const INODE_AT = 24;
const STAMP_AT = 32;
const CHANGED_AT = 40;
const PARENTS_AT = 48;
const DIRECT_AT = 52;
const SETTLED_AT = 56;
const ROOT_PATH_AT = 60;
const CONTENT_AT = 64;
const NAME_AT = 68;

/** PATH_MAX, which counts the closing NUL. */
export const PATH_BYTES = 4096;
export const RECORD_BYTES: number = NAME_AT + PATH_BYTES;

export const LookupFlag = Object.freeze({ mayBlock: 1, checkRoot: 2 });

const encoder = new TextEncoder();

/** A name for the shim to look up, and what it found. */
export class LookupRecord {
  readonly at: number;
  readonly #view: DataView;
  readonly #name: Uint8Array;

  /** `rootPath` is where in the arena the root's path stands. */
  constructor(arena: Arena, rootPath: number) {
    this.at = arena.allocate(RECORD_BYTES, 8);
    this.#view = new DataView(arena.bytes.buffer, this.at, NAME_AT);
    this.#name = arena.bytes.subarray(this.at + NAME_AT, this.at + RECORD_BYTES);
    this.#view.setInt32(ROOT_PATH_AT, rootPath, true);
  }

  /** Returns false if the name is too long for any file to have. */
  setName(name: string): boolean {
    const bytes = this.#name;
    let length = name.length;
    if (length >= PATH_BYTES) return false;
    let all = 0;
    for (let i = 0; i < length; i++) all |= bytes[i] = name.charCodeAt(i);
    if (all > 0x7f) {
      const { read, written } = encoder.encodeInto(name, bytes);
      if (read < length || written === PATH_BYTES) return false;
      length = written;
    }
    bytes[length] = 0;
    return true;
  }

  get size(): number {
    return this.#view.getFloat64(SIZE_AT, true);
  }

  get modifiedMs(): number {
    return this.#view.getFloat64(MODIFIED_AT, true);
  }

  get device(): number {
    return this.#view.getFloat64(DEVICE_AT, true);
  }

  get inodeLow(): number {
    return this.#view.getInt32(INODE_AT, true);
  }

  get inodeHigh(): number {
    return this.#view.getInt32(INODE_AT + 4, true);
  }

  /** The halves of ctime, in nanoseconds. */
  get changedLow(): number {
    return this.#view.getInt32(CHANGED_AT, true);
  }

  get changedHigh(): number {
    return this.#view.getInt32(CHANGED_AT + 4, true);
  }

  /** The halves of a hash of inode, size, mtime and ctime. */
  get stampLow(): number {
    return this.#view.getInt32(STAMP_AT, true);
  }

  get stampHigh(): number {
    return this.#view.getInt32(STAMP_AT + 4, true);
  }

  /** A hash of the directories on the way, or 0 if one of them is a link. */
  get parents(): number {
    return this.#view.getInt32(PARENTS_AT, true);
  }

  /** A hash of size and mtime. */
  get content(): number {
    return this.#view.getInt32(CONTENT_AT, true);
  }

  get direct(): boolean {
    return this.#view.getInt32(DIRECT_AT, true) !== 0;
  }

  /** Whether any later write is sure to change the stamp. */
  get settled(): boolean {
    return this.#view.getInt32(SETTLED_AT, true) !== 0;
  }

  version(): string {
    return versionOf(this);
  }

  /** Names one state of one inode. Two files never share a key, though they may share a version. */
  key(version: string): string {
    const inode = this.#view.getBigUint64(INODE_AT, true);
    return [this.device, inode, this.stampLow, this.stampHigh, this.settled, version].join(" ");
  }
}
