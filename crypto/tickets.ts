/**
 * The keys that protect session tickets. Time is cut into periods of one ticket lifetime, and each
 * period has its own key. The last period's key still opens tickets, and so does the next one's,
 * for a node whose clock is ahead.
 */
import type { Ciphers } from "./ciphers.ts";

/** A name, an AES-256 key and an HMAC key. */
export const TICKET_KEY_BYTES = 80;
export const MAX_TICKET_SECRETS = 8;
/** The periods whose keys are in use, from the present one. */
const PERIODS = [0, -1, 1];
const WORDS_PER_SECRET = 8;
const HASH_BYTES = 48;

export interface TicketPlan {
  /** How many tickets follow a full TLS 1.3 handshake. Zero turns resumption off. */
  readonly count: number;
  /** From the key file, the issuing one first. With none, secrets are random and live in `ring`. */
  readonly secrets: readonly Uint8Array[];
  readonly ring: SharedArrayBuffer;
}

/** Memory in which a process's workers agree on a random secret for each period. */
export function newTicketRing(): SharedArrayBuffer {
  return new SharedArrayBuffer(PERIODS.length * WORDS_PER_SECRET * 8);
}

/**
 * Each word of the ring is a period and 32 random bits. The first worker to find a word stale
 * replaces it, so all read the same secret, with no lock that a dying worker could hold. The secret
 * of three periods before is overwritten, and nothing that remains can recover it.
 */
function ringSecret(ring: SharedArrayBuffer, period: number): Uint8Array {
  const words = new BigUint64Array(ring);
  const secret = crypto.getRandomValues(new Uint32Array(new ArrayBuffer(WORDS_PER_SECRET * 4)));
  const stamp = BigInt(period >>> 0);
  for (let i = 0; i < WORDS_PER_SECRET; i++) {
    const index = period % PERIODS.length * WORDS_PER_SECRET + i;
    const seen = Atomics.load(words, index);
    if (seen >> 32n !== stamp) {
      Atomics.compareExchange(words, index, seen, stamp << 32n | BigInt(secret[i]));
    }
    secret[i] = Number(Atomics.load(words, index) & 0xffffffffn);
  }
  return new Uint8Array(secret.buffer);
}

/** The keys for a period, the issuing one first. The caller wipes them. */
export function ticketKeys(ciphers: Ciphers, plan: TicketPlan, present: number): Uint8Array {
  const keys = new Uint8Array(PERIODS.length * Math.max(1, plan.secrets.length) * TICKET_KEY_BYTES);
  const material = new Uint8Array(2 * HASH_BYTES);
  let used = 0;
  for (const period of PERIODS.map((ahead) => present + ahead)) {
    const random = plan.secrets.length === 0 ? ringSecret(plan.ring, period) : null;
    for (const secret of random === null ? plan.secrets : [random]) {
      for (const half of [0, 1]) {
        const label = new TextEncoder().encode(`penstock ticket ${period} ${half}`);
        ciphers.hmac(HASH_BYTES, secret, label, material.subarray(half * HASH_BYTES));
      }
      keys.set(material.subarray(0, TICKET_KEY_BYTES), used);
      used += TICKET_KEY_BYTES;
    }
    random?.fill(0);
  }
  material.fill(0);
  return keys;
}
