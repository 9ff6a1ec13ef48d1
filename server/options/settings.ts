/** Checks options and fills in their defaults. Only the main thread loads this, and so zod. */
import { z } from "zod";
import { MAX_POOL_BYTES } from "../../storage/limits.ts";
import { ALIGNMENT_BYTES } from "../../storage/queue/types.ts";
import { OptionsError } from "../errors.ts";
import { type Limit, LIMITS } from "./limits.ts";
import type { ServeOptions } from "./public.ts";
import { suggest } from "../text.ts";
import { formatDuration, formatSize, parseDuration, parseRate, parseSize } from "./units.ts";

export const MAX_WORKERS = 256;
const MAX_DEFAULT_WORKERS = 16;
/** The longest wait that `setTimeout` takes is under 25 days. */
const MAX_DRAIN_MS = 24 * 3_600_000;
const YEAR_MS = 365 * 24 * 3_600_000;

// Each field is described by what it expects, which is all that a mistake's message needs.

function count(min: number, max: number) {
  return z.int().min(min).max(max).describe(`a whole number from ${min} to ${max}`);
}

function size(min: number, max: number) {
  return z.union([z.number(), z.string().transform(parseSize)]).pipe(z.int().min(min).max(max))
    .describe(`a size from ${formatSize(min)} to ${formatSize(max)}`);
}

/** A bare number is refused: some would mean seconds by it, and some milliseconds. */
function duration(min: number, max: number) {
  return z.union([z.literal(0), z.string().transform(parseDuration)])
    .pipe(z.number().min(min).max(max))
    .describe(
      `a time with its unit, such as 30s, from ${formatDuration(min)} to ${formatDuration(max)}`,
    );
}

function choice<const Names extends readonly [string, ...string[]]>(...names: Names) {
  return z.enum(names).describe(`${names.slice(0, -1).join(", ")} or ${names.at(-1)}`);
}

/** One value or a list of them. Either gives a list. */
function list<Item>(item: z.ZodType<Item>) {
  return z.preprocess((value) => Array.isArray(value) ? value : [value], z.array(item).max(1024))
    .describe(item.description!);
}

function optional<Shape extends Record<string, z.ZodType>>(shape: Shape) {
  return z.strictObject(shape).partial();
}

function parseEndpoint(text: string): { hostname: string; port: number } | undefined {
  const match = /^(?:(?:\[([\da-fA-F:.]+)\]|([\w.-]*)):)?(\d{1,5})$/.exec(text);
  if (match === null || Number(match[3]) > 65535) return undefined;
  return { hostname: match[1] ?? (match[2] || "127.0.0.1"), port: Number(match[3]) };
}

/** Gives the origin as browsers send it, so `https://Example.com:443/` matches too. */
function parseOrigin(text: string): string | undefined {
  if (text === "*" || text === "null") return text;
  const url = URL.parse(text);
  if (url === null || url.host === "" || url.host.includes("*")) return undefined;
  const origin = `${url.protocol}//${url.host}`;
  return url.href === origin || url.href === `${origin}/` ? origin : undefined;
}

function parsed<T>(parse: (text: string) => T | undefined, expected: string): z.ZodType<T> {
  return z.string().refine((text) => parse(text) !== undefined).transform((text) => parse(text)!)
    .describe(expected);
}

const flag = z.boolean().describe("true or false");
const path = z.string().regex(/^[^\0]+$/).describe("a path");
const port = count(0, 65535).describe("a port from 0 to 65535");
const ip = z.union([z.ipv4(), z.ipv6()]);
const KINDS = { count, size, duration };

const LIMIT_FIELDS: Record<string, z.ZodType<number>> = Object.fromEntries(
  Object.entries<Limit>(LIMITS).map(([name, { kind, min, max }]) => [name, KINDS[kind](min, max)]),
);

const FIELDS = {
  source: list(path),
  disk: choice("auto", "nvme", "uring", "threads"),
  net: z.string().regex(/^(auto|tap|kernel|(packet|netmap):[!-~]+)$/)
    .describe("auto, tap, kernel, packet:INTERFACE or netmap:PORT"),
  address: list(z.union([ip, z.cidrv4(), z.cidrv6()]).describe("an address, as IP or IP/PREFIX")),
  gateway: list(ip.describe("an IP address")),
  port: z.union([port, z.literal(false)]).describe(port.description!),
  congestion: choice("cubic", "bbr"),
  rateCap: parsed(parseRate, "").pipe(z.number().min(1000))
    .describe("a rate with its unit, such as 20Mbit/s or 2.5MB/s, of 1kB/s or more"),
  rateBurst: size(0, 2 ** 40),
  tlsPort: port,
  cert: list(path),
  key: list(path),
  selfSigned: flag,
  ticketKeyFile: path,
  browse: flag,
  corsOrigin: list(parsed(parseOrigin, "* or an origin with no path, such as https://example.com")),
  gzip: flag,
  manifestMaxAge: duration(0, YEAR_MS),
  mediaMaxAge: duration(0, YEAR_MS),
  signingKey: list(z.string().min(1).describe("a secret")),
  signingKeyFile: path,
  workers: count(1, MAX_WORKERS),
  pinWorkers: flag,
  user: z.string().regex(/^([^\s:\0]+|\d+:\d+)$/).describe("a user, as NAME, UID or UID:GID"),
  admin: parsed(parseEndpoint, "HOST:PORT, such as 127.0.0.1:9090"),
  accessLog: path,
  accessLogFormat: choice("combined", "json"),
  drainDelay: duration(0, MAX_DRAIN_MS),
  drainTimeout: duration(0, MAX_DRAIN_MS),
  limits: optional(LIMIT_FIELDS).describe("an object of limits"),
  pcap: path,
  keyLogFile: path,
  log: z.custom<(line: string) => void>((value) => typeof value === "function")
    .describe("a function"),
} satisfies Record<keyof ServeOptions, z.ZodType>;

const SCHEMA = optional(FIELDS);
type Given = z.output<typeof SCHEMA>;

export const OPTION_NAMES: readonly string[] = Object.keys(FIELDS);

/** An option that would do nothing without one of some others is a mistake. */
const NEEDS: readonly [keyof Given, ...(keyof Given)[]][] = [
  ["key", "cert"],
  ["tlsPort", "cert", "selfSigned"],
  ["ticketKeyFile", "cert", "selfSigned"],
  ["rateBurst", "rateCap"],
  ["accessLogFormat", "accessLog"],
];

function show(value: unknown): string {
  if (Array.isArray(value)) return "a list";
  if (typeof value === "object" && value !== null) return "an object";
  if (typeof value !== "string") return typeof value === "function" ? "a function" : String(value);
  return JSON.stringify(value.length > 60 ? `${value.slice(0, 60)}...` : value);
}

function explain(issue: z.core.$ZodIssue, options: unknown): OptionsError {
  const names = issue.path.filter((part) => typeof part === "string");
  if (issue.code === "unrecognized_keys") {
    const [key] = issue.keys;
    const [kind, known] = names.length > 0 ? ["limit", LIMIT_FIELDS] : ["option", FIELDS];
    const hint = names.length === 0 && Object.hasOwn(LIMITS, key)
      ? ` (did you mean limits.${key}?)`
      : suggest(key, Object.keys(known));
    return new OptionsError([...names, key].join("."), `there is no such ${kind}${hint}`);
  }
  if (names.length === 0) {
    return new OptionsError("options", `expected an object, found ${show(options)}`);
  }
  const field = names.length > 1 ? LIMIT_FIELDS[names[1]] : FIELDS[names[0] as keyof Given];
  const value = issue.path.reduce<unknown>(
    (parent, part) =>
      typeof part === "number" && !Array.isArray(parent) ? parent : Object(parent)[part],
    options,
  );
  const found = names[0] === "signingKey" ? "" : `, found ${show(value)}`;
  return new OptionsError(names.join("."), `expected ${field.description}${found}`);
}

function checkTogether(given: Given): void {
  const has = (key: keyof Given) => {
    const value = given[key];
    return Array.isArray(value) ? value.length > 0 : value !== undefined && value !== false;
  };
  for (const [key, ...others] of NEEDS) {
    if (has(key) && !others.some(has)) throw new OptionsError(key, `needs ${others.join(" or ")}`);
  }
  for (const key of ["cert", "key"] as const) {
    if (given[key]?.some((file) => file.includes("-----BEGIN"))) {
      throw new OptionsError(key, "expected the path of a PEM file, found its text");
    }
  }
  if (given.source?.length === 0) throw new OptionsError("source", "the list is empty");
  if (given.signingKey?.length === 0 && !has("signingKeyFile")) {
    throw new OptionsError("signingKey", "the list is empty, which would leave every file open");
  }
  if (has("cert") && has("selfSigned")) throw new OptionsError("selfSigned", "cannot go with cert");
  if (has("key") && given.key!.length !== given.cert!.length) {
    const counts = `${given.key!.length} for ${given.cert!.length}`;
    throw new OptionsError("key", `expected one for each cert, found ${counts}`);
  }
  if (given.port === false && !has("cert") && !has("selfSigned")) {
    throw new OptionsError("port", "can be off only with cert or selfSigned");
  }
  for (const key of ["pcap", "gateway"] as const) {
    if (has(key) && given.net === "kernel") {
      throw new OptionsError(key, "needs a link other than kernel sockets");
    }
  }
}

function limitsOf(given: Given["limits"] = {}): Settings["limits"] {
  const limits = Object.fromEntries(
    Object.entries(LIMITS).map(([name, limit]) => [name, given[name] ?? limit.default]),
  ) as Settings["limits"];
  const { buffers, bufferSize } = limits;
  if (bufferSize % ALIGNMENT_BYTES !== 0) {
    throw new OptionsError("limits.bufferSize", `expected a multiple of 4KiB, found ${bufferSize}`);
  }
  if (buffers * bufferSize > MAX_POOL_BYTES) {
    throw new OptionsError(
      given.buffers === undefined ? "limits.bufferSize" : "limits.buffers",
      `${buffers} buffers of ${formatSize(bufferSize)} exceed ${formatSize(MAX_POOL_BYTES)}`,
    );
  }
  return limits;
}

type Defaulted =
  | "source"
  | "disk"
  | "net"
  | "address"
  | "gateway"
  | "cert"
  | "key"
  | "workers"
  | "browse"
  | "rateBurst"
  | "accessLogFormat"
  | "drainDelay"
  | "drainTimeout"
  | "log";

/** Checked options. Times are milliseconds, sizes bytes, and rates bytes a second. */
export type Settings =
  & Omit<Given, "port" | "tlsPort" | "limits">
  & Required<Pick<Given, Defaulted>>
  & { port: number | null; tlsPort: number | null; limits: Record<keyof typeof LIMITS, number> };

/** Throws `OptionsError` for the first mistake. Touches no file or device. */
export function settingsOf(options: unknown): Settings {
  const { data: given, error } = SCHEMA.safeParse(options);
  if (error !== undefined) throw explain(error.issues[0], options);
  checkTogether(given);
  const cert = given.cert ?? [];
  const port = given.port === false ? null : given.port ?? 8080;
  const secure = cert.length > 0 || given.selfSigned;
  const tlsPort = secure ? given.tlsPort ?? (port === 0 ? 0 : 8443) : null;
  if (port !== 0 && port === tlsPort) {
    throw new OptionsError(
      given.tlsPort ? "tlsPort" : "port",
      `HTTP and HTTPS cannot share ${port}`,
    );
  }
  return {
    ...given,
    source: given.source ?? [],
    disk: given.disk ?? "auto",
    net: given.net ?? "auto",
    address: given.address ?? [],
    gateway: given.gateway ?? [],
    port,
    tlsPort,
    cert,
    key: given.key?.length ? given.key : cert,
    // This count heeds the affinity mask and a cgroup's CPU quota.
    workers: given.workers ?? Math.min(navigator.hardwareConcurrency, MAX_DEFAULT_WORKERS),
    browse: given.browse ?? given.source === undefined,
    rateBurst: given.rateBurst ?? 1 << 20,
    accessLogFormat: given.accessLogFormat ?? "combined",
    drainDelay: given.drainDelay ?? 0,
    drainTimeout: given.drainTimeout ?? 30_000,
    limits: limitsOf(given.limits),
    log: given.log ?? ((line) => console.error(line)),
  };
}
