import type { Route } from "../ip/types.ts";
import { TCP_HEADER_BYTES, TIMESTAMP_OPTION_BYTES } from "../wire/tcp.ts";
import type { Negotiated } from "./context.ts";

const IPV4_HEADER_BYTES = 20;
/** What every IPv6 path carries, and nearly every tunnel. */
const SAFE_MTU = 1280;
const MIN_IPV4_MTU = 576;
/** A peer that names less still gets this, or one request could cost thousands of packets. */
const MIN_MSS = 128;
/** What ICMP reported holds for this long (RFC 1191, section 6.3). */
const LIFETIME_MS = 600_000;
/** The wait after a lost probe. Each further one multiplies it, up to that lifetime. */
const FIRST_PROBE_WAIT_MS = 1000;
const PROBE_BACKOFF = 4;

/**
 * The segment size that a path allows. It falls by ICMP (RFC 1191, 8201) or by silence (RFC 2923).
 * Silence is more often an outage, so it rises again once one larger segment arrives (RFC 4821).
 */
export class PathMtu {
  readonly #route: Route;
  readonly #agreed: Negotiated;
  #mtu: number;
  /** The most that is worth a probe, and when that goes back to the route's. */
  #ceiling: number;
  #expiresAtMs = Infinity;
  #timeouts = 0;
  #mtuBeforeTimeouts: number;
  /** An undo has raised the size, and no probe has confirmed that since. */
  #raisedOnTrust = false;
  #probeAtMs = 0;
  #probeWaitMs = FIRST_PROBE_WAIT_MS;
  /** The probe in flight: its MTU, or zero, and its place in the stream. */
  #probeMtu = 0;
  #probeStart = 0;
  #probeEnd = 0;

  constructor(route: Route, agreed: Negotiated) {
    this.#route = route;
    this.#agreed = agreed;
    this.#mtu = this.#ceiling = this.#mtuBeforeTimeouts = route.mtu;
  }

  /** The payload of a full segment, less the options that each one carries (RFC 6691). */
  get mss(): number {
    return this.#mssAt(this.#mtu);
  }

  /** Returns whether segments in flight are too big. IPv6 ignores less than its minimum (RFC 8201). */
  onTooBig(mtu: number, nowMs: number): boolean {
    if (mtu < this.#floor && this.#floor === SAFE_MTU) return false;
    mtu = Math.max(mtu, this.#floor);
    if (this.#mssAt(mtu) >= this.#mssAt(Math.max(this.#mtu, this.#probeMtu))) return false;
    this.#ceiling = mtu;
    this.#mtu = Math.min(this.#mtu, mtu);
    this.#probeMtu = 0;
    this.#expiresAtMs = nowMs + LIFETIME_MS;
    return true;
  }

  /** The route's MTU has changed. A lower one holds at once, and a higher one is probed for. */
  onRouteMtu(): void {
    this.#ceiling = this.#route.mtu;
    this.#mtu = Math.min(this.#mtu, this.#ceiling);
    this.#probeMtu = 0;
  }

  /** Timeouts in a row may be a path that drops large packets and says nothing. */
  onTimeout(): void {
    if (++this.#timeouts === 1) this.#mtuBeforeTimeouts = this.#mtu;
    else this.#mtu = Math.min(this.#mtu, this.#timeouts < 5 ? SAFE_MTU : this.#floor);
  }

  /**
   * Segments from before the timeouts seem to have arrived. That can be wrong where large ones are
   * dropped, so it is believed once, and then a probe must show it.
   */
  onTimeoutUndone(): void {
    if (this.#raisedOnTrust || this.#mtu >= this.#mtuBeforeTimeouts) return;
    this.#raisedOnTrust = true;
    this.#mtu = Math.min(this.#ceiling, Math.max(this.#mtu, this.#mtuBeforeTimeouts));
  }

  /** The peer has taken new data, up to `position`. */
  onProgress(position: number, nowMs: number): void {
    this.#timeouts = 0;
    if (this.#probeMtu > 0 && position >= this.#probeEnd) {
      this.#mtu = this.#probeMtu;
      this.#raisedOnTrust = false;
      this.#probeMtu = 0;
      this.#probeWaitMs = FIRST_PROBE_WAIT_MS;
    }
    if (nowMs < this.#expiresAtMs) return;
    this.#ceiling = this.#route.mtu;
    this.#expiresAtMs = Infinity;
  }

  /** How many of the new bytes from `start` to `end` should go as one large segment, or zero. */
  startProbe(start: number, end: number, nowMs: number): number {
    if (this.#mtu === this.#ceiling || this.#probeMtu > 0) return 0;
    if (nowMs < this.#probeAtMs || this.#timeouts > 0) return 0;
    const stepwise = this.#mtu < SAFE_MTU && SAFE_MTU < this.#ceiling;
    const mtu = stepwise ? SAFE_MTU : this.#ceiling;
    const bytes = this.#mssAt(mtu);
    if (end - start < bytes) return 0;
    this.#probeMtu = mtu;
    this.#probeStart = start;
    this.#probeEnd = start + bytes;
    return bytes;
  }

  onResend(start: number, end: number, nowMs: number): void {
    if (this.#probeMtu === 0 || end <= this.#probeStart || start >= this.#probeEnd) return;
    this.#probeMtu = 0;
    this.#probeAtMs = nowMs + this.#probeWaitMs;
    this.#probeWaitMs = Math.min(this.#probeWaitMs * PROBE_BACKOFF, LIFETIME_MS);
  }

  get #floor(): number {
    return this.#route.ipHeaderBytes === IPV4_HEADER_BYTES ? MIN_IPV4_MTU : SAFE_MTU;
  }

  #mssAt(mtu: number): number {
    const pathMss = mtu - this.#route.ipHeaderBytes - TCP_HEADER_BYTES;
    const options = this.#agreed.timestamps ? TIMESTAMP_OPTION_BYTES : 0;
    return Math.min(pathMss, Math.max(MIN_MSS, this.#agreed.peerMss)) - options;
  }
}
