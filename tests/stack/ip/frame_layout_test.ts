/** How much of each frame the link is asked to keep in one piece. */
import assert from "node:assert/strict";
import { FRAMES_AFTER_DROP } from "../../../stack/ip/frame_layout.ts";
import { MemoryLink, tcpFrame } from "../../support/frames.ts";
import { FAMILIES, plainMemory, Rig, tcpSegment } from "./rig.ts";

const HEADER_BYTES = 14 + 20 + 20;
const LARGE = 15 * 4096 + 300;

/** Gives a function that sends a frame with so much payload, and returns its `hdr_len`. */
function sender(takesWholeFrames) {
  const memory = plainMemory();
  const link = Object.assign(new MemoryLink(memory), { takesWholeFrames });
  const rig = new Rig({ pointToPoint: true }, memory, link);
  const [{ near, us }] = FAMILIES;
  rig.receive(tcpFrame(near, us, tcpSegment()));
  const route = rig.route(near.address);
  const data = new Uint8Array(LARGE);
  return (payloadBytes, { dropped = 0 } = {}) => {
    let headBytes;
    link.transmit = (queue) => {
      headBytes = memory.view.getUint16(memory.words[queue.pieces >> 2] + 2, true);
      return dropped;
    };
    rig.send(route, { data: data.subarray(0, payloadBytes), pieceBytes: LARGE });
    rig.host.flush();
    return headBytes;
  };
}

Deno.test("a frame in pages has in its head only what would nearly waste a page", () => {
  const send = sender(false);
  assert.equal(send(0), HEADER_BYTES);
  assert.equal(send(4096 + 2000), HEADER_BYTES);
  assert.equal(send(LARGE), HEADER_BYTES + 300);
});

Deno.test("a link that takes whole frames gets the large ones whole", () => {
  const send = sender(true);
  assert.equal(send(LARGE), HEADER_BYTES + LARGE);
  assert.equal(send(8 * 4096 + 300), HEADER_BYTES + 300);
});

Deno.test("after a drop, large frames go in pages for a while", () => {
  const send = sender(true);
  assert.equal(send(LARGE, { dropped: 1 }), HEADER_BYTES + LARGE);
  let paged = 0;
  while (paged <= FRAMES_AFTER_DROP && send(LARGE) === HEADER_BYTES + 300) paged++;
  assert.equal(paged, FRAMES_AFTER_DROP);
  assert.equal(send(LARGE), HEADER_BYTES + LARGE);
});
