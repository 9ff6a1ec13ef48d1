/**
 * Measures the index of a volume with a million files: time to open, memory, lookups, the cost of a
 * small add, and the CPU that watching for updates takes. The image needs 5 GiB in TMPDIR.
 */
import { prepareSource } from "../storage/prepare.ts";
import type { OpenListener } from "../storage/types.ts";
import { access } from "../storage/volume/access.ts";
import { VolumeCatalogue } from "../storage/volume/catalogue.ts";
import { readState } from "../storage/volume/members.ts";
import { createVolume } from "../storage/volume/mod.ts";
import { sleep } from "../storage/volume/pace.ts";
import type { Change, NewFile } from "../storage/volume/plan.ts";
import { applyChange } from "../storage/volume/update.ts";

const FILES = 1_000_000;
const LOOKUPS = 2_000_000;
const IDLE_MS = 10_000;

/** 41 bytes, with a thousand files in each directory. */
function nameOf(index: number): string {
  const digits = (value: number) => String(value).padStart(5, "0");
  return `shows/title-${digits(Math.floor(index / 1000))}/1080p/segment-${
    digits(index % 1000)
  }.m4s`;
}

function fileOf(index: number): NewFile {
  const content = { read() {}, finish() {}, [Symbol.dispose]() {} };
  return { name: nameOf(index), size: 100, modifiedMs: 0, open: () => content };
}

function counter(file: string, name: string): number {
  return Number(Deno.readTextFileSync(`/proc/self/${file}`).match(`${name}:\\s+(\\d+)`)![1]);
}

async function residentBytes(): Promise<number> {
  for (let round = 0; round < 3; round++) {
    (globalThis as { gc?: () => void }).gc?.();
    await sleep(200);
  }
  return counter("status", "RssAnon") * 1024;
}

function cpuMs(): number {
  return [...Deno.readDirSync("/proc/self/task")]
    .map(({ name }) => parseInt(Deno.readTextFileSync(`/proc/self/task/${name}/schedstat`)))
    .reduce((sum, nanoseconds) => sum + nanoseconds / 1e6, 0);
}

function report(what: string, value: number, unit: string): void {
  console.log(`${what.padEnd(44)}${Number(value.toPrecision(3))} ${unit}`);
}

async function commit(image: string, change: Change): Promise<void> {
  using volume = access(image, true, {});
  await applyChange(volume, await volume.loader.load(await readState(volume.devices)), change, {});
}

/** Writers run apart from the server, so that their memory is not counted as its own. */
async function inChild(step: string, image: string): Promise<void> {
  const args = ["run", "-A", import.meta.filename!, step, image];
  const { success } = await new Deno.Command(Deno.execPath(), { args }).spawn().status;
  if (!success) throw new Error(`The step ${step} failed`);
}

function timeLookups(catalogue: VolumeCatalogue, distinct: number): void {
  const names = Array.from({ length: distinct }, (_, i) => nameOf(i * 7919 % FILES))
    .join("\n").split("\n");
  const listener: OpenListener = {
    onOpen: (file) => file.release(),
    onOpenFailed(failure) {
      throw new Error(`A lookup failed: ${failure}`);
    },
  };
  const start = performance.now();
  for (let i = 0; i < LOOKUPS; i++) catalogue.open(names[i % distinct], listener);
  report(`Lookup among ${distinct} names`, (performance.now() - start) * 1e6 / LOOKUPS, "ns");
}

async function measure(image: string): Promise<void> {
  await createVolume(image, { sizeBytes: 5 * 2 ** 30 });
  await inChild("fill", image);
  await inChild("add", image);
  const before = await residentBytes();
  const start = performance.now();
  await using source = await prepareSource({ source: [image], disk: "auto", log() {} });
  report("Open", (performance.now() - start) / 1000, "s");
  const memory = async (when: string) =>
    report(`Memory a file, ${when}`, (await residentBytes() - before) / FILES, "bytes");
  await memory("once open");
  await inChild("rewrite", image);
  await memory("after a fresh index");
  const busyMs = cpuMs();
  await sleep(IDLE_MS);
  report("Watching for updates", (cpuMs() - busyMs) / IDLE_MS * 100, "% of a core");
  if (!("volume" in source.plan)) throw new Error(`${image} did not open as a volume`);
  using catalogue = new VolumeCatalogue(source.plan.volume, { read() {} }, []);
  for (const distinct of [1000, FILES]) timeLookups(catalogue, distinct);
}

const [step, image] = Deno.args;
if (step === "fill") {
  await commit(image, { add: Array.from({ length: FILES }, (_, index) => fileOf(index)) });
} else if (step === "rewrite") {
  await commit(image, { rewrite: true });
} else if (step === "add") {
  const [start, written] = [performance.now(), counter("io", "write_bytes")];
  await commit(image, { add: [fileOf(FILES)] });
  report("Adding one more file", (performance.now() - start) / 1000, "s");
  report("Written for it", (counter("io", "write_bytes") - written) / 1024, "KiB");
} else {
  const folder = await Deno.makeTempDir({ prefix: "penstock-bench-" });
  try {
    await measure(`${folder}/million.img`);
  } finally {
    await Deno.remove(folder, { recursive: true });
  }
}
