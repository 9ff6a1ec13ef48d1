/** One worker's TLS. */
import type { Arena } from "../ffi/arena.ts";
import { trimHeap } from "../ffi/process.ts";
import { CertificateStore } from "./certificates.ts";
import { Ciphers } from "./ciphers.ts";
import type { TlsPlan } from "./credentials.ts";
import { type Agreement, handOver } from "./handover.ts";
import type { HandshakeServices } from "./handshake.ts";
import { HandshakeQueue } from "./handshake_queue.ts";
import type { TlsLimits } from "./limits.ts";
import { NativeContext, type NativeHandshake } from "./openssl.ts";
import { Session } from "./session.ts";
import { ticketKeys } from "./tickets.ts";
import type { TlsAcceptor, TlsListener, TlsSession } from "./types.ts";

/** The most that a `TlsServer` takes from the worker's arena. */
export const TLS_ARENA_BYTES = 20 << 10;

export interface TlsClocks {
  /** Times the handshake queue. */
  monotonicMs(): number;
  /** Picks the ticket key, on which nodes must agree. */
  wallMs(): number;
}

const REAL_CLOCKS: TlsClocks = { monotonicMs: () => performance.now(), wallMs: () => Date.now() };

/** What a server holds now. All of it is zero once every session and key has been let go. */
export interface TlsUsage {
  readonly keys: number;
  readonly handshakes: number;
  readonly waitingHandshakes: number;
  readonly bufferedBytes: number;
}

export class TlsServer implements TlsAcceptor, Disposable {
  readonly #limits: TlsLimits;
  readonly #clocks: TlsClocks;
  readonly #ciphers: Ciphers;
  readonly #context: NativeContext;
  readonly #queue: HandshakeQueue;
  readonly #services: HandshakeServices;
  #plan: TlsPlan;
  #certificates: CertificateStore;
  /** The period that the context's ticket keys are for. */
  #ticketPeriod = -1;

  constructor(
    plan: TlsPlan,
    arena: Arena,
    limits: TlsLimits,
    clocks: TlsClocks = REAL_CLOCKS,
  ) {
    using owned = new DisposableStack();
    this.#limits = limits;
    this.#clocks = clocks;
    this.#plan = plan;
    this.#ciphers = owned.use(new Ciphers(arena, plan.cipherBackend));
    this.#context = owned.use(new NativeContext());
    this.#certificates = new CertificateStore(plan.certificates);
    this.#queue = new HandshakeQueue(
      this.#limits,
      () => clocks.monotonicMs(),
      trimHeap,
    );
    this.#services = {
      queue: this.#queue,
      begin: (serverName) => this.#begin(serverName),
      handOver: (native, lastFlight) => this.#handOver(native, lastFlight),
    };
    owned.move();
  }

  accept(listener: TlsListener): TlsSession {
    return new Session(this.#services, this.#limits, listener);
  }

  get handshakeWaiting(): boolean {
    return this.#queue.delayMs === 0;
  }

  get handshakeDelayMs(): number {
    return this.#queue.delayMs;
  }

  runHandshake(): void {
    this.#queue.runNext();
  }

  get usage(): TlsUsage {
    return {
      keys: this.#ciphers.keys.inUse,
      handshakes: this.#queue.inProgress,
      waitingHandshakes: this.#queue.waiting,
      bufferedBytes: this.#queue.bufferedBytes,
    };
  }

  /** New handshakes use the new plan. Sessions, and handshakes under way, are not disturbed. */
  reload(plan: TlsPlan): void {
    const certificates = new CertificateStore(plan.certificates);
    this.#certificates[Symbol.dispose]();
    this.#certificates = certificates;
    this.#plan = plan;
    // Now, and not at the next handshake: that wipes the keys of a secret that has been withdrawn.
    this.#setTicketKeys(this.#presentPeriod());
  }

  /** Fails the handshakes under way and wipes every key. Sessions may then only be disposed. */
  [Symbol.dispose](): void {
    this.#queue.evictAll();
    this.#certificates[Symbol.dispose]();
    this.#context[Symbol.dispose]();
    this.#ciphers[Symbol.dispose]();
  }

  #begin(serverName: string): NativeHandshake | null {
    const period = this.#presentPeriod();
    if (period !== this.#ticketPeriod) this.#setTicketKeys(period);
    return this.#context.begin(serverName, this.#certificates.select(serverName));
  }

  #presentPeriod(): number {
    return Math.floor(this.#clocks.wallMs() / this.#limits.ticketLifetimeMs) + 1;
  }

  #setTicketKeys(period: number): void {
    const { tickets } = this.#plan;
    const keys = ticketKeys(this.#ciphers, tickets, period);
    this.#context.setTickets(keys, tickets.count, this.#limits.ticketLifetimeMs);
    keys.fill(0);
    this.#ticketPeriod = period;
  }

  #handOver(native: NativeHandshake, lastFlight: Uint8Array): Agreement {
    return native.withOutcome((outcome) => {
      if (this.#plan.keyLogFile !== null) appendKeyLog(this.#plan.keyLogFile, outcome.keyLog);
      return handOver(this.#ciphers, outcome, lastFlight);
    });
  }
}

function appendKeyLog(path: string, lines: Uint8Array): void {
  try {
    Deno.writeFileSync(path, lines, { append: true, mode: 0o600 });
  } catch {
    // The file was writable at the start. A debugging aid that breaks must not cost a viewer.
  }
}
