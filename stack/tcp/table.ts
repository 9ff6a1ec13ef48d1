import type { AddressPair } from "../ip/types.ts";
import type { Segment } from "../wire/tcp.ts";

const BUCKET_BITS = 16;
/** Two halves of each address word, the remote port, and our port with our address. */
const HASH_TERMS = 10;

/** What stands behind a 4-tuple: a handshake, a connection, or its TIME-WAIT. */
export abstract class Entry implements AddressPair {
  readonly local: number;
  readonly remote0: number;
  readonly remote1: number;
  readonly remote2: number;
  readonly remote3: number;
  readonly localPort: number;
  readonly remotePort: number;
  /** The table's own: the next entry in the bucket. */
  chain: Entry | null = null;

  constructor(addresses: AddressPair, localPort: number, remotePort: number) {
    this.local = addresses.local;
    this.remote0 = addresses.remote0;
    this.remote1 = addresses.remote1;
    this.remote2 = addresses.remote2;
    this.remote3 = addresses.remote3;
    this.localPort = localPort;
    this.remotePort = remotePort;
  }

  abstract onSegment(segment: Segment, ecn: number): void;
  /** Leaves the table and lets go of everything, because the worker is stopping. */
  abstract discard(): void;
}

/** Finds an entry by its 4-tuple. The hash is keyed, so a peer cannot aim for one bucket. */
export class Table {
  readonly #buckets = new Array<Entry | null>(1 << BUCKET_BITS).fill(null);
  readonly #key: Int32Array;

  /** `keyWord` gives a secret int32 for each index. */
  constructor(keyWord: (index: number) => number) {
    this.#key = Int32Array.from({ length: HASH_TERMS }, (_, index) => keyWord(index));
  }

  find(addresses: AddressPair, localPort: number, remotePort: number): Entry | null {
    let entry = this.#buckets[this.#bucket(addresses, localPort, remotePort)];
    for (; entry !== null; entry = entry.chain) {
      if (
        entry.remotePort === remotePort && entry.remote3 === addresses.remote3 &&
        entry.remote2 === addresses.remote2 && entry.remote1 === addresses.remote1 &&
        entry.remote0 === addresses.remote0 && entry.localPort === localPort &&
        entry.local === addresses.local
      ) break;
    }
    return entry;
  }

  add(entry: Entry): void {
    const bucket = this.#bucket(entry, entry.localPort, entry.remotePort);
    entry.chain = this.#buckets[bucket];
    this.#buckets[bucket] = entry;
  }

  remove(entry: Entry): void {
    const bucket = this.#bucket(entry, entry.localPort, entry.remotePort);
    let before = this.#buckets[bucket]!;
    if (before === entry) {
      this.#buckets[bucket] = entry.chain;
    } else {
      while (before.chain !== entry) before = before.chain!;
      before.chain = entry.chain;
    }
    entry.chain = null;
  }

  entries(): Entry[] {
    const all: Entry[] = [];
    for (let entry of this.#buckets) for (; entry !== null; entry = entry.chain) all.push(entry);
    return all;
  }

  discardAll(): void {
    const buckets = this.#buckets;
    for (let i = 0; i < buckets.length; i++) while (buckets[i] !== null) buckets[i]!.discard();
  }

  /** Multiply-shift hashing, which is universal for terms of 16 bits. */
  #bucket(addresses: AddressPair, localPort: number, remotePort: number): number {
    const key = this.#key;
    const sum = this.#mix(0, addresses.remote0) + this.#mix(2, addresses.remote1) +
      this.#mix(4, addresses.remote2) + this.#mix(6, addresses.remote3) +
      Math.imul(key[8], remotePort) + Math.imul(key[9], localPort ^ addresses.local);
    return sum >>> (32 - BUCKET_BITS);
  }

  #mix(term: number, word: number): number {
    const key = this.#key;
    return (Math.imul(key[term], word >>> 16) + Math.imul(key[term + 1], word & 0xffff)) | 0;
  }
}
