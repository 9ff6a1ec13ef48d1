/** One worker's loop. `turn` is all of its work, and the simulator runs that too. */
import type { TlsAcceptor } from "../../crypto/types.ts";
import type { Arena } from "../../ffi/arena.ts";
import { Gauge, type Metrics } from "../../stack/metrics.ts";
import type { Flows } from "../../stack/sendfile/flows.ts";
import type { Timers } from "../../stack/timers.ts";
import type { Network } from "../../stack/transport.ts";
import type { Storage } from "../../storage/types.ts";
import { Moderation } from "./moderation.ts";
import { Poller } from "./poller.ts";

/** A loop that is never idle still looks at its control event this often. */
const CONTROL_INTERVAL_MS = 10;
/** Handshakes get this long in a turn, or as long as the streams took if that is more. */
const MIN_HANDSHAKE_MS = 0.25;

export interface Parts {
  readonly timers: Timers;
  readonly network: Network;
  readonly storage: Storage;
  readonly flows: Flows;
  readonly tls: TlsAcceptor | null;
  readonly metrics: Metrics;
}

/** Does what can be done now. Returns whether another turn should follow at once. */
export function turn({ timers, network, flows, storage, tls, metrics }: Parts): boolean {
  timers.refresh();
  const startedAtMs = timers.nowMs;
  // 1. Take a batch of frames, and apply their ACKs.
  const frames = network.receive();
  // 2. Look once at each flow that has news: send what it holds, and queue the reads that it needs.
  flows.pump();
  storage.sync();
  metrics.set(Gauge.buffersInUse, storage.pool.capacity - storage.pool.available);
  // 3 and 4. For each finished read: encrypt in place, transmit, and return the buffer. A read
  // ahead wakes its flow instead.
  const reads = storage.consume();
  if (tls?.handshakeWaiting) runHandshakes(tls, timers, startedAtMs);
  // 5. Fire due timers. They go by the turn's start, since later ACKs have not been seen yet.
  timers.fire(startedAtMs);
  network.flush();
  return frames + reads > 0 || flows.busy || tls?.handshakeWaiting === true;
}

/** How long the loop may sleep if nothing arrives. */
export function sleepMs({ timers, tls }: Parts): number {
  return Math.min(timers.nextDeadlineMs - timers.nowMs, tls?.handshakeDelayMs ?? Infinity);
}

/** A storm of handshakes gets about half of a busy core, and running streams keep the rest. */
function runHandshakes(tls: TlsAcceptor, timers: Timers, turnStartedAtMs: number): void {
  timers.refresh();
  const untilMs = timers.nowMs + Math.max(MIN_HANDSHAKE_MS, timers.nowMs - turnStartedAtMs);
  do {
    tls.runHandshake();
    timers.refresh();
  } while (tls.handshakeWaiting && timers.nowMs < untilMs);
}

export interface LoopOptions extends Parts {
  readonly arena: Arena;
  /** An eventfd. `run` clears it and returns when it is signalled. */
  readonly controlFd: number;
}

/** Takes turns on the real clock. It blocks its thread, and sleeps in one place. */
export class Loop {
  readonly #parts: Parts;
  readonly #poller: Poller;
  readonly #moderation: Moderation;
  #polledAtMs = 0.5;

  constructor(parts: LoopOptions) {
    const { arena, controlFd, network, storage, timers, metrics } = parts;
    const poller = new Poller(arena, controlFd, [storage.fd, ...network.fds]);
    this.#parts = parts;
    this.#poller = poller;
    this.#moderation = new Moderation(metrics);
    timers.follow(() => poller.readClockMs());
    timers.refresh();
    metrics.set(Gauge.buffers, storage.pool.capacity);
  }

  /** Runs until the control event is signalled, or until a drain has ended. */
  run(): "control" | "drained" {
    const parts = this.#parts;
    while (true) {
      const busy = turn(parts);
      if (parts.flows.draining && parts.flows.count === 0) return "drained";
      if (this.#wait(busy)) return "control";
    }
  }

  /** Sleeps unless `busy`. Returns whether the control event was signalled. */
  #wait(busy: boolean): boolean {
    const { timers, storage, flows } = this.#parts;
    const nowMs = timers.nowMs;
    if (busy && nowMs - this.#polledAtMs < CONTROL_INTERVAL_MS) return false;
    this.#polledAtMs = nowMs;
    storage.sync();
    if (busy) return this.#poller.nap(0);
    // Flows that wait for a buffer or a disk would lose a whole tick at each turn.
    const tickMs = flows.queueing ? 0 : this.#moderation.tickMs(nowMs, flows.count);
    const ticked = timers.tickMs > 1;
    timers.tickMs = Math.max(1, tickMs);
    // What was left for the next tick needs a turn first.
    if (tickMs === 0 && ticked) return false;
    if (tickMs === 0) return this.#poller.wait(sleepMs(this.#parts));
    // Timers fire on whole milliseconds, so a tick of one makes none of them late.
    return this.#poller.nap(tickMs - nowMs % tickMs);
  }
}
