import type { Arena } from "../../ffi/arena.ts";
import { decodeName, encodeName } from "./names.ts";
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
const OUTSIDE_AT = 60;
const CONTENT_AT = 64;
const NAME_AT = 68;
const PLACE_AT = 4164;
const MOUNT_POINT_AT = 4172;
const ROOT_AT = 4432;
const STAGE_AT = 4440;
const TRAIL_PATH_AT = 4452;
const REAL_ROOT_AT = 8548;
const FINDING_NAME = 2;

/** PATH_MAX, which counts the closing NUL. */
export const PATH_BYTES = 4096;
export const RECORD_BYTES = 12_648;

/** How far a lookup has come, for a thread of another place to go on from. */
export interface Progress {
  readonly trail: Uint8Array;
  readonly realRoot: Uint8Array;
}

/** A name for the shim to look up, and what it found. */
export class LookupRecord {
  readonly at: number;
  readonly #view: DataView;
  readonly #bytes: Uint8Array;
  readonly #name: Uint8Array;

  /** `root` is the address of the shim's `struct root`. */
  constructor(arena: Arena, root: bigint) {
    this.at = arena.allocate(RECORD_BYTES, 8);
    this.#view = new DataView(arena.bytes.buffer, this.at, RECORD_BYTES);
    this.#bytes = arena.bytes.subarray(this.at, this.at + RECORD_BYTES);
    this.#name = this.#bytes.subarray(NAME_AT, NAME_AT + PATH_BYTES);
    this.#view.setBigUint64(ROOT_AT, root, true);
  }

  /** Returns false if no file can have the name. */
  setName(name: string): boolean {
    const bytes = this.#name;
    let length = name.length;
    if (length >= PATH_BYTES) return false;
    let all = 0;
    for (let i = 0; i < length; i++) all |= bytes[i] = name.charCodeAt(i);
    if (all > 0x7f) {
      length = encodeName(name, bytes);
      if (length < 0 || length === PATH_BYTES) return false;
    }
    bytes[length] = 0;
    return true;
  }

  progress(): Progress {
    const bytes = this.#bytes;
    return {
      trail: bytes.slice(STAGE_AT, bytes.indexOf(0, TRAIL_PATH_AT) + 1),
      realRoot: bytes.slice(REAL_ROOT_AT, bytes.indexOf(0, REAL_ROOT_AT) + 1),
    };
  }

  /** With null, the next lookup starts from the beginning. */
  setProgress(progress: Progress | null): void {
    if (progress === null) return void this.#bytes.fill(0, STAGE_AT, TRAIL_PATH_AT);
    this.#bytes.set(progress.trail, STAGE_AT);
    this.#bytes.set(progress.realRoot, REAL_ROOT_AT);
  }

  /** Whether the lookup came as far as following the root to what its path names. */
  get rootFound(): boolean {
    return this.#view.getInt32(STAGE_AT, true) === FINDING_NAME;
  }

  /** Where the file is, or where the lookup must go on: 0 if local, else a remote mount's number. */
  get place(): number {
    return this.#view.getInt32(PLACE_AT, true);
  }

  mountPoint(): string {
    return decodeName(this.#bytes.subarray(MOUNT_POINT_AT, this.#bytes.indexOf(0, MOUNT_POINT_AT)));
  }

  /** Whether a link led out of the root, to where links may lead. */
  get outside(): boolean {
    return this.#view.getInt32(OUTSIDE_AT, true) !== 0;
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
