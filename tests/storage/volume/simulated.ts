/** Volumes on disks in memory, whose power can be cut. */
import { Buffer } from "node:buffer";
import { commitPlan } from "../../../storage/volume/commit.ts";
import { readFiles } from "../../../storage/volume/content.ts";
import { formatDevices } from "../../../storage/volume/create.ts";
import { VolumeError } from "../../../storage/volume/errors.ts";
import { Holds } from "../../../storage/volume/holds.ts";
import { IndexLoader } from "../../../storage/volume/loader.ts";
import { readState } from "../../../storage/volume/members.ts";
import { planChange } from "../../../storage/volume/plan.ts";

export const BLOCK = 4096;
const SECTOR = 512;
const ZEROS = new Uint8Array(BLOCK);

export class PowerCut extends Error {}

/** Counts the writes and flushes of all disks, and fails each from number `cutAt` on. */
export class Power {
  steps = 0;

  constructor(cutAt = Infinity) {
    this.cutAt = cutAt;
  }

  step() {
    if (this.steps++ >= this.cutAt) throw new PowerCut();
  }
}

/** A disk with a volatile cache. Blocks are never changed in place, so copies share them. */
export class MemoryDisk {
  durable = new Map();
  /** Block numbers and contents that are written but not flushed, oldest first. */
  cached = [];
  power = new Power();
  writtenBytes = 0;
  ignoresFlush = false;
  /** Blocks that cannot be read until they are written again. */
  unreadable = new Set();

  constructor(path, sizeBytes) {
    this.path = path;
    this.sizeBytes = sizeBytes;
  }

  copy(power = new Power()) {
    const state = { durable: new Map(this.durable), cached: [...this.cached], power };
    return Object.assign(new MemoryDisk(), this, state, { unreadable: new Set(this.unreadable) });
  }

  block(number) {
    return this.cached.findLast(([at]) => at === number)?.[1] ?? this.durable.get(number) ?? ZEROS;
  }

  async read(block, bytes) {
    await this.#reach(block, bytes);
    for (let at = 0; at < bytes.length; at += BLOCK) {
      if (this.unreadable.has(block)) throw new VolumeError("io", `Cannot read ${this.path}`);
      bytes.set(this.block(block++), at);
    }
  }

  async write(block, bytes) {
    await this.#reach(block, bytes);
    // The write that the cut interrupts may land too, in part.
    for (let at = 0; at < bytes.length && this.power.steps <= this.power.cutAt; at += BLOCK) {
      this.unreadable.delete(block);
      this.cached.push([block++, new Uint8Array(bytes.subarray(at, at + BLOCK))]);
    }
    this.writtenBytes += bytes.length;
    this.power.step();
  }

  async flush() {
    await this.#reach(0, ZEROS);
    this.power.step();
    if (this.ignoresFlush) return;
    for (const [block, bytes] of this.cached.splice(0)) this.durable.set(block, bytes);
  }

  /** Cached blocks land in any order. Each may be lost, torn at sectors, or left as noise. */
  loseCache(random) {
    const survival = random.pick([0, 0.5, 0.9, 1]);
    while (this.cached.length > 0) {
      const [[block, bytes]] = this.cached.splice(random.between(0, this.cached.length - 1), 1);
      if (random.chance(survival)) this.durable.set(block, bytes);
      else if (random.chance(0.5)) {
        const torn = new Uint8Array(this.durable.get(block) ?? ZEROS);
        for (let at = 0; at < BLOCK; at += SECTOR) {
          if (random.chance(0.5)) torn.set(bytes.subarray(at, at + SECTOR), at);
          else if (random.chance(0.1)) torn.set(random.bytes(SECTOR), at);
        }
        this.durable.set(block, torn);
      }
    }
  }

  #reach(block, bytes) {
    if (bytes.length % BLOCK !== 0 || block < 0 || block * BLOCK + bytes.length > this.sizeBytes) {
      throw new Error(`${bytes.length} bytes at block ${block} are not whole blocks of the disk`);
    }
    return Promise.resolve();
  }
}

export async function memoryVolume(...sizes) {
  const disks = sizes.map((size, index) => new MemoryDisk(`disk${index}`, size));
  await formatDevices(disks, sizes);
  return disks;
}

export function newFile(name, content) {
  return {
    name,
    size: content.length,
    modifiedMs: 1_700_000_000_000,
    open() {
      let done = 0;
      return {
        read: (bytes) => bytes.set(content.subarray(done, done += bytes.length)),
        finish() {},
        [Symbol.dispose]() {},
      };
    },
  };
}

export async function load(disks, loader) {
  return await loader.load(await readState(disks));
}

/** Commits `add`, a map from names to contents, and removes the names in `remove`. */
export async function change(
  disks,
  { add = new Map(), remove = [], rewrite = false, holds = new Holds([], []) },
) {
  using loader = new IndexLoader();
  const snapshot = await load(disks, loader);
  const plan = await planChange(snapshot, holds, {
    add: [...add].map(([name, content]) => newFile(name, content)),
    remove: remove.map((name) => snapshot.view.findFile(new TextEncoder().encode(name))),
    rewrite,
  });
  return await commitPlan(snapshot, plan);
}

/** The files of a snapshot that pass their checksums, by name, and a line for each other. */
export async function readSnapshot(snapshot) {
  const files = new Map();
  const { records } = snapshot.view;
  const { problems } = await readFiles(snapshot, {}, async (record, pieces) => {
    const content = new Uint8Array(records.size(record));
    let done = 0;
    for await (const piece of pieces) {
      content.set(piece, done);
      done += piece.length;
    }
    files.set(records.name(record), content);
  });
  return { files, problems };
}

export async function contents(disks) {
  using loader = new IndexLoader();
  const { files, problems } = await readSnapshot(await load(disks, loader));
  if (problems.length > 0) throw new Error(problems.join("; "));
  return files;
}

export function sameFiles(a, b) {
  return a.size === b.size &&
    [...a].every(([name, bytes]) => b.has(name) && Buffer.compare(bytes, b.get(name)) === 0);
}
