/** Keeps the table of withheld files, on the main thread. */
import { join, resolve } from "node:path";
import { identity } from "../../ffi/identity.ts";
import { cName } from "../directory/names.ts";
import type { ListedFile, Listing } from "../types.ts";
import { namesBeneath, patternOf } from "./names.ts";
import { hasRow, ROW_WORDS, type WithheldPlan } from "./plan.ts";

const REFRESH_MS = 1000;
/** Files that still exist but have lost their path. The oldest is forgotten first. */
const MAX_FORMER_FILES = 64;
const MAX_LOCAL_PATHS = 32;

/** By `statfs` type: ext4, XFS, Btrfs, F2FS, ZFS, tmpfs and overlayfs. */
const LOCAL_FILE_SYSTEMS: ReadonlySet<number> = new Set(
  [0xef53, 0x58465342, 0x9123683e, 0xf2f52010, 0x2fc12fc1, 0x01021994, 0x794c7630],
);

interface Pin {
  readonly fd: number;
  /** A row, and then the type of the file system. */
  readonly words: Int32Array;
}

async function pin(path: string): Promise<Pin | null> {
  const words = new Int32Array(ROW_WORDS + 1);
  const fd = await identity().ps_identity_pin(cName(path), words);
  return fd < 0 ? null : { fd, words };
}

async function wordsOf(path: string): Promise<Int32Array | null> {
  const found = await pin(path);
  if (found !== null) await identity().ps_identity_unpin(found.fd);
  return found?.words ?? null;
}

/** Each file in the table is pinned, so that its inode cannot pass to a video while it is there. */
export class WithheldFiles implements AsyncDisposable {
  readonly plan: WithheldPlan;
  readonly #root: string;
  readonly #paths: readonly string[];
  readonly #table: Int32Array;
  readonly #rowCount: Int32Array;
  readonly #freeRows: number[];
  /** By identity. Those that a path named most recently come last. */
  readonly #held = new Map<string, { readonly fd: number; readonly row: number }>();
  #refreshing: Promise<void> = Promise.resolve();
  #timer: ReturnType<typeof setTimeout> | undefined;
  #open = true;

  /** The files should exist by now. Give the most secret first. */
  static async open(root: string, given: readonly string[]): Promise<WithheldFiles> {
    const paths = [...new Set(given.map((path) => resolve(path)))];
    const names: string[] = [];
    const localPaths: string[] = [];
    for (const path of paths) {
      names.push(...await namesBeneath(root, path));
      const words = localPaths.length < MAX_LOCAL_PATHS ? await wordsOf(path) : null;
      if (words !== null && LOCAL_FILE_SYSTEMS.has(words[ROW_WORDS] >>> 0)) localPaths.push(path);
    }
    const files = new WithheldFiles(root, paths, {
      names: patternOf(names),
      table: new SharedArrayBuffer((2 * paths.length + MAX_FORMER_FILES) * ROW_WORDS * 4),
      rowCount: new SharedArrayBuffer(4),
      localPaths,
    });
    await files.refresh();
    return files;
  }

  private constructor(root: string, paths: readonly string[], plan: WithheldPlan) {
    this.plan = plan;
    this.#root = root;
    this.#paths = paths;
    this.#table = new Int32Array(plan.table);
    this.#rowCount = new Int32Array(plan.rowCount);
    const length = this.#table.length / ROW_WORDS;
    this.#freeRows = Array.from({ length }, (_, index) => length - 1 - index);
  }

  /** Takes in what the paths name now, and lets go of deleted files. It also runs by itself. */
  refresh(): Promise<void> {
    return this.#refreshing = this.#refreshing.then(async () => {
      if (!this.#open) return;
      await this.#refresh();
      clearTimeout(this.#timer);
      if (this.#open) this.#timer = setTimeout(() => this.refresh(), REFRESH_MS);
    });
  }

  async omitFrom(listing: Listing): Promise<Listing> {
    await this.refresh();
    const names = this.plan.names === null ? null : new RegExp(this.plan.names);
    const files: ListedFile[] = [];
    for (const file of listing.files) {
      if (!this.#open) break;
      const words = names?.test(file.name) ? null : await wordsOf(join(this.#root, file.name));
      if (words !== null && !hasRow(this.#table, this.#rowCount[0], words)) files.push(file);
    }
    return { ...listing, files };
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.#open = false;
    clearTimeout(this.#timer);
    await this.#refreshing;
    for (const key of this.#held.keys()) await this.#letGo(key);
  }

  async #refresh(): Promise<void> {
    const former = new Set(this.#held.keys());
    for (const path of this.#paths) {
      const found = await pin(path);
      if (found !== null) former.delete(await this.#hold(found));
    }
    for (const key of former) {
      const { fd } = this.#held.get(key)!;
      if (former.size > MAX_FORMER_FILES || await identity().ps_identity_is_deleted(fd) === 1) {
        former.delete(key);
        await this.#letGo(key);
      }
    }
  }

  async #hold({ fd, words }: Pin): Promise<string> {
    const file = words.subarray(0, ROW_WORDS);
    const key = file.join();
    const held = this.#held.get(key) ?? { fd, row: this.#freeRows.pop()! };
    this.#held.delete(key);
    this.#held.set(key, held);
    this.#table.set(file, held.row * ROW_WORDS);
    Atomics.store(this.#rowCount, 0, Math.max(this.#rowCount[0], held.row + 1));
    if (held.fd !== fd) await identity().ps_identity_unpin(fd);
    return key;
  }

  async #letGo(key: string): Promise<void> {
    const { fd, row } = this.#held.get(key)!;
    this.#held.delete(key);
    this.#table.fill(0, row * ROW_WORDS, (row + 1) * ROW_WORDS);
    this.#freeRows.push(row);
    await identity().ps_identity_unpin(fd);
  }
}
