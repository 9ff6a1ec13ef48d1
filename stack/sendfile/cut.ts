/** Decides how much of a span the next chunk takes, and how large its records are. */
import type { SealKey } from "../../crypto/types.ts";
import { BLOCK_BYTES, blockFloor, gridStart, MAX_RECORDS, overheadOf } from "./chunk.ts";
import type { Span } from "./span.ts";

export const FULL_RECORD_BYTES = 16384;

/** A small grant means a small window, so likely loss, and each loss costs one record's read. */
export function recordBytesFor(key: SealKey | null, grant: number): number {
  if (key === null) return BLOCK_BYTES;
  return Math.min(key.maxPayloadBytes, grant < FULL_RECORD_BYTES ? BLOCK_BYTES : FULL_RECORD_BYTES);
}

/**
 * Where the chunk should end: `grant` rounded to the nearest block, so that no block is read twice
 * and the window is used in full on average, and within a buffer of `capacity` bytes.
 */
export function idealEnd(span: Span, grant: number, capacity: number): number {
  const start = blockFloor(span.offset);
  let end = Math.max(blockFloor(span.offset + grant + BLOCK_BYTES / 2), start + BLOCK_BYTES);
  // A last scrap of the span is not worth a read and a frame of its own.
  if (span.end - end < BLOCK_BYTES / 2) end = span.end;
  return Math.min(end, span.end, start + capacity);
}

/** The furthest that a chunk can end and still fit `room` bytes of the stream, with its framing. */
export function furthestEnd(
  span: Span,
  room: number,
  key: SealKey | null,
  recordBytes: number,
): number {
  if (key === null) return span.offset + room;
  const overhead = overheadOf(key);
  const start = gridStart(span.offset, recordBytes);
  const reach = room + (span.offset - start);
  const whole = Math.floor(reach / (recordBytes + overhead));
  if (whole >= MAX_RECORDS) return blockFloor(start + MAX_RECORDS * recordBytes);
  const rest = reach - whole * (recordBytes + overhead);
  return start + whole * recordBytes + Math.max(0, rest - overhead);
}
