/** One worker's stack, built from its plan: storage, HTTP, TLS, flows, a network and the loop. */
import { TlsServer } from "../../crypto/server.ts";
import { Arena } from "../../ffi/arena.ts";
import { pinThread } from "../../ffi/process.ts";
import type { AccessEntry } from "../../stack/http/options.ts";
import { HttpService } from "../../stack/http/service.ts";
import type { HostConfig } from "../../stack/ip/config.ts";
import { KernelNetwork } from "../../stack/kernel/network.ts";
import { LINK_ARENA_BYTES, openLink } from "../../stack/link/open.ts";
import { Drop, Metrics } from "../../stack/metrics.ts";
import { UserspaceNetwork } from "../../stack/network.ts";
import { Flows } from "../../stack/sendfile/flows.ts";
import { Timer, Timers } from "../../stack/timers.ts";
import type { Network } from "../../stack/transport.ts";
import { openStorage, storageArenaBytes } from "../../storage/open.ts";
import type { Log } from "../../storage/queue/types.ts";
import { AccessRing } from "../access_log/ring.ts";
import { gzip, hmac } from "../builtins.ts";
import { PlayerPages } from "../player/pages.ts";
import { addHotTier } from "./hot_tier.ts";
import { Loop } from "./loop.ts";
import type { Credentials, WorkerPlan } from "../protocol.ts";

/** For every part but storage and the link. Pages that are never touched cost nothing. */
const OTHER_ARENA_BYTES = 4 << 20;
/** Clients whose TCP handshake had begun when the drain did get this long to send a request. */
const LAST_ARRIVALS_MS = 300;

export interface StackEnvironment {
  readonly metrics: SharedArrayBuffer;
  readonly controlFd: number;
  readonly log: Log;
}

function accessLogger(buffer: SharedArrayBuffer, metrics: Metrics): (entry: AccessEntry) => void {
  const ring = new AccessRing(buffer);
  return (entry) => {
    if (!ring.push(entry)) metrics.add(Drop.access_log_full);
  };
}

export class Stack implements Disposable {
  readonly #timers = new Timers(0);
  readonly #http: HttpService;
  readonly #tls: TlsServer | null;
  readonly #flows: Flows;
  readonly #network: Network;
  readonly #loop: Loop;
  readonly #resources: DisposableStack;

  constructor(plan: WorkerPlan, { metrics: counters, controlFd, log }: StackEnvironment) {
    const { settings, credentials, tlsPort } = plan;
    const { limits } = settings;
    const timers = this.#timers;
    const metrics = new Metrics(counters);
    using owned = new DisposableStack();
    const arena = owned.use(
      new Arena(storageArenaBytes(limits) + LINK_ARENA_BYTES + OTHER_ARENA_BYTES),
    );
    const source = owned.use(openStorage(plan.source, arena, {
      limits,
      withheld: plan.withheld,
      socketDescriptors: plan.network.kind === "kernel" ? settings.workers * limits.connections : 0,
      log,
    }));
    const shared = { memory: arena, timers, metrics, limits };
    const storage = addHotTier(source, plan.hot, { ...shared, flows: () => this.#flows });
    const { pool, largePool, catalogue } = storage;

    const accessLog = plan.accessRing ? accessLogger(plan.accessRing, metrics) : undefined;
    const { player, ...http } = plan.http;
    this.#http = new HttpService({
      ...{ ...shared, ...http, catalogue, pool, accessLog, gzip, hmac },
      clock: timers,
      wallClock: Date.now,
      options: settings,
      pages: player === null ? undefined : new PlayerPages(player),
    });
    this.#http.setSigningKeys(credentials.signingKeys);
    const tls = this.#tls = credentials.tls &&
      owned.use(new TlsServer(credentials.tls, arena, limits));
    const flows = this.#flows = new Flows({
      ...{ ...shared, pool, largePool, tls, tlsPort },
      rateCap: settings,
      accept: this.#http.accept,
    });

    const { accept } = flows;
    if (plan.network.kind === "kernel") {
      const options = { plan: plan.network.sockets, arena, accept };
      this.#network = owned.use(new KernelNetwork({ ...shared, ...options }));
    } else {
      const link = owned.use(openLink(plan.network.link, arena, log));
      const options = { link, host: plan.network.link.host, accept };
      this.#network = owned.use(new UserspaceNetwork({ ...shared, ...plan.network, ...options }));
    }
    const network = this.#network;
    this.#loop = new Loop({ arena, timers, network, storage, flows, tls, metrics, controlFd });
    // Last, so that the threads which storage started keep every CPU.
    if (plan.cpu !== null) pinThread(plan.cpu);
    // Resetting the flows first tells their clients, and logs the responses that were cut short.
    owned.defer(() => flows.abortAll());
    this.#resources = owned.move();
  }

  run(): "control" | "drained" {
    return this.#loop.run();
  }

  reload({ tls, signingKeys }: Credentials): void {
    if (tls !== null) this.#tls?.reload(tls);
    this.#http.setSigningKeys(signingKeys);
  }

  reconfigure(host: HostConfig): void {
    this.#timers.refresh();
    if (this.#network instanceof UserspaceNetwork) this.#network.reconfigure(host);
  }

  drain(): void {
    this.#timers.refresh();
    this.#network.stopAccepting();
    const lastArrivals = new Timer({ onTimer: () => this.#flows.shutdown() });
    this.#timers.set(lastArrivals, this.#timers.nowMs + LAST_ARRIVALS_MS);
  }

  [Symbol.dispose](): void {
    this.#resources.dispose();
  }
}
