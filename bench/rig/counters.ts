/** What the kernel's counters say of cores, processes and sockets. */
import { sum } from "../measure/statistics.ts";

/** The unit of times in /proc, whatever the kernel's own tick. */
const USER_HZ = 100;
const KERNEL_THREAD_FLAG = 0x00200000;

/** A file's text, or nothing if it is gone, as a process's files are once it has ended. */
export function readIfPresent(path: string): string {
  try {
    return Deno.readTextFileSync(path);
  } catch {
    return "";
  }
}

/** The number after `name` in a file of `name value` or `name: value` lines, or 0. */
export function field(text: string, name: string): number {
  return Number(text.match(new RegExp(`^${name}:?\\s+(\\d+)`, "m"))?.[1] ?? 0);
}

export function sumOver(pids: readonly number[], file: string, name: string): number {
  return sum(pids.map((pid) => field(readIfPresent(`/proc/${pid}/${file}`), name)));
}

export interface CoreTimes {
  readonly idleSeconds: number;
  readonly stealSeconds: number;
}

/**
 * By core number. User, system and interrupt times are sampled at each tick, which misjudges a
 * server that sleeps between ticks. Idle time is clocked on each entry and exit under NO_HZ, and
 * stops for interrupts. So busy time is taken as elapsed time less idle time.
 */
export function coreTimes(stat: string = Deno.readTextFileSync("/proc/stat")): CoreTimes[] {
  const cores: CoreTimes[] = [];
  for (const [, core, rest] of stat.matchAll(/^cpu(\d+) (.*)$/gm)) {
    const [, , , idle, ioWait, , , steal] = rest.split(" ").map(Number);
    cores[Number(core)] = { idleSeconds: (idle + ioWait) / USER_HZ, stealSeconds: steal / USER_HZ };
  }
  return cores;
}

/** CPU time of these processes and the children that they have waited for. */
export function processSeconds(pids: readonly number[]): { user: number; system: number } {
  const total = { user: 0, system: 0 };
  for (const pid of pids) {
    const stat = readIfPresent(`/proc/${pid}/stat`);
    const fields = stat.slice(stat.lastIndexOf(")") + 2).split(" ").map(Number);
    if (!stat || fields[6] & KERNEL_THREAD_FLAG) continue;
    total.user += (fields[11] + fields[13]) / USER_HZ;
    total.system += (fields[12] + fields[14]) / USER_HZ;
  }
  return total;
}

/** CPU time of every process but this one and `ours`. */
export function foreignSeconds(ours: readonly number[]): number {
  const pids = [...Deno.readDirSync("/proc")].map((entry) => Number(entry.name))
    .filter((pid) => pid > 0 && pid !== Deno.pid && !ours.includes(pid));
  const { user, system } = processSeconds(pids);
  return user + system;
}

/** The columns of each IPv4 TCP socket in a process's network namespace. */
function sockets(pid: number): string[][] {
  return readIfPresent(`/proc/${pid}/net/tcp`).split("\n").slice(1, -1)
    .map((line) => line.trim().split(/\s+/));
}

/** Bytes that the kernel holds for sending, in a process's network namespace. */
export function socketQueueBytes(pid: number): number {
  return sum(sockets(pid).map((columns) => parseInt(columns[4], 16)));
}

export function isListening(pid: number, address: string, port: number): boolean {
  const hex = (value: number, digits: number) => value.toString(16).padStart(digits, "0");
  const host = address.split(".").reverse().map((part) => hex(Number(part), 2)).join("");
  const local = `${host}:${hex(port, 4)}`.toUpperCase();
  return sockets(pid).some((columns) => columns[1] === local && columns[3] === "0A");
}

/** Segments that a namespace's TCP threw away for want of receive memory. */
export function receiveDrops(pid: number): number {
  const [names, values] = readIfPresent(`/proc/${pid}/net/netstat`).split("\n")
    .map((line) => line.split(" "));
  const causes = ["TCPRcvQDrop", "TCPOFODrop", "TCPBacklogDrop", "RcvPruned"];
  return sum(causes.map((cause) => Number(values?.[names.indexOf(cause)] ?? 0)));
}
