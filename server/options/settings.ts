/** Checks options and fills in their defaults. Only the main thread loads this, and so zod. */
import { z } from "zod";
import { headerFault, OWN_HEADER_BYTES } from "../../stack/http/own_headers.ts";
import { MAX_POOL_BYTES } from "../../storage/limits.ts";
import { ALIGNMENT_BYTES } from "../../storage/queue/types.ts";
import { OptionsError } from "../errors.ts";
import { type Given, type Limit, type Option, resolve, ungroup } from "./declaration.ts";
import type { Resolved, Ungrouped } from "./declaration.ts";
import { quotingHint, suggestOption } from "./hints.ts";
import { LIMITS, type LimitSettings } from "./limits.ts";
import { OPTIONS } from "./options.ts";
import { formatSize } from "./units.ts";

/** Checked options. A time, size or rate is a number, and its name ends in its unit. */
export type Settings = Resolved<Ungrouped<typeof OPTIONS>> & { readonly limits: LimitSettings };

type Fields = Record<string, z.ZodType>;

function fieldsOf(declarations: Record<string, Option | Limit>): Fields {
  const open = Object.entries(declarations).filter(([, declared]) => !("fixed" in declared));
  return Object.fromEntries(open.map(([name, { kind }]) => [name, kind.schema]));
}

const ALL_OPTIONS = ungroup<Option>(OPTIONS);
const ALL_LIMITS = ungroup<Limit>(LIMITS);
const LIMIT_FIELDS = fieldsOf(ALL_LIMITS);
const FIELDS: Fields = {
  ...fieldsOf(ALL_OPTIONS),
  limits: z.strictObject(LIMIT_FIELDS).partial().describe("an object of limits"),
};
const SCHEMA = z.strictObject(FIELDS).partial();

export const OPTION_NAMES: readonly string[] = Object.keys(FIELDS);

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
    const hint = names.length === 0 && Object.hasOwn(LIMIT_FIELDS, key)
      ? ` (did you mean limits.${key}?)`
      : suggestOption(key, Object.keys(known));
    return new OptionsError([...names, key].join("."), `there is no such ${kind}${hint}`);
  }
  if (names.length === 0) {
    return new OptionsError("options", `expected an object, found ${show(options)}`);
  }
  const field = names.length > 1 ? LIMIT_FIELDS[names[1]] : FIELDS[names[0]];
  const value = issue.path.reduce<unknown>(
    (parent, part) =>
      typeof part === "number" && !Array.isArray(parent) ? parent : Object(parent)[part],
    options,
  );
  const found = names[0] === "signingKey"
    ? ""
    : `, found ${show(value)}${quotingHint(field, value)}`;
  return new OptionsError(names.join("."), `expected ${field.description}${found}`);
}

function checkTogether(given: Given, settings: Settings): void {
  const has = (key: string) => {
    const value = given[key];
    return Array.isArray(value) ? value.length > 0 : value !== undefined && value !== false;
  };
  for (const [key, { needs }] of Object.entries(ALL_OPTIONS)) {
    if (has(key) && needs?.some(has) === false) {
      throw new OptionsError(key, `needs ${needs.join(" or ")}`);
    }
  }
  for (const key of ["cert", "key"] as const) {
    if (settings[key].some((file) => file.includes("-----BEGIN"))) {
      throw new OptionsError(key, "expected the path of a PEM file, found its text");
    }
  }
  const { cert, key, port, tlsPort } = settings;
  if (given.source && !has("source")) throw new OptionsError("source", "the list is empty");
  if (given.signingKey && !has("signingKey") && !has("signingKeyFile")) {
    throw new OptionsError("signingKey", "the list is empty, which would leave every file open");
  }
  if (has("cert") && has("selfSigned")) throw new OptionsError("selfSigned", "cannot go with cert");
  if (has("key") && key.length !== cert.length) {
    throw new OptionsError(
      "key",
      `expected one for each cert, found ${key.length} for ${cert.length}`,
    );
  }
  if (port === null && tlsPort === null) {
    throw new OptionsError("port", "can be off only with cert or selfSigned");
  }
  for (const key of ["pcap", "gateway"]) {
    if (has(key) && given.net === "kernel") {
      throw new OptionsError(key, "needs a link other than kernel sockets");
    }
  }
  if (port !== 0 && port === tlsPort) {
    throw new OptionsError(
      given.tlsPort ? "tlsPort" : "port",
      `HTTP and HTTPS cannot share ${port}`,
    );
  }
}

function checkHeaders({ corsCredentials, corsOrigin, header }: Settings): void {
  // Any page can take the origin "null", by making a sandboxed frame.
  const named = corsOrigin.length > 0 && !corsOrigin.includes("*") && !corsOrigin.includes("null");
  if (corsCredentials && !named) {
    throw new OptionsError("corsCredentials", "needs corsOrigin to name origins, not * or null");
  }
  const bytes = header.join("").length;
  if (bytes > OWN_HEADER_BYTES) {
    throw new OptionsError("header", `expected up to ${OWN_HEADER_BYTES} bytes, found ${bytes}`);
  }
  const fault = header.map(headerFault).find((fault) => fault !== null);
  if (fault !== undefined) throw new OptionsError("header", fault);
}

function checkPool(given: Given, { buffers, bufferSizeBytes }: LimitSettings): void {
  if (bufferSizeBytes % ALIGNMENT_BYTES !== 0) {
    throw new OptionsError(
      "limits.bufferSize",
      `expected a multiple of 4KiB, found ${bufferSizeBytes}`,
    );
  }
  if (buffers * bufferSizeBytes > MAX_POOL_BYTES) {
    throw new OptionsError(
      given.buffers === undefined ? "limits.bufferSize" : "limits.buffers",
      `${buffers} buffers of ${formatSize(bufferSizeBytes)} exceed ${formatSize(MAX_POOL_BYTES)}`,
    );
  }
}

/** Throws `OptionsError` for the first mistake. Touches no file or device. */
export function settingsOf(options: unknown): Settings {
  const { data: given, error } = SCHEMA.safeParse(options);
  if (error !== undefined) throw explain(error.issues[0], options);
  const givenLimits = given.limits as Given | undefined ?? {};
  const limits = resolve(ALL_LIMITS, givenLimits);
  const settings = { ...resolve(ALL_OPTIONS, given), limits } as Settings;
  checkTogether(given, settings);
  checkHeaders(settings);
  checkPool(givenLimits, settings.limits);
  return settings;
}
