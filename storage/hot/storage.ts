/** The hot tier, as a wrapper around any storage. It decides which reads the tier has a part in. */
import type {
  DiskWindow,
  OpenFailure,
  OpenFile,
  OpenListener,
  ReadListener,
  Storage,
} from "../types.ts";
import { Key } from "./key.ts";
import type { HotPlan } from "./plan.ts";
import { Popularity } from "./popularity.ts";
import { blockCeiling, Reads } from "./reads.ts";
import { BLOCK_BYTES, Store } from "./store.ts";
import type { HotOptions } from "./types.ts";

/** A crowd that starts a file this small will finish it, so its leaders need not wait for votes. */
const MAX_SEGMENT_BYTES = 16 << 20;

interface Tier {
  readonly popularity: Popularity;
  readonly store: Store;
  readonly reads: Reads;
  /** Scratch space for each file as it is opened. */
  readonly key: Key;
}

/** One response's use of a file. It votes once for each byte, however often it reads it. */
class Reader implements OpenFile, OpenListener {
  readonly #options: HotOptions;
  /** Null where every read goes to the disk. */
  #tier: Tier | null;
  #listener: OpenListener | null;
  #file!: OpenFile;
  disk!: DiskWindow;
  #hash = 0;
  #votedUpTo = 0;

  constructor(tier: Tier | null, options: HotOptions, listener: OpenListener) {
    this.#tier = tier;
    this.#options = options;
    this.#listener = listener;
  }

  onOpen(file: OpenFile): void {
    const listener = this.#listener!;
    this.#listener = null;
    this.#file = file;
    this.disk = this.#tier?.reads.windowOf(file) ?? file.disk;
    if (this.#tier?.key.describe(file)) this.#hash = this.#tier.key.hash;
    else this.#tier = null;
    listener.onOpen(this);
  }

  onOpenFailed(failure: OpenFailure): void {
    this.#listener!.onOpenFailed(failure);
  }

  get size(): number {
    return this.#file.size;
  }

  get modifiedMs(): number {
    return this.#file.modifiedMs;
  }

  get version(): string {
    return this.#file.version;
  }

  /** Absent if the file's own is, since that tells callers that it cannot change. */
  get rewritten(): (() => boolean) | undefined {
    return this.#file.rewritten && this.#wasRewritten;
  }

  read(offset: number, length: number, buffer: number, listener: ReadListener): void {
    const tier = this.#tier;
    const file = this.#file;
    const end = offset + length;
    // A bad range is the source's to refuse.
    if (tier !== null && length > 0 && end <= file.size && offset % BLOCK_BYTES === 0) {
      const { nowMs } = this.#options.clock;
      let hot = false;
      if (end > this.#votedUpTo) {
        hot = tier.popularity.vote(this.#hash, Math.max(offset, this.#votedUpTo), end, nowMs) ||
          (file.size <= MAX_SEGMENT_BYTES && tier.popularity.startIsHot(this.#hash, nowMs));
        this.#votedUpTo = end;
      }
      if (hot || tier.store.mayHold(this.#hash, offset, nowMs)) {
        return tier.reads.start(file, offset, length, buffer, listener, hot);
      }
    }
    this.#options.meter.onDiskRead(blockCeiling(length));
    file.read(offset, length, buffer, listener);
  }

  retain(): void {
    this.#file.retain();
  }

  release(): void {
    this.#file.release();
  }

  #wasRewritten(): boolean {
    return this.#file.rewritten!();
  }
}

function openTier(plan: HotPlan, options: HotOptions): Tier {
  const store = new Store(plan.region, options.memory.bytes);
  const popularity = new Popularity(plan.popularity);
  return { popularity, store, reads: new Reads(store, options), key: new Key() };
}

/** With no plan, reads are only counted. Disposing of the result disposes of `inner`. */
export function withHotTier(inner: Storage, plan: HotPlan | null, options: HotOptions): Storage {
  const tier = plan && openTier(plan, options);
  return {
    pool: inner.pool,
    largePool: inner.largePool,
    catalogue: {
      open: (name, listener) => inner.catalogue.open(name, new Reader(tier, options, listener)),
    },
    fd: inner.fd,
    sync: () => inner.sync(),
    consume: () => inner.consume() + (tier === null ? 0 : tier.reads.consume()),
    [Symbol.dispose]: () => inner[Symbol.dispose](),
  };
}
