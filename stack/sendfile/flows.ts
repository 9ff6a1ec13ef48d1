import type { TlsAcceptor } from "../../crypto/types.ts";
import type { BufferPool, Memory } from "../../storage/types.ts";
import { Budget } from "../budget.ts";
import { Counter, Gauge, type Metrics } from "../metrics.ts";
import type { Timers } from "../timers.ts";
import type { TransportAcceptor } from "../transport.ts";
import type { ChannelAcceptor } from "./channel.ts";
import { type FlowLimits, LEDGER_SHARE_BYTES, type RateCap, type SendContext } from "./context.ts";
import { Flow, type FlowHost } from "./flow.ts";
import { Scheduler } from "./scheduler.ts";
import { Shelves } from "./shelf.ts";
import { Staging } from "./staging.ts";

export interface FlowsOptions {
  readonly memory: Memory;
  readonly pool: BufferPool;
  readonly largePool: BufferPool;
  readonly timers: Timers;
  readonly metrics: Metrics;
  readonly tls: TlsAcceptor | null;
  /** Connections to this port speak TLS. */
  readonly tlsPort?: number | null;
  readonly accept: ChannelAcceptor;
  readonly limits: FlowLimits;
  readonly rateCap: RateCap;
}

/** All of one worker's flows. */
export class Flows implements FlowHost {
  readonly context: SendContext;
  readonly serve: ChannelAcceptor;
  /** Give this to the network. */
  readonly accept: TransportAcceptor;
  #draining = false;
  readonly #flows = new Set<Flow>();

  constructor(options: FlowsOptions) {
    const { memory, pool, timers, metrics, tls, tlsPort, limits } = options;
    this.context = {
      pool,
      timers,
      metrics,
      limits,
      rateCap: options.rateCap,
      ledgers: new Budget({ total: limits.ledgerMemoryBytes, share: LEDGER_SHARE_BYTES }),
      scheduler: new Scheduler(pool),
      shelves: new Shelves(pool, options.largePool, limits.readAheadMemoryBytes),
      staging: new Staging(memory),
    };
    this.serve = options.accept;
    this.accept = (transport) => {
      const flow = new Flow(this, transport, transport.localPort === tlsPort ? tls : null);
      this.#flows.add(flow);
      metrics.add(Counter.connections);
      metrics.set(Gauge.connections, this.count);
      return flow;
    };
    metrics.set(Gauge.connections, 0);
  }

  get count(): number {
    return this.#flows.size;
  }

  get draining(): boolean {
    return this.#draining;
  }

  /** Whether `pump` has something to do. */
  get busy(): boolean {
    return this.context.scheduler.busy;
  }

  /** Whether any flow waits for a buffer or for its turn at a disk. */
  get queueing(): boolean {
    return this.context.scheduler.queueing;
  }

  /** Looks once at each flow that has news, sends what it holds, and queues its reads. */
  pump(): void {
    this.context.scheduler.run();
    this.context.staging.flush();
  }

  /** Has every flow end after the response that it is sending. */
  shutdown(): void {
    this.#draining = true;
    for (const flow of this.#flows) flow.shutdown();
  }

  abortAll(): void {
    for (const flow of this.#flows) flow.abort();
  }

  forget(flow: Flow): void {
    this.#flows.delete(flow);
    this.context.metrics.set(Gauge.connections, this.count);
  }
}
