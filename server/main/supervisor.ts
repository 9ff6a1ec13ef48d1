/** Keeps one worker's place filled: starts it, replaces it if it crashes, and stops it. */
import type { HostConfig } from "../../stack/ip/config.ts";
import { Gauge, Metrics } from "../../stack/metrics.ts";
import type { Log } from "../../storage/queue/types.ts";
import type { Credentials, WorkerPlan } from "../protocol.ts";
import { oneLine } from "../text.ts";
import { type ThreadListener, WorkerThread } from "./worker_thread.ts";

/** The wait before a replacement doubles with each crash, until a worker lives for `STABLE_MS`. */
const FIRST_RESTART_MS = 100;
const LONGEST_RESTART_MS = 10_000;
const STABLE_MS = 60_000;

type State = "starting" | "running" | "waiting" | "draining" | "stopped";

export class Supervisor implements ThreadListener, AsyncDisposable {
  /** Outlives each worker, so that totals never go back. */
  readonly metrics: Metrics = new Metrics();
  crashes = 0;
  readonly #index: number;
  readonly #heapMemoryBytes: number;
  readonly #log: Log;
  readonly #drained = Promise.withResolvers<void>();
  #plan: WorkerPlan | null = null;
  #thread: WorkerThread | null = null;
  #state: State = "starting";
  #runningSinceMs = 0;
  #restartMs = 0;
  #restartTimer: ReturnType<typeof setTimeout> | undefined;
  #replacing: Promise<void> = Promise.resolve();

  /** The thread starts at once, and loads its code while the main thread opens devices. */
  constructor(index: number, heapMemoryBytes: number, log: Log) {
    this.#index = index;
    this.#heapMemoryBytes = heapMemoryBytes;
    this.#log = log;
    this.#thread = this.#spawn();
  }

  get running(): boolean {
    return this.#state === "running" || this.#state === "draining";
  }

  /** Has the worker build its stack. It handles no client before `run`. */
  build(plan: WorkerPlan): Promise<void> {
    this.#plan = plan;
    return this.#thread!.send({ type: "build", plan, metrics: this.metrics.values.buffer });
  }

  run(): Promise<void> {
    // News of a crash in the first turn can overtake whoever awaits the answer.
    this.#state = "running";
    this.#runningSinceMs = performance.now();
    return this.#thread!.send({ type: "run" });
  }

  /** A worker that is down gets the new credentials when it is replaced. */
  async reload(credentials: Credentials): Promise<void> {
    this.#plan = { ...this.#plan!, credentials };
    if (this.#thread?.broken === false) await this.#thread.send({ type: "reload", credentials });
  }

  /** The same for a change of the host's network. */
  async reconfigure(changed: HostConfig): Promise<void> {
    const { network } = this.#plan!;
    if (network.kind !== "userspace") return;
    const host = { ...changed, announce: network.link.host.announce };
    this.#plan = { ...this.#plan!, network: { ...network, link: { ...network.link, host } } };
    if (this.#thread?.broken === false) await this.#thread.send({ type: "reconfigure", host });
  }

  /** Resolves once the worker has no connection left. */
  drain(): Promise<void> {
    if (this.#state === "running") {
      this.#state = "draining";
      this.#thread!.send({ type: "drain" }).catch(() => this.onDrained());
    } else if (this.#state !== "draining") {
      this.onDrained();
    }
    return this.#drained.promise;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.onDrained();
    await this.#dropThread();
    await this.#replacing;
    this.#clearGauges();
  }

  onLog(line: string): void {
    this.#log(line);
  }

  onDrained(): void {
    this.#state = "stopped";
    clearTimeout(this.#restartTimer);
    this.#drained.resolve();
  }

  onCrash(reason: string): void {
    // While it starts, the failure reaches whoever awaits that.
    if (!this.running) return;
    this.crashes++;
    this.#clearGauges();
    this.#log(`Worker ${this.#index} crashed: ${oneLine(reason)}`);
    if (this.#state === "draining") return this.onDrained();
    if (performance.now() - this.#runningSinceMs > STABLE_MS) this.#restartMs = 0;
    this.#replaceLater();
  }

  #replaceLater(): void {
    this.#state = "waiting";
    clearTimeout(this.#restartTimer);
    this.#restartMs = Math.min(2 * this.#restartMs || FIRST_RESTART_MS, LONGEST_RESTART_MS);
    this.#restartTimer = setTimeout(() => this.#replacing = this.#replace(), this.#restartMs);
  }

  /**
   * A thread that freed its stack builds the next one too: after `user` has taken effect, a new
   * thread may be unable to read the program's files.
   */
  async #replace(): Promise<void> {
    const wanted = () => this.#state !== "stopped";
    try {
      if (this.#thread?.broken) await this.#dropThread();
      if (!wanted()) return;
      this.#thread ??= this.#spawn();
      await this.build(this.#plan!);
      if (wanted()) await this.run();
      if (this.running) this.#log(`Worker ${this.#index} was replaced after ${this.#restartMs} ms`);
    } catch (error) {
      if (!wanted()) return;
      this.#log(`Cannot replace worker ${this.#index}: ${oneLine(error)}`);
      this.#replaceLater();
    }
  }

  #spawn(): WorkerThread {
    return new WorkerThread(`penstock-${this.#index}`, this.#heapMemoryBytes, this);
  }

  async #dropThread(): Promise<void> {
    await using _thread = this.#thread;
    this.#thread = null;
  }

  #clearGauges(): void {
    for (const gauge of Object.values(Gauge)) this.metrics.set(gauge, 0);
  }
}
