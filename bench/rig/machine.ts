/** The machine under test: what it must have, which cores to use, and how to describe it. */
import { cpus, release, totalmem } from "node:os";
import { peerNginx } from "../../tasks/peer_nginx.ts";
import { whyNoNamespaces } from "../../tests/support/namespaces.ts";
import { readIfPresent } from "./counters.ts";
import { execute } from "./process.ts";

export interface Cores {
  readonly server: number;
  readonly client: number;
  /** The share of the disk's interrupts that the server's core took, or null if none was seen. */
  readonly diskInterruptShare: number | null;
}

export function requireNamespaces(): void {
  const reason = whyNoNamespaces();
  if (reason) throw new Error(`Cannot run the benchmark: ${reason}`);
}

export function allowedCores(): number[] {
  const list = readIfPresent("/proc/self/status").match(/^Cpus_allowed_list:\s+(.*)/m)![1];
  return list.split(",").flatMap((range) => {
    const [first, last = first] = range.split("-").map(Number);
    return Array.from({ length: last - first + 1 }, (_, i) => first + i);
  });
}

/** Interrupts so far on the lines that match, by core number. */
function interrupts(source: RegExp): number[] {
  const [head, ...lines] = readIfPresent("/proc/interrupts").split("\n");
  const cores = [...head.matchAll(/CPU(\d+)/g)].map((match) => Number(match[1]));
  const counts: number[] = [];
  for (const line of lines.filter((line) => source.test(line))) {
    const columns = line.trim().split(/\s+/).slice(1);
    cores.forEach((core, i) => counts[core] = (counts[core] ?? 0) + Number(columns[i]));
  }
  return counts;
}

function diskInterrupts(): number[] {
  return interrupts(/virtio\d+-req|nvme\d+q|ahci/);
}

/** How often other cores have interrupted this one. */
export function crossCoreInterrupts(core: number): number {
  return interrupts(/(Rescheduling|Function call) interrupts/)[core];
}

/**
 * Gives the server the core that takes the disk's interrupts, so that it pays for them, and moves
 * this process to the client's core. It finds that core by reading `file` from each candidate: a
 * disk with one queue interrupts the same core wherever the read came from.
 */
export function chooseCores(file: string): Cores {
  const allowed = allowedCores();
  if (allowed.length < 2) throw new Error("The benchmark needs two cores, but has one");
  const shares = allowed.map((core) => {
    const before = diskInterrupts();
    const read = ["dd", `if=${file}`, "of=/dev/null", "iflag=direct", "bs=4096", "count=200"];
    execute([...pinnedTo(core), ...read]);
    const taken = diskInterrupts().map((count, i) => count - before[i]);
    return taken[core] / taken.reduce((total, count) => total + count, 0) || 0;
  });
  const share = Math.max(...shares);
  const server = allowed[shares.lastIndexOf(share)];
  const siblings = (core: number) =>
    readIfPresent(`/sys/devices/system/cpu/cpu${core}/topology/thread_siblings_list`);
  const others = allowed.filter((core) => core !== server);
  const client = others.find((core) => siblings(core) !== siblings(server)) ?? others[0];
  execute(["taskset", "-a", "-p", "-c", `${client}`, `${Deno.pid}`]);
  return { server, client, diskInterruptShare: share || null };
}

export function pinnedTo(core: number): string[] {
  return ["taskset", "-c", `${core}`];
}

/** The most descriptors that one process may open. */
export function descriptorLimit(): number {
  return Number(readIfPresent("/proc/self/limits").match(/^Max open files\s+\S+\s+(\d+)/m)![1]);
}

let countsMisses: boolean | undefined;

/** Many virtual machines have no hardware counters. */
export function countsCacheMisses(): boolean {
  const probe = "perf stat -x, -e cache-misses true 2>&1 || true";
  return countsMisses ??= /^\d+,/m.test(execute(["sh", "-c", probe]));
}

export interface Machine {
  readonly processor: string;
  readonly cores: number;
  readonly memoryGigabytes: number;
  readonly kernel: string;
  readonly software: readonly string[];
  readonly diskInterruptShare: number | null;
  readonly date: string;
}

/** The host's own nginx stands in where Debian 13's could not be had. */
export function nginxCommand(): string[] {
  return peerNginx() ?? ["nginx"];
}

function describeNginx(): string {
  const text = execute(["sh", "-c", '"$@" -V 2>&1', "sh", ...nginxCommand()]);
  const library = text.match(/OpenSSL [\d.]+/g)?.at(-1);
  return `nginx ${text.match(/nginx\/([\d.]+)/)?.[1]} with ${library}`;
}

export function describeMachine(cores: Cores): Machine {
  const version = (program: string, flag: string) => {
    const text = execute(["sh", "-c", `${program} ${flag} 2>&1 || true`]);
    const number = text.match(/\d+\.\d+\.\d+/)?.[0];
    return number ? [`${program} ${number}`] : [];
  };
  return {
    processor: cpus()[0].model,
    cores: readIfPresent("/proc/stat").match(/^cpu\d/gm)!.length,
    memoryGigabytes: Math.round(totalmem() / 2 ** 30),
    kernel: release().match(/^[\d.]+/)![0],
    software: [
      `Deno ${Deno.version.deno}`,
      describeNginx(),
      ...version("h2o", "--version"),
      ...version("wrk", "--version"),
      ...version("openssl", "version"),
    ],
    diskInterruptShare: cores.diskInterruptShare,
    date: new Date().toISOString().slice(0, 10),
  };
}
