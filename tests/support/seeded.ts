/** Seeded randomness for property tests and simulations. */

/** A small deterministic generator: a Weyl sequence through a 32-bit mixer. */
export class Random {
  #state: number;

  constructor(seed: number) {
    this.#state = Math.imul(seed, 0x2c1b3c6d) ^ 0x5bd1e995;
  }

  /** Any 32-bit value, unsigned. */
  uint32(): number {
    let x = this.#state = (this.#state + 0x9e3779b9) | 0;
    x = Math.imul(x ^ (x >>> 16), 0x85ebca6b);
    x = Math.imul(x ^ (x >>> 13), 0xc2b2ae35);
    return (x ^ (x >>> 16)) >>> 0;
  }

  /** From 0 up to, but not including, 1. */
  fraction(): number {
    return this.uint32() / 2 ** 32;
  }

  /** A whole number from `low` to `high`, both included. */
  between(low: number, high: number): number {
    return low + Math.floor(this.fraction() * (high - low + 1));
  }

  chance(probability: number): boolean {
    return this.fraction() < probability;
  }

  pick<T>(choices: readonly T[]): T {
    return choices[this.between(0, choices.length - 1)];
  }

  bytes(length: number): Uint8Array<ArrayBuffer> {
    const bytes = new Uint8Array(length);
    for (let i = 0; i < length; i++) bytes[i] = this.uint32();
    return bytes;
  }

  /** A copy of `input` with a few bytes changed, removed, inserted or repeated. */
  mutate(input: Uint8Array): Uint8Array<ArrayBuffer> {
    const bytes = Array.from(input);
    for (let edits = this.between(1, 4); edits > 0; edits--) {
      const at = this.between(0, Math.max(0, bytes.length - 1));
      const kind = this.between(0, 7);
      if (kind <= 1) bytes[at] ^= 1 << this.between(0, 7);
      else if (kind === 2) bytes[at] = this.pick([0, 1, 0x0a, 0x0d, 0x20, 0x7f, 0x80, 0xff]);
      else if (kind === 3) bytes[at] = this.between(0, 255);
      else if (kind === 4) bytes.splice(at, this.between(1, 8));
      else if (kind === 5) bytes.splice(at, 0, ...this.bytes(this.between(1, 8)));
      else if (kind === 6) bytes.splice(at, 0, ...bytes.slice(at, at + this.between(1, 32)));
      else bytes.length = at;
    }
    return Uint8Array.from(bytes);
  }
}

/** How many inputs a fuzz test tries: `quick` in CI, `PENSTOCK_FUZZ_RUNS` when that is set. */
export function fuzzRuns(quick: number): number {
  return Number(Deno.env.get("PENSTOCK_FUZZ_RUNS") ?? quick);
}

/** Runs `body` with the seed in `PENSTOCK_SEED`, or 1, and names the seed if it fails. */
export async function withSeed(body: (random: Random, seed: number) => unknown): Promise<void> {
  const seed = Number(Deno.env.get("PENSTOCK_SEED") ?? 1);
  try {
    await body(new Random(seed), seed);
  } catch (cause) {
    throw new Error(`Failed with PENSTOCK_SEED=${seed}`, { cause });
  }
}
