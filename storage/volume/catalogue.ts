/** A worker's lookups in a volume: a hash probe in shared memory, and one small object. */
import type { Disk, DiskQueue } from "../queue/types.ts";
import {
  type Catalogue,
  IDENTITY_WORDS,
  type OpenFile,
  type OpenListener,
  type ReadListener,
} from "../types.ts";
import { NOT_FOUND } from "./name_table.ts";
import { Pins } from "./pins.ts";
import { MAX_NAME_BYTES, type Records, SLASH } from "./records.ts";
import {
  currentView,
  type IndexMemory,
  type IndexView,
  VERSION_WORD,
  WITHDRAWN_WORD,
} from "./shared_index.ts";

const BLOCK_BYTES = 4096;

/** Can be cloned to a worker. */
export interface VolumePlan {
  readonly index: IndexMemory;
  readonly pins: SharedArrayBuffer;
  /** For each member, where it stands among the disks as they were given. */
  readonly diskOfMember: readonly number[];
}

interface Shared {
  readonly queue: Pick<DiskQueue, "read">;
  /** By member. */
  readonly disks: readonly Disk[];
  readonly pins: Pins;
}

class VolumeFile implements OpenFile {
  readonly size: number;
  readonly modifiedMs: number;
  readonly disk: Disk;
  readonly #shared: Shared;
  readonly #block: number;
  readonly #serial: number;
  readonly #checksum: number;
  readonly #pin: number;
  #version: string | undefined;
  #references = 1;

  constructor(shared: Shared, records: Records, record: number) {
    this.size = records.size(record);
    this.modifiedMs = records.stamp(record);
    this.disk = shared.disks[records.member(record)];
    this.#shared = shared;
    this.#block = records.block(record);
    this.#serial = records.serial(record);
    this.#checksum = records.checksum(record) | 0;
    this.#pin = shared.pins.pin(this.#serial);
  }

  /** Holds nothing of this volume, so that every volume with the file agrees. */
  get version(): string {
    return this.#version ??= `${this.size}-${this.modifiedMs}-${this.#checksum >>> 0}`;
  }

  read(offset: number, length: number, buffer: number, listener: ReadListener): void {
    // The next block is another file's.
    if (offset < 0 || offset + length > Math.ceil(this.size / BLOCK_BYTES) * BLOCK_BYTES) {
      throw new RangeError(`Cannot read ${length} bytes at ${offset}: the file has ${this.size}`);
    }
    this.#shared.queue.read(
      this.disk,
      this.#block * BLOCK_BYTES + offset,
      length,
      buffer,
      listener,
    );
  }

  /** Space is used again, but a serial number is not. */
  identify(into: Int32Array): boolean {
    into[0] = this.#serial;
    into[1] = this.#serial / 2 ** 32;
    into[2] = this.#checksum;
    into.fill(0, 3, IDENTITY_WORDS);
    return true;
  }

  retain(): void {
    this.#references++;
  }

  release(): void {
    if (--this.#references === 0) this.#shared.pins.unpin(this.#pin);
  }
}

export class VolumeCatalogue implements Catalogue, Disposable {
  readonly #memory: IndexMemory;
  readonly #control: Int32Array;
  readonly #shared: Shared;
  readonly #encoder = new TextEncoder();
  /** Longer than any name with a slash and one more character, so what is cut short matches none. */
  readonly #name = new Uint8Array(MAX_NAME_BYTES + 8);
  #view: IndexView;
  #version: number;

  /** `disks` are open in `queue`, in the order that they were given in. */
  constructor(plan: VolumePlan, queue: Pick<DiskQueue, "read">, disks: readonly Disk[]) {
    this.#memory = plan.index;
    this.#control = new Int32Array(plan.index.control);
    ({ view: this.#view, version: this.#version } = currentView(plan.index));
    const members = plan.diskOfMember.map((index) => disks[index]);
    this.#shared = { queue, disks: members, pins: new Pins(plan.pins) };
  }

  open(name: string, listener: OpenListener): void {
    const { pins } = this.#shared;
    if (Atomics.load(this.#control, WITHDRAWN_WORD) !== 0) return listener.onOpenFailed("failed");
    if (pins.full) return listener.onOpenFailed("busy");
    const bytes = this.#name;
    const length = this.#encode(name);
    if (length === 0) return listener.onOpenFailed("directory");
    if (length < 0) return listener.onOpenFailed("missing");
    while (true) {
      const view = this.#view;
      const record = view.findFile(bytes, 0, length);
      const file = record === NOT_FOUND
        ? undefined
        : new VolumeFile(this.#shared, view.records, record);
      const isDirectory = file === undefined &&
        view.hasDirectory(bytes, bytes[length - 1] === SLASH ? length - 1 : length);
      pins.fence();
      if (Atomics.load(this.#control, VERSION_WORD) === this.#version) {
        if (file !== undefined) return listener.onOpen(file);
        return listener.onOpenFailed(isDirectory ? "directory" : "missing");
      }
      file?.release();
      ({ view: this.#view, version: this.#version } = currentView(this.#memory));
    }
  }

  [Symbol.dispose](): void {
    this.#shared.pins[Symbol.dispose]();
  }

  /** Puts the name's UTF-8 in `#name`, and returns its length, or -1 if it is not UTF-8. */
  #encode(name: string): number {
    const bytes = this.#name;
    const length = Math.min(name.length, bytes.length);
    for (let at = 0; at < length; at++) {
      const code = name.charCodeAt(at);
      if (code > 0x7f) {
        return name.isWellFormed() ? this.#encoder.encodeInto(name, bytes).written : -1;
      }
      bytes[at] = code;
    }
    return length;
  }
}
