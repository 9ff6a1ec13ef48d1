/** The server's own keys, configuration and logs, which it never serves. */
import { namesBeneath } from "../../storage/withheld/names.ts";
import type { Settings } from "../options/settings.ts";

export interface OwnFile {
  /** Such as "ticket key". */
  readonly what: string;
  readonly path: string;
}

/** A certificate counts, since its file often holds the key too. */
export function ownFiles(settings: Settings, configFile?: string): OwnFile[] {
  const { accessLog } = settings;
  const paths = {
    "signing key": [settings.signingKeyFile],
    "ticket key": [settings.ticketKeyFile],
    "configuration": [configFile],
    "key log": [settings.keyLogFile],
    "capture": [settings.pcap],
    "access log": [accessLog === "-" ? "/proc/self/fd/2" : accessLog],
    "key": settings.key,
    "certificate": settings.cert.filter((path) => !settings.key.includes(path)),
  };
  return Object.entries(paths).flatMap(([what, list]) =>
    list.flatMap((path) => path === undefined ? [] : [{ what, path }])
  );
}

/** A warning, if any of them lies in the directory that is served. They need not exist yet. */
export async function warnOfOwnFiles(
  settings: Settings,
  configFile?: string,
): Promise<string | null> {
  if (settings.source.length !== 1) return null;
  const [root] = settings.source;
  const inside: string[] = [];
  for (const { what, path } of ownFiles(settings, configFile)) {
    const [name] = await namesBeneath(root, path);
    if (name !== undefined) inside.push(`the ${what} ${name}`);
  }
  if (inside.length === 0) return null;
  return `The served directory ${root} holds ${inside.join(", ")}. ` +
    "Such files are withheld, but copies of them may not be, so keep them elsewhere";
}
