/** Turns the flags of `serve`, and the configuration file beneath them, into options. */
import { dirname, resolve } from "node:path";
import { OptionsError } from "../server/errors.ts";
import type { ServeOptions } from "../server/options/public.ts";
import { OPTION_NAMES, settingsOf } from "../server/options/settings.ts";
import { type Flag, parseFlags, UsageError } from "./command.ts";

type Options = Record<string, unknown>;

const SWITCHES = ["selfSigned", "browse", "gzip", "pinWorkers"];
const REPEATABLE = ["address", "gateway", "cert", "key", "corsOrigin"];
const NUMBERS = ["port", "tlsPort", "workers"];
/** A secret has no flag, since other users can read a command line. */
const NO_FLAG = ["source", "signingKey", "limits", "log"];
const PATHS = [
  ...["source", "cert", "key", "ticketKeyFile", "signingKeyFile"],
  ...["accessLog", "pcap", "keyLogFile"],
];
/** A flag for one of these sets the file's others aside, since they make one choice together. */
const RIVALS: Record<string, string[]> = {
  cert: ["key", "selfSigned"],
  selfSigned: ["cert", "key"],
};

const FLAG_KEYS = OPTION_NAMES.filter((key) => !NO_FLAG.includes(key));

export const FLAGS: Record<string, Flag> = {
  ...Object.fromEntries(FLAG_KEYS.map((key) => [flagName(key), {
    type: SWITCHES.includes(key) ? "boolean" : "string",
    multiple: REPEATABLE.includes(key),
  }])),
  cors: { type: "boolean" },
  limit: { type: "string", multiple: true },
  config: { type: "string" },
  check: { type: "boolean" },
};

function flagName(key: string): string {
  return key.replace(/[A-Z]/g, (capital) => `-${capital.toLowerCase()}`);
}

function numeric(text: string): number | string {
  return /^\d{1,15}$/.test(text) ? Number(text) : text;
}

function isObject(value: unknown): value is Options {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

function limitsOf(pairs: readonly string[]): Options {
  return Object.fromEntries(pairs.map((pair) => {
    const [, name, value] = /^([^=]+)=(.*)$/s.exec(pair) ?? [];
    if (name === undefined) throw new UsageError(`--limit: expected NAME=VALUE, found "${pair}"`);
    return [name, numeric(value)];
  }));
}

function fromFlags(values: Options, sources: string[]): Options {
  const options: Options = sources.length > 0 ? { source: sources } : {};
  for (const key of FLAG_KEYS) {
    const value = values[flagName(key)];
    if (value !== undefined) options[key] = NUMBERS.includes(key) ? numeric(String(value)) : value;
  }
  if (options.port === "off") options.port = false;
  if (values.cors === false && options.corsOrigin) {
    throw new UsageError("--no-cors cannot go with --cors-origin");
  }
  if (values.cors !== undefined) options.corsOrigin ??= values.cors ? "*" : [];
  if (values.limit !== undefined) options.limits = limitsOf(values.limit as string[]);
  return options;
}

async function fromFile(path: string): Promise<Options> {
  // The parser costs memory for the life of the process, so only those who need it load it.
  const options = (await import("./config_file.ts")).readConfigFile(path);
  const beside = (value: unknown) =>
    typeof value === "string" && value !== "" && value !== "-" && !value.includes("-----BEGIN")
      ? resolve(dirname(path), value)
      : value;
  for (const key of PATHS.filter((key) => key in options)) {
    const value = options[key];
    options[key] = Array.isArray(value) ? value.map(beside) : beside(value);
  }
  return options;
}

function merge(file: Options, flags: Options): Options {
  const kept = { ...file };
  for (const [key, rivals] of Object.entries(RIVALS)) {
    if (flags[key]) rivals.forEach((rival) => delete kept[rival]);
  }
  const merged = { ...kept, ...flags };
  if (isObject(file.limits) && isObject(flags.limits)) {
    merged.limits = { ...file.limits, ...flags.limits };
  }
  return merged;
}

/** Words a mistake in the terms of the place where it was made. */
function blame({ key, problem, message }: OptionsError, flags: Options, file?: string): UsageError {
  const [outer, inner] = key.split(".");
  const byFlag = Object.hasOwn(flags, outer) && (!inner || Object.hasOwn(flags.limits!, inner));
  if (!byFlag && file !== undefined) return new UsageError(`${file}: ${message}`);
  const name = inner ? `--limit ${inner}` : key === "source" ? "SOURCE" : `--${flagName(key)}`;
  // Only these problems name other options, and none of them quotes the user's text.
  const reworded = /^(needs|cannot go|can be off|expected one for)/.test(problem)
    ? problem.replace(/\w+/g, (word) => FLAG_KEYS.includes(word) ? `--${flagName(word)}` : word)
    : problem;
  return new UsageError(`${name}: ${reworded}`);
}

/** Gives options that `serve` accepts, or throws `UsageError`. */
export async function serveOptions(
  args: string[],
): Promise<{ options: ServeOptions; checkOnly: boolean }> {
  const { values, positionals } = parseFlags(args, FLAGS);
  const path = values.config as string | undefined;
  const flags = fromFlags(values, positionals);
  const options = merge(path === undefined ? {} : await fromFile(path), flags);
  options.keyLogFile ??= Deno.env.get("SSLKEYLOGFILE") || undefined;
  try {
    settingsOf(options);
  } catch (error) {
    throw error instanceof OptionsError ? blame(error, flags, path) : error;
  }
  return { options, checkOnly: Boolean(values.check) };
}
