/** The kinds of value that options and limits take. */
import { z } from "zod";
import { formatDuration, formatSize, parseDuration, parseRate, parseSize } from "./units.ts";

export interface Kind<Value = unknown, Unit extends string = string> {
  /** Its description says what is expected, which is all that a mistake's message needs. */
  readonly schema: z.ZodType<Value>;
  /** What a program may give, in TypeScript. */
  readonly type: string;
  /** Ends the setting's name in the code. */
  readonly unit: Unit;
  /** Stands for the value after a flag. A switch has none. */
  readonly placeholder: string | null;
  /** Turns a flag's text into what a program would give. Default: the text itself. */
  readonly fromFlag?: (text: string) => unknown;
  readonly repeatable?: boolean;
  /** In a configuration file, it starts from the file's directory. */
  readonly isPath?: boolean;
}

export interface Quantity<Unit extends string = string> extends Kind<number, Unit> {
  readonly min: number;
  readonly max: number;
  show(value: number): string;
}

const MAX_LIST_ITEMS = 1024;

export function numeric(text: string): number | string {
  return /^\d{1,15}$/.test(text) ? Number(text) : text;
}

export function count(min = 1, max = 2 ** 22): Quantity<""> {
  const schema = z.int().min(min).max(max).describe(`a whole number from ${min} to ${max}`);
  const show = (value: number) => value.toLocaleString("en");
  return { schema, type: "number", unit: "", placeholder: "N", fromFlag: numeric, min, max, show };
}

export function size(min = 0, max = 2 ** 30): Quantity<"Bytes"> {
  const schema = z.union([z.number(), z.string().transform(parseSize)])
    .pipe(z.int().min(min).max(max))
    .describe(`a size from ${formatSize(min)} to ${formatSize(max)}`);
  return { schema, type: "Size", unit: "Bytes", placeholder: "SIZE", min, max, show: formatSize };
}

/** A bare number is refused: some would mean seconds by it, and some milliseconds. */
export function duration(min = 100, max = 7 * 86_400_000): Quantity<"Ms"> {
  const show = formatDuration;
  const schema = z.union([z.literal(0), z.string().transform(parseDuration)])
    .pipe(z.number().min(min).max(max))
    .describe(`a time with its unit, such as 30s, from ${show(min)} to ${show(max)}`);
  return { schema, type: "Duration", unit: "Ms", placeholder: "TIME", min, max, show };
}

function plain<Value>(
  placeholder: string | null,
  expected: string,
  schema: z.ZodType<Value>,
  type = "string",
): Kind<Value, ""> {
  return { schema: schema.describe(expected), type, unit: "", placeholder };
}

export function choice<const Names extends readonly [string, ...string[]]>(
  ...names: Names
): Kind<Names[number], ""> {
  const expected = `${names.slice(0, -1).join(", ")} or ${names.at(-1)}`;
  return plain("NAME", expected, z.enum(names), names.map((name) => `"${name}"`).join(" | "));
}

/** One value or a list of them. Either gives a list. */
export function list<Item>(item: Kind<Item, "">): Kind<Item[], ""> {
  const schema = z.preprocess(
    (value) => Array.isArray(value) ? value : [value],
    z.array(item.schema).max(MAX_LIST_ITEMS),
  ).describe(item.schema.description!);
  return { ...item, schema, type: `${item.type} | readonly ${item.type}[]`, repeatable: true };
}

function parsed<Value>(parse: (text: string) => Value | undefined): z.ZodType<Value> {
  return z.string().refine((text) => parse(text) !== undefined).transform((text) => parse(text)!);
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

export const onOrOff = plain(null, "true or false", z.boolean(), "boolean");
export const secret = plain("SECRET", "a secret", z.string().min(1));
export const path = { ...plain("FILE", "a path", z.string().regex(/^[^\0]+$/)), isPath: true };
export const ip = plain("IP", "an IP address", z.union([z.ipv4(), z.ipv6()]));
export const endpoint = plain(
  "HOST:PORT",
  "HOST:PORT, such as 127.0.0.1:9090",
  parsed(parseEndpoint),
);

export const address = plain(
  "IP[/PREFIX]",
  "an address, as IP or IP/PREFIX",
  z.union([ip.schema, z.cidrv4(), z.cidrv6()]),
);

export const port = {
  ...plain("PORT", "a port from 0 to 65535", count(0, 65535).schema, "number"),
  fromFlag: numeric,
};

export const portOrOff = {
  ...plain(
    "PORT",
    port.schema.description!,
    z.union([port.schema, z.literal(false)]).transform((value) => value === false ? null : value),
    "number | false",
  ),
  fromFlag: (text: string) => text !== "off" && numeric(text),
};

export const link = plain(
  "LINK",
  "auto, tap, kernel, packet:INTERFACE or netmap:PORT",
  z.string().regex(/^(auto|tap|kernel|(packet|netmap):[!-~]+)$/),
  '"auto" | "tap" | "kernel" | `packet:${string}` | `netmap:${string}`',
);

export const origin = plain(
  "ORIGIN",
  "* or an origin with no path, such as https://example.com",
  parsed(parseOrigin),
);

export const header = plain("HEADER", "a header, as NAME: VALUE", z.string());

export const user = plain(
  "USER",
  "a user, as NAME, UID or UID:GID",
  z.string().regex(/^([^\s:\0]+|\d+:\d+)$/),
);

export const rate: Kind<number, "BytesPerSecond"> = {
  ...plain(
    "RATE",
    "a rate with its unit, such as 20Mbit/s or 2.5MB/s, of 1kB/s or more",
    parsed(parseRate).pipe(z.number().min(1000)),
    "Rate",
  ),
  unit: "BytesPerSecond",
};

export const logger = plain(
  null,
  "a function",
  z.custom<(line: string) => void>((value) => typeof value === "function"),
  "(line: string) => void",
);
