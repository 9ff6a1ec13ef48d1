import type { Memory } from "../../storage/types.ts";
import type { Transport } from "../transport.ts";
import { Gather } from "../wire/gather.ts";
import { type Chunk, MAX_FRAMING_BYTES, MAX_RECORDS } from "./chunk.ts";
import type { Bytes } from "./span.ts";

/** The most that one chunk takes from a memory span. */
export const MEMORY_CHUNK_BYTES = 64 * 1024;
const FRAMING_BYTES = MAX_RECORDS * MAX_FRAMING_BYTES;
/** A transmission is several small chunks, such as a response's header, and one of any size. */
const MAX_CHUNKS = 4;
const SMALL_BYTES = 16 * 1024;
const TRANSMISSION_BYTES = SMALL_BYTES + MEMORY_CHUNK_BYTES + MAX_CHUNKS * FRAMING_BYTES;
/** Room for the transmissions that wait to leave together. */
const WAITING_BYTES = 16 * 1024;

/** A range of a chunk. If it is from a file, its first record lies at `plaintext`. */
export interface Piece {
  readonly chunk: Chunk;
  readonly from: number;
  readonly to: number;
  readonly plaintext: number;
}

/**
 * Where one transmission is put together: record framing, copies of memory spans, and the gather
 * list that threads them with a read's buffer. A worker has one. Its bytes stay until `flush`, so
 * that the frames of many flows can share a system call.
 */
export class Staging {
  readonly gather: Gather = new Gather();
  readonly #memory: Memory;
  readonly #start: number;
  readonly #scratch: number;
  #used = 0;
  #chunks = 0;
  #unflushed: Transport | null = null;

  constructor(memory: Memory) {
    this.#memory = memory;
    this.#scratch = memory.allocate(MAX_FRAMING_BYTES);
    this.#start = memory.allocate(WAITING_BYTES + TRANSMISSION_BYTES);
  }

  /** Whether another chunk, of any size, may be added. */
  get hasRoom(): boolean {
    return this.#chunks < MAX_CHUNKS && this.gather.bytes <= SMALL_BYTES;
  }

  /** Starts a transmission. */
  begin(): void {
    if (this.#used > WAITING_BYTES) this.flush();
    this.gather.clear();
    this.#chunks = 0;
  }

  /** Hands it to the transport. No memory that it names may be reused before `flush`. */
  send(transport: Transport, position: number): void {
    this.#unflushed = transport;
    transport.send(position, this.gather);
  }

  flush(): void {
    this.#unflushed?.flush();
    this.#unflushed = null;
    this.#used = 0;
  }

  /** Seals a fetch and adds it. Returns false if it differs from what was sent before. */
  add(fetch: Piece): boolean {
    const { chunk, from, to } = fetch;
    const framing = this.#take(chunk.records * MAX_FRAMING_BYTES);
    const plaintext = chunk.bytes === null
      ? fetch.plaintext
      : this.#copy(chunk.bytes, chunk.sourceStart(from) | 0, chunk.sourceEnd(to) | 0);
    this.#chunks++;
    return chunk.emit(this.#memory, from, to, plaintext, framing, this.gather);
  }

  /**
   * The same for a piece that lies sealed. It is plaintext only during this call, in which nothing
   * is flushed, since a frame that waits may point into it.
   */
  addSealed(piece: Piece): boolean {
    piece.chunk.unseal(piece.from, piece.to, piece.plaintext, this.#scratch);
    return this.add(piece);
  }

  #copy(source: Bytes, start: number, end: number): number {
    const bytes = this.#memory.bytes;
    const offset = this.#take(end - start);
    if (typeof source === "string") {
      for (let i = start; i < end; i++) bytes[offset + i - start] = source.charCodeAt(i);
    } else {
      bytes.set(end - start === source.length ? source : source.subarray(start, end), offset);
    }
    return offset;
  }

  #take(bytes: number): number {
    const offset = this.#start + this.#used;
    this.#used += bytes;
    return offset;
  }
}
