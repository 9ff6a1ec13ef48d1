/** What every kind of queue must do, on any disk of 8 MiB or more. It overwrites the disk. */
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { randomFillSync } from "node:crypto";
import { Arena } from "../../../ffi/arena.ts";
import { createQueue, QUEUE_ARENA_BYTES } from "../../../storage/queue/create.ts";
import { openDisks } from "../../../storage/queue/disks.ts";
import { complete, pump } from "../harness.ts";

const REGION_BYTES = 4 << 20;

/** Opens one disk, with a `registered` and a `plain` region of 4 MiB. */
export function openQueue(path, choice, { writable = true, windowRequests = 600 } = {}) {
  using stack = new DisposableStack();
  const lines = [];
  const log = (line) => lines.push(line);
  const { kind, handles: [handle] } = stack.use(openDisks([path], { disk: choice, writable, log }));
  const arena = stack.use(new Arena(2 * REGION_BYTES + QUEUE_ARENA_BYTES));
  const registered = arena.allocateHuge(REGION_BYTES);
  const plain = arena.allocate(REGION_BYTES, 4096);
  const buffers = { offset: registered, bytes: REGION_BYTES };
  const queue = stack.use(createQueue(kind, arena, { buffers, windowRequests, log }));
  const disk = queue.open(handle);
  const owned = stack.move();
  return {
    ...{ kind, handle, queue, disk, lines, registered, plain },
    bytes: (at, length) => arena.bytes.subarray(at, at + length),
    read: (...range) => complete(queue, (onRead) => queue.read(disk, ...range, { onRead })),
    write: (...range) => complete(queue, (onWritten) => queue.write(disk, ...range, { onWritten })),
    flush: () => complete(queue, (onWritten) => queue.flush(disk, { onWritten })),
    [Symbol.dispose]: () => owned.dispose(),
  };
}

export function assertSameBytes(actual, expected, what) {
  assert.ok(Buffer.compare(actual, expected) === 0, `wrong bytes: ${what}`);
}

/** Returns the 4 MiB that it left on the disk, from byte 8,192 on. */
export async function checkQueue(opened) {
  const { queue, disk, registered, plain, bytes, read, write, flush } = opened;
  const start = 8192;
  const content = randomFillSync(new Uint8Array(REGION_BYTES));
  const half = REGION_BYTES / 2;
  bytes(registered, half).set(content.subarray(0, half));
  bytes(plain, half).set(content.subarray(half));
  assert.ok(write(start, half, registered), disk.lastError);
  assert.ok(write(start + half, half, plain), disk.lastError);
  assert.ok(flush(), disk.lastError);

  for (const buffer of [registered, plain]) {
    for (const length of [1, 4095, 4096, 4097, 300_000, REGION_BYTES - 8192]) {
      const end = Math.ceil(length / 4096) * 4096;
      bytes(buffer, end + 4096).fill(0xaa);
      assert.ok(read(start + 4096, length, buffer), disk.lastError);
      assertSameBytes(bytes(buffer, length), content.subarray(4096, 4096 + length), length);
      assertSameBytes(bytes(buffer + end, 4096), new Uint8Array(4096).fill(0xaa), "past the end");
    }
  }

  const lastBlock = Math.floor((disk.sizeBytes - 1) / 4096) * 4096;
  assert.ok(read(lastBlock, disk.sizeBytes - lastBlock, registered), disk.lastError);
  assert.equal(read(lastBlock, 8192, registered), false);
  assert.match(disk.lastError, /^Cannot read ".*" at byte \d+: .*(ends too soon|beyond the end)/);

  // A full window overflows both sides of the ring.
  const results = [];
  const listener = { onRead: (ok) => results.push(ok) };
  const fill = () => {
    bytes(registered, REGION_BYTES).fill(0);
    let count = 0;
    for (; !disk.full; count++) {
      queue.read(disk, start + count * 4096, 4096, registered + count * 4096, listener);
    }
    assert.equal(count, 600);
  };
  const checkFilled = (what) =>
    assertSameBytes(bytes(registered, 600 * 4096), content.subarray(0, 600 * 4096), what);
  fill();
  assert.throws(() => queue.read(disk, 0, 1, plain, listener), /window is full/);
  await queue.ready();
  await new Promise((resolve) => setTimeout(resolve, 50));
  assert.equal(results.length, 0);
  pump(queue, () => results.length === 600);
  assert.ok(results.every(Boolean));
  checkFilled("a full window");

  fill();
  queue.sync();
  queue[Symbol.dispose]();
  checkFilled("disposal did not wait");
  assert.equal(results.length, 600);
  return content;
}
