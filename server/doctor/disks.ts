/** Which disk queues this process could use, and how well they would do. */
import { join } from "node:path";
import { statOrNull } from "../../ffi/toolchain.ts";
import { remoteMounts } from "../../storage/directory/prepare.ts";
import { whyNoRing } from "../../storage/queue/create.ts";
import { findNamespace } from "../../storage/queue/nvme_nodes.ts";
import {
  asRoot,
  canOpen,
  Capability,
  type Finding,
  hasCapability,
  listNames,
  readText,
  resourceLimit,
  runTool,
} from "./probe.ts";
import { DEFAULT_LIMITS } from "../options/limits.ts";

/** How many directories are searched for a file to try. */
const MAX_DIRECTORIES = 200;

export function checkRing(shimWorks: boolean): Finding {
  const topic = "io_uring";
  if (!shimWorks) return { topic, status: "lack", detail: "unknown until the shim is built" };
  const refusal = whyNoRing();
  if (refusal === null) return { topic, status: "ok", detail: "--disk uring works" };
  const detail = `${refusal}; --disk threads works without`;
  if (Number(readText("/proc/sys/kernel/io_uring_disabled")) > 0) {
    return { topic, status: "lack", detail, remedy: asRoot("sysctl kernel.io_uring_disabled=0") };
  }
  const remedy = /^Seccomp:\s*2/m.test(readText("/proc/self/status"))
    ? "docker run --security-opt seccomp=PROFILE ...  # one that allows io_uring_*"
    : undefined;
  return { topic, status: "lack", detail, remedy };
}

export function checkLockedMemory(): Finding {
  const topic = "Locked memory";
  const limit = hasCapability(Capability.IPC_LOCK) ? Infinity : resourceLimit("locked memory");
  if (limit === Infinity) return { topic, status: "ok", detail: "no limit" };
  const poolBytes = DEFAULT_LIMITS.buffers * DEFAULT_LIMITS.bufferSizeBytes;
  const detail = `${limit / 1024} KiB, and each worker registers ${poolBytes / 1024} KiB if it can`;
  if (limit >= poolBytes * navigator.hardwareConcurrency) return { topic, status: "ok", detail };
  return { topic, status: "lack", detail, remedy: asRoot("prlimit --pid $$ --memlock=unlimited") };
}

export function checkHugePages(): Finding {
  const topic = "Huge pages";
  const setting = "/sys/kernel/mm/transparent_hugepage/enabled";
  const mode = readText(setting).match(/\[(\w+)\]/)?.[1];
  if (mode === undefined) return { topic, status: "absent", detail: "this kernel has none" };
  if (mode !== "never") return { topic, status: "ok", detail: `transparent, set to ${mode}` };
  const remedy = `echo madvise | ${asRoot(`tee ${setting}`)}`;
  return { topic, status: "lack", detail: "turned off, so each read is many DMA segments", remedy };
}

/** A mount beneath a source may be dead, so none is entered. */
export function checkSource(source: string, shimWorks: boolean): Finding[] {
  const isDirectory = shimWorks && statOrNull(source)?.isDirectory;
  const mounts = isDirectory ? remoteMounts(source) : [];
  const reads = checkDirectReads(source, new Set(mounts.map(({ path }) => path)));
  if (mounts.length === 0) return [reads];
  const names = mounts.map(({ path, type }) => `${path} (${type})`).join(", ");
  const detail = `files in ${names} are opened on threads for each request, ` +
    "which fails while that mount does not answer";
  return [reads, { topic: "Mounts", status: "lack", detail }];
}

/** Some file systems refuse O_DIRECT only at the first read, so this reads a block. */
function checkDirectReads(source: string, avoided: ReadonlySet<string>): Finding {
  const topic = "O_DIRECT";
  let file: string | null;
  try {
    file = Deno.statSync(source).isDirectory
      ? findFile(Deno.realPathSync(source), avoided)
      : source;
  } catch (error) {
    const cause = (error as Error).message.replace(/ \(os error.*/, "");
    return { topic, status: "fault", detail: `cannot read ${source}: ${cause}` };
  }
  if (file === null) return { topic, status: "absent", detail: `${source} has no file to try` };
  const flags = ["iflag=direct,nonblock", "bs=4096", "count=1", "of=/dev/null"];
  const read = runTool("dd", [`if=${file}`, ...flags]);
  if (read === null) return { topic, status: "absent", detail: "unknown without dd" };
  if (read.ok) return { topic, status: "ok", detail: `works in ${source}` };
  const cause = read.text.split("\n")[0].replace(/^dd: /, "");
  if (!cause.endsWith("Invalid argument")) return { topic, status: "fault", detail: cause };
  return {
    topic,
    status: "lack",
    detail: `refused in ${source}, so reads there go through the page cache`,
    remedy: "penstock serve DIRECTORY  # one on ext4 or XFS, or a volume",
  };
}

function findFile(root: string, avoided: ReadonlySet<string>): string | null {
  const directories = [root];
  for (let i = 0; i < directories.length && i < MAX_DIRECTORIES; i++) {
    if (i > 0 && !canOpen(directories[i], { read: true })) continue;
    for (const { name, isFile, isDirectory } of Deno.readDirSync(directories[i])) {
      const path = join(directories[i], name);
      if (name.startsWith(".") || avoided.has(path)) continue;
      if (isFile && canOpen(path, { read: true })) return path;
      if (isDirectory) directories.push(path);
    }
  }
  return null;
}

export function checkNvme(shimWorks: boolean): Finding {
  const topic = "NVMe";
  const drives = listNames("/sys/block").filter((name) => /^nvme\d+n\d+$/.test(name));
  if (drives.length === 0) return { topic, status: "absent", detail: "no drive" };
  const refusal = shimWorks ? whyNoRing(true) : "unknown until the shim is built";
  if (refusal !== null) {
    return { topic, status: "lack", detail: `${drives.join(", ")}: ${refusal}` };
  }
  const nodes = drives.flatMap((name) => findNamespace(`/dev/${name}`)?.generic ?? []);
  if (nodes.length === 0) {
    return { topic, status: "lack", detail: `${drives.join(", ")}: no generic node, /dev/ngXnY` };
  }
  const usable = nodes.filter((node) => canOpen(node, { read: true }));
  if (usable.length > 0 && hasCapability(Capability.SYS_ADMIN)) {
    return { topic, status: "ok", detail: `--disk nvme can use ${usable.join(", ")}` };
  }
  return {
    topic,
    status: "lack",
    detail: `--disk nvme needs CAP_SYS_ADMIN and access to ${nodes.join(", ")}`,
    remedy: `sudo penstock serve ${nodes[0]} --disk nvme`,
  };
}
