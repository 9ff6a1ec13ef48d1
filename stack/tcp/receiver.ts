import { ahead, Ecn, Flag, type Segment } from "../wire/tcp.ts";
import type { TcpContext } from "./context.ts";
import { Reassembly } from "./reassembly.ts";

export const RECEIVE_WINDOW_BYTES = 32 * 1024;
/** The window's right edge moves in steps of this or more (RFC 9293, section 3.8.6.2.2). */
const WINDOW_STEP_BYTES = 1460;
/**
 * A response carries the ACK of its request unless it waits longer than this for the disk. Clients
 * allow 200 ms (RFC 8985, section 7.2), and a busy worker can least afford a frame for each request.
 */
const DELAYED_ACK_MS = 150;
/** As many as fit beside the timestamps. */
const SACK_BLOCKS = 3;

export interface Reader {
  onData(bytes: Uint8Array, offset: number, length: number): void;
  onFin(): void;
}

/** The receiving half: order, the window, and when an ACK is due. In-order bytes are not copied. */
export class Receiver {
  /** RCV.NXT. */
  next: number;
  /** TS.Recent (RFC 7323). */
  recentTimestamp: number;
  /** A congestion mark has arrived, and the peer has not yet said that it slowed down. */
  congested = false;
  /** When an ACK must go, or Infinity. Zero means with this batch. */
  ackDueMs = Infinity;
  /** The peer's FIN has been reached, or the connection is closed. */
  finished = false;
  readonly #context: TcpContext;
  /** RCV.NXT + RCV.WND, which never moves back. */
  #edge: number;
  /** Last.ACK.sent (RFC 7323). */
  #acknowledged: number;
  #backlogBytes = 0;
  #reassembly: Reassembly | null = null;
  #finSequence: number | null = null;
  /** Bytes that arrived twice, to report once (RFC 2883). */
  #duplicate: [left: number, right: number] | null = null;

  constructor(context: TcpContext, next: number, timestamp: number) {
    this.#context = context;
    this.next = this.#acknowledged = next;
    this.#edge = (next + RECEIVE_WINDOW_BYTES) | 0;
    this.recentTimestamp = timestamp;
  }

  /** RCV.WND. A FIN is taken even when the window is closed, which puts RCV.NXT past the edge. */
  get window(): number {
    return Math.max(0, ahead(this.#edge, this.next));
  }

  /** Whether any of the segment touches the window. With a closed window its ACK still counts. */
  accepts(segment: Segment): boolean {
    const start = ahead(segment.sequence, this.next);
    return start + segment.length >= 0 && start <= this.window;
  }

  /** Notes the timestamp of an accepted segment (RFC 7323, section 4.3). */
  noteTimestamp(segment: Segment): void {
    if (
      ahead(segment.sequence, this.#acknowledged) <= 0 &&
      ahead(segment.timestamp, this.recentTimestamp) > 0
    ) this.recentTimestamp = segment.timestamp;
  }

  noteEcn(segment: Segment, ecn: number): void {
    if (segment.has(Flag.CWR)) this.congested = false;
    if (ecn !== Ecn.Congested) return;
    this.congested = true;
    this.ackDueMs = 0;
  }

  /** Takes the payload and FIN of an accepted segment. The reader may close the connection. */
  receive(segment: Segment, reader: Reader): void {
    const { memory, timers } = this.#context;
    const start = ahead(segment.sequence, this.next);
    const skip = Math.min(Math.max(0, -start), segment.payloadBytes);
    const length = this.finished ? 0 : Math.min(segment.payloadBytes, this.window - start) - skip;
    const offset = segment.payloadOffset + skip;
    const whole = skip + length === segment.payloadBytes;
    if (skip > 0) this.#duplicate = [segment.sequence, (segment.sequence + skip) | 0];
    if (segment.has(Flag.FIN) && whole) {
      this.#finSequence = (segment.sequence + segment.payloadBytes) | 0;
    }

    // Only the first of a run of ordinary segments may wait for its ACK (RFC 5681, section 4.2).
    const ordinary = start === 0 && whole && this.#reassembly === null && !segment.has(Flag.FIN);
    this.ackDueMs = ordinary && this.ackDueMs === Infinity ? timers.nowMs + DELAYED_ACK_MS : 0;

    if (length > 0 && start > 0) {
      this.#reassembly ??= new Reassembly(this.#context);
      this.#reassembly.add(segment.sequence, memory.bytes.subarray(offset, offset + length));
    } else if (length > 0) {
      this.next = (this.next + length) | 0;
      reader.onData(memory.bytes, offset, length);
      this.#deliverHeld(reader);
    }
    if (this.#finSequence === this.next && !this.finished) {
      this.next = (this.next + 1) | 0;
      this.close();
      reader.onFin();
    }
  }

  /** The window to put in a segment, which then counts as the ACK that was due. */
  advertise(): number {
    const free = RECEIVE_WINDOW_BYTES - this.#backlogBytes;
    if (free - this.window >= WINDOW_STEP_BYTES) this.#edge = (this.next + free) | 0;
    this.#acknowledged = this.next;
    // Only an ACK with no payload carries SACK blocks, so one that has them to tell stays due.
    if (this.#reassembly === null && this.#duplicate === null) this.ackDueMs = Infinity;
    return this.window;
  }

  addSackBlocks(header: Segment): void {
    if (this.#duplicate !== null) header.addSack(...this.#duplicate);
    this.#reassembly?.describe(header, SACK_BLOCKS);
  }

  /** Call this after an ACK with no payload has gone. */
  onAckSent(): void {
    this.#duplicate = null;
    this.ackDueMs = Infinity;
  }

  /** An update is due when a window that was less than half open can open by half or more. */
  setBacklog(bytes: number): void {
    this.#backlogBytes = bytes;
    const gain = RECEIVE_WINDOW_BYTES - bytes - this.window;
    if (gain >= RECEIVE_WINDOW_BYTES / 2 && !this.finished) this.ackDueMs = 0;
  }

  close(): void {
    this.finished = true;
    this.#reassembly?.clear();
    this.#reassembly = null;
  }

  #deliverHeld(reader: Reader): void {
    while (this.#reassembly !== null) {
      const bytes = this.#reassembly.take(this.next);
      if (this.#reassembly.empty) this.#reassembly = null;
      if (bytes === null) return;
      this.next = (this.next + bytes.length) | 0;
      reader.onData(bytes, 0, bytes.length);
    }
  }
}
