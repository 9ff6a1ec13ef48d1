/** How much the congestion window and the pace let go now, in amounts that are worth a read. */
import { burstBytes, sendMark } from "./bursts.ts";
import type { CongestionControl } from "./congestion.ts";
import type { TcpContext } from "./context.ts";
import { Pacer } from "./pacer.ts";
import type { SendState } from "./send_state.ts";

/** Half a disk block: less room than this rounds to nothing. */
export const MIN_MARK_BYTES = 2048;

export class Allowance {
  readonly pacer: Pacer = new Pacer();
  capBytesPerMs = Infinity;
  readonly #context: TcpContext;
  readonly #state: SendState;
  readonly #congestion: CongestionControl;

  constructor(context: TcpContext, state: SendState, congestion: CongestionControl) {
    this.#context = context;
    this.#state = state;
    this.#congestion = congestion;
  }

  /** How many of `wanted` new bytes may go, where the peer's window has `room`. */
  forNew(wanted: number, room: number): number {
    const open = Math.min(this.#openWindow(), room);
    this.#refillPacer();
    const mark = this.#readMark();
    if (this.#state.pipe > 0 && open < Math.min(wanted, mark)) return 0;
    if (!this.pacer.allows(Math.min(wanted, open))) return 0;
    // A burst may be smaller than a worthwhile read. The excess then delays the next.
    return Math.ceil(Math.min(open, Math.max(mark, this.pacer.credit)));
  }

  /** The same for bytes that need no read. They go in whole segments where the peer has room. */
  forHeld(wanted: number, room: number): number {
    const state = this.#state;
    const { mss } = state;
    const open = Math.min(this.#openWindow(), room);
    this.#refillPacer();
    const mark = sendMark(state, this.#congestion.window, this.pacer.burstBytes);
    if (state.pipe > 0 && open < Math.min(wanted, mark)) return 0;
    if (!this.pacer.allows(Math.min(wanted, open))) return 0;
    const segments = Math.max(1, Math.floor(Math.min(open, this.pacer.credit + 1) / mss));
    return Math.min(segments * mss, room);
  }

  /**
   * How much of `lost` bytes may go, in whole segments. Resent one at a time, their records would be
   * read again for each, so they wait for the read mark. An `urgent` segment waits for nothing.
   */
  forResend(lost: number, urgent: boolean): number {
    const { mss, pipe } = this.#state;
    const open = this.#openWindow();
    this.#refillPacer();
    const mark = pipe === 0 || urgent ? mss : Math.max(1, Math.floor(this.#readMark() / mss)) * mss;
    const allowed = open >= Math.min(lost, mark) && this.pacer.allows(Math.min(lost, open));
    if (!allowed && !urgent) return 0;
    const bytes = allowed ? Math.min(open, this.pacer.credit + 1) : 0;
    return bytes >= lost ? lost : Math.min(lost, Math.max(1, Math.floor(bytes / mss)) * mss);
  }

  /** Whether `room` in the peer's window is too little for a read, beside what it has offered. */
  isScrap(room: number, wanted: number): boolean {
    return room < Math.min(wanted, this.#state.largestWindow / 4) && room < this.#readMark();
  }

  spend(bytes: number): void {
    this.#state.sentBytes += bytes;
    this.pacer.credit -= bytes;
  }

  /**
   * The room that a read waits for: the mark, and more as the pace allows larger bursts. A small
   * window waits for only a quarter of itself, or most of it would lie idle.
   */
  #readMark(): number {
    const { mss, largestWindow } = this.#state;
    const mark = this.#context.limits.readMarkSegments * mss;
    if (mark === 0) return 1;
    const quarter = Math.min(this.#congestion.window, largestWindow) / 4;
    return Math.max(MIN_MARK_BYTES, Math.min(quarter, Math.max(mark, this.pacer.burstBytes)));
  }

  /** What the congestion window has left. With nothing in flight no ACK will come to open it. */
  #openWindow(): number {
    const { pipe, mss } = this.#state;
    return pipe === 0 ? Math.max(this.#congestion.window, mss) : this.#congestion.window - pipe;
  }

  #refillPacer(): void {
    const rate = Math.min(this.#congestion.pacingBytesPerMs, this.capBytesPerMs);
    const { nowMs, tickMs } = this.#context.timers;
    this.pacer.refill(nowMs, rate, burstBytes(rate, this.#congestion), tickMs + 0.5);
  }
}
