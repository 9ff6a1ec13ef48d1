/** Decides which lost bytes are fetched again, and how many at once. */
import type { Allowance } from "./allowance.ts";
import type { Recovery } from "./recovery.ts";
import { Fate, type Run } from "./scoreboard.ts";
import type { SendState } from "./send_state.ts";

/** Holes this close share a read, and often a TLS record. */
const NEIGHBOUR_BYTES = 16 * 1024;

export class Holes {
  /** Where the last offer starts. */
  position = 0;
  /** How many lost bytes from there on the user has been told that it may fetch. */
  #offeredBytes = 0;
  /** Where the lost bytes that `#gather` last counted end. */
  #gatheredEnd = 0;
  readonly #state: SendState;
  readonly #allowance: Allowance;
  readonly #recovery: Recovery;

  constructor(state: SendState, allowance: Allowance, recovery: Recovery) {
    this.#state = state;
    this.#allowance = allowance;
    this.#recovery = recovery;
  }

  /**
   * How many bytes to fetch from `first`, the first lost run, on. They may span bytes that are not
   * lost, which are not sent. The data ends at `dataEnd`.
   */
  offer(first: Run, dataEnd: number): number {
    const { windowEdge, mss, scoreboard, pipe } = this.#state;
    const wanted = this.#gather(first, dataEnd, Infinity);
    const clipped = this.#gatheredEnd > windowEdge;
    const limit = Math.min(dataEnd, windowEdge);
    const lost = clipped ? this.#gather(first, limit, Infinity) : wanted;
    // A window that opens by scraps would cost a read and a run for each (RFC 9293, 3.8.6.2.1).
    if (clipped && (lost < mss || scoreboard.full) && pipe > 0) {
      this.#offeredBytes = 0;
      return 0;
    }
    // An offer stands until it is used up, which takes several fetches if it spans chunks.
    if (first.start !== this.position || this.#offeredBytes <= 0) {
      this.position = first.start;
      this.#offeredBytes = this.#allowance.forResend(lost, this.#recovery.urgent);
    }
    this.#gather(first, limit, this.#offeredBytes);
    return this.#gatheredEnd - first.start;
  }

  /** The user will fetch the first `bytes` of the offer. */
  commit(bytes: number): void {
    const { scoreboard } = this.#state;
    const end = this.position + bytes;
    const lostBefore = scoreboard.lostBytes;
    for (let run = scoreboard.firstLost(); run !== null && run.start < end; run = run.next) {
      if (run.fate !== Fate.Lost) continue;
      scoreboard.split(run, end);
      scoreboard.mark(run, Fate.Refetching);
    }
    const taken = lostBefore - scoreboard.lostBytes;
    this.position = end;
    this.#offeredBytes -= taken;
    this.#recovery.urgent = false;
    this.#allowance.spend(taken);
  }

  /** Whether a run is being read or waits for a buffer. Silence is then not the network's fault. */
  waitsForDisk(run: Run): boolean {
    return run.fate === Fate.Refetching ||
      (run.fate === Fate.Lost && run.start === this.position && this.#offeredBytes > 0);
  }

  /** Counts up to `most` lost bytes of `first` and its neighbours, below `limit`. */
  #gather(first: Run, limit: number, most: number): number {
    let bytes = 0;
    let end = first.start;
    for (let run: Run | null = first; run !== null && bytes < most; run = run.next) {
      if (run.start >= limit || run.start - end > NEIGHBOUR_BYTES) break;
      if (run.fate !== Fate.Lost) continue;
      end = Math.min(run.end, limit, run.start + most - bytes);
      bytes += end - run.start;
    }
    this.#gatheredEnd = end;
    return bytes;
  }
}
