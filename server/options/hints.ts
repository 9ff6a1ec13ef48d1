/** What a person probably meant by an option that is wrong. */
import type { z } from "zod";
import { suggest } from "../text.ts";

/** What other servers call our options, in lower case and without dashes. */
const OTHER_NAMES: Readonly<Record<string, readonly string[]>> = {
  address: ["a", "b", "addr", "bind", "host", "hostname", "ip", "listen"],
  port: ["p", "httpport"],
  tlsPort: ["httpsport", "sslport"],
  source: ["d", "dir", "directory", "docroot", "path", "root"],
  net: ["i", "dev", "device", "iface", "interface"],
  cert: ["certificate", "certfile", "sslcert", "sslcertificate", "tlscert"],
  key: ["keyfile", "privatekey", "sslcertificatekey", "sslkey", "tlskey"],
  selfSigned: ["https", "ssl", "tls"],
  workers: ["threads", "workerprocesses"],
  browse: ["autoindex", "listing"],
  corsOrigin: ["cors"],
  accessLog: ["logfile"],
  admin: ["metrics"],
  config: ["c", "conf", "configfile"],
};

export const UNQUOTE = "; write it without the quotes";

/** The option that another server would call `word`. */
export function optionKnownAs(word: string): string | undefined {
  const letters = word.toLowerCase().replace(/[-_]/g, "");
  return Object.keys(OTHER_NAMES).find((name) => OTHER_NAMES[name].includes(letters));
}

export function suggestOption(word: string, known: readonly string[]): string {
  const meant = optionKnownAs(word);
  return meant && known.includes(meant) ? ` (did you mean ${meant}?)` : suggest(word, known);
}

/** Advice if `value` would fit with quotes, or without them. */
export function quotingHint(field: z.ZodType, value: unknown): string {
  const fits = (other: unknown) => field.safeParse(other).success;
  if (typeof value === "number") return fits(String(value)) ? "; write it in quotes" : "";
  if (typeof value !== "string" || !/^(?:true|false|0|[1-9]\d*)$/.test(value)) return "";
  return fits(JSON.parse(value)) ? UNQUOTE : "";
}
