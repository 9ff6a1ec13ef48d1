/**
 * A program written against 0.1.0, with every type and argument of that release. Never edit it:
 * a later release gets a program of its own beside this one. It takes a workspace's path.
 */
import assert from "node:assert/strict";
import * as penstock from "../../../mod.ts";

const folder = Deno.args[0];
const key = crypto.randomUUID();
const lines: string[] = [];
const log = (line: string) => void lines.push(line);

const disks: penstock.VolumeDisks = [`${folder}/a.img`, `${folder}/b.img`];
const common: penstock.VolumeOptions = { disk: "threads", log };
let progress: number[] = [];
const watch: penstock.VolumeWatchOptions = {
  signal: new AbortController().signal,
  onProgress({ files, totalFiles, bytes, totalBytes }: penstock.VolumeProgress) {
    progress = [files, totalFiles, bytes, totalBytes];
  },
};
const write: penstock.VolumeWriteOptions = { ...common, ...watch, waitMs: 5000 };

const create: penstock.VolumeCreateOptions = { ...common, sizeBytes: 16 << 20, force: true };
assert.equal((await penstock.createVolume(disks, create)).sizeBytes, 32 << 20);

const add: penstock.VolumeAddOptions = { ...write, prefix: "all", skipUnchanged: true };
const added: penstock.VolumeTotals = await penstock.addToVolume(disks, `${folder}/videos`, add);
assert.deepEqual(progress, [2, 2, added.bytes, added.bytes]);
assert.equal((await penstock.addToVolume(disks, `${folder}/videos`, add)).files, 0);

const [entry]: penstock.VolumeEntry[] = await penstock.listVolume(disks, common);
assert.deepEqual([entry.name, entry.size, entry.crc32], ["all/show/0.m4s", 4096, 0xc71c0011]);
assert.ok(entry.modifiedMs > 0 && disks.includes(entry.disk));

const check: penstock.VolumeCheckOptions = { ...write, repair: true };
const report: penstock.VolumeReport = await penstock.checkVolume(disks, check);
assert.deepEqual([report.files, report.bytes, report.problems], [2, added.bytes, []]);
assert.ok(report.freeBytes < report.sizeBytes);

const copy: penstock.VolumeExportOptions = { ...common, ...watch, force: true };
assert.equal((await penstock.exportVolume(disks, `${folder}/videos`, copy)).files, 2);

const server: penstock.Server = await penstock.serve({
  source: disks,
  net: "kernel",
  port: 0,
  workers: 1,
  signingKey: key,
  log,
});
const lifetime: penstock.SignOptions = { key, expiresIn: "2h", scope: "/all" };
for (const options of [lifetime, { key, expires: new Date(Date.now() + 60_000) }]) {
  const response = await fetch(penstock.signUrl(new URL(entry.name, server.urls[0]), options));
  assert.equal((await response.bytes()).length, entry.size);
}
await server.reload();
const stats: penstock.Stats = server.stats();
assert.equal(stats.responses[200], 2);
assert.equal(server.adminUrl satisfies string | null, null);
await server.shutdown({ force: true });
await server.finished;
await server[Symbol.asyncDispose]();
assert.ok(lines.length > 0);

const remove: penstock.VolumeRemoveOptions = { ...write, recursive: true };
assert.equal((await penstock.removeFromVolume(disks, ["all"], remove)).files, 2);

await assert.rejects(
  penstock.removeFromVolume(disks, "all"),
  (error) => error instanceof penstock.VolumeError && error.code === "missing",
);
await assert.rejects(
  penstock.serve({ net: "kernel", port: 0, limits: { connections: -1 } }),
  (error) =>
    error instanceof penstock.ServeError && error.code === "options" &&
    error instanceof penstock.OptionsError && error.key === "limits.connections" &&
    error.problem.length > 0,
);

// The rest is only for the compiler.

export const counts: number[] = [
  stats.workers,
  stats.workerCrashes,
  stats.openConnections,
  stats.connections,
  stats.sentBytes,
  stats.diskReadBytes,
  stats.refetchBytes,
  stats.retransmits,
  stats.buffersInUse,
  stats.drops.read_error,
];
export const serveCodes: penstock.ServeErrorCode[] = [
  "options",
  "shim",
  "source",
  "tls",
  "signing",
  "network",
  "admin",
  "access-log",
  "worker",
  "user",
  "stopped",
];
export const volumeCodes: penstock.VolumeErrorCode[] = [
  "foreign",
  "members",
  "damaged",
  "newer",
  "full",
  "busy",
  "exists",
  "missing",
  "invalid",
  "io",
];
export const errors: Error[] = [
  new penstock.ServeError("tls", "message", { cause: null }),
  new penstock.OptionsError("key", "problem"),
  new penstock.VolumeError("io", "message", { cause: null }),
];
export const durations: penstock.Duration[] = [0, "250ms", "30s", "5m", "2h", "7d"];
export const sizes: penstock.Size[] = [1, "1B", "1K", "1kB", "1KB", "1KiB", "1M", "1MB", "1.5GiB"];
export const rates: penstock.Rate[] = ["8000bit/s", "8kbit/s", "20Mbit/s", "2.5MB/s", "1GB/s"];

const limits: penstock.Limits = {
  connections: 4194304,
  stallTimeout: "7d",
  ledgerMemory: "1GiB",
  heapMemory: "64GiB",
  peerTimeout: "7d",
  halfOpenConnections: 4194304,
  timeWaitConnections: 4194304,
  reassemblyMemory: "1GiB",
  sackRanges: 65536,
  neighbours: 4194304,
  receiveQueueFrames: 262144,
  packetSocketMemory: "512MiB",
  socketUnsentSize: "64MiB",
  handshakes: 4194304,
  waitingHandshakes: 4194304,
  handshakeMemory: "1GiB",
  handshakeTimeout: "7d",
  recordsPerKey: 16777216,
  ticketLifetime: "7d",
  requestLineSize: "1MiB",
  headerSize: "1MiB",
  pipelineSize: "64MiB",
  requestMemory: "1GiB",
  ranges: 1024,
  headerTimeout: "7d",
  idleTimeout: "7d",
  manifestSize: "64MiB",
  manifestMemory: "1GiB",
  gzipCacheMemory: "1GiB",
  buffers: 32768,
  bufferSize: "4MiB",
  readsPerDisk: 4096,
  readsPerConnection: 64,
  idleFiles: 4194304,
  idleFileTimeout: "7d",
  accessLogMemory: "1GiB",
  pcapSize: "1024GiB",
};

const list: readonly string[] = [];
export const options: penstock.ServeOptions[] = [
  {
    source: "videos",
    disk: "auto",
    net: "auto",
    address: "192.0.2.2/24",
    gateway: "192.0.2.1",
    port: 80,
    congestion: "cubic",
    rateCap: rates[0],
    rateBurst: sizes[0],
    tlsPort: 443,
    cert: "cert.pem",
    key: "key.pem",
    selfSigned: false,
    ticketKeyFile: "tickets",
    browse: true,
    corsOrigin: "*",
    gzip: true,
    manifestMaxAge: durations[0],
    mediaMaxAge: durations[0],
    signingKey: key,
    signingKeyFile: "keys",
    workers: 1,
    pinWorkers: true,
    user: "nobody",
    admin: "9090",
    accessLog: "-",
    accessLogFormat: "combined",
    drainDelay: durations[0],
    drainTimeout: durations[0],
    limits,
    pcap: "frames.pcap",
    keyLogFile: "secrets.log",
    log,
  },
  { source: list, address: list, gateway: list, cert: list, key: list },
  { corsOrigin: list, signingKey: list },
  { net: "tap", disk: "nvme", port: false, congestion: "bbr", accessLogFormat: "json" },
  { net: "packet:eth0", disk: "uring" },
  { net: "netmap:eth0", disk: "threads" },
];
