/**
 * What has become of each byte between SND.UNA and SND.NXT (RFC 6675), with no byte of data.
 *
 * - Runs are in order, never empty, and cover that range with no gap.
 * - A run starts as one transmission, and is split where its bytes come to differ.
 * - `flightBytes`, `lostBytes` and `sackedBytes` add up to the range.
 */
import type { Budget } from "../budget.ts";
import type { AckSample, Transmission } from "./ack_sample.ts";

export const Fate = {
  InFlight: 0,
  /** Lost, and being read from disk again. It counts as in flight. */
  Refetching: 1,
  Lost: 2,
  Sacked: 3,
} as const;

export class Run {
  start: number;
  end: number;
  /** Change it through the scoreboard, which keeps the totals. */
  fate: number;
  sent: Transmission;
  next: Run | null = null;

  constructor(start: number, end: number, fate: number, sent: Transmission) {
    this.start = start;
    this.end = end;
    this.fate = fate;
    this.sent = sent;
  }
}

export class Scoreboard {
  first: Run | null = null;
  last: Run | null = null;
  flightBytes = 0;
  lostBytes = 0;
  sackedBytes = 0;
  #runs = 0;
  readonly #budget: Budget;

  /** `budget` counts runs. */
  constructor(budget: Budget) {
    this.#budget = budget;
  }

  /** Whether the peer may make it grow no further. Our own sending adds a bounded number more. */
  get full(): boolean {
    return !this.#budget.allows(this.#runs);
  }

  append(start: number, end: number, fate: number, sent: Transmission): void {
    const run = new Run(start, end, fate, sent);
    if (this.last === null) this.first = run;
    else this.last.next = run;
    this.last = run;
    this.#addRuns(1);
    this.#count(fate, end - start);
  }

  mark(run: Run, fate: number): void {
    this.#count(run.fate, run.start - run.end);
    this.#count(fate, run.end - run.start);
    run.fate = fate;
  }

  /** Gives every run with one fate another, and returns how many bytes that was. */
  markAll(from: number, to: number): number {
    let bytes = 0;
    for (let run = this.first; run !== null; run = run.next) {
      if (run.fate !== from) continue;
      bytes += run.end - run.start;
      this.mark(run, to);
    }
    return bytes;
  }

  /** Ends `run` at `position`, if that is inside it. Returns the run that then starts there. */
  split(run: Run, position: number): Run {
    if (position <= run.start || position >= run.end) return run;
    const rest = new Run(position, run.end, run.fate, run.sent);
    rest.next = run.next;
    run.next = rest;
    run.end = position;
    if (this.last === run) this.last = rest;
    this.#addRuns(1);
    return rest;
  }

  firstLost(): Run | null {
    if (this.lostBytes === 0) return null;
    let run = this.first!;
    while (run.fate !== Fate.Lost) run = run.next!;
    return run;
  }

  /** Forgets everything below `position`. */
  acknowledge(position: number, sample: AckSample): void {
    for (let run = this.first; run !== null && run.start < position; run = this.first) {
      const end = Math.min(run.end, position);
      if (run.fate !== Fate.Sacked) sample.add(run.sent, run.start, end);
      this.#count(run.fate, run.start - end);
      run.start = end;
      if (end < run.end) return;
      this.first = run.next;
      if (run.next === null) this.last = null;
      this.#addRuns(-1);
    }
  }

  /**
   * Applies a SACK block. Only whole segments of a run count, so a peer cannot make one-byte holes
   * that each cost a read.
   */
  sack(left: number, right: number, mss: number, sample: AckSample): void {
    let before: Run | null = null;
    for (let run = this.first; run !== null && run.start <= right; run = run.next) {
      if (run.fate !== Fate.Sacked && run.end > left) {
        const from = run.start + Math.ceil(Math.max(0, left - run.start) / mss) * mss;
        const to = right >= run.end
          ? run.end
          : run.start + Math.floor((right - run.start) / mss) * mss;
        const joins = from === run.start && (to === run.end || before?.fate === Fate.Sacked);
        if (from < to && (joins || !this.full)) {
          if (from > run.start) before = run;
          run = this.split(run, from);
          this.split(run, to);
          sample.add(run.sent, from, to);
          this.mark(run, Fate.Sacked);
        }
      }
      if (run.fate === Fate.Sacked && before?.fate === Fate.Sacked) this.#join(before, run);
      else before = run;
    }
  }

  /** Gives the runs back to the budget. Nothing may be added afterwards. */
  close(): void {
    this.#addRuns(-this.#runs);
  }

  #addRuns(count: number): void {
    this.#runs += count;
    this.#budget.used += count;
  }

  #join(before: Run, run: Run): void {
    before.end = run.end;
    before.next = run.next;
    if (this.last === run) this.last = before;
    this.#addRuns(-1);
  }

  #count(fate: number, bytes: number): void {
    if (fate === Fate.Sacked) this.sackedBytes += bytes;
    else if (fate === Fate.Lost) this.lostBytes += bytes;
    else this.flightBytes += bytes;
  }
}
