/** Runs the real command line in a child process. */
import { fileURLToPath } from "node:url";
import { Namespace, namespaceTest } from "./namespaces.ts";

export const CLI = fileURLToPath(new URL("../../cli.ts", import.meta.url));
const PATIENCE_MS = 1000 * Number(Deno.env.get("PENSTOCK_PATIENCE") ?? 60);

/** Polls until `condition` gives something truthy, and returns that. */
export async function until(what, condition, patienceMs = PATIENCE_MS) {
  const deadline = Date.now() + patienceMs;
  for (;;) {
    const result = await condition();
    if (result) return result;
    if (Date.now() > deadline) throw new Error(`Timed out waiting for ${what}`);
    await new Promise((resolve) => setTimeout(resolve, 20));
  }
}

/** Runs a program to its end. Gives `{code, stdout, stderr, bytes}`, the last being raw stdout. */
export async function runProgram(words, { namespace = undefined, ...options } = {}) {
  const [program, ...args] = [...namespace?.prefix ?? [], ...words];
  const { code, stdout, stderr } = await new Deno.Command(program, { args, ...options }).output();
  const decoder = new TextDecoder();
  return {
    code,
    bytes: stdout,
    get stdout() {
      return decoder.decode(stdout);
    },
    stderr: decoder.decode(stderr),
  };
}

/** Runs `cli.ts` to its end. */
export function runCli(args, options = {}) {
  return runProgram([Deno.execPath(), "run", "-A", CLI, ...args], options);
}

/** Prometheus text as an object. Keys include their labels: `a_total{cause="x"}`. */
export function parseMetrics(text) {
  const samples = text.split("\n").filter((line) => line !== "" && !line.startsWith("#"));
  return Object.fromEntries(samples.map((line) => {
    const cut = line.lastIndexOf(" ");
    return [line.slice(0, cut), Number(line.slice(cut + 1))];
  }));
}

class TestServer {
  stdout = "";
  stderr = "";
  /** The exit status, once the process has ended. */
  status = null;
  mayCrash = false;
  #child;
  #ended;

  constructor(child, namespace) {
    this.#child = child;
    this.namespace = namespace;
    this.pid = child.pid;
    const collect = async (name) => {
      for await (const text of child[name].pipeThrough(new TextDecoderStream())) this[name] += text;
    };
    this.#ended = Promise.all([child.status, collect("stdout"), collect("stderr")])
      .then(([status]) => this.status = status);
  }

  /** Every listener, with no trailing slash. */
  get urls() {
    return [...this.stdout.matchAll(/^Listening on (\S+?)\/?$/gm)].map((match) => match[1]);
  }

  get http() {
    return this.urls.find((url) => url.startsWith("http:"));
  }

  get https() {
    return this.urls.find((url) => url.startsWith("https:"));
  }

  get admin() {
    return this.stderr.match(/^Admin endpoint on (\S+?)\/?$/m)?.[1];
  }

  /** Runs a client where it can reach the server. Gives what `runProgram` gives. */
  run(words, options = {}) {
    return runProgram(words, { namespace: this.namespace, ...options });
  }

  /** Runs curl there, trusting any certificate. */
  curl(...args) {
    return this.run([
      "curl",
      "-sSk",
      "--noproxy",
      "*",
      "--max-time",
      `${PATIENCE_MS / 500}`,
      ...args,
    ]);
  }

  async metrics() {
    const { code, stdout, stderr } = await this.curl("--fail", `${this.admin}/metrics`);
    if (code !== 0) throw new Error(`Cannot read the metrics: ${stderr}${this.stderr}`);
    return parseMetrics(stdout);
  }

  /** Waits until standard error matches `pattern`. */
  logged(pattern) {
    return until(`${pattern} in the log`, () => {
      const match = this.stderr.match(pattern);
      if (!match && this.status) throw new Error(`The server ended:\n${this.stderr}`);
      return match;
    });
  }

  signal(name) {
    if (this.status !== null) return;
    try {
      this.#child.kill(name);
    } catch (error) {
      // It may have ended while its output was still being read.
      if (!(error instanceof TypeError)) throw error;
    }
  }

  /** Resolves to the exit status. */
  exited() {
    return this.#ended;
  }

  /** Ends the process. Fails the test if a worker crashed, which the server would otherwise hide. */
  async [Symbol.asyncDispose]() {
    this.signal("SIGKILL");
    await this.#ended;
    if (!this.mayCrash && /^Worker \d+ crashed/m.test(this.stderr)) throw new Error(this.stderr);
  }
}

/**
 * Starts `cli.ts serve ...args` and waits until it listens. Unless `args` say otherwise it gets free
 * ports, one worker, an admin endpoint and kernel sockets. Any other link needs a `namespace`.
 * `prefix` is a command to run it under, such as `["prlimit", "--memlock=65536"]`, and `config` is
 * written to a file for `--config`.
 */
export async function startServer(
  args = [],
  {
    namespace = undefined,
    prefix = [],
    config = undefined,
    denoFlags = [],
    mayCrash = false,
    ...options
  } = {},
) {
  const defaults = { net: "kernel", port: "0", workers: "1", admin: "127.0.0.1:0" };
  const secure = ["--self-signed", "--cert"].some((flag) => args.includes(flag));
  if (secure || config?.selfSigned || config?.cert) defaults["tls-port"] = "0";
  const words = args.map(String);
  for (const [name, value] of Object.entries(defaults)) {
    if (!words.includes(`--${name}`)) words.push(`--${name}`, value);
  }
  if (!namespace && words[words.indexOf("--net") + 1] !== "kernel") {
    throw new Error("A test may use a link other than kernel sockets only inside a namespace");
  }
  const configFile = config && Deno.makeTempFileSync({ suffix: ".json" });
  if (configFile) {
    Deno.writeTextFileSync(configFile, JSON.stringify(config));
    words.push("--config", configFile);
  }
  const [program, ...rest] = [
    ...namespace?.prefix ?? [],
    ...prefix,
    ...[Deno.execPath(), "run", "-A", ...denoFlags, CLI, "serve", ...words],
  ];
  const streams = { stdin: "null", stdout: "piped", stderr: "piped" };
  const child = new Deno.Command(program, { args: rest, ...streams, ...options }).spawn();
  const server = new TestServer(child, namespace);
  server.mayCrash = mayCrash;
  try {
    await until("the server to listen", () => {
      if (server.status) throw new Error(`The server ended at start:\n${server.stderr}`);
      return server.urls.length > 0 && server.admin;
    });
    return server;
  } catch (error) {
    await server[Symbol.asyncDispose]();
    throw error;
  } finally {
    if (configFile) Deno.removeSync(configFile);
  }
}

/**
 * Registers a test twice: on kernel sockets, and on our own TCP over a TAP in a new namespace.
 * `body` gets `start`, which is `startServer` on that transport, and the `namespace` if there is one.
 * Reach the server through its `curl` and `run`.
 */
export function onBothTransports(name, body) {
  Deno.test(`${name} (kernel sockets)`, (t) => body({ t, net: "kernel", start: startServer }));
  namespaceTest(`${name} (own TCP)`, async (t) => {
    using namespace = new Namespace();
    const start = (args = [], options = {}) =>
      startServer([...args, "--net", "tap"], { ...options, namespace });
    await body({ t, net: "tap", namespace, start });
  });
}
