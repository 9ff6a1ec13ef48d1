/** Turns the flags of `serve`, and the configuration file beneath them, into options. */
import { dirname, resolve } from "node:path";
import { OptionsError } from "../server/errors.ts";
import type { ServeOptions } from "../server/options/public.ts";
import { flagName, type Option, ungroup } from "../server/options/declaration.ts";
import { optionKnownAs, UNQUOTE } from "../server/options/hints.ts";
import { numeric } from "../server/options/kinds.ts";
import { OPTIONS } from "../server/options/options.ts";
import { settingsOf } from "../server/options/settings.ts";
import { type Flag, parseFlags, UsageError } from "./command.ts";

type Options = Record<string, unknown>;

const DECLARED = Object.entries(ungroup<Option>(OPTIONS));
const FLAGGED = new Map(DECLARED.filter(([, option]) => option.flag !== false));

export const FLAGS: Record<string, Flag> = {
  ...Object.fromEntries(Array.from(FLAGGED, ([key, { kind }]) => [flagName(key), {
    type: kind.placeholder === null ? "boolean" : "string",
    multiple: kind.repeatable ?? false,
  }])),
  cors: { type: "boolean" },
  limit: { type: "string", multiple: true },
  config: { type: "string" },
  check: { type: "boolean" },
};

function isObject(value: unknown): value is Options {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

function adviseOnFlag(name: string): string | undefined {
  const meant = name === "source" ? name : optionKnownAs(name);
  if (meant === "source") return " (give the directory with no flag before it)";
  return meant && ` (did you mean --${flagName(meant)}?)`;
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
  for (const [key, { kind }] of FLAGGED) {
    const value = values[flagName(key)];
    if (value !== undefined) options[key] = kind.fromFlag ? kind.fromFlag(String(value)) : value;
  }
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
  for (const [key] of DECLARED.filter(([key, { kind }]) => kind.isPath && key in options)) {
    const value = options[key];
    options[key] = Array.isArray(value) ? value.map(beside) : beside(value);
  }
  return options;
}

function merge(file: Options, flags: Options): Options {
  const kept = { ...file };
  for (const [key, { replaces }] of FLAGGED) {
    if (flags[key]) replaces?.forEach((rival) => delete kept[rival]);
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
    ? problem.replace(/\w+/g, (word) => FLAGGED.has(word) ? `--${flagName(word)}` : word)
    : problem.replace(UNQUOTE, "");
  return new UsageError(`${name}: ${reworded}`);
}

/** Gives options that `serve` accepts, or throws `UsageError`. */
export async function serveOptions(
  args: string[],
): Promise<{ options: ServeOptions; checkOnly: boolean; configFile?: string }> {
  const { values, positionals } = parseFlags(args, FLAGS, adviseOnFlag);
  const path = values.config as string | undefined;
  const flags = fromFlags(values, positionals);
  const options = merge(path === undefined ? {} : await fromFile(path), flags);
  options.keyLogFile ??= Deno.env.get("SSLKEYLOGFILE") || undefined;
  try {
    settingsOf(options);
  } catch (error) {
    throw error instanceof OptionsError ? blame(error, flags, path) : error;
  }
  return { options, checkOnly: Boolean(values.check), configFile: path };
}
