/**
 * The disk queue over any driver: it bounds each disk's requests, splits them into commands, and
 * resumes or fails what comes back short.
 *
 * A request ends only when all its commands have, so no disk writes to a buffer after its listener
 * is called. It succeeds only if every byte asked for was moved.
 */
import { disk as shim, Errno } from "../../ffi/disk.ts";
import { describeErrno } from "../../ffi/system.ts";
import { Command, type CommandListener, type ExpiringDriver, Lane, Operation } from "./driver.ts";
import { craftNvme, describeNvmeStatus, mayRetry } from "./nvme.ts";
import {
  ALIGNMENT_BYTES,
  type Disk,
  type DiskHandle,
  type DiskQueue,
  type Log,
  type WriteListener,
} from "./types.ts";
import type { ReadListener } from "../types.ts";

/** How often in a row a command may be tried and move nothing. */
const MAX_ATTEMPTS = 4;
const ERROR_LOG_INTERVAL_MS = 10_000;

/** What a request reads or writes. It is retained meanwhile, so that `fd` stays the same file. */
export interface Target {
  readonly fd: number;
  readonly path: string;
  retain(): void;
  release(): void;
}

export class QueueDisk implements Disk, Target {
  readonly index: number;
  readonly fd: number;
  readonly path: string;
  readonly sizeBytes: number;
  readonly blockBytes: number;
  readonly transferBytes: number;
  readonly boundaryBytes: number;
  readonly namespaceId: number;
  /** Places left in the window. */
  room: number;
  /** Whether the kernel takes NVMe commands on part of a registered buffer. Linux 6.1 does not. */
  nvmeRegistered = true;
  lastError = "";
  loggedAtMs = -Infinity;

  constructor(handle: DiskHandle, index: number, windowRequests: number) {
    this.index = index;
    this.fd = handle.fd;
    this.path = handle.path;
    this.sizeBytes = handle.sizeBytes;
    this.blockBytes = handle.blockBytes;
    this.transferBytes = handle.transferBytes;
    this.boundaryBytes = handle.boundaryBytes ?? 0;
    this.namespaceId = handle.namespaceId;
    this.room = windowRequests;
  }

  get full(): boolean {
    return this.room === 0;
  }

  // The descriptor outlives the queue.
  retain(): void {}
  release(): void {}
}

class Request {
  operation = 0;
  disk!: QueueDisk;
  target!: Target;
  reader: ReadListener | null = null;
  writer: WriteListener | null = null;
  partsLeft = 0;
  error = "";
  nextFree: Request | null = null;
}

class Part extends Command {
  request!: Request;
  /** The bytes that must be moved. `length` is this, rounded up for the disk. */
  neededBytes = 0;
  attempts = 0;
  nextFree: Part | null = null;
}

export class CommandQueue implements DiskQueue, CommandListener {
  readonly fd: number;
  readonly driver: ExpiringDriver;
  readonly #windowRequests: number;
  readonly #log: Log;
  #disks = 0;
  #freeRequests: Request | null = null;
  #freeParts: Part | null = null;
  #reportedBuffered = false;
  #open = true;

  constructor(driver: ExpiringDriver, windowRequests: number, log: Log) {
    this.fd = driver.fd;
    this.driver = driver;
    this.#windowRequests = windowRequests;
    this.#log = log;
  }

  open(handle: DiskHandle): QueueDisk {
    return new QueueDisk(handle, this.#disks++, this.#windowRequests);
  }

  read(disk: Disk, offset: number, length: number, buffer: number, listener: ReadListener): void {
    this.readFrom(disk as QueueDisk, disk as QueueDisk, offset, length, buffer, listener);
  }

  /** Reads a file of its own within the window of `disk`. */
  readFrom(
    disk: QueueDisk,
    target: Target,
    offset: number,
    length: number,
    buffer: number,
    listener: ReadListener,
  ): void {
    checkRange(offset, length, buffer);
    const request = this.#begin(Operation.read, disk, target);
    request.reader = listener;
    this.#split(request, offset, length, buffer);
  }

  write(disk: Disk, offset: number, length: number, buffer: number, listener: WriteListener): void {
    checkRange(offset, length, buffer);
    if (length % ALIGNMENT_BYTES !== 0) {
      throw new RangeError(`Cannot write ${length} bytes: not a multiple of ${ALIGNMENT_BYTES}`);
    }
    const request = this.#begin(Operation.write, disk as QueueDisk, disk as QueueDisk);
    request.writer = listener;
    this.#split(request, offset, length, buffer);
  }

  flush(disk: Disk, listener: WriteListener): void {
    const request = this.#begin(Operation.flush, disk as QueueDisk, disk as QueueDisk);
    request.writer = listener;
    this.#addPart(request, 0, 0, 0);
  }

  sync(): void {
    this.driver.sync();
  }

  consume(): number {
    return this.driver.reap();
  }

  async ready(): Promise<void> {
    this.sync();
    await shim().ps_await_readable_async(this.fd, 100);
  }

  /** Says, the first time only, that a file is read through the page cache. */
  reportBuffered(path: string): void {
    if (this.#reportedBuffered) return;
    this.#reportedBuffered = true;
    this.#log(describeBuffered(path));
  }

  onResult(command: Command, result: number): void {
    if (!this.#open) return;
    const part = command as Part;
    const { request } = part;
    if (part.operation === Operation.nvme && result >= 0) {
      if (result > 0) {
        // The kernel retries its own commands, but not those that it passes on.
        const again = request.error === "" && mayRetry(result) && ++part.attempts < MAX_ATTEMPTS;
        if (again) return this.driver.push(part);
        this.#fail(part, describeNvmeStatus(result));
      }
    } else if (result < part.neededBytes) {
      if (request.error === "" && this.#prepareRetry(part, result)) return this.driver.push(part);
      this.#fail(part, result < 0 ? describeErrno(-result) : "it ends too soon");
    }
    part.nextFree = this.#freeParts;
    this.#freeParts = part;
    if (--request.partsLeft === 0) this.#end(request);
  }

  [Symbol.dispose](): void {
    this.#open = false;
    this.driver[Symbol.dispose]();
  }

  #begin(operation: number, disk: QueueDisk, target: Target): Request {
    if (disk.room === 0) throw new RangeError(`Cannot queue on ${disk.path}: its window is full`);
    disk.room--;
    target.retain();
    const request = this.#freeRequests ?? new Request();
    this.#freeRequests = request.nextFree;
    request.operation = operation;
    request.disk = disk;
    request.target = target;
    return request;
  }

  #split(request: Request, offset: number, length: number, buffer: number): void {
    const { transferBytes, boundaryBytes } = request.disk;
    for (let done = 0; done < length;) {
      let bytes = Math.min(transferBytes, length - done);
      if (boundaryBytes > 0) {
        bytes = Math.min(bytes, boundaryBytes - (offset + done) % boundaryBytes);
      }
      this.#addPart(request, offset + done, bytes, buffer + done);
      done += bytes;
    }
  }

  #addPart(request: Request, offset: number, length: number, buffer: number): void {
    const { disk } = request;
    const part = this.#freeParts ?? new Part(this);
    this.#freeParts = part.nextFree;
    // A drive fails a command that runs past its end, where the kernel would cut it short.
    const unit = disk.namespaceId === 0 ? ALIGNMENT_BYTES : disk.blockBytes;
    part.request = request;
    part.operation = request.operation;
    part.fd = request.target.fd;
    part.lane = Lane.firstDisk + disk.index;
    part.offset = offset;
    part.buffer = buffer;
    part.neededBytes = length;
    part.length = (length + unit - 1) & -unit;
    part.attempts = 0;
    if (disk.namespaceId !== 0) craftNvme(part, disk.namespaceId, disk.blockBytes);
    part.nvmeRegistered = disk.nvmeRegistered;
    request.partsLeft++;
    this.driver.push(part);
  }

  /** Makes `part` ask for what is still missing. Returns false if there is no point. */
  #prepareRetry(part: Part, result: number): boolean {
    if (result >= ALIGNMENT_BYTES) {
      const whole = result & -ALIGNMENT_BYTES;
      part.offset += whole;
      part.buffer += whole;
      part.length -= whole;
      part.neededBytes -= whole;
      part.attempts = 0;
      return true;
    }
    if (++part.attempts >= MAX_ATTEMPTS) return false;
    if (result === -Errno.EINVAL && part.operation <= Operation.write) {
      // Some file systems accept O_DIRECT at open and refuse it here.
      if (shim().ps_disk_set_direct(part.fd, 0) === 1) {
        this.reportBuffered(part.request.target.path);
      }
      return true;
    }
    if (result === -Errno.EINVAL && part.operation === Operation.nvme && part.nvmeRegistered) {
      const { disk } = part.request;
      if (disk.nvmeRegistered) {
        this.#log(`The kernel refuses registered buffers for ${disk.path}, which costs some CPU`);
      }
      part.nvmeRegistered = disk.nvmeRegistered = false;
      return true;
    }
    return result > 0 || result === -Errno.EINTR || result === -Errno.EAGAIN;
  }

  #fail(part: Part, cause: string): void {
    const { request } = part;
    const path = JSON.stringify(request.target.path);
    const verb = request.operation === Operation.read ? "read" : "write";
    request.error ||= request.operation === Operation.flush
      ? `Cannot flush ${path}: ${cause}`
      : `Cannot ${verb} ${path} at byte ${part.offset}: ${cause}`;
  }

  #end(request: Request): void {
    const { disk, target, reader, writer, error } = request;
    request.reader = request.writer = null;
    request.error = "";
    request.nextFree = this.#freeRequests;
    this.#freeRequests = request;
    disk.room++;
    target.release();
    if (error !== "") this.#report(disk, error);
    if (reader !== null) reader.onRead(error === "");
    else writer!.onWritten(error === "");
  }

  #report(disk: QueueDisk, error: string): void {
    disk.lastError = error;
    const nowMs = performance.now();
    if (nowMs - disk.loggedAtMs < ERROR_LOG_INTERVAL_MS) return;
    disk.loggedAtMs = nowMs;
    this.#log(error);
  }
}

export function describeBuffered(path: string): string {
  return `The file system refuses O_DIRECT for ${JSON.stringify(path)}: ` +
    "files like it go through the page cache";
}

function checkRange(offset: number, length: number, buffer: number): void {
  if (offset >= 0 && length > 0 && offset % ALIGNMENT_BYTES + buffer % ALIGNMENT_BYTES === 0) {
    return;
  }
  throw new RangeError(
    `Cannot move ${length} bytes between ${offset} and buffer ${buffer}: ` +
      `the range is empty or not aligned to ${ALIGNMENT_BYTES}`,
  );
}
