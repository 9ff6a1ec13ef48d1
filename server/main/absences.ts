/** Looks for what the options name, without opening any of it. */
import { findUser } from "../../ffi/process.ts";
import type { Settings } from "../options/settings.ts";
import { oneLine, reasonOf } from "../text.ts";

function absentFile(path: string): Promise<string[]> {
  return Deno.stat(path).then(() => [], (error) => [`Cannot serve ${path}: ${reasonOf(error)}`]);
}

/** A volume's disks may be joined by commas. */
async function absentSource(source: string): Promise<string[]> {
  if ((await absentFile(source)).length === 0) return [];
  return (await Promise.all(source.split(",").map(absentFile))).flat();
}

function absentUser(user: string | undefined): string[] {
  try {
    if (user !== undefined) findUser(user);
    return [];
  } catch (error) {
    return [oneLine(error)];
  }
}

/** A netmap port with more to its name may be a pipe or a switch, which opening creates. */
async function absentInterface(net: string): Promise<string[]> {
  const [, name] = /^packet:(.+)$/.exec(net) ?? /^netmap:([\w.]+)$/.exec(net) ?? [];
  if (name === undefined) return [];
  // Unlike /sys, this is always of the process's own network namespace.
  const table = await Deno.readTextFile("/proc/self/net/dev").catch(() => "");
  const names = Array.from(table.matchAll(/^ *([^\s:]+):/gm), (match) => match[1]);
  if (names.length === 0 || names.includes(name)) return [];
  return [`Cannot use ${net}: there is no such interface, only ${names.join(", ")}`];
}

/** A line for each source, user or interface that this machine lacks. */
export async function findAbsences({ source, user, net }: Settings): Promise<string[]> {
  const sources = await Promise.all(source.map(absentSource));
  return [...sources.flat(), ...absentUser(user), ...await absentInterface(net)];
}
