import { Drop } from "../metrics.ts";
import { ahead, type Segment } from "../wire/tcp.ts";
import type { TcpContext } from "./context.ts";

const MAX_PIECES = 48;
/** What a piece costs beside its bytes, so that tiny ones count against the limit too. */
const PIECE_OVERHEAD_BYTES = 256;

interface Piece {
  readonly sequence: number;
  readonly bytes: Uint8Array;
}

function endOf(piece: Piece): number {
  return (piece.sequence + piece.bytes.length) | 0;
}

/** Bytes that arrived ahead of a gap: copies, in order, that never overlap. The first copy wins. */
export class Reassembly {
  readonly #context: TcpContext;
  readonly #pieces: Piece[] = [];
  #newestSequence = 0;

  constructor(context: TcpContext) {
    this.#context = context;
  }

  get empty(): boolean {
    return this.#pieces.length === 0;
  }

  /** Keeps the parts of `bytes` that are not yet held, as far as the limits allow. */
  add(sequence: number, bytes: Uint8Array): void {
    const pieces = this.#pieces;
    this.#newestSequence = sequence;
    let from = 0;
    for (let index = 0; from < bytes.length; index++) {
      const held: Piece | undefined = pieces[index];
      const to = Math.min(bytes.length, held ? ahead(held.sequence, sequence) : Infinity);
      if (from < to && !this.#insert(index++, (sequence + from) | 0, bytes.slice(from, to))) return;
      from = held ? Math.max(from, ahead(endOf(held), sequence)) : bytes.length;
    }
  }

  /** Takes the held bytes that start at `next`, or returns null if the gap is still there. */
  take(next: number): Uint8Array | null {
    const pieces = this.#pieces;
    while (pieces.length > 0 && ahead(pieces[0].sequence, next) <= 0) {
      const piece = pieces.shift()!;
      this.#context.reassembly.used -= piece.bytes.length + PIECE_OVERHEAD_BYTES;
      if (ahead(endOf(piece), next) > 0) return piece.bytes.subarray(ahead(next, piece.sequence));
    }
    return null;
  }

  /** Adds SACK blocks up to `limit`, the one with the newest bytes first (RFC 2018, section 4). */
  describe(header: Segment, limit: number): void {
    const blocks: [left: number, right: number][] = [];
    for (const piece of this.#pieces) {
      const last = blocks.at(-1);
      if (last?.[1] === piece.sequence) last[1] = endOf(piece);
      else blocks.push([piece.sequence, endOf(piece)]);
    }
    const newest = blocks.findIndex(([, right]) => ahead(right, this.#newestSequence) > 0);
    if (newest > 0) blocks.unshift(...blocks.splice(newest, 1));
    for (const [left, right] of blocks) if (header.sackCount < limit) header.addSack(left, right);
  }

  clear(): void {
    for (const piece of this.#pieces.splice(0)) {
      this.#context.reassembly.used -= piece.bytes.length + PIECE_OVERHEAD_BYTES;
    }
  }

  #insert(index: number, sequence: number, bytes: Uint8Array): boolean {
    const context = this.#context;
    const cost = bytes.length + PIECE_OVERHEAD_BYTES;
    if (this.#pieces.length === MAX_PIECES || !context.reassembly.take(cost)) {
      context.metrics.add(Drop.tcp_reassembly_full);
      return false;
    }
    this.#pieces.splice(index, 0, { sequence, bytes });
    return true;
  }
}
