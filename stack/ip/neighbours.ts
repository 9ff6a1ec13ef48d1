/**
 * The link addresses of next hops, for both IP versions, kept fresh as in RFC 4861, section 7.3.
 *
 * An entry is never evicted while a route uses it, so routes read its address for each frame and
 * follow a change at once. Its timer runs either while we ask for it or while it is unused.
 */
import { Drop, type Metrics } from "../metrics.ts";
import { Timer, type TimerListener, type Timers } from "../timers.ts";
import { IpAddress, type Mac } from "../wire/address.ts";
import { MacWords } from "../wire/ethernet.ts";
import type { IpLimits } from "./config.ts";
import type { Output } from "./output.ts";
import { RateLimit } from "./rate_limit.ts";

/** RETRANS_TIMER. Also how long an ACK has to confirm a stale entry before we ask. */
const RETRY_MS = 1000;
/** With a known address the first is sent to it, and the rest to the whole link. */
const SOLICITATIONS = 4;

/** Asks for the link address of `address`: at `mac`, or of everyone if that is zero. */
export type Solicit = (address: IpAddress, mac: Mac) => void;

export class Neighbour implements TimerListener {
  readonly address: IpAddress;
  /** Zero while it is unknown. */
  readonly mac: MacWords = new MacWords();
  /** When it last proved that it hears us. */
  confirmedMs = -Infinity;
  /** The routes through it. A gateway or a fixed entry counts one more, so it stays. */
  users = 0;
  isGateway = false;
  /** Its link address was given, and nothing on the link changes it. */
  isFixed = false;
  isAsking = false;
  solicitations = 0;
  held: Uint8Array[] | null = null;
  readonly timer: Timer = new Timer(this);
  readonly #table: NeighbourTable;

  constructor(table: NeighbourTable, address: IpAddress) {
    this.#table = table;
    this.address = address;
  }

  onTimer(): void {
    this.#table.onDeadline(this);
  }
}

export interface NeighbourOptions {
  readonly output: Output;
  readonly timers: Timers;
  readonly metrics: Metrics;
  readonly limits: IpLimits;
  readonly solicit: Solicit;
}

function keyOf(address: IpAddress): number | string {
  if (address.version === 4) return address.word3;
  return `${address.word0} ${address.word1} ${address.word2} ${address.word3}`;
}

export class NeighbourTable {
  readonly #entries = new Map<number | string, Neighbour>();
  /** The entries that no route uses, oldest first. */
  readonly #unused = new Set<Neighbour>();
  readonly #output: Output;
  readonly #timers: Timers;
  readonly #metrics: Metrics;
  readonly #limits: IpLimits;
  readonly #solicit: Solicit;
  readonly #solicitations: RateLimit;
  /** Gateways and fixed entries, which are outside the limit. */
  #kept: Neighbour[] = [];
  #heldFrames = 0;

  constructor(options: NeighbourOptions) {
    this.#output = options.output;
    this.#timers = options.timers;
    this.#metrics = options.metrics;
    this.#limits = options.limits;
    this.#solicit = options.solicit;
    this.#solicitations = new RateLimit(options.timers, options.limits.solicitationsPerSecond);
  }

  /** Replaces the gateways and the fixed entries. */
  keep(gateways: readonly IpAddress[], fixed: readonly (readonly [IpAddress, Mac])[]): void {
    const former = this.#kept;
    for (const neighbour of former) {
      if (neighbour.isFixed) this.#rest(neighbour);
      neighbour.isGateway = neighbour.isFixed = false;
    }
    this.#kept = gateways.map((address) => this.#use(address));
    for (const gateway of this.#kept) gateway.isGateway = true;
    for (const [address, mac] of fixed) {
      const neighbour = this.#use(address);
      this.#kept.push(neighbour);
      this.update(neighbour, mac, true);
      // As in `unlisted`.
      neighbour.isFixed = neighbour.isAsking = true;
    }
    for (const neighbour of former) this.release(neighbour);
  }

  get size(): number {
    return this.#entries.size;
  }

  find(address: IpAddress): Neighbour | undefined {
    return this.#entries.get(keyOf(address));
  }

  /** Finds or makes an entry, until `release`. Returns null if every entry is in use. */
  acquire(address: IpAddress): Neighbour | null {
    const isFull = this.#entries.size >= this.#kept.length + this.#limits.neighbours;
    if (isFull && this.find(address) === undefined) {
      const [oldest] = this.#unused;
      if (oldest === undefined) return null;
      this.#forget(oldest);
    }
    return this.#use(address);
  }

  #use(address: IpAddress): Neighbour {
    let neighbour = this.find(address);
    if (neighbour === undefined) {
      neighbour = new Neighbour(this, address.clone());
      this.#entries.set(keyOf(address), neighbour);
    }
    if (neighbour.users++ === 0) {
      this.#unused.delete(neighbour);
      if (!neighbour.isAsking) this.#timers.cancel(neighbour.timer);
    }
    return neighbour;
  }

  /** An entry whose address the caller keeps. It is never solicited, aged or evicted. */
  unlisted(): Neighbour {
    const neighbour = new Neighbour(this, new IpAddress());
    neighbour.users = 1;
    // With no timer set, this round of asking neither begins nor ends.
    neighbour.isAsking = true;
    return neighbour;
  }

  release(neighbour: Neighbour): void {
    if (--neighbour.users > 0) return;
    this.#unused.add(neighbour);
    if (!neighbour.isAsking) this.#rest(neighbour);
  }

  /** A frame has gone to a known address. Sees to it that the address is still right. */
  onSent(neighbour: Neighbour): void {
    if (neighbour.isAsking || this.#isFresh(neighbour)) return;
    neighbour.isAsking = true;
    this.#timers.set(neighbour.timer, this.#timers.nowMs + RETRY_MS);
  }

  /** Asks for an unknown address. Keeps `frame` until the answer if there is room. */
  resolve(neighbour: Neighbour, frame: Uint8Array | null): void {
    if (frame !== null) this.#hold(neighbour, frame);
    if (!neighbour.isAsking) this.#ask(neighbour);
  }

  /** Takes a link address. `confirmed` means that it came in answer to a solicitation. */
  update(neighbour: Neighbour, mac: Mac, confirmed: boolean): void {
    if (neighbour.isFixed) return;
    const changed = mac !== neighbour.mac.value;
    neighbour.mac.value = mac;
    if (confirmed) neighbour.confirmedMs = this.#timers.nowMs;
    else if (changed) neighbour.confirmedMs = -Infinity;
    else return;
    for (const frame of this.#takeHeld(neighbour)) this.#output.restore(frame, mac);
    this.#output.flush();
    this.#rest(neighbour);
  }

  onDeadline(neighbour: Neighbour): void {
    if (!neighbour.isAsking) return this.#forget(neighbour);
    if (!neighbour.mac.isZero && this.#isFresh(neighbour)) return this.#rest(neighbour);
    if (neighbour.solicitations < SOLICITATIONS) return this.#ask(neighbour);
    neighbour.mac.value = 0;
    this.#metrics.add(Drop.no_neighbour, this.#takeHeld(neighbour).length);
    this.#rest(neighbour);
  }

  #isFresh(neighbour: Neighbour): boolean {
    return this.#timers.nowMs - neighbour.confirmedMs < this.#limits.neighbourReachableMs;
  }

  #ask(neighbour: Neighbour): void {
    const mac = neighbour.solicitations++ === 0 ? neighbour.mac.value : 0;
    neighbour.isAsking = true;
    this.#timers.set(neighbour.timer, this.#timers.nowMs + RETRY_MS);
    // Forged sources on the link must not use up the turns of neighbours that we know.
    const exempt = neighbour.isGateway || !neighbour.mac.isZero;
    if (exempt || this.#solicitations.take()) this.#solicit(neighbour.address, mac);
  }

  #rest(neighbour: Neighbour): void {
    neighbour.isAsking = false;
    neighbour.solicitations = 0;
    const idleMs = neighbour.users === 0 ? this.#limits.neighbourIdleMs : Infinity;
    this.#timers.set(neighbour.timer, this.#timers.nowMs + idleMs);
  }

  #hold(neighbour: Neighbour, frame: Uint8Array): void {
    const held = neighbour.held ??= [];
    const limit = this.#limits.heldFrames;
    if (held.length >= limit / 4 || this.#heldFrames >= limit && !neighbour.isGateway) {
      return this.#metrics.add(Drop.no_neighbour);
    }
    held.push(frame);
    this.#heldFrames++;
  }

  #takeHeld(neighbour: Neighbour): Uint8Array[] {
    const held = neighbour.held ?? [];
    neighbour.held = null;
    this.#heldFrames -= held.length;
    return held;
  }

  #forget(neighbour: Neighbour): void {
    this.#metrics.add(Drop.no_neighbour, this.#takeHeld(neighbour).length);
    this.#timers.cancel(neighbour.timer);
    this.#unused.delete(neighbour);
    this.#entries.delete(keyOf(neighbour.address));
  }
}
