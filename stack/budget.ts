/**
 * Something that all of a worker's connections draw on. Once the total is spent, each may still
 * hold a small share, so that greedy peers slow the others and stall none.
 */
export class Budget {
  /** Holders add what they take, and subtract what they let go. */
  used = 0;
  readonly #total: number;
  readonly #share: number;
  readonly #most: number;

  /** `most` bounds one holder even while the total lasts. */
  constructor(
    { total, share = 0, most = Infinity }: { total: number; share?: number; most?: number },
  ) {
    this.#total = total;
    this.#share = share;
    this.#most = most;
  }

  /** Whether one who has `held` may take more. */
  allows(held: number): boolean {
    return held < this.#most && (this.used < this.#total || held < this.#share);
  }

  /** Takes `amount` only if all of it fits in the total. A negative amount gives back. */
  take(amount: number): boolean {
    if (this.used + amount > this.#total) return false;
    this.used += amount;
    return true;
  }
}
