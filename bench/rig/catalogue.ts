/** The files that every server serves. */
import { existsSync } from "node:fs";
import { resolve } from "node:path";
import { fileURLToPath } from "node:url";
import { execute, settingWords, tool } from "./process.ts";

/** The command line of this checkout's Penstock, after `deno run`. */
export const PENSTOCK_CLI: string = fileURLToPath(new URL("../../cli.ts", import.meta.url));

export interface Shape {
  readonly chunks: number;
  readonly chunkBytes: number;
  /** The one long file, for bulk transfers. */
  readonly longBytes: number;
}

export const FULL_SHAPE: Shape = { chunks: 12_000, chunkBytes: 300 * 1024, longBytes: 256 << 20 };

/** The numbers of the segments that one viewer asks for. */
export interface SegmentRun {
  readonly first: number;
  readonly stride: number;
  readonly count: number;
}

/** The number of a stream's first segment, from which c/common.h works out sizes. */
export function streamFile(megabits: number, segmentSeconds: number): number {
  return (megabits * 10 + segmentSeconds) * 100_000;
}

/**
 * Servers that run from RAM have a copy of their own, so that alternating with those that run from
 * disk does not mean loading and evicting gigabytes each time. Each form is made on first use.
 */
export class Catalogue implements Disposable {
  readonly shape: Shape;
  readonly #directory: string;
  readonly #keep: boolean;

  /** Without a directory it makes one, and removes it on disposal. */
  constructor(directory?: string, shape: Shape = FULL_SHAPE) {
    this.shape = shape;
    this.#keep = directory !== undefined;
    this.#directory = resolve(
      directory ?? Deno.makeTempDirSync({ dir: "/var/tmp", prefix: "penstock-catalogue-" }),
    );
    Deno.mkdirSync(this.#directory, { recursive: true });
  }

  get directory(): string {
    return this.#directory;
  }

  get bytes(): number {
    return this.shape.chunks * this.shape.chunkBytes;
  }

  /** A directory with nothing in the page cache. */
  onDisk(): string {
    const path = this.#copy("disk");
    this.#apply("evict", path);
    return path;
  }

  /** A directory with everything in the page cache. Some kernels evict idle pages, so it looks anew. */
  inMemory(): string {
    const path = this.#copy("ram");
    this.#apply("load", path);
    return path;
  }

  /** A directory with these segments, none or all of them in the page cache. */
  segments(runs: readonly SegmentRun[], from: "disk" | "ram"): string {
    const directory = `${this.#directory}/segments-${from}`;
    Deno.mkdirSync(directory, { recursive: true });
    const words = runs.flatMap(({ first, stride, count }) =>
      settingWords({ first, stride, count })
    );
    for (const action of ["write", from === "disk" ? "evict" : "load"]) {
      execute([...tool("catalogue", { action, directory, chunks: 0, chunk_bytes: 0 }), ...words]);
    }
    return directory;
  }

  /** A Penstock volume that holds the same files. */
  volume(): string {
    return this.#make("volume.img", (partial) => {
      const megabytes = Math.ceil((this.bytes + this.shape.longBytes) * 1.05 / 2 ** 20) + 256;
      const volume = [Deno.execPath(), "run", "-A", PENSTOCK_CLI, "volume"];
      execute([...volume, "create", partial, "--size", `${megabytes}M`]);
      execute([...volume, "add", partial, this.#copy("disk")]);
    });
  }

  [Symbol.dispose](): void {
    if (!this.#keep) Deno.removeSync(this.#directory, { recursive: true });
  }

  #copy(name: string): string {
    return this.#make(name, (partial) => {
      Deno.mkdirSync(partial);
      this.#apply("write", partial);
    });
  }

  #make(name: string, write: (partial: string) => void): string {
    const path = `${this.#directory}/${name}`;
    if (existsSync(path)) return path;
    if (this.shape === FULL_SHAPE) console.error(`Writing ${path}`);
    const partial = `${path}.partial`;
    if (existsSync(partial)) Deno.removeSync(partial, { recursive: true });
    write(partial);
    Deno.renameSync(partial, path);
    return path;
  }

  #apply(action: string, directory: string): void {
    const { chunks, chunkBytes: chunk_bytes, longBytes: long_bytes } = this.shape;
    execute(tool("catalogue", { action, directory, chunks, chunk_bytes, long_bytes }));
  }
}
