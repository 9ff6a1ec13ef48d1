/** Workers' hot tiers over simulated disks that hold the same files, with no network. */
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { prepareHot } from "../../../storage/hot/plan.ts";
import { withHotTier } from "../../../storage/hot/storage.ts";
import { contentOf, SimStorage } from "../../sim/disk.ts";
import { Events } from "../../sim/events.ts";

export const KIB = 1024;

function plainMemory(size) {
  let used = 0;
  return { bytes: new Uint8Array(size), allocate: (bytes) => (used += bytes) - bytes };
}

export class Rig {
  events = new Events(1000);
  totals = { disk: 0, hitBytes: 0, hits: 0, admitted: 0, delivered: 0, failed: 0 };

  constructor(random, { hotBytes = 8 << 20, workers = 1, buffers = 16, window = 16 } = {}) {
    const { events, totals } = this;
    this.random = random;
    this.plan = prepareHot(hotBytes);
    const meter = {
      onDiskRead: (bytes) => totals.disk += bytes,
      onHitBytes: (bytes) => totals.hitBytes += bytes,
      onHit: () => totals.hits++,
      onAdmitted: (bytes) => totals.admitted += bytes,
    };
    this.workers = Array.from({ length: workers }, () => {
      const memory = plainMemory(buffers * 320 * KIB);
      const sizes = { buffers, window, bufferBytes: 320 * KIB };
      const disk = new SimStorage({ memory, events, random }, sizes);
      disk.identities = true;
      const worker = { memory, disk, waiting: [], woken: false, consuming: false };
      const wake = () => worker.woken = true;
      worker.storage = withHotTier(disk, this.plan, { memory, clock: events, meter, wake });
      return worker;
    });
  }

  add(name, size) {
    for (const { disk } of this.workers) disk.add(name, size);
  }

  overwrite(name) {
    for (const { disk } of this.workers) disk.files.get(name).overwrite();
  }

  open(name, worker = this.random.pick(this.workers)) {
    const response = { worker, source: worker.disk.files.get(name) };
    response.oldest = response.source.salts.length - 1;
    worker.storage.catalogue.open(name, { onOpen: (file) => response.file = file });
    return response;
  }

  /** Checks that no block is older than the response, then spoils the buffer as sealing would. */
  read({ worker, source, oldest, file }, offset, length, then = () => {}) {
    const { pool } = worker.storage;
    const start = () => {
      const buffer = pool.take();
      const onRead = (ok) => {
        assert(worker.consuming, "a listener was called outside consume");
        const bytes = worker.memory.bytes.subarray(buffer, buffer + length);
        for (let at = 0; ok && at < length; at += 4096) {
          const block = bytes.subarray(at, at + 4096);
          const is = (salt) => !Buffer.compare(block, contentOf(salt, offset + at, block.length));
          assert(source.salts.slice(oldest).some(is), `wrong or stale bytes at ${offset + at}`);
        }
        if (ok) this.totals.delivered += length;
        else this.totals.failed++;
        bytes.fill(0xee);
        pool.give(buffer);
        then();
      };
      file.read(offset, length, buffer, { onRead });
    };
    worker.waiting.push(start);
  }

  /** One response, in reads of random sizes some milliseconds apart. */
  view(name, from = 0, to = undefined) {
    const response = this.open(name);
    to ??= response.file.size;
    const step = (offset) => {
      if (offset >= to) return response.file.release();
      const length = Math.min(to - offset, 4096 * this.random.between(8, 80));
      const next = () => this.events.after(this.random.between(0, 40), () => step(offset + length));
      this.read(response, offset, length, next);
    };
    step(from - from % 4096);
  }

  crowd(name, viewers, withinMs = 0) {
    for (let i = 0; i < viewers; i++) {
      this.events.after(this.random.fraction() * withinMs, () => this.view(name));
    }
  }

  /** Runs until nothing is left to do. A worker consumes only while the real loop would. */
  run() {
    const { events } = this;
    while (true) {
      events.runDue();
      for (const worker of this.workers) while (this.#turn(worker));
      if (events.nextAtMs === Infinity) break;
      events.nowMs = events.nextAtMs;
    }
    for (const { disk: { pool }, waiting } of this.workers) {
      assert.deepEqual([waiting.length, pool.available], [0, pool.capacity], "a read never ended");
    }
  }

  /** What `action` and all that follows from it add to the totals. */
  measure(action) {
    const before = { ...this.totals };
    action();
    this.run();
    return Object.fromEntries(Object.entries(this.totals).map(([k, n]) => [k, n - before[k]]));
  }

  #turn(worker) {
    const { storage, disk, waiting } = worker;
    const canStart = () => waiting.length > 0 && disk.pool.available > 0 && !disk.disks[0].full;
    while (canStart()) waiting.shift()();
    storage.sync();
    worker.woken = false;
    worker.consuming = true;
    const count = storage.consume();
    worker.consuming = false;
    return count > 0 || worker.woken || canStart();
  }
}
