/**
 * The ledger's entry: a part of a span that has its place in the stream, until it is acknowledged.
 *
 * Its layout never changes, so any of its bytes can be made again. Records lie on a grid that
 * starts at a block boundary of the source; only the first and the last can be short. Without TLS
 * a "record" is a block, with no framing.
 *
 * Sealing a record again reuses its nonce. That is safe only if the plaintext is the same, so the
 * tag of the first sealing is kept, and a record whose tag differs is never sent.
 */
import type { SealKey } from "../../crypto/types.ts";
import type { Memory, OpenFile } from "../../storage/types.ts";
import type { Gather } from "../wire/gather.ts";
import type { Bytes, Span } from "./span.ts";

export const BLOCK_BYTES = 4096;
export const MAX_RECORDS = 128;
/** The most that a record's header and trailer take. */
export const MAX_FRAMING_BYTES = 32;
const TAG_WORDS = 4;
/** About what V8 takes for a chunk, with TCP's record of it, and for each tag. */
const CHUNK_MEMORY_BYTES = 400;
const TAG_MEMORY_BYTES = 32;

export function blockFloor(offset: number): number {
  return Math.floor(offset / BLOCK_BYTES) * BLOCK_BYTES;
}

/** The bytes that framing adds to each record. */
export function overheadOf(key: SealKey | null): number {
  return key === null ? 0 : key.headerBytes + key.trailerBytes;
}

/** Where the grid of records starts for a chunk that begins at `offset`. */
export function gridStart(offset: number, recordBytes: number): number {
  const step = Math.min(recordBytes, BLOCK_BYTES);
  return Math.floor(offset / step) * step;
}

export class Chunk {
  /** Its range in the stream, framing included. */
  readonly position: number;
  readonly endPosition: number;
  readonly content: number;
  readonly bytes: Bytes | null;
  readonly file: OpenFile | null;
  /** Its range in the source. */
  readonly offset: number;
  readonly end: number;
  /** How many TLS records it has. */
  readonly records: number;
  next: Chunk | null = null;
  readonly #key: SealKey | null;
  readonly #recordBytes: number;
  /** How far into the first record's cell of the grid the chunk starts. */
  readonly #lead: number;
  readonly #firstRecord: number;
  #tags: number[] | null = null;

  /** Takes `span` up to `end`, and as many record numbers as that needs from `key`. */
  constructor(position: number, span: Span, end: number, key: SealKey | null, recordBytes: number) {
    const start = gridStart(span.offset, recordBytes);
    const records = Math.ceil((end - start) / recordBytes);
    this.position = position;
    this.endPosition = position + (end - span.offset) + records * overheadOf(key);
    this.content = span.content;
    this.bytes = span.bytes;
    this.file = span.file;
    this.offset = span.offset;
    this.end = end;
    this.records = key === null ? 0 : records | 0;
    this.#key = key;
    this.#recordBytes = recordBytes;
    this.#lead = (span.offset - start) | 0;
    this.#firstRecord = key === null ? 0 : key.nextRecord;
    if (key !== null) key.nextRecord += records;
    key?.retain();
    this.file?.retain();
  }

  /** Roughly what it keeps alive until it is acknowledged. */
  get memoryBytes(): number {
    const held = this.bytes === null ? 0 : (this.end - this.offset) | 0;
    return CHUNK_MEMORY_BYTES + this.records * TAG_MEMORY_BYTES + held;
  }

  release(): void {
    this.#key?.release();
    this.file?.release();
  }

  /** The source offset at which the record that holds `position` starts. */
  sourceStart(position: number): number {
    return this.#recordOffset(this.#recordAt(position));
  }

  /** The source offset at which the record that holds the byte before `position` ends. */
  sourceEnd(position: number): number {
    return this.#recordOffset(this.#recordAt(position - 1) + 1);
  }

  /**
   * Seals the records that cover the stream from `from` to `to`, and adds that range to `into`.
   * Their plaintext starts at `plaintext`; `framing` has room for every record's. The first call
   * must cover the whole chunk. Returns false if a record differs from its first sealing.
   */
  emit(
    memory: Memory,
    from: number,
    to: number,
    plaintext: number,
    framing: number,
    into: Gather,
  ): boolean {
    const key = this.#key;
    const first = this.#recordAt(from);
    // From here on, offsets are small integers that count from the first record's first byte.
    const origin = this.position + (this.#recordOffset(first) - this.offset) +
      first * overheadOf(key);
    const low = (from - origin) | 0;
    const high = (to - origin) | 0;
    if (key === null) {
      into.add(plaintext + low, high - low);
      return true;
    }

    const { headerBytes, trailerBytes } = key;
    const last = this.#recordAt(to - 1);
    const again = this.#tags !== null;
    const tags = this.#tags ??= new Array<number>((last + 1) * TAG_WORDS);
    let at = 0;
    for (let record = first; record <= last; record++) {
      const length = (this.#recordOffset(record + 1) - this.#recordOffset(record)) | 0;
      key.seal(this.content, this.#firstRecord + record, plaintext, length, framing);
      const next = framing + headerBytes + trailerBytes;
      for (let word = 0; word < TAG_WORDS; word++) {
        const value = memory.view.getInt32(next - 4 * (TAG_WORDS - word), true);
        if (!again) tags[record * TAG_WORDS + word] = value;
        else if (tags[record * TAG_WORDS + word] !== value) return false;
      }
      at = addClipped(into, framing, headerBytes, at, low, high);
      at = addClipped(into, plaintext, length, at, low, high);
      at = addClipped(into, framing + headerBytes, trailerBytes, at, low, high);
      plaintext += length;
      framing = next;
    }
    return true;
  }

  /**
   * Restores the plaintext of those records, which lie sealed from `text` on. Every suite XORs with
   * a key stream, so sealing again undoes it. The tags that this leaves in `scratch` must never be
   * sent, since their nonces are used.
   */
  unseal(from: number, to: number, text: number, scratch: number): void {
    if (this.#key === null) return;
    for (let record = this.#recordAt(from); record <= this.#recordAt(to - 1); record++) {
      const length = (this.#recordOffset(record + 1) - this.#recordOffset(record)) | 0;
      this.#key.seal(this.content, this.#firstRecord + record, text, length, scratch);
      text += length;
    }
  }

  #recordAt(position: number): number {
    const wireBytes = this.#recordBytes + overheadOf(this.#key);
    return ((position - this.position + this.#lead) / wireBytes) | 0;
  }

  #recordOffset(record: number): number {
    if (record === 0) return this.offset;
    return Math.min(this.end, this.offset - this.#lead + record * this.#recordBytes);
  }
}

/** Adds the part between `low` and `high` of a piece that stands at `at`, and returns its end. */
function addClipped(
  into: Gather,
  offset: number,
  length: number,
  at: number,
  low: number,
  high: number,
): number {
  const start = Math.max(at, low);
  const end = Math.min(at + length, high);
  if (start < end) into.add(offset + start - at, end - start);
  return at + length;
}
