/** Listing a directory by the same lookups that serve it, so a dead mount is only left out. */
import { Arena } from "../../ffi/arena.ts";
import { disk, Errno } from "../../ffi/disk.ts";
import { system } from "../../ffi/system.ts";
import { TABLE_ARENA_BYTES } from "../queue/driver.ts";
import { ThreadDriver } from "../queue/thread_driver.ts";
import type { ListedFile, Listing } from "../types.ts";
import { Purpose } from "./lookups.ts";
import { decodeNames, encodeName } from "./names.ts";
import { Places, PLACES_ARENA_BYTES, type PlacesListener } from "./places.ts";
import { closeRoot, type DirectoryPlan, openRoot } from "./prepare.ts";
import { type LookupRecord, PATH_BYTES } from "./record.ts";

/** The most directory entries that one listing looks at. */
const MAX_ENTRIES = 1_000_000;
/** How long a listing waits for one answer from a mount. */
const MOUNT_TIMEOUT_MS = 5000;
const FILES_AT_ONCE = 16;
/** The first character of an entry: "0" plus its `d_type`. */
const Entry = Object.freeze({ unknown: "0", directory: "4", link: ":" });

interface Found {
  readonly size: number;
  readonly modifiedMs: number;
  readonly identity: string;
  readonly outside: boolean;
  readonly entries: Uint8Array;
}

/** What was found, or the errno. */
type Answer = Found | number;

interface Asker {
  readonly purpose: number;
  resolve(answer: Answer): void;
}

function readAll(fd: number): Uint8Array {
  for (let bytes = new Uint8Array(16_384);; bytes = new Uint8Array(8 * bytes.length)) {
    const count = disk().ps_listing_read(fd, bytes, bytes.length);
    if (count < bytes.length) return bytes.subarray(0, Math.max(0, count));
  }
}

/** It lasts as long as its source, so that the threads which a dead mount holds stay bounded. */
export class Lister implements PlacesListener<Asker>, AsyncDisposable {
  readonly #arena = new Arena(PLACES_ARENA_BYTES + TABLE_ARENA_BYTES);
  readonly #driver = new ThreadDriver(this.#arena);
  readonly #places: Places<Asker>;
  readonly #askers = new Set<Asker>();
  readonly #scratch = new Uint8Array(PATH_BYTES - 1);
  #turning: Promise<void> | null = null;

  constructor({ root }: DirectoryPlan) {
    this.#places = new Places(this.#arena, this.#driver, this, {
      root,
      waitingLookups: MAX_ENTRIES,
      mountTimeoutMs: MOUNT_TIMEOUT_MS,
      readsPerDisk: 0,
      mountBuffers: 0,
      log: () => {},
    });
  }

  /**
   * Lists up to `limit` wanted files, taking the shallowest first. It leaves out what cannot be
   * read, links that lead where they may not, links to the root's own directories and, unless asked
   * for them, dotfiles.
   */
  async list(
    limit: number,
    wanted: (name: string) => boolean = () => true,
    dotfiles = false,
  ): Promise<Listing> {
    const files: ListedFile[] = [];
    const directories = [{ name: "", linked: false }];
    const seen = new Set<string>();
    let entriesLeft = MAX_ENTRIES;
    let incomplete = false;
    const listing = (truncated: boolean): Listing => ({
      files: files.slice(0, limit).sort((a, b) => a.name < b.name ? -1 : 1),
      truncated,
    });
    for (const directory of directories) {
      const found = await this.#ask(directory.name, Purpose.list);
      incomplete ||= found === Errno.ETIMEDOUT;
      if (typeof found === "number" || (directory.linked && !found.outside)) continue;
      // Only links make circles, and they are followed only outside the root.
      if (found.outside && seen.has(found.identity)) continue;
      if (found.outside) seen.add(found.identity);
      const names: string[] = [];
      for (const entry of decodeNames(found.entries)) {
        if (entry[1] === "." && (!dotfiles || /^.\.\.?$/.test(entry))) continue;
        if (entriesLeft-- <= 0) break;
        const name = directory.name + entry.slice(1);
        const linked = entry[0] === Entry.link;
        if (linked || entry[0] === Entry.directory || entry[0] === Entry.unknown) {
          directories.push({ name: `${name}/`, linked });
        }
        if (entry[0] !== Entry.directory && wanted(name)) names.push(name);
      }
      if (!await this.#describe(names, files, limit)) incomplete = true;
      if (files.length > limit || entriesLeft < 0) return listing(true);
    }
    return listing(incomplete);
  }

  onFound(_: string, asker: Asker, fd: number, record: LookupRecord): void {
    const { size, modifiedMs, outside } = record;
    const identity = [record.device, record.inodeLow, record.inodeHigh].join();
    const entries = asker.purpose === Purpose.list ? readAll(fd) : new Uint8Array();
    // It is a memory file or only a path, so closing it asks nothing of a mount.
    system().ps_close(fd);
    this.#answer(asker, { size, modifiedMs, identity, outside, entries });
  }

  onNotFound(_: string, asker: Asker, errno: number): void {
    this.#answer(asker, errno);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.#places.stop();
    for (const asker of this.#askers) this.#answer(asker, Errno.ETIMEDOUT);
    await this.#turning;
    this.#driver[Symbol.dispose]();
    this.#arena[Symbol.dispose]();
  }

  /** Adds files until there are more than `limit`. Returns false if a mount did not answer. */
  async #describe(names: readonly string[], files: ListedFile[], limit: number): Promise<boolean> {
    let whole = true;
    for (let at = 0; at < names.length && files.length <= limit; at += FILES_AT_ONCE) {
      const batch = names.slice(at, at + FILES_AT_ONCE);
      const answers = await Promise.all(batch.map((name) => this.#ask(name, Purpose.describe)));
      for (const [index, found] of answers.entries()) {
        if (typeof found === "number") whole &&= found !== Errno.ETIMEDOUT;
        else files.push({ name: batch[index], size: found.size, modifiedMs: found.modifiedMs });
      }
      if (answers.every((found) => found === Errno.ETIMEDOUT)) break;
    }
    return whole;
  }

  #ask(name: string, purpose: number): Promise<Answer> {
    if (this.#places.stopped) return Promise.resolve(Errno.ETIMEDOUT);
    if (encodeName(name, this.#scratch) < 0) return Promise.resolve(Errno.ENAMETOOLONG);
    return new Promise((resolve) => {
      const asker = { purpose, resolve };
      this.#askers.add(asker);
      this.#places.lookUp(name, purpose, asker);
      this.#driver.sync();
      this.#turning ??= this.#turn();
    });
  }

  #answer(asker: Asker, answer: Answer): void {
    this.#askers.delete(asker);
    asker.resolve(answer);
  }

  async #turn(): Promise<void> {
    do {
      await disk().ps_await_readable_async(this.#driver.fd, 100);
      this.#driver.reap();
      this.#driver.sync();
    } while (this.#askers.size > 0);
    this.#turning = null;
  }
}

/** As `Lister.list`, for a directory that is not being served. */
export async function listDirectory(
  path: string,
  limit: number,
  wanted?: (name: string) => boolean,
): Promise<Listing> {
  await using stack = new AsyncDisposableStack();
  const lister = stack.use(new Lister(stack.adopt(openRoot(path), closeRoot)));
  return await lister.list(limit, wanted);
}
