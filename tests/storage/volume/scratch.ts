/** Real image files and source directories, in a directory that goes afterwards. */
import { Buffer } from "node:buffer";
import { globSync } from "node:fs";
import { dirname } from "node:path";
import { addToVolume, createVolume } from "../../../storage/volume/mod.ts";

export const MiB = 1 << 20;

/** Bytes that say in every eight which file they are of, and where in it they stand. */
export function stamped(tag, size) {
  const words = new Uint32Array(Math.ceil(size / 4));
  for (let i = 0; i < words.length; i++) words[i] = i % 2 === 0 ? tag : i;
  return new Uint8Array(words.buffer, 0, size);
}

export function tagOf(bytes) {
  return Buffer.from(bytes.subarray(0, 4)).readUInt32LE();
}

/** Every file under a directory, by relative name. */
export function readTree(directory) {
  const files = new Map();
  for (const name of globSync("**/{*,.*}", { cwd: directory })) {
    const path = `${directory}/${name}`;
    if (Deno.lstatSync(path).isFile) files.set(name, Deno.readFileSync(path));
  }
  return files;
}

export function patch(path, offset, bytes) {
  using file = Deno.openSync(path, { write: true });
  file.seekSync(offset, Deno.SeekMode.Start);
  file.writeSync(typeof bytes === "string" ? Buffer.from(bytes, "latin1") : bytes);
  file.syncSync();
}

export class Scratch {
  root = Deno.makeTempDirSync({ prefix: "penstock-volume-" });
  #count = 0;

  path(name = `item${this.#count++}`) {
    return `${this.root}/${name}`;
  }

  /** Writes an object of names and contents to a new directory, and gives its path. */
  tree(files) {
    const directory = this.path();
    Deno.mkdirSync(directory);
    for (const [name, content] of Object.entries(files)) {
      Deno.mkdirSync(dirname(`${directory}/${name}`), { recursive: true });
      Deno.writeFileSync(`${directory}/${name}`, Buffer.from(content));
    }
    return directory;
  }

  async volume(files = {}, { members = 1, sizeBytes = 2 * MiB } = {}) {
    const disks = Array.from({ length: members }, () => `${this.path()}.img`);
    await createVolume(disks, { sizeBytes });
    await addToVolume(disks, this.tree(files));
    return disks;
  }

  copy(path) {
    const copy = `${this.path()}.img`;
    Deno.copyFileSync(path, copy);
    return copy;
  }

  [Symbol.dispose]() {
    Deno.removeSync(this.root, { recursive: true });
  }
}
