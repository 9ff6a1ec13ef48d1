/** `penstock volume`: makes, fills and checks volumes. */
import { suggest } from "../server/text.ts";
import { parseDuration, parseSize } from "../server/options/units.ts";
import { formatBytes, quote } from "../storage/volume/errors.ts";
import {
  addToVolume,
  checkVolume,
  createVolume,
  exportVolume,
  listVolume,
  removeFromVolume,
  type VolumeEntry,
  type VolumeOptions,
  type VolumeTotals,
} from "../storage/volume/mod.ts";
import { parseFlags, UsageError } from "./command.ts";
import { countOf, ProgressLine } from "./volume_progress.ts";

export const help: string = `Keep videos on raw disks or image files, with no file system.

Usage: penstock volume create DISK... [--size SIZE] [--force]
       penstock volume add VOLUME DIR [--prefix PATH] [--skip-unchanged] [--wait TIME]
       penstock volume ls VOLUME [--long | --json]
       penstock volume rm VOLUME NAME... [--recursive] [--wait TIME]
       penstock volume check VOLUME [--repair] [--wait TIME]
       penstock volume export VOLUME DIR [--force]

A DISK is an image file, a block device or an NVMe namespace. VOLUME is its disks joined by
commas, in any order. add, rm, ls, check and export all work while the volume is served.

Commands:
  create  Make an empty volume. Refuses a disk that is mounted or not blank
  add     Store each file by its path relative to DIR, or one file by its name; all or none
  ls      List the files: size in bytes, then name
  rm      Remove files; all or none
  check   Read everything and compare checksums. Exits with 1 if anything is damaged
  export  Copy the files into DIR. From a damaged volume, copies those that are whole

Flags:
  --size SIZE       How much of each disk to use (default: all of it; 4G for a new image file)
  --force           create: overwrite what the disks hold. export: overwrite files in DIR
  --prefix PATH     Store the files under this directory of the volume
  --skip-unchanged  Leave out files that are stored with the same size and time
  -l, --long        Also show each file's time, CRC-32 and disk
  --json            Print one JSON object a line
  -r, --recursive   Remove directories with everything in them
  --repair          Restore damaged headers and copies of the index from the whole ones
  --wait TIME       How long to wait for another writer (default: 1m)
  --disk QUEUE      auto, nvme, uring or threads (default: auto)

Examples:
  penstock volume create videos.img --size 20G
  penstock volume add videos.img ./videos
  penstock serve videos.img

  penstock volume create /dev/nvme1n1 /dev/nvme2n1
  penstock volume add /dev/nvme1n1,/dev/nvme2n1 ./pilot --prefix shows/pilot
  penstock volume rm /dev/nvme1n1,/dev/nvme2n1 shows/pilot --recursive
`;

const DISK = { disk: { type: "string" } } as const;
const WAIT = { wait: { type: "string" } } as const;
const FORCE = { force: { type: "boolean" } } as const;
const LINES_PER_WRITE = 4096;

/** Checks the arguments against words such as `VOLUME NAME...`, and splits off the disks. */
function operands(positionals: string[], usage: string): [string[], ...string[]] {
  const words = usage.split(" ");
  if (positionals.length < words.length) {
    throw new UsageError(`${words[positionals.length].replace("...", "")} is missing`);
  }
  if (positionals.length > words.length && !usage.endsWith("...")) {
    const extra = positionals[words.length];
    throw new UsageError(`Unexpected argument ${extra} (join a volume's disks with commas)`);
  }
  if (positionals.includes("")) throw new UsageError("An argument is empty");
  const disks = positionals[0].split(",");
  if (disks.includes("")) throw new UsageError(`${positionals[0]} has an empty path in it`);
  return [disks, ...positionals.slice(1)];
}

function quantity(
  flag: string,
  text: string | undefined,
  parse: (text: string) => number | undefined,
  example: string,
): number | undefined {
  const value = text === undefined ? undefined : parse(text);
  if (text === undefined || value !== undefined) return value;
  throw new UsageError(`${flag} needs a value such as ${example}, not ${text}`);
}

function commonOptions(
  values: { disk?: string; wait?: string },
  { log, onProgress }: ProgressLine,
) {
  const { disk = "auto" } = values;
  if (!["auto", "nvme", "uring", "threads"].includes(disk)) {
    throw new UsageError(`--disk is auto, nvme, uring or threads, not ${disk}`);
  }
  const waitMs = quantity("--wait", values.wait, parseDuration, "30s");
  return { disk: disk as VolumeOptions["disk"], waitMs, log, onProgress };
}

function describe({ files, bytes }: VolumeTotals): string {
  return `${countOf(files, "file")} (${formatBytes(bytes)})`;
}

async function create(args: string[]): Promise<string> {
  const { values, positionals } = parseFlags(args, { ...DISK, ...FORCE, size: { type: "string" } });
  const [disks] = operands(positionals.length > 0 ? [positionals.join(",")] : [], "DISK");
  using progress = new ProgressLine("Creating");
  const { sizeBytes } = await createVolume(disks, {
    ...commonOptions(values, progress),
    sizeBytes: quantity("--size", values.size, parseSize, "4G"),
    force: values.force,
  });
  return `Created a volume of ${formatBytes(sizeBytes)} on ${disks.join(",")}`;
}

async function add(args: string[]): Promise<string> {
  const { values, positionals } = parseFlags(args, {
    ...DISK,
    ...WAIT,
    prefix: { type: "string" },
    "skip-unchanged": { type: "boolean" },
  });
  const [disks, source] = operands(positionals, "VOLUME DIR");
  using progress = new ProgressLine("Adding");
  const added = await addToVolume(disks, source, {
    ...commonOptions(values, progress),
    prefix: values.prefix,
    skipUnchanged: values["skip-unchanged"],
  });
  return `Added ${describe(added)}`;
}

function listLine(entry: VolumeEntry, long: boolean): string {
  const size = String(entry.size).padStart(12);
  // A name with a control character could forge a line, or drive the terminal.
  const name = /\p{Cc}|^"/u.test(entry.name) ? quote(entry.name) : entry.name;
  if (!long) return `${size}  ${name}`;
  const time = new Date(entry.modifiedMs).toISOString().replace(/\.\d+/, "");
  return [size, time, entry.crc32.toString(16).padStart(8, "0"), entry.disk, name].join("  ");
}

async function ls(args: string[]): Promise<undefined> {
  const { values, positionals } = parseFlags(args, {
    ...DISK,
    long: { type: "boolean", short: "l" },
    json: { type: "boolean" },
  });
  const [disks] = operands(positionals, "VOLUME");
  using progress = new ProgressLine("Listing");
  const entries = await listVolume(disks, commonOptions(values, progress));
  for (let at = 0; at < entries.length; at += LINES_PER_WRITE) {
    const lines = entries.slice(at, at + LINES_PER_WRITE)
      .map((entry) => values.json ? JSON.stringify(entry) : listLine(entry, values.long ?? false));
    console.log("%s", lines.join("\n"));
  }
}

async function rm(args: string[]): Promise<string> {
  const { values, positionals } = parseFlags(args, {
    ...DISK,
    ...WAIT,
    recursive: { type: "boolean", short: "r" },
  });
  const [disks, ...names] = operands(positionals, "VOLUME NAME...");
  using progress = new ProgressLine("Removing");
  const options = { ...commonOptions(values, progress), recursive: values.recursive };
  return `Removed ${describe(await removeFromVolume(disks, names, options))}`;
}

async function check(args: string[]): Promise<string> {
  const flags = { ...DISK, ...WAIT, repair: { type: "boolean" } } as const;
  const { values, positionals } = parseFlags(args, flags);
  const [disks] = operands(positionals, "VOLUME");
  using progress = new ProgressLine("Checking");
  const options = { ...commonOptions(values, progress), repair: values.repair };
  const report = await checkVolume(disks, options);
  const [first, ...others] = report.problems;
  if (first === undefined) {
    const free = `${formatBytes(report.freeBytes)} of ${formatBytes(report.sizeBytes)} free`;
    return `The volume is sound: ${describe(report)}, ${free}`;
  }
  others.forEach(progress.log);
  const problems = countOf(report.problems.length, "problem");
  throw new Error(`${first} (${problems} found, ${countOf(report.files, "file")} whole)`);
}

async function exportFiles(args: string[]): Promise<string> {
  const { values, positionals } = parseFlags(args, { ...DISK, ...FORCE });
  const [disks, directory] = operands(positionals, "VOLUME DIR");
  using progress = new ProgressLine("Exporting");
  const options = { ...commonOptions(values, progress), force: values.force };
  return `Exported ${describe(await exportVolume(disks, directory, options))}`;
}

/** Each gives its closing line, if it has one. */
const ACTIONS: Record<string, (args: string[]) => Promise<string | undefined>> = {
  create,
  add,
  ls,
  rm,
  check,
  export: exportFiles,
};

export async function run([name, ...args]: string[]): Promise<void> {
  const names = Object.keys(ACTIONS);
  if (name === undefined) throw new UsageError(`volume needs one of ${names.join(", ")}`);
  if (!Object.hasOwn(ACTIONS, name)) {
    throw new UsageError(`Unknown command volume ${name}${suggest(name, names)}`);
  }
  const line = await ACTIONS[name](args);
  if (line !== undefined) console.log("%s", line);
}
