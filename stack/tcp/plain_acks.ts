import { ahead, Flag, type Segment } from "../wire/tcp.ts";
import { MAX_GATHERED_BYTES, toleratedMs } from "./bursts.ts";
import type { Receiver } from "./receiver.ts";
import type { SendState } from "./send_state.ts";

/**
 * A run of ACKs that each only move the window on. The last says all that the others did, so only
 * it is applied. While the loop ticks, a run goes on until it has made room for a good burst.
 *
 * It keeps all that an ACK is checked against, since each other object would be a cache miss.
 */
export class PlainAcks {
  count = 0;
  /** What the last one acknowledges. */
  position = 0;
  #sequence = 0;
  #acknowledgment = 0;
  #window = 0;
  #timestamps = false;
  #timestamp = 0;
  #timestampEcho = 0;
  /** The end of what had been sent when the run began. */
  #highest = 0;
  #duePosition = 0;
  /** Whole milliseconds, which V8 keeps in place. */
  #dueMs = 0;

  /** Sets what the first ACK must follow. `acknowledgment` is SND.UNA's sequence number. */
  expect(receiver: Receiver, acknowledgment: number, timestamps: boolean): void {
    this.#sequence = receiver.next;
    this.#acknowledgment = acknowledgment;
    this.#timestamps = timestamps;
    this.#timestamp = receiver.recentTimestamp;
  }

  begin(state: SendState, burstMs: number, nowMs: number, tickMs: number): void {
    const { unacknowledged, highest, windowEdge } = state;
    // A narrow window would lie idle.
    const bytes = Math.min(MAX_GATHERED_BYTES, (windowEdge - unacknowledged) / 8 | 0);
    this.position = unacknowledged;
    this.#highest = highest;
    this.#duePosition = Math.min(unacknowledged + bytes, highest);
    this.#dueMs = tickMs > 1
      ? Math.floor(nowMs + Math.min(burstMs, toleratedMs(state)) - 1.5 * tickMs)
      : 0;
  }

  /** Returns false for an ACK that does not carry the run on. */
  add(segment: Segment): boolean {
    const position = this.position + ahead(segment.acknowledgment, this.#acknowledgment);
    if (position <= this.position || position > this.#highest) return false;
    if (segment.sequence !== this.#sequence || segment.hasTimestamps !== this.#timestamps) {
      return false;
    }
    if (this.#timestamps && ahead(segment.timestamp, this.#timestamp) < 0) return false;
    this.count++;
    this.position = position;
    this.#acknowledgment = segment.acknowledgment;
    this.#window = segment.window;
    this.#timestamp = segment.timestamp;
    this.#timestampEcho = segment.timestampEcho;
    return true;
  }

  mayWait(nowMs: number): boolean {
    return this.count > 0 && this.position < this.#duePosition && nowMs < this.#dueMs;
  }

  /** Ends the run, and writes its last ACK. */
  takeLast(into: Segment): void {
    this.count = 0;
    into.start(0, 0, this.#sequence, this.#acknowledgment, Flag.ACK);
    into.window = this.#window;
    if (this.#timestamps) into.setTimestamps(this.#timestamp, this.#timestampEcho);
  }
}
