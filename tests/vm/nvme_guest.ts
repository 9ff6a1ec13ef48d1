import assert from "node:assert/strict";
import { openDisks } from "../../storage/queue/disks.ts";
import { assertSameBytes, checkQueue, openQueue } from "../storage/queue/queue_contract.ts";
import { FLAKY_BYTE, guestDrives } from "./drives.ts";

for (const drive of guestDrives()) {
  const blocks = `${drive.blockBytes}-byte blocks`;

  Deno.test(`NVMe commands move exact bytes (${blocks})`, async () => {
    using opened = openQueue(drive.path, "auto");
    assert.equal(opened.kind, "nvme");
    assert.match(opened.lines[0], /^Disk queue: nvme, because/);
    assert.equal(Deno.readLinkSync(`/proc/self/fd/${opened.handle.fd}`), drive.twin);
    assert.equal(opened.disk.blockBytes, drive.blockBytes);
    assert.equal(opened.disk.sizeBytes, drive.sizeBytes);
    assert.ok(opened.handle.transferBytes >= 65536);
    assert.ok(opened.handle.transferBytes <= drive.transferBytes);
    const content = await checkQueue(opened);
    assert.match(opened.disk.lastError, /beyond the end of the namespace \(NVMe status 0x080\)$/);

    // The kernel's own driver must find the bytes where our commands put them.
    using again = openQueue(drive.twin, "uring");
    assert.ok(again.read(8192, content.length, again.registered));
    assertSameBytes(again.bytes(again.registered, content.length), content, "by the block layer");
  });

  Deno.test(`a passing error is retried (${blocks})`, () => {
    using opened = openQueue(drive.path, "nvme");
    const { driver } = opened.queue;
    const push = driver.push.bind(driver);
    let commands = 0;
    driver.push = (command) => (commands++, push(command));
    assert.ok(opened.read(FLAKY_BYTE, 4096, opened.plain), opened.disk.lastError);
    assert.equal(commands, 2);
  });

  Deno.test(`a process that will drop its privileges gets a queue that works (${blocks})`, () => {
    const [major, minor] = Deno.osRelease().split(".").map(parseFloat);
    const needsAdmin = major * 100 + minor < 602;
    const open = (disk) => openDisks([drive.twin], { disk, dropsPrivileges: true });
    using chosen = open("auto");
    assert.equal(chosen.kind, needsAdmin ? "uring" : "nvme");
    if (needsAdmin) assert.throws(() => open("nvme"), /once --user has taken effect/);
  });

  Deno.test(`the other queues work on the block device (${blocks})`, async () => {
    for (const kind of ["uring", "threads"]) {
      using opened = openQueue(drive.path, kind);
      assert.equal(opened.disk.blockBytes, drive.blockBytes);
      await checkQueue(opened);
    }
  });
}
