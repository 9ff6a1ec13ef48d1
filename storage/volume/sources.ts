/** Finds the files that `add` stores, and reads them. */
import { basename } from "node:path";
import type { Log } from "../queue/types.ts";
import { ioError, quote, VolumeError } from "./errors.ts";
import { TimeSlice } from "./pace.ts";
import type { ContentReader, NewFile } from "./plan.ts";

/** A shorter read costs less than the trip to another thread. */
const ASYNC_READ_BYTES = 256 << 10;

function modifiedMsOf(info: Deno.FileInfo): number {
  return info.mtime?.getTime() ?? 0;
}

function notUtf8(path: string): VolumeError {
  return new VolumeError("invalid", `Cannot add ${quote(path)}: its name is not UTF-8`);
}

class SourceFile implements NewFile {
  readonly name: string;
  readonly size: number;
  readonly modifiedMs: number;
  readonly #path: string;

  constructor(name: string, path: string, info: Deno.FileInfo) {
    this.name = name;
    this.size = info.size;
    this.modifiedMs = modifiedMsOf(info);
    this.#path = path;
  }

  open(): ContentReader {
    const unreadable = (cause: unknown) => ioError(`Cannot read ${quote(this.#path)}`, cause);
    const changed = () =>
      new VolumeError(
        "io",
        `${quote(this.#path)} changed while it was added, so nothing was added`,
      );
    let file: Deno.FsFile;
    try {
      file = Deno.openSync(this.#path);
    } catch (cause) {
      throw unreadable(cause);
    }
    return {
      async read(bytes) {
        try {
          while (bytes.length > 0) {
            const read = bytes.length < ASYNC_READ_BYTES
              ? file.readSync(bytes)
              : await file.read(bytes);
            if (!read) throw changed();
            bytes = bytes.subarray(read);
          }
        } catch (cause) {
          throw unreadable(cause);
        }
      },
      finish: () => {
        const info = file.statSync();
        if (info.size !== this.size || modifiedMsOf(info) !== this.modifiedMs) throw changed();
      },
      [Symbol.dispose]: () => file.close(),
    };
  }
}

/** Tells a file apart from every other, whatever it is called. */
export function identityOf(info: Deno.FileInfo): string {
  return `${info.dev}:${info.ino}`;
}

export interface WalkOptions {
  /** Stands before each name. Empty, or ends in a slash. */
  readonly prefix: string;
  /** The identities of the volume's own image files. */
  readonly images: ReadonlySet<string>;
  readonly log: Log;
  readonly signal?: AbortSignal;
}

/** The target of a link, if it lies under `root`: the same rule as for a served directory. */
function followInside(root: string, link: string): string | undefined {
  try {
    const target = Deno.realPathSync(link);
    return `${target}/`.startsWith(root) ? target : undefined;
  } catch {
    return undefined;
  }
}

/** Lists a file, or everything under a directory, in the order of the names in each directory. */
export async function findSources(source: string, options: WalkOptions): Promise<NewFile[]> {
  const files: NewFile[] = [];
  const slice = new TimeSlice();
  let reading = source;
  let root = "";

  async function visit(name: string, path: string, ancestors: readonly string[]): Promise<void> {
    const skip = (why: string) => options.log(`Skipped ${quote(name)}: ${why}`);
    let info = Deno.lstatSync(reading = path);
    if (info.isSymlink) {
      const target = followInside(root, path);
      if (target === undefined) return skip(`it links to nothing inside ${source}`);
      if (ancestors.includes(target)) return skip("it links to a directory that holds it");
      info = Deno.lstatSync(path = target);
    }
    if (info.isDirectory) return await visitAll(`${name}/`, path, ancestors);
    if (!info.isFile) return skip("it is not a regular file");
    if (options.images.has(identityOf(info))) return skip("it is a disk of this volume");
    files.push(new SourceFile(name, path, info));
  }

  async function visitAll(prefix: string, path: string, above: readonly string[]): Promise<void> {
    const ancestors = [...above, path];
    const names: string[] = [];
    for (const entry of Deno.readDirSync(reading = path)) {
      names.push(entry.name);
      if (slice.spent) await slice.next();
    }
    for (const [index, name] of names.sort().entries()) {
      // Bytes that are not UTF-8 are read as U+FFFD, which can make one name of two.
      if (name === names[index + 1]) throw notUtf8(`${path}/${name}`);
      options.signal?.throwIfAborted();
      await visit(prefix + name, `${path}/${name}`, ancestors);
      if (slice.spent) await slice.next();
    }
  }

  try {
    const path = Deno.realPathSync(source);
    root = path.replace(/\/?$/, "/");
    if (Deno.statSync(path).isDirectory) await visitAll(options.prefix, path, []);
    else await visit(options.prefix + basename(source), path, []);
  } catch (cause) {
    options.signal?.throwIfAborted();
    if (cause instanceof Deno.errors.NotFound && reading.includes("\ufffd")) {
      throw notUtf8(reading);
    }
    throw ioError(`Cannot read ${quote(reading)}`, cause);
  }
  return files;
}

/** The identities of those disks that are regular files. */
export function imagesAmong(paths: readonly string[]): Set<string> {
  return new Set(paths.map((path) => Deno.statSync(path)).filter((i) => i.isFile).map(identityOf));
}
