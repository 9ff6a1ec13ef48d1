/**
 * Compiles the shim into the user's cache, under a hash of its source, its flags and the libraries
 * that are installed. A start that finds it there spawns no process.
 */
import process from "node:process";
import { fileURLToPath } from "node:url";
import { cacheDirectories, isTrustedFile, makeWorkspace } from "./cache.ts";
import {
  COMPILER,
  type Environment,
  installCommand,
  IPSEC_MB,
  LIBRARIES,
  processEnvironment,
  statOrNull,
  Toolchain,
} from "./toolchain.ts";

const FLAGS = [
  ...["-O2", "-g", "-shared", "-fPIC", "-fvisibility=hidden", "-fstack-protector-strong"],
  ...["-D_GNU_SOURCE", "-Wall", "-Wextra", "-Wl,-z,relro,-z,now,-z,nodelete"],
];
const SANITIZER_FLAGS = [
  ...["-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-fno-omit-frame-pointer"],
];
/** Builds of other versions are removed at this age. One that is still wanted is made again. */
const KEEP_MS = 30 * 24 * 3600 * 1000;

/** The shim could not be built or loaded. The message says what mends that. */
export class ShimError extends Error {
  override readonly name: string = "ShimError";
}

export interface BuildOptions {
  readonly environment?: Environment;
  /** Makes warnings errors. For the test suite: a newer compiler's warnings must not stop a user. */
  readonly strict?: boolean;
  /** Builds as on a machine without libipsec-mb. */
  readonly withoutIpsecMb?: boolean;
  readonly sourceDirectory?: string;
}

interface Recipe {
  readonly toolchain: Toolchain;
  readonly flags: readonly string[];
  /** Sources and headers. */
  readonly files: readonly string[];
  readonly strict: boolean;
  readonly tryIpsecMb: boolean;
}

/** Returns the path of the shared library, and compiles it if the cache lacks it. */
export function buildShim(options: BuildOptions = {}): string {
  if (Deno.build.os !== "linux") {
    throw new ShimError(`Penstock runs only on Linux, and this is ${Deno.build.os}`);
  }
  const { environment = processEnvironment, strict = false } = options;
  const recipe: Recipe = {
    toolchain: new Toolchain(environment),
    flags: [
      ...FLAGS,
      ...strict ? ["-Werror"] : [],
      ...environment("PENSTOCK_SANITIZE") === "1" ? SANITIZER_FLAGS : ["-Wl,-z,defs"],
    ],
    files: listFiles(options.sourceDirectory ?? bundledSource()),
    strict,
    tryIpsecMb: Deno.build.arch === "x86_64" && !options.withoutIpsecMb,
  };
  const name = `shim-${hashOf(recipe)}.so`;
  const directories = cacheDirectories(environment);
  const cached = directories.map((directory) => `${directory}/${name}`).find(isTrustedFile);
  if (cached !== undefined) return cached;
  for (const directory of directories) {
    if (buildInto(directory, name, recipe)) return `${directory}/${name}`;
  }
  throw new ShimError(
    "Cannot compile the shim: there is no cache directory that this user alone can write to. " +
      "Set XDG_CACHE_HOME to one.",
  );
}

function bundledSource(): string {
  const url = new URL("./c", import.meta.url);
  if (url.protocol === "file:") return fileURLToPath(url);
  throw new ShimError(`Cannot compile the shim from ${url}: Penstock must be installed as files`);
}

function listFiles(directory: string): string[] {
  return [...Deno.readDirSync(directory)]
    .filter(({ name }) => /^[^.].*\.[ch]$/.test(name))
    .map(({ name }) => `${directory}/${name}`)
    .sort();
}

function hashOf({ toolchain, flags, files, tryIpsecMb }: Recipe): string {
  // Workers import this module but never hash, so they are spared loading node:crypto.
  const hash = process.getBuiltinModule("node:crypto").createHash("sha256");
  const { command, includeFlags } = toolchain;
  hash.update(JSON.stringify([Deno.build.target, command, includeFlags, flags, tryIpsecMb]));
  hash.update(toolchain.fingerprint());
  for (const path of files) {
    const bytes = Deno.readFileSync(path);
    hash.update(`${path.slice(path.lastIndexOf("/"))} ${bytes.length}\n`).update(bytes);
  }
  return hash.digest("hex").slice(0, 24);
}

/** Returns false if the directory cannot be written. The file appears whole or not at all. */
function buildInto(directory: string, name: string, recipe: Recipe): boolean {
  const workspace = makeWorkspace(directory);
  if (workspace === null) return false;
  try {
    // Processes that start together wait for one build.
    using lock = Deno.openSync(`${directory}/${name}.lock`, {
      create: true,
      write: true,
      mode: 0o600,
    });
    lock.lockSync(true);
    if (isTrustedFile(`${directory}/${name}`)) return true;
    const output = `${workspace}/${name}`;
    compile(recipe, output);
    Deno.chmodSync(output, 0o755);
    using file = Deno.openSync(output);
    file.syncSync();
    Deno.renameSync(output, `${directory}/${name}`);
    removeOldBuilds(directory, name);
    return true;
  } finally {
    Deno.removeSync(workspace, { recursive: true });
  }
}

function compile({ toolchain, flags, files, strict, tryIpsecMb }: Recipe, output: string): void {
  const args = [
    ...[...flags, "-o", output, ...files.filter((path) => path.endsWith(".c"))],
    ...[...LIBRARIES, COMPILER].flatMap(({ linkFlags }) => linkFlags),
  ];
  const withIpsecMb = tryIpsecMb && toolchain.has(IPSEC_MB);
  const complaint = toolchain.run(
    withIpsecMb ? [...args, "-DHAVE_IPSEC_MB", ...IPSEC_MB.linkFlags] : args,
  );
  if (complaint === null) return;
  if (withIpsecMb && !strict && toolchain.run(args) === null) {
    console.warn(`Using OpenSSL's AES, since libipsec-mb does not fit: ${firstError(complaint)}`);
    return;
  }
  const missing = toolchain.missing();
  if (missing.length === 0) {
    const detail = strict ? complaint : firstError(complaint);
    throw new ShimError(`Cannot compile the shim: ${detail}`, { cause: complaint });
  }
  const names = missing.map((lack) =>
    lack === COMPILER ? `${lack.name} (tried ${toolchain.command[0]})` : lack.name
  );
  throw new ShimError(
    `Cannot compile the shim without ${names.join(" and ")}. Run: ${installCommand(missing)}`,
  );
}

function firstError(complaint: string): string {
  const lines = complaint.split("\n");
  return lines.find((line) => /error|undefined reference/.test(line)) ?? lines[0];
}

function removeOldBuilds(directory: string, current: string): void {
  for (const { name } of Deno.readDirSync(directory)) {
    if (!/^shim-([0-9a-f]{24}\.so|partial-)/.test(name) || name.startsWith(current)) continue;
    const modified = statOrNull(`${directory}/${name}`)?.mtime;
    if (!modified || Date.now() - modified.getTime() < KEEP_MS) continue;
    try {
      Deno.removeSync(`${directory}/${name}`, { recursive: true });
    } catch (error) {
      if (!(error instanceof Deno.errors.NotFound)) throw error;
    }
  }
}
