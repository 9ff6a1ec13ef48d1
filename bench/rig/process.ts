/** Child processes, the C tools, and cleaning up after an interruption. */
import { createHash } from "node:crypto";
import { existsSync, globSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { toolPath } from "../../tasks/packages.ts";

const C_DIRECTORY = fileURLToPath(new URL("../c/", import.meta.url));
const C_FLAGS = ["-O2", "-g", "-D_GNU_SOURCE", "-Wall", "-Wextra", "-Werror"];
const PATH = toolPath();
const KEPT_OUTPUT_CHARACTERS = 2000;

export function sleep(seconds: number): Promise<void> {
  return new Promise((resolve) => setTimeout(resolve, seconds * 1000));
}

/** Runs a command to its end and gives its output. Throws its complaint if it fails. */
export function execute([command, ...args]: readonly string[]): string {
  const result = new Deno.Command(command, { args, env: { PATH } }).outputSync();
  const decoder = new TextDecoder();
  if (result.success) return decoder.decode(result.stdout);
  throw new Error(`${command} failed: ${decoder.decode(result.stderr).trim()}`);
}

export function settingWords(settings: Record<string, string | number>): string[] {
  return Object.entries(settings).map(([key, value]) => `${key}=${value}`);
}

/**
 * The command line of a tool in bench/c, which is one file or a directory of them. It is compiled
 * into the user's cache on first use.
 */
export function tool(name: string, settings: Record<string, string | number>): string[] {
  const patterns = [`${name}.c`, `${name}/*.[ch]`, "*.h"];
  const files = globSync(patterns, { cwd: C_DIRECTORY }).sort().map((file) => C_DIRECTORY + file);
  const sources = files.filter((file) => file.endsWith(".c"));
  const hash = files.reduce(
    (all, file) => all.update(Deno.readFileSync(file)),
    createHash("sha256"),
  )
    .digest("hex").slice(0, 16);
  const cache = `${Deno.env.get("XDG_CACHE_HOME") ?? `${Deno.env.get("HOME")}/.cache`}/penstock`;
  const path = `${cache}/bench-${hash}/${name}`;
  if (!existsSync(path)) {
    Deno.mkdirSync(`${cache}/bench-${hash}`, { recursive: true });
    const partial = `${path}.${crypto.randomUUID()}`;
    execute(["cc", ...C_FLAGS, "-o", partial, ...sources, "-lssl", "-lcrypto", "-lm"]);
    Deno.renameSync(partial, path);
  }
  return [path, ...settingWords(settings)];
}

const openScopes: DisposableStack[] = [];

/** A `DisposableStack` that `closeScopes` can also close, when a signal ends the benchmark. */
export function scope(): DisposableStack {
  const stack = new DisposableStack();
  openScopes.push(stack);
  stack.defer(() => openScopes.splice(openScopes.indexOf(stack), 1));
  return stack;
}

export function closeScopes(): void {
  while (openScopes.length > 0) openScopes.at(-1)!.dispose();
}

export interface ChildOptions {
  readonly env?: Record<string, string>;
  /** Copy all that it prints to standard error. */
  readonly echo?: boolean;
}

/** A long-running process that is spoken to in lines. It never outlives this one. */
export class Child implements Disposable {
  readonly #name: string;
  readonly #process: Deno.ChildProcess;
  readonly #input: WritableStreamDefaultWriter<Uint8Array>;
  readonly #ended: Promise<unknown>;
  #output = "";
  #complaints = "";
  #changed = Promise.withResolvers<void>();
  #ending: string | undefined;

  constructor(name: string, command: readonly string[], { env, echo }: ChildOptions = {}) {
    this.#name = name;
    this.#process = new Deno.Command("setpriv", {
      args: ["--pdeathsig", "TERM", ...command],
      env: { PATH, NO_COLOR: "1", ...env },
      stdin: "piped",
      stdout: "piped",
      stderr: "piped",
    }).spawn();
    this.#input = this.#process.stdin.getWriter();
    const follow = async (stream: ReadableStream<BufferSource>, keep: (text: string) => void) => {
      for await (const text of stream.pipeThrough(new TextDecoderStream())) {
        if (echo) console.error(text.trimEnd());
        keep(text);
        this.#changed.resolve();
      }
    };
    this.#ended = Promise.all([
      follow(this.#process.stdout, (text) => this.#output += text),
      follow(this.#process.stderr, (text) => {
        this.#complaints = (this.#complaints + text).slice(-KEPT_OUTPUT_CHARACTERS);
      }),
      this.#process.status,
    ]).then(([, , { code, signal }]) => {
      this.#ending = signal ?? `status ${code}`;
      this.#changed.resolve();
    });
  }

  get pid(): number {
    return this.#process.pid;
  }

  assertRunning(): void {
    if (this.#ending) {
      throw new Error(`${this.#name} ended (${this.#ending}): ${this.#complaints.trim()}`);
    }
  }

  /** Waits for the next line of output that starts with `start`. */
  async line(start: string, seconds = 30): Promise<string> {
    let late = false;
    const timer = setTimeout(() => {
      late = true;
      this.#changed.resolve();
    }, seconds * 1000);
    try {
      while (true) {
        for (let end; (end = this.#output.indexOf("\n")) >= 0;) {
          const line = this.#output.slice(0, end);
          this.#output = this.#output.slice(end + 1);
          if (line.startsWith(start)) return line;
        }
        this.assertRunning();
        if (late) throw new Error(`${this.#name} did not print "${start}" in ${seconds} s`);
        await (this.#changed = Promise.withResolvers()).promise;
      }
    } finally {
      clearTimeout(timer);
    }
  }

  /** Sends a line, and gives the JSON that comes back. */
  async ask<Answer>(question = ""): Promise<Answer> {
    // If it has ended, `line` says why.
    await this.#input.write(new TextEncoder().encode(`${question}\n`)).catch(() => {});
    return JSON.parse(await this.line("{"));
  }

  /** Waits for the end, and gives the last of its standard error. */
  async finished(): Promise<string> {
    await this.#ended;
    return this.#complaints;
  }

  signal(signal: Deno.Signal): void {
    try {
      this.#process.kill(signal);
    } catch {
      // It has already ended.
    }
  }

  [Symbol.dispose](): void {
    this.signal("SIGKILL");
    this.#input.close().catch(() => {});
  }
}
