import assert from "node:assert/strict";
import { whyNoRing } from "../../../storage/queue/create.ts";
import { openDisks } from "../../../storage/queue/disks.ts";
import { Command, Lane, Operation } from "../../../storage/queue/driver.ts";
import {
  describeNvmeStatus,
  parseNamespace,
  parseTransferLimit,
} from "../../../storage/queue/nvme.ts";
import { Pool } from "../../../storage/queue/pool.ts";
import { loopDevice, loopDeviceTest } from "../../support/loop_device.ts";
import { descriptorsUnder, scratch } from "../harness.ts";
import { assertSameBytes, checkQueue, openQueue } from "./queue_contract.ts";

const refusal = whyNoRing();
if (refusal) console.log(`Skipped the uring queue: ${refusal}`);

for (const kind of refusal ? ["threads"] : ["uring", "threads"]) {
  Deno.test(`the ${kind} queue on an image file`, async () => {
    using directory = scratch();
    const path = directory.write("image", new Uint8Array((8 << 20) + 1000));
    {
      using opened = openQueue(path, kind);
      const content = await checkQueue(opened);
      assertSameBytes(Deno.readFileSync(path).subarray(8192, 8192 + content.length), content, path);
      using readOnly = openQueue(path, kind, { writable: false });
      assert.equal(readOnly.write(0, 4096, readOnly.plain), false);
      assert.match(readOnly.disk.lastError, /^Cannot write ".*image" at byte 0: Bad file/);
      assert.throws(() => readOnly.read(512, 4096, readOnly.plain), /not aligned/);
      assert.throws(() => readOnly.write(0, 100, readOnly.plain), /not a multiple/);
    }
    assert.deepEqual(descriptorsUnder(directory.path), []);
  });

  for (const sectorBytes of [512, 4096]) {
    loopDeviceTest(`the ${kind} queue on ${sectorBytes}-byte sectors`, async () => {
      using device = loopDevice((8 << 20) + sectorBytes, sectorBytes);
      using opened = openQueue(device.path, kind);
      assert.equal(opened.disk.blockBytes, sectorBytes);
      assert.equal(opened.disk.sizeBytes, (8 << 20) + sectorBytes);
      await checkQueue(opened);
    });
  }
}

Deno.test("a disk that holds all its threads does not hold up another", () => {
  using directory = scratch();
  using opened = openQueue(directory.write("image", "text"), "threads");
  let ended = 0;
  for (let i = 0; i < 100; i++) {
    const stuck = new Command({ onResult: () => ended++ });
    Object.assign(stuck, { operation: Operation.sleep, lane: Lane.firstDisk + 1, length: 600_000 });
    opened.queue.driver.push(stuck);
  }
  assert.ok(opened.read(0, 4, opened.plain));
  assert.equal(ended, 0);
});

Deno.test("disks that cannot be used are named, and the others are closed", () => {
  using directory = scratch();
  const image = directory.write("image", "");
  const open = (paths, disk) => () => openDisks(paths, { disk });
  assert.throws(open([image, `${image}2`], "auto"), /Cannot open .*image2: No such file/);
  assert.throws(open([image, directory.path], "auto"), /not a file or a block device/);
  assert.throws(open([image], "nvme"), /nvme disk queue: .*image is not a whole NVMe namespace/);
  assert.deepEqual(descriptorsUnder(directory.path), []);
});

Deno.test("NVMe identities and statuses are read as the specification lays them out", () => {
  const identity = new Uint8Array(4096);
  identity.set([0, 0, 0, 0, 2], 0);
  identity[26] = 0x21; // Format 17.
  identity.set([8, 0, 12], 128 + 4 * 17);
  const format = { blocks: 2 ** 33, blockBytes: 4096, metadataBytes: 8 };
  assert.deepEqual(parseNamespace(identity), format);
  assert.equal(parseTransferLimit(identity), Infinity);
  identity[77] = 5;
  assert.equal(parseTransferLimit(identity), 128 * 1024);
  assert.equal(describeNvmeStatus(0x4281), "the medium could not be read (NVMe status 0x281)");
  assert.equal(describeNvmeStatus(0x7c1), "the drive refused the command (NVMe status 0x7c1)");
});

Deno.test("the pool reuses the last buffer given, or on request the first", () => {
  for (const [order, expected] of [["lifo", [0, 20, 30]], ["fifo", [30, 20, 0]]]) {
    const pool = new Pool(0, 4, 10, order);
    const take = () => Array.from({ length: 3 }, () => pool.take());
    assert.deepEqual(take(), [0, 10, 20]);
    pool.give(20);
    pool.give(0);
    for (const stranger of [0, 15, 40, -10]) assert.throws(() => pool.give(stranger), /not taken/);
    assert.deepEqual(take(), expected);
    assert.throws(() => pool.take(), /empty/);
  }
});
