/** Starts a server: opens everything on the main thread, then hands each worker its plan. */
import { shimPath } from "../../ffi/library.ts";
import { allowedCpus, becomeUser, findUser } from "../../ffi/process.ts";
import type { HostConfig } from "../../stack/ip/config.ts";
import { Gauge, Metrics } from "../../stack/metrics.ts";
import { prepareHot } from "../../storage/hot/plan.ts";
import { prepareSource } from "../../storage/prepare.ts";
import { WithheldFiles } from "../../storage/withheld/prepare.ts";
import { AccessLog } from "../access_log/writer.ts";
import type { Health } from "../admin/endpoint.ts";
import { loadCredentials } from "./credentials.ts";
import { ServeError, step } from "../errors.ts";
import { prepareHttp } from "./http.ts";
import { type PreparedNetwork, prepareNetwork } from "./network.ts";
import type { ServeOptions } from "../options/public.ts";
import { ownFiles, warnOfOwnFiles } from "./own_files.ts";
import type { Credentials, WorkerPlan } from "../protocol.ts";
import { withReadMark } from "./read_mark.ts";
import { sampleDirectory } from "./sample.ts";
import { type Settings, settingsOf } from "../options/settings.ts";
import { warnOfUndefinedKey } from "./signing.ts";
import { type Snapshot, type Stats, statsOf, sumMetrics } from "../admin/stats.ts";
import { Supervisor } from "./supervisor.ts";
import { oneLine, withoutRepeats } from "../text.ts";
import { trimWhileCrowded } from "./trimming.ts";
import { within } from "../waiting.ts";

const RELOAD_PATIENCE_MS = 2000;

/** A running server. Disposing of it is `shutdown()`. */
export interface Server extends AsyncDisposable {
  /** A URL for each listener, those of HTTP first. */
  readonly urls: string[];
  /** The admin endpoint, if `admin` was given. */
  readonly adminUrl: string | null;
  /** Resolves once the server has shut down. */
  readonly finished: Promise<void>;
  /** Reads the workers' counters, without disturbing them. */
  stats(): Stats;
  /**
   * Reads certificates, the ticket key and signing keys again, and reopens the access log. No
   * connection is dropped. If a file is bad it rejects with a `ServeError`, and the old keys stay.
   */
  reload(): Promise<void>;
  /**
   * Stops accepting, lets responses under way end, and frees every worker, descriptor and device.
   * Connections are reset at `drainTimeout`, or at once with `force`, even during an earlier call.
   */
  shutdown(options?: { force?: boolean }): Promise<void>;
}

class RunningServer implements Server {
  urls: string[] = [];
  adminUrl: string | null = null;
  readonly #settings: Settings;
  readonly #configFile: string | undefined;
  /** Freed in reverse: workers first, then what their plans refer to. */
  readonly #resources = new AsyncDisposableStack();
  readonly #workers: Supervisor[] = [];
  /** What the main thread counts. */
  readonly #metrics = new Metrics();
  readonly #finished = Promise.withResolvers<void>();
  readonly #forced = Promise.withResolvers<void>();
  #phase: "starting" | "serving" | "draining" = "starting";
  #credentials: Credentials | undefined;
  #accessLog: AccessLog | null = null;
  #withheld: WithheldFiles | null = null;
  #follow: PreparedNetwork["follow"];
  #reloading: Promise<unknown> = Promise.resolve();

  static async start(settings: Settings, configFile?: string): Promise<Server> {
    // What was chosen is told only if the start succeeds, so that a failure is one line.
    const held: string[] = [];
    let log = (line: string): void => void held.push(line);
    const server = new RunningServer({ ...settings, log: (line) => log(line) }, configFile);
    try {
      await server.#start();
      log = settings.log;
      for (const line of held) log(line);
    } catch (error) {
      await server.#free();
      throw error;
    }
    return server;
  }

  private constructor(settings: Settings, configFile?: string) {
    this.#configFile = configFile;
    this.#settings = settings;
  }

  get finished(): Promise<void> {
    return this.#finished.promise;
  }

  stats(): Stats {
    return statsOf(this.#snapshot());
  }

  reload(): Promise<void> {
    if (this.#phase === "draining") {
      return Promise.reject(new ServeError("stopped", "Cannot reload: the server is shut down"));
    }
    const reloaded = this.#reloading.then(() => this.#reload());
    this.#reloading = reloaded.catch(() => {});
    return reloaded;
  }

  shutdown({ force = false }: { force?: boolean } = {}): Promise<void> {
    if (force) this.#forced.resolve();
    if (this.#phase !== "draining") {
      this.#phase = "draining";
      this.#finished.resolve(this.#drain().finally(() => this.#free()));
    }
    return this.finished;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.shutdown();
  }

  async #start(): Promise<void> {
    const settings = this.#settings;
    await step("shim", shimPath);
    const user = await step("user", () => settings.user ? findUser(settings.user) : null);
    const log = withoutRepeats(settings.log);
    await step("worker", () => {
      for (let index = 0; index < settings.workers; index++) {
        this.#workers.push(new Supervisor(index, settings.limits.heapMemoryBytes, log));
      }
    });
    const plans = await this.#prepare(user !== null && user.uid !== 0);
    await step("admin", () => this.#openAdmin());
    await step("worker", () => Promise.all(this.#workers.map((w, i) => w.build(plans[i]))));
    // The workers have locked their buffers by now, and none has yet read a client's byte.
    if (user !== null) await step("user", () => becomeUser(user));
    await step("worker", () => Promise.all(this.#workers.map((worker) => worker.run())));
    this.#resources.use(trimWhileCrowded(() => this.#openConnections()));
    const reconfigure = (host: HostConfig) =>
      Promise.all(this.#workers.map((worker) => worker.reconfigure(host)));
    this.#resources.use(await step("network", () => this.#follow?.(reconfigure)));
    this.#phase = "serving";
  }

  #openConnections(): number {
    return this.#workers.reduce((sum, { metrics }) => sum + metrics.values[Gauge.connections], 0);
  }

  async #prepare(dropsPrivileges: boolean): Promise<WorkerPlan[]> {
    const settings = this.#settings;
    const { log, ...shared } = settings;
    const { disk, linkRoot } = settings;
    const own = <T extends Disposable | AsyncDisposable>(part: T) => this.#resources.use(part);
    const limits = await step("options", () => withReadMark(settings.limits));
    const sources = settings.source.length > 0 ? settings.source : [sampleDirectory()];
    const source = own(
      await step(
        "source",
        () => prepareSource({ source: sources, linkRoot, disk, dropsPrivileges, log }),
      ),
    );
    const hot = await step("source", () => prepareHot(settings.hotMemoryBytes));
    const network = own(await step("network", () => prepareNetwork(settings)));
    const credentials = this.#credentials = await loadCredentials(settings, network.addresses);
    await step("access-log", () => this.#openAccessLog());
    if ("directory" in source.plan) await this.#withholdOwnFiles(source.plan.directory.path);
    const withheld = this.#withheld;
    const list: typeof source.list = (...args) =>
      source.list(...args).then((listing) => withheld?.omitFrom(listing) ?? listing);
    const { dotfiles } = settings;
    const browse = settings.browse ? { list } : null;
    const http = own(await step("source", () => prepareHttp({ browse, dotfiles, log })));
    const cpus = settings.pinWorkers ? allowedCpus() : null;
    this.urls = network.urls;
    this.#follow = network.follow;
    return network.plans.map((plan, index) => ({
      settings: { ...shared, limits },
      source: source.plan,
      withheld: withheld?.plan ?? null,
      hot,
      network: plan,
      http: http.plan,
      credentials,
      tlsPort: network.tlsPort,
      accessRing: this.#accessLog?.rings[index].buffer ?? null,
      cpu: cpus && cpus[index % cpus.length],
    }));
  }

  async #withholdOwnFiles(root: string): Promise<void> {
    const paths = ownFiles(this.#settings, this.#configFile).map(({ path }) => path);
    if (paths.length === 0) return;
    const files = this.#withheld = await step("source", () => WithheldFiles.open(root, paths));
    // One of them may be on a mount that has stopped answering.
    this.#resources.defer(async () => {
      await within(RELOAD_PATIENCE_MS, files[Symbol.asyncDispose]());
    });
    const warning = await warnOfOwnFiles(this.#settings, this.#configFile);
    if (warning !== null) this.#settings.log(warning);
  }

  async #openAccessLog(): Promise<void> {
    const { accessLog } = this.#settings;
    if (accessLog === undefined) return;
    this.#accessLog = this.#resources.use(
      await AccessLog.open({ ...this.#settings, accessLog, metrics: this.#metrics }),
    );
  }

  async #openAdmin(): Promise<void> {
    if (this.#settings.admin === undefined) return;
    const { openAdminEndpoint } = await import("../admin/endpoint.ts");
    const observed = { snapshot: () => this.#snapshot(), health: () => this.#health() };
    this.adminUrl = this.#resources.use(openAdminEndpoint(this.#settings.admin, observed)).url;
  }

  #snapshot(): Snapshot {
    return {
      totals: sumMetrics([this.#metrics, ...this.#workers.map((worker) => worker.metrics)]),
      workers: this.#workers.filter((worker) => worker.running).length,
      workerCrashes: this.#workers.reduce((sum, worker) => sum + worker.crashes, 0),
    };
  }

  #health(): Health {
    if (this.#phase !== "serving") return this.#phase;
    // Clients that hash to a missing worker go unanswered.
    return this.#workers.every((worker) => worker.running) ? "ok" : "degraded";
  }

  /** A bad certificate does not stop the log's rotation, nor a bad log a new certificate. */
  async #reload(): Promise<void> {
    const results = await Promise.allSettled([
      this.#reloadCredentials(),
      step("access-log", () => this.#accessLog?.reopen()),
    ]);
    await this.#withheld?.refresh();
    const [first, second] = results.filter((result) => result.status === "rejected");
    if (second !== undefined) this.#settings.log(oneLine(second.reason));
    if (first !== undefined) throw first.reason;
  }

  async #reloadCredentials(): Promise<void> {
    const credentials = await loadCredentials(this.#settings, [], this.#credentials);
    this.#credentials = credentials;
    await step("worker", () => Promise.all(this.#workers.map((w) => w.reload(credentials))));
  }

  async #drain(): Promise<void> {
    const { drainDelayMs, drainTimeoutMs, log } = this.#settings;
    const forced = this.#forced.promise;
    if (await within(drainDelayMs, forced)) return;
    const drained = Promise.all(this.#workers.map((worker) => worker.drain()));
    await within(drainTimeoutMs, Promise.race([drained, forced]));
    const left = this.#openConnections();
    if (left > 0) log(`Resetting ${left} unfinished connection${left === 1 ? "" : "s"}`);
  }

  async #free(): Promise<void> {
    await using _resources = this.#resources;
    await Promise.all(this.#workers.map((worker) => worker[Symbol.asyncDispose]()));
    // A reload may be waiting on a pipe that nobody opens.
    await within(RELOAD_PATIENCE_MS, this.#reloading);
  }
}

/**
 * Starts a server, and resolves once it is listening. Its work is done on threads of its own, so
 * the caller's event loop stays free. It installs no signal handler.
 *
 * @throws {OptionsError} If an option is wrong.
 * @throws {ServeError} If a source, certificate, port or device cannot be used.
 */
export async function serve(options: ServeOptions = {}): Promise<Server> {
  return await serveConfigured(options);
}

/** `serve`, for options that may have come from a file. That file is withheld too. */
export async function serveConfigured(options: ServeOptions, configFile?: string): Promise<Server> {
  const settings = settingsOf(options);
  const warning = warnOfUndefinedKey(options);
  if (warning !== null) settings.log(warning);
  return await RunningServer.start(settings, configFile);
}

/** Rejects as `serve` would for bad options, certificates or keys. Opens no source or port. */
export async function checkOptions(options: ServeOptions): Promise<void> {
  await loadCredentials({ ...settingsOf(options), keyLogFile: undefined }, []);
}
