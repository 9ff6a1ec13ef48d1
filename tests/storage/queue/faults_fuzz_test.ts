/** The queue over a driver that finishes commands in any order, in part, or with an error. */
import assert from "node:assert/strict";
import { disk as shim, Errno } from "../../../ffi/disk.ts";
import { CommandQueue } from "../../../storage/queue/command_queue.ts";
import { openDisks } from "../../../storage/queue/disks.ts";
import { Operation } from "../../../storage/queue/driver.ts";
import { fuzzRuns, withSeed } from "../../support/seeded.ts";
import { scratch } from "../harness.ts";
import { assertSameBytes } from "./queue_contract.ts";

const EIO = 5;
const BUFFER_BYTES = 32768;

/** Commands wait in `commands` until the test finishes them. */
function scripted(windowRequests = 4) {
  const commands = [];
  const lines = [];
  const driver = { fd: -1, push: (command) => commands.push(command) };
  const queue = new CommandQueue(driver, windowRequests, (line) => lines.push(line));
  const open = (handle) =>
    queue.open({
      path: "d",
      fd: -1,
      blockBytes: 512,
      transferBytes: 8192,
      namespaceId: 0,
      ...handle,
    });
  const finish = (index, result) => {
    const [command] = commands.splice(index, 1);
    command.listener.onResult(command, result);
  };
  const results = [];
  const listener = { onRead: (ok) => results.push(ok), onWritten: (ok) => results.push(ok) };
  return { queue, commands, lines, open, finish, results, listener };
}

const ranges = (commands) => commands.map(({ offset, length, buffer }) => [offset, length, buffer]);

Deno.test("half a read resumes on a block boundary", () => {
  const { queue, commands, open, finish, results, listener } = scripted();
  queue.read(open({ transferBytes: 65536 }), 8192, 20_000, 4096, listener);
  finish(0, 10_000);
  assert.deepEqual(ranges(commands), [[16384, 12288, 12288]]);
  finish(0, 20_000 - 8192);
  assert.deepEqual(results, [true]);
});

Deno.test("a failed request ends only after all its commands, and holds up no other disk", () => {
  const { queue, open, finish, results, listener, lines } = scripted(1);
  const [bad, good] = [open({ path: "bad" }), open()];
  queue.read(bad, 0, 16384, 0, listener);
  finish(1, -EIO);
  assert.deepEqual([results, bad.full, good.full, good.index], [[], true, false, 1]);
  queue.read(good, 0, 1, 16384, listener);
  finish(1, 4096);
  finish(0, 8192);
  assert.deepEqual([results, bad.full], [[true, false], false]);
  queue.read(bad, 0, 1, 0, listener);
  finish(0, -EIO);
  assert.deepEqual(lines, ['Cannot read "bad" at byte 8192: Input/output error']);
});

Deno.test("O_DIRECT refused at the first read gives buffered reads, reported once", () => {
  using directory = scratch();
  const paths = ["a", "b"].map((name) => directory.write(name, name));
  using disks = openDisks(paths, { disk: "threads" });
  const { queue, open, finish, results, listener, lines } = scripted();
  for (const handle of disks.handles) {
    shim().ps_disk_set_direct(handle.fd, 1);
    queue.read(open(handle), 0, 1, 0, listener);
    finish(0, -Errno.EINVAL);
    assert.equal(shim().ps_disk_set_direct(handle.fd, 0), 0, "it is still direct");
    finish(0, 1);
  }
  assert.deepEqual(results, [true, true]);
  assert.equal(lines.length, 1);
  assert.match(lines[0], /refuses O_DIRECT for ".*\/a"/);
});

Deno.test("NVMe commands count blocks from zero, and carry their status", () => {
  const { queue, commands, open, finish, results, listener } = scripted();
  const drive = open({ namespaceId: 7 });
  queue.read(drive, 2 ** 42, 8192 + 513, 0, listener);
  queue.write(drive, 4096, 4096, 0, listener);
  queue.flush(drive, listener);
  assert.ok(commands.every((c) => c.operation === Operation.nvme && c.nvmeNamespace === 7));
  assert.deepEqual(
    commands.map((c) => [c.nvmeOpcode, c.nvmeBlock, c.nvmeDword12, c.length]),
    [[2, 2 ** 33, 15, 8192], [2, 2 ** 33 + 16, 1, 1024], [1, 8, 7, 4096], [0, 0, 0, 0]],
  );
  finish(3, 0x4020);
  assert.match(drive.lastError, /^Cannot flush "d": the namespace is write-protected/);
  for (const index of [2, 1, 0]) finish(index, 0);
  assert.deepEqual(results, [false, true, true]);
});

Deno.test("a failed NVMe command is sent again, unless its status says not to", () => {
  const { queue, commands, open, finish, results, listener } = scripted();
  const drive = open({ namespaceId: 1 });
  for (const statuses of [[0x281, 0x370, 0], [0x4281], [0x006, 0x4006], Array(4).fill(0x082)]) {
    queue.read(drive, 4096, 4096, 0, listener);
    for (const status of statuses) {
      assert.deepEqual(commands.map((c) => [c.nvmeBlock, c.nvmeDword12, c.buffer]), [[8, 7, 0]]);
      finish(0, status);
    }
    assert.deepEqual([commands.length, results.splice(0)], [0, [statuses.at(-1) === 0]]);
  }
  assert.match(drive.lastError, /not ready/);
});

Deno.test("no command crosses a drive's I/O boundary", () => {
  const { queue, commands, open, listener } = scripted();
  const far = 2 ** 42;
  queue.read(open({ namespaceId: 1, boundaryBytes: 16384 }), far + 12288, 21_000, 0, listener);
  assert.deepEqual(ranges(commands), [
    [far + 12288, 4096, 0],
    [far + 16384, 8192, 4096],
    [far + 24576, 8192, 12288],
    [far + 32768, 1024, 20480],
  ]);
});

Deno.test("under random faults a read is exact or fails, once, with nothing in flight", () =>
  withSeed((random) => {
    const content = random.bytes(100_000);
    const memory = new Uint8Array(4 * BUFFER_BYTES);
    const { queue, commands, open, finish } = scripted();
    const disk = open();
    const free = [0, 1, 2, 3].map((index) => index * BUFFER_BYTES);
    const harmed = new Set();
    const outcomes = new Set();

    function start(buffer) {
      const offset = 4096 * random.between(0, 24);
      const length = random.between(1, BUFFER_BYTES);
      memory.fill(0, buffer, buffer + BUFFER_BYTES);
      harmed.delete(buffer);
      const onRead = (ok) => {
        assert.ok(!free.includes(buffer), "it ended twice");
        assert.ok(commands.every((c) => c.buffer - c.buffer % BUFFER_BYTES !== buffer));
        const expected = content.subarray(offset, offset + length);
        if (ok) assertSameBytes(memory.subarray(buffer, buffer + length), expected, offset);
        else assert.ok(harmed.has(buffer) || expected.length < length, disk.lastError);
        outcomes.add(ok);
        free.push(buffer);
      };
      queue.read(disk, offset, length, buffer, { onRead });
    }

    function finishOne() {
      const index = random.between(0, commands.length - 1);
      const { offset, length, buffer } = commands[index];
      assert.equal((offset | length | buffer) % 4096, 0);
      const whole = content.subarray(offset, offset + length);
      const fault = random.pick([random.between(0, whole.length), -EIO, -Errno.EAGAIN, 0]);
      const result = random.chance(0.2) ? fault : whole.length;
      if (result < Math.min(4096, whole.length)) harmed.add(buffer - buffer % BUFFER_BYTES);
      if (result > 0) memory.set(whole.subarray(0, result), buffer);
      finish(index, result);
    }

    for (let left = Math.max(100, fuzzRuns(3000)); left > 0 || commands.length > 0;) {
      for (; left > 0 && !disk.full; left--) start(free.pop());
      finishOne();
    }
    assert.equal(free.length, 4);
    assert.equal(outcomes.size, 2);
  }));
