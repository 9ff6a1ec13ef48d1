/** One direction of the way between a client and the server, with its faults. */
export class Lane {
  /** No packet passes until then. */
  downUntilMs = 0;
  /** Packets are kept until then, as a radio keeps them while it scans or hands over. */
  stalledUntilMs = 0;
  /** The next packet is this late, and those behind it overtake it. */
  nextLateMs = 0;
  /** The longest that a packet has waited behind others. */
  peakQueueMs = 0;
  #freeAtMs = 0;
  #tokens = Infinity;
  #tokensAtMs = 0;
  /** Sends the ACK that thinning holds back. */
  #heldAck = null;
  #world;

  /**
   * `loss`, `duplicate` and `reorder` are chances. With `bytesPerMs` it is a bottleneck, whose queue
   * holds `queueMs` and marks ECN-capable packets past `markMs`. Several clients may share one.
   * A `policer`, `{bytesPerMs, bucketBytes}`, drops what exceeds it. Of the bare ACKs within
   * `thinMs` only the last passes, as on cable and Wi-Fi.
   */
  constructor(world, faults = {}) {
    this.#world = world;
    this.faults = {
      ...{ delayMs: 5, loss: 0, duplicate: 0, reorder: 0, reorderMs: 5 },
      ...{ bytesPerMs: Infinity, queueMs: Infinity, markMs: Infinity },
      ...{ policer: null, thinMs: 0 },
      ...faults,
    };
  }

  /** Calls `arrive(congested)` for each copy of the packet that gets through. */
  carry(bytes, arrive, bareAck = false) {
    const { thinMs } = this.faults;
    if (!bareAck || thinMs === 0) {
      this.#releaseAck();
      return this.#forward(bytes, arrive);
    }
    if (this.#heldAck === null) this.#world.events.after(thinMs, () => this.#releaseAck());
    this.#heldAck = () => this.#forward(bytes, arrive);
  }

  #releaseAck() {
    this.#heldAck?.();
    this.#heldAck = null;
  }

  #forward(bytes, arrive) {
    const { events, random, nowMs } = this.#world;
    const faults = this.faults;
    if (nowMs < this.downUntilMs || random.chance(faults.loss) || !this.#conforms(bytes)) return;
    const servedFromMs = Math.max(nowMs, this.stalledUntilMs);
    const queuedMs = Math.max(0, this.#freeAtMs - servedFromMs);
    if (queuedMs > faults.queueMs) return;
    this.peakQueueMs = Math.max(this.peakQueueMs, queuedMs);
    this.#freeAtMs = servedFromMs + queuedMs + bytes / faults.bytesPerMs;
    for (let copies = random.chance(faults.duplicate) ? 2 : 1; copies > 0; copies--) {
      const lateMs = random.chance(faults.reorder) ? random.fraction() * faults.reorderMs : 0;
      const atMs = this.#freeAtMs + faults.delayMs + lateMs + this.nextLateMs;
      events.at(atMs, () => arrive(queuedMs > faults.markMs));
    }
    this.nextLateMs = 0;
  }

  #conforms(bytes) {
    const { policer } = this.faults;
    if (policer === null) return true;
    const { nowMs } = this.#world;
    const earned = policer.bytesPerMs * (nowMs - this.#tokensAtMs);
    this.#tokens = Math.min(policer.bucketBytes, this.#tokens + earned);
    this.#tokensAtMs = nowMs;
    if (this.#tokens < bytes) return false;
    this.#tokens -= bytes;
    return true;
  }
}
