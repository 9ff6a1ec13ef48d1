import { Flag, type Segment } from "../wire/tcp.ts";

/**
 * A run of ACKs in one batch that each only move the window on. They arrived at one time as far as
 * we can tell, so the last says all that the others did, and only it is applied.
 */
export class PlainAcks {
  count = 0;
  /** What the last one acknowledges. */
  position = 0;
  #window = 0;
  #timestampEcho = 0;

  add(segment: Segment, position: number): void {
    this.count++;
    this.position = position;
    this.#window = segment.window;
    this.#timestampEcho = segment.timestampEcho;
  }

  /** Ends the run, and writes what the sender reads of the last ACK. */
  takeLast(into: Segment, sequence: number, acknowledgment: number, timestamps: boolean): void {
    this.count = 0;
    into.start(0, 0, sequence, acknowledgment, Flag.ACK);
    into.window = this.#window;
    if (timestamps) into.setTimestamps(0, this.#timestampEcho);
  }
}
