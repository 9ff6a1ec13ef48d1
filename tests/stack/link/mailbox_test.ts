import assert from "node:assert/strict";
import { system } from "../../../ffi/system.ts";
import { FrameBatch } from "../../../stack/ip/link.ts";
import { Mailbox, mailboxBuffer } from "../../../stack/link/mailbox.ts";
import { plainMemory } from "../ip/rig.ts";

/** Three workers' mailboxes. A frame is its number, repeated. */
function post(resources) {
  const { ps_event_open, ps_close } = system();
  const eventFds = [0, 1, 2].map(() => resources.adopt(ps_event_open(), ps_close));
  const buffer = mailboxBuffer(3);
  return eventFds.map((fd, worker) => {
    const memory = plainMemory();
    const batch = new FrameBatch(memory);
    const scratch = memory.allocate(2000);
    const mailbox = new Mailbox({ buffer, eventFds, worker }, memory);
    return {
      send(number, length = 60) {
        memory.words.fill(number, scratch / 4, scratch / 4 + 500);
        mailbox.post(scratch, length);
      },
      /** Collects as the loop does: only while the descriptor is signalled. */
      drain() {
        const numbers = [];
        while (system().ps_event_clear(fd) === 1) {
          batch.count = 0;
          mailbox.collect(batch);
          for (let i = 0; i < batch.count; i++) {
            numbers.push(memory.view.getInt32(batch.offset(i) + batch.length(i) - 4, true));
          }
        }
        return numbers;
      },
    };
  });
}

Deno.test("a frame wakes and reaches every other worker, once", () => {
  using resources = new DisposableStack();
  const [a, b, c] = post(resources);
  a.send(1);
  b.send(2, 1296);
  a.send(3);
  a.send(4, 2000);
  assert.deepEqual([a.drain(), b.drain(), c.drain()], [[2], [1, 3], [1, 3, 2]]);
  assert.deepEqual(c.drain(), []);
});

Deno.test("a worker that falls behind gets the newest frames, over several batches", () => {
  using resources = new DisposableStack();
  const [a, b] = post(resources);
  for (let i = 0; i < 1000; i++) a.send(i);
  assert.deepEqual(b.drain(), Array.from({ length: 255 }, (_, i) => 745 + i));
});
