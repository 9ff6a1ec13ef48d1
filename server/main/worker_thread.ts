/** The main thread's handle on one Worker. */
import threads from "node:worker_threads";
import { threadExists } from "../../ffi/process.ts";
import { shimPath } from "../../ffi/library.ts";
import { check, system } from "../../ffi/system.ts";
import type { Command, Greeting, Notice } from "../protocol.ts";
import { delay, within } from "../waiting.ts";
// `deno pack` carries only modules that are imported.
import type {} from "../worker/entry.ts";

/** How long a worker gets to free its resources, and then its thread to end. */
const EXIT_TIMEOUT_MS = 5000;
/** Enough for a request that waits for the disk to die young. V8's own choice would be 32 MiB. */
const YOUNG_HEAP_MIB = 12;

export interface ThreadListener {
  onLog(line: string): void;
  onDrained(): void;
  /** The stack is gone. Unless `broken` is set, the thread can build another. */
  onCrash(reason: string): void;
}

export class WorkerThread implements AsyncDisposable {
  readonly #worker: threads.Worker;
  readonly #controlFd: number;
  readonly #posted = new Int32Array(new SharedArrayBuffer(4));
  /** Commands are answered in order. */
  readonly #unanswered: PromiseWithResolvers<void>[] = [];
  readonly #listener: ThreadListener;
  #threadId: number | null = null;
  #failure: Error | null = null;

  /** Only Node's Worker can bound its heap, and V8 lets a bounded heap grow in smaller steps. */
  constructor(name: string, heapMemoryBytes: number, listener: ThreadListener) {
    using resources = new DisposableStack();
    const fd = check(system().ps_event_open(), "Cannot open a worker's control event");
    this.#controlFd = resources.adopt(fd, system().ps_close);
    this.#listener = listener;
    const resourceLimits = {
      maxYoungGenerationSizeMb: YOUNG_HEAP_MIB,
      maxOldGenerationSizeMb: Math.ceil(heapMemoryBytes / 2 ** 20),
    };
    this.#worker = new threads.Worker(new URL(import.meta.resolve("../worker/entry.ts")), {
      name,
      resourceLimits,
    });
    this.#worker.on("message", (notice: Notice) => this.#onNotice(notice));
    this.#worker.on("error", ({ message }: Error) => {
      this.#break(message);
      listener.onCrash(message);
    });
    const greeting: Greeting = { name, shim: shimPath(), controlFd: fd, posted: this.#posted };
    this.#worker.postMessage(greeting);
    resources.move();
  }

  /** Whether the thread takes no more commands. */
  get broken(): boolean {
    return this.#failure !== null;
  }

  /** Resolves once the worker has carried the command out. */
  send(command: Command): Promise<void> {
    if (this.#failure !== null) return Promise.reject(this.#failure);
    const answer = Promise.withResolvers<void>();
    this.#worker.postMessage(command);
    this.#unanswered.push(answer);
    Atomics.add(this.#posted, 0, 1);
    system().ps_event_signal(this.#controlFd);
    return answer.promise;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    if (!await within(EXIT_TIMEOUT_MS, this.send({ type: "stop" }))) {
      this.#listener.onLog("Ending a worker that does not answer");
    }
    this.#break("The worker was stopped");
    this.#worker.terminate();
    // `terminate` only asks. The thread's own descriptors close when it ends.
    const deadline = performance.now() + EXIT_TIMEOUT_MS;
    while (this.#threadId !== null && threadExists(this.#threadId)) {
      if (performance.now() > deadline) break;
      await delay(2);
    }
    system().ps_close(this.#controlFd);
  }

  #onNotice(notice: Notice): void {
    switch (notice.type) {
      case "born":
        this.#threadId = notice.threadId;
        return;
      case "done":
        return this.#unanswered.shift()?.resolve();
      case "failed":
        return this.#unanswered.shift()?.reject(new Error(notice.reason));
      case "log":
        return this.#listener.onLog(notice.line);
      case "drained":
        return this.#listener.onDrained();
      case "crashed":
        if (!notice.freed) this.#break(notice.reason);
        return this.#listener.onCrash(notice.reason);
    }
  }

  #break(reason: string): void {
    this.#failure ??= new Error(reason);
    for (const answer of this.#unanswered.splice(0)) answer.reject(this.#failure);
  }
}
