/** Empties the workers' rings into the access log, on the main thread. */
import { Drop, type Metrics } from "../../stack/metrics.ts";
import type { Log } from "../../storage/queue/types.ts";
import { reasonOf } from "../text.ts";
import { within } from "../waiting.ts";
import { FORMATS } from "./format.ts";
import { AccessRing } from "./ring.ts";

const PERIOD_MS = 100;
/** The event loop, which may be an application's, gets a turn after this many lines of a ring. */
const BATCH_LINES = 256;
/** At shutdown, a log that takes no more gets this long. */
const CLOSE_TIMEOUT_MS = 2000;

export interface AccessLogOptions {
  /** `-` is standard error. */
  readonly accessLog: string;
  readonly accessLogFormat: keyof typeof FORMATS;
  readonly workers: number;
  readonly limits: { readonly accessLogMemoryBytes: number };
  /** Counts the lines that the file refused. */
  readonly metrics: Metrics;
  readonly log: Log;
}

interface Sink extends Pick<Deno.FsFile, "write" | "close"> {
  /** Whether the path has come to name another file, or none. */
  moved(): Promise<boolean>;
}

const STANDARD_ERROR: Sink = {
  write: (bytes) => Deno.stderr.write(bytes),
  close() {},
  moved: () => Promise.resolve(false),
};

async function openSink(path: string): Promise<Sink> {
  if (path === "-") return STANDARD_ERROR;
  const file = await Deno.open(path, { append: true, create: true, mode: 0o640 }).catch((cause) => {
    throw new Error(`Cannot open the access log ${path}: ${reasonOf(cause)}`, { cause });
  });
  const { dev, ino } = file.statSync();
  return {
    write: (bytes) => file.write(bytes),
    close: () => file.close(),
    moved: () => Deno.stat(path).then((now) => now.dev !== dev || now.ino !== ino, () => true),
  };
}

export class AccessLog implements AsyncDisposable {
  readonly rings: readonly AccessRing[];
  readonly #options: AccessLogOptions;
  readonly #timer = setInterval(() => this.#flush(), PERIOD_MS);
  #sink: Sink;
  /** The file that a batch is going to. It stays open until that batch is whole. */
  #busySink: Sink | null = null;
  #flushing: Promise<void> | null = null;
  #failing = false;

  static async open(options: AccessLogOptions): Promise<AccessLog> {
    return new AccessLog(options, await openSink(options.accessLog));
  }

  private constructor(options: AccessLogOptions, sink: Sink) {
    this.rings = Array.from(
      { length: options.workers },
      () => AccessRing.create(options.limits.accessLogMemoryBytes),
    );
    this.#options = options;
    this.#sink = sink;
  }

  /** Opens the path again if the file has been moved. If that fails, the old file stays. */
  async reopen(): Promise<void> {
    // A file that root made, and that is still in place, may be closed to the present user.
    if (!await this.#sink.moved()) return;
    const old = this.#sink;
    this.#sink = await openSink(this.#options.accessLog);
    if (old !== this.#busySink) old.close();
  }

  /** Writes what is left. The workers must have stopped. */
  async [Symbol.asyncDispose](): Promise<void> {
    clearInterval(this.#timer);
    await within(CLOSE_TIMEOUT_MS, this.#flush().then(() => this.#flush()));
    this.#sink.close();
  }

  #flush(): Promise<void> {
    return this.#flushing ??= this.#writeBatches().finally(() => this.#flushing = null);
  }

  async #writeBatches(): Promise<void> {
    const format = FORMATS[this.#options.accessLogFormat];
    for (let more = true; more;) {
      more = false;
      for (const ring of this.rings) {
        const lines: string[] = [];
        for (let entry; lines.length < BATCH_LINES && (entry = ring.shift()) !== null;) {
          lines.push(format(entry));
        }
        if (lines.length > 0) await this.#write(lines);
        more ||= lines.length === BATCH_LINES;
      }
    }
  }

  async #write(lines: readonly string[]): Promise<void> {
    const { accessLog: path, metrics, log } = this.#options;
    const sink = this.#busySink = this.#sink;
    let bytes = new TextEncoder().encode(lines.join(""));
    try {
      while (bytes.length > 0) bytes = bytes.subarray(await sink.write(bytes));
      this.#failing = false;
    } catch (error) {
      metrics.add(Drop.access_log_full, bytes.filter((byte) => byte === 0x0a).length);
      if (!this.#failing) {
        log(`Dropping access log lines: cannot write ${path}: ${reasonOf(error)}`);
      }
      this.#failing = true;
    }
    this.#busySink = null;
    if (sink !== this.#sink) sink.close();
  }
}
