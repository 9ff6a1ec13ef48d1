/** The disks of a volume as its tools use them: whole blocks and promises, over a disk queue. */
import { Arena } from "../../ffi/arena.ts";
import { createQueue, QUEUE_ARENA_BYTES } from "../queue/create.ts";
import type { Disk, DiskHandle, DiskQueue, QueueKind } from "../queue/types.ts";
import { VolumeError } from "./errors.ts";
import { BLOCK_BYTES } from "./format.ts";

/** The most that one read or write moves. */
export const TRANSFER_BYTES = 1 << 20;
const BUFFERS = 16;

/** Lengths are whole blocks, up to `TRANSFER_BYTES`. The bytes are lent until the promise settles. */
export interface Device {
  readonly path: string;
  readonly sizeBytes: number;
  read(block: number, bytes: Uint8Array): Promise<void>;
  write(block: number, bytes: Uint8Array): Promise<void>;
  /** Makes durable every write that has ended. */
  flush(): Promise<void>;
}

type Done = (ok: boolean) => void;

/** Every request must have settled before disposal. */
export class QueueDevices implements Disposable {
  readonly devices: readonly Device[];
  readonly #resources: DisposableStack;
  readonly #arena: Arena;
  readonly #queue: DiskQueue;
  readonly #buffers: number[] = [];
  readonly #waiting: ((buffer: number) => void)[] = [];
  #inFlight = 0;
  #pumping = false;

  constructor(kind: QueueKind, handles: readonly DiskHandle[]) {
    using resources = new DisposableStack();
    this.#arena = resources.use(new Arena(QUEUE_ARENA_BYTES + (BUFFERS + 1) * TRANSFER_BYTES));
    this.#queue = resources.use(createQueue(kind, this.#arena, { windowRequests: BUFFERS }));
    while (this.#buffers.length < BUFFERS) {
      this.#buffers.push(this.#arena.allocate(TRANSFER_BYTES, BLOCK_BYTES));
    }
    this.devices = handles.map((handle) => this.#device(this.#queue.open(handle)));
    this.#resources = resources.move();
  }

  [Symbol.dispose](): void {
    this.#resources.dispose();
  }

  #device(disk: Disk): Device {
    const queue = this.#queue;
    const memory = this.#arena.bytes;
    return {
      path: disk.path,
      sizeBytes: disk.sizeBytes,
      read: (block, bytes) =>
        this.#request(
          disk,
          (buffer, done) =>
            queue.read(disk, block * BLOCK_BYTES, bytes.length, buffer, {
              onRead(ok) {
                if (ok) bytes.set(memory.subarray(buffer, buffer + bytes.length));
                done(ok);
              },
            }),
        ),
      write: (block, bytes) =>
        this.#request(disk, (buffer, onWritten) => {
          memory.set(bytes, buffer);
          queue.write(disk, block * BLOCK_BYTES, bytes.length, buffer, { onWritten });
        }),
      flush: () => this.#request(disk, (_, onWritten) => queue.flush(disk, { onWritten })),
    };
  }

  /** Each request takes a buffer, which also keeps every disk within its window. */
  async #request(disk: Disk, start: (buffer: number, done: Done) => void): Promise<void> {
    const buffer = this.#buffers.pop() ??
      await new Promise<number>((resolve) => this.#waiting.push(resolve));
    try {
      await new Promise<void>((resolve, reject) => {
        start(buffer, (ok) => {
          this.#inFlight--;
          if (ok) resolve();
          else reject(new VolumeError("io", disk.lastError));
        });
        this.#inFlight++;
        if (this.#pumping) this.#queue.sync();
        else this.#pump().catch(reject);
      });
    } finally {
      const next = this.#waiting.shift();
      if (next) next(buffer);
      else this.#buffers.push(buffer);
    }
  }

  async #pump(): Promise<void> {
    this.#pumping = true;
    try {
      while (this.#inFlight > 0) {
        await this.#queue.ready();
        this.#queue.consume();
      }
    } finally {
      this.#pumping = false;
    }
  }
}
