/** Random direct reads of one file from one thread, by our queues and by fio. */
import process from "node:process";
import { Arena } from "../../ffi/arena.ts";
import { disk as shim } from "../../ffi/disk.ts";
import { createQueue, QUEUE_ARENA_BYTES } from "../../storage/queue/create.ts";
import { openDisks } from "../../storage/queue/disks.ts";
import type { QueueChoice } from "../../storage/queue/types.ts";
import { execute } from "../rig/process.ts";

/** Each run reads this long before it counts. */
const WARM_UP_MS = 100;
const MAX_SAMPLES = 1 << 22;

export interface Load {
  readonly readBytes: number;
  readonly window: number;
}

export interface Sample {
  readonly gigabitsPerSecond: number;
  readonly medianMicroseconds: number;
  readonly p99Microseconds: number;
  /** The process's user and system time. It leaves out interrupts. */
  readonly cpuMicrosecondsPerRead: number;
}

export type Reader = (path: string, load: Load, seconds: number) => Sample;

function cpuSeconds(): number {
  const { user, system } = process.cpuUsage();
  return (user + system) / 1e6;
}

/** Drives the queue as the server's loop does: sync, consume, and sleep if nothing came. */
function queueReader(choice: QueueChoice): Reader {
  return (path, { readBytes, window }, seconds) => {
    using disks = openDisks([path], { disk: choice });
    const bytes = readBytes * window;
    using arena = new Arena(bytes + QUEUE_ARENA_BYTES + (2 << 20));
    const offset = arena.allocateHuge(bytes);
    const options = { buffers: { offset, bytes }, windowRequests: window, log: console.error };
    using queue = createQueue(disks.kind, arena, options);
    const disk = queue.open(disks.handles[0]);
    const places = Math.floor(disk.sizeBytes / readBytes);
    if (places < window) throw new Error(`Cannot measure ${path}: it is smaller than the window`);
    const latenciesMs = new Float32Array(MAX_SAMPLES);
    let reads = 0;

    for (let index = 0; index < window; index++) {
      const slot = {
        startedAtMs: 0.5,
        start(nowMs: number): void {
          this.startedAtMs = nowMs;
          const from = Math.floor(Math.random() * places) * readBytes;
          queue.read(disk, from, readBytes, offset + index * readBytes, this);
        },
        onRead(ok: boolean): void {
          if (!ok) throw new Error(disk.lastError);
          const nowMs = performance.now();
          latenciesMs[reads++ % MAX_SAMPLES] = nowMs - this.startedAtMs;
          this.start(nowMs);
        },
      };
      slot.start(performance.now());
    }
    const turnFor = (durationMs: number): number => {
      const fromMs = performance.now();
      while (performance.now() - fromMs < durationMs) {
        queue.sync();
        if (queue.consume() === 0) shim().ps_await_readable(queue.fd, 100);
      }
      return (performance.now() - fromMs) / 1000;
    };

    turnFor(WARM_UP_MS);
    reads = 0;
    const cpuBefore = cpuSeconds();
    const elapsed = turnFor(seconds * 1000);
    const cpu = cpuSeconds() - cpuBefore;
    const sorted = latenciesMs.subarray(0, reads).sort();
    return {
      gigabitsPerSecond: reads * readBytes * 8 / elapsed / 1e9,
      medianMicroseconds: sorted[Math.floor(sorted.length * 0.5)] * 1000,
      p99Microseconds: sorted[Math.floor(sorted.length * 0.99)] * 1000,
      cpuMicrosecondsPerRead: cpu * 1e6 / reads,
    };
  };
}

/**
 * Our buffers are on transparent huge pages, which can double a disk's throughput. fio has no option
 * for those, so glibc puts its whole heap on them, and the buffers start well inside that heap.
 */
const FIO_ON_HUGE_PAGES = [
  "env",
  "GLIBC_TUNABLES=" + ["hugetlb=1", "mmap_max=0", "arena_max=1", `top_pad=${64 << 20}`]
    .map((setting) => `glibc.malloc.${setting}`).join(":"),
  ...["fio", "--thread", "--iomem_align=2m"],
];

function fioReader(engine: (window: number) => string[]): Reader {
  return (path, { readBytes, window }, seconds) => {
    const output = execute([
      ...[...FIO_ON_HUGE_PAGES, "--readonly", "--name=reads"],
      ...[`--filename=${path.replaceAll(":", "\\:")}`, "--rw=randread", `--bs=${readBytes}`],
      ...["--direct=1", "--norandommap", "--randrepeat=0", "--invalidate=0", "--time_based"],
      ...[`--ramp_time=${WARM_UP_MS}ms`, `--runtime=${Math.round(seconds * 1000)}ms`],
      ...["--lat_percentiles=1", "--clat_percentiles=0", "--output-format=json", ...engine(window)],
    ]);
    const [{ read, usr_cpu, sys_cpu }] = JSON.parse(output.slice(output.indexOf("{"))).jobs;
    return {
      gigabitsPerSecond: read.bw_bytes * 8 / 1e9,
      medianMicroseconds: read.lat_ns.percentile["50.000000"] / 1000,
      p99Microseconds: read.lat_ns.percentile["99.000000"] / 1000,
      cpuMicrosecondsPerRead: (usr_cpu + sys_cpu) / 100 * 1e6 / read.iops,
    };
  };
}

const FIO_URING = ["--ioengine=io_uring", "--fixedbufs", "--registerfiles"];

export const READERS = {
  penstock: queueReader("auto"),
  threads: queueReader("threads"),
  fio: fioReader((window) => [...FIO_URING, `--iodepth=${window}`]),
  "fio batched": fioReader((window) => [
    ...[...FIO_URING, `--iodepth=${window}`, `--iodepth_batch_submit=${window}`],
    ...["--iodepth_batch_complete_min=1", `--iodepth_batch_complete_max=${window}`],
  ]),
  pread: fioReader(() => ["--ioengine=psync"]),
} satisfies Record<string, Reader>;

export type ReaderName = keyof typeof READERS;
