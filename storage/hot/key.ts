import { IDENTITY_WORDS, type OpenFile } from "../types.ts";

/** The source's identity, then the size and the time of modification. */
export const KEY_WORDS: number = IDENTITY_WORDS + 4;

/** Spreads `value` over `hash`. Hashes only choose places: whole keys decide what is served. */
export function mix(hash: number, value: number): number {
  hash = Math.imul(hash ^ value, 0x9e3779b1);
  hash = Math.imul(hash ^ hash >>> 15, 0x85ebca6b);
  return hash ^ hash >>> 13;
}

/** Names one version of one file exactly, and the same way in every worker. */
export class Key {
  readonly words: Int32Array = new Int32Array(KEY_WORDS);
  hash = 0;
  readonly #numbers = new Float64Array(this.words.buffer, 4 * IDENTITY_WORDS);

  /** Returns false if the file has no identity. */
  describe(file: OpenFile): boolean {
    const { words } = this;
    if (file.identify?.(words) !== true) return false;
    this.#numbers[0] = file.size;
    this.#numbers[1] = file.modifiedMs;
    let hash = 0;
    for (let word = 0; word < KEY_WORDS; word++) hash = mix(hash, words[word]);
    this.hash = hash;
    return true;
  }

  isAt(table: Int32Array, at: number): boolean {
    for (let word = 0; word < KEY_WORDS; word++) {
      if (table[at + word] !== this.words[word]) return false;
    }
    return true;
  }
}
