/** The names that withheld files have beneath a root. */
import { basename, dirname, join, relative, resolve } from "node:path";

/** What rotation or an editor adds: `.1`, `-20300131.gz`, `.bak`, `~`. */
const COPY_SUFFIX = String.raw`(?:[.-](?:\d+|bak|old|new|orig|save|tmp|gz|bz2|xz|zst))*~?`;

function realPath(path: string): Promise<string> {
  return Deno.realPath(path).catch(() => resolve(path));
}

/** The names of `path` beneath `root`: as it is written, and with links resolved. */
export async function namesBeneath(root: string, path: string): Promise<string[]> {
  const realRoot = await realPath(root);
  const names = [
    relative(root, path),
    relative(realRoot, join(await realPath(dirname(path)), basename(path))),
    relative(realRoot, await realPath(path)),
  ];
  return [...new Set(names)].filter((name) => !/^(?:\.\.(?:\/|$)|$)/.test(name));
}

/** The source of a `RegExp` for these names and their copies. */
export function patternOf(names: readonly string[]): string | null {
  if (names.length === 0) return null;
  const escaped = names.map((name) => name.replace(/[^\w/]/g, "\\$&"));
  return `^(?:${escaped.join("|")})${COPY_SUFFIX}$`;
}
