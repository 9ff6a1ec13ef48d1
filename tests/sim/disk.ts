/** Storage on the virtual clock, which checks every rule of `storage/types.ts`. */
import assert from "node:assert/strict";
import { Random } from "../support/seeded.ts";

/** Files are windows on this. Its length is prime, so an offset that is off by 2^32 shows. */
const PATTERN = new Random(7).bytes(1_000_003);
const POISON = 0xdb;

/** The bytes of a file whose content is `salt`. */
export function contentOf(salt, offset, length, into = new Uint8Array(length)) {
  for (let done = 0; done < length;) {
    const start = (salt + offset + done) % PATTERN.length;
    const piece = PATTERN.subarray(start, start + length - done);
    into.set(piece, done);
    done += piece.length;
  }
  return into;
}

class Pool {
  /** Where the disk is writing, from start to end. */
  reading = new Map();
  #free = [];
  #memory;

  constructor(memory, capacity, bufferBytes) {
    Object.assign(this, { capacity, bufferBytes });
    this.#memory = memory;
    while (this.#free.length < capacity) this.#free.push(memory.allocate(bufferBytes, 4096));
    this.start = this.#free[0] ?? Infinity;
  }

  isReading(offset, length) {
    return this.reading.entries().some(([start, end]) => start < offset + length && offset < end);
  }

  get available() {
    return this.#free.length;
  }

  take() {
    assert(this.#free.length > 0, "a buffer was taken from an empty pool");
    return this.#free.pop();
  }

  give(buffer) {
    assert(!this.#free.includes(buffer), "a buffer was returned twice");
    assert(!this.isReading(buffer, this.bufferBytes), "a buffer was returned during its read");
    // Anything sent from it from now on is wrong, and the client will say so.
    this.#memory.bytes.fill(POISON, buffer, buffer + 8192);
    this.#free.push(buffer);
  }
}

class File {
  references = 0;
  modifiedMs = 0;
  /** Every content that it has had. */
  salts = [];
  /** Reads past this fail, as after a truncation. */
  readableBytes = Infinity;

  constructor(storage, disk, size, salt) {
    Object.assign(this, { storage, disk, size });
    this.salts.push(salt);
  }

  get version() {
    return `v${this.salts.length}`;
  }

  overwrite() {
    this.salts.push(this.salts.at(-1) + 12_345);
  }

  read(offset, length, buffer, listener) {
    this.storage.start(this, offset, length, buffer, listener);
  }

  retain() {
    assert(this.references++ > 0, "a closed file was retained");
  }

  release() {
    assert(this.references-- > 0, "a file was released too often");
  }
}

/** A file as one lookup found it. As with a descriptor, its reads see later writes. */
class Edition {
  #file;
  #edition;

  constructor(file) {
    const { size, disk, modifiedMs, version } = file;
    Object.assign(this, { size, disk, modifiedMs, version });
    this.#file = file;
    this.#edition = file.salts.length;
  }

  identify(into) {
    into.set([this.#file.salts[0], this.#edition, 0, 0, 0, 0]);
    return true;
  }

  read(offset, length, buffer, listener) {
    this.#file.read(offset, length, buffer, listener);
  }

  retain() {
    this.#file.retain();
  }

  release() {
    this.#file.release();
  }
}

export class SimStorage {
  fd = -1;
  files = new Map();
  /** Files that a read has failed on. */
  failed = new Set();
  /** Every read, as `{offset, length}`. */
  reads = [];
  /** Set these at any time. */
  latencyMs = () => 0.1;
  errorRate = 0;
  /** The chance that a lookup has to wait. */
  coldLookups = 0;
  /** Whether files have the identity that the hot tier needs. */
  identities = false;
  #queued = [];
  #done = [];
  #world;

  constructor(
    world,
    { buffers = 8, largeBuffers = 1, bufferBytes = 64 << 10, window = 8, disks = 1 } = {},
  ) {
    this.#world = world;
    this.pool = new Pool(world.memory, buffers, bufferBytes);
    this.largePool = new Pool(world.memory, largeBuffers, 1 << 20);
    this.disks = Array.from({ length: disks }, (_, index) => ({
      index,
      inFlight: 0,
      get room() {
        return window - this.inFlight;
      },
      get full() {
        return this.inFlight >= window;
      },
    }));
    this.catalogue = { open: (name, listener) => this.#open(name, listener) };
  }

  add(name, size) {
    const index = this.files.size;
    const file = new File(this, this.disks[index % this.disks.length], size, index * 7919);
    this.files.set(name, file);
    return file;
  }

  get openFiles() {
    return [...this.files.values()].filter((file) => file.references > 0).length;
  }

  start(file, offset, length, buffer, listener) {
    assert(offset % 4096 === 0 && length > 0, `an unaligned or empty read: ${offset}+${length}`);
    const pool = buffer >= this.largePool.start ? this.largePool : this.pool;
    assert(length <= pool.bufferBytes && offset + length <= file.size, "a read is too long");
    assert(file.references > 0 && !file.disk.full, "a read of a closed file or a full disk");
    assert(buffer % 4096 === 0, "a read into an unaligned buffer");
    assert(!pool.isReading(buffer, length), "two reads share a buffer");
    pool.reading.set(buffer, buffer + length);
    file.disk.inFlight++;
    this.reads.push({ offset, length });
    this.#queued.push({ file, offset, length, buffer, listener, pool });
  }

  sync() {
    const { events, memory, random } = this.#world;
    for (const { file, offset, length, buffer, listener, pool } of this.#queued.splice(0)) {
      events.after(this.latencyMs(file), () => {
        assert(file.references > 0, "a file was closed during its read");
        const ok = offset + length <= file.readableBytes && !random.chance(this.errorRate);
        const filled = ok ? length : length >> 1;
        memory.bytes.fill(POISON, buffer + filled, buffer + Math.ceil(length / 4096) * 4096);
        contentOf(file.salts.at(-1), offset, filled, memory.bytes.subarray(buffer));
        if (!ok) this.failed.add(file);
        this.#done.push(() => {
          pool.reading.delete(buffer);
          file.disk.inFlight--;
          listener.onRead(ok);
        });
      });
    }
  }

  consume() {
    const done = this.#done.splice(0);
    for (const finish of done) finish();
    return done.length;
  }

  #open(name, listener) {
    const { events, random } = this.#world;
    const finish = () => {
      const file = this.files.get(name);
      if (file === undefined) return listener.onOpenFailed("missing");
      file.references++;
      listener.onOpen(this.identities ? new Edition(file) : file);
    };
    if (!random.chance(this.coldLookups)) finish();
    else events.after(0.2, () => this.#done.push(finish));
  }
}
