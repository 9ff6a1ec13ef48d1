/** The frames on their way to the link. */
import type { Memory } from "../../storage/types.ts";
import { Counter, Drop, type Metrics } from "../metrics.ts";
import type { IpVersion, Mac } from "../wire/address.ts";
import { ETHER_TYPE_IPV4, ETHER_TYPE_IPV6, ETHERNET_BYTES } from "../wire/ethernet.ts";
import { MacWords, writeEthernet, writeMac } from "../wire/ethernet.ts";
import { requestNothing, VIRTIO_BYTES } from "../wire/virtio.ts";
import { FrameLayout } from "./frame_layout.ts";
import { FrameLimit, FrameQueue, type Link } from "./link.ts";
import type { RefusalListener } from "./types.ts";

/** What comes before the network layer's header in a queued frame. */
export const LINK_BYTES = VIRTIO_BYTES + ETHERNET_BYTES;

const NO_LIMITS = Int32Array.of(1 << 20, 1 << 20);

export function etherTypeOf(version: IpVersion): number {
  return version === 4 ? ETHER_TYPE_IPV4 : ETHER_TYPE_IPV6;
}

export class Output {
  readonly queue: FrameQueue;
  readonly view: DataView;
  readonly mac: MacWords;
  readonly layout: FrameLayout;
  readonly #bytes: Uint8Array;
  readonly #link: Link;
  readonly #limits: Int32Array;
  readonly #metrics: Metrics;
  /** For each queued frame that has a payload: whom to tell, and its sequence number and length. */
  readonly #listeners = new Array<RefusalListener | null>(FrameQueue.MAX_FRAMES).fill(null);
  readonly #payloads = new Int32Array(2 * FrameQueue.MAX_FRAMES);

  constructor(link: Link, memory: Memory, metrics: Metrics, mac: Mac) {
    this.queue = new FrameQueue(memory);
    this.view = memory.view;
    this.mac = new MacWords(mac);
    this.layout = new FrameLayout(link.takesWholeFrames);
    this.#bytes = memory.bytes;
    this.#link = link;
    this.#limits = link.frameLimits ?? NO_LIMITS;
    this.#metrics = metrics;
  }

  /** How many segments of that size the device takes in one frame. It may be less than one. */
  mostSegments(segmentBytes: number): number {
    const payloadBytes = this.#limits[FrameLimit.bytes] - FrameQueue.HEADER_BYTES;
    return Math.min(payloadBytes / segmentBytes | 0, this.#limits[FrameLimit.segments]);
  }

  /** Makes room for a frame, and returns where its virtio-net header goes. */
  begin(): number {
    if (this.queue.isFull) this.flush();
    return this.queue.nextHeader;
  }

  /** Starts a frame that needs no offload, and returns where its network header goes. */
  beginControl(destination: Mac, type: number): number {
    const header = this.begin();
    requestNothing(this.view, header);
    writeEthernet(this.view, header + VIRTIO_BYTES, new MacWords(destination), this.mac, type);
    return header + LINK_BYTES;
  }

  /** Sends that frame now: `headerBytes` after the Ethernet header, then a body from elsewhere. */
  sendControl(headerBytes: number, body = 0, bodyBytes = 0): void {
    this.queue.addPiece(this.queue.nextHeader, LINK_BYTES + headerBytes);
    if (bodyBytes > 0) this.queue.addPiece(body, bodyBytes);
    this.queue.endFrame();
    this.flush();
  }

  /** Describes the frame that was begun, in case the device refuses it. */
  notePayload(listener: RefusalListener | null, sequence: number, bytes: number): void {
    const frame = this.queue.count;
    this.#listeners[frame] = listener;
    this.#payloads[2 * frame] = sequence;
    this.#payloads[2 * frame + 1] = bytes;
  }

  /** Copies out the frame that was begun, in place of queueing it. */
  save(bytes: number): Uint8Array {
    return this.#bytes.slice(this.queue.nextHeader, this.queue.nextHeader + bytes);
  }

  /** Queues a saved frame, now that its destination is known. */
  restore(frame: Uint8Array, destination: Mac): void {
    const header = this.begin();
    this.#bytes.set(frame, header);
    writeMac(this.view, header + VIRTIO_BYTES, destination);
    this.queue.addPiece(header, frame.length);
    this.queue.endFrame();
  }

  flush(): void {
    const frames = this.queue.count;
    if (frames === 0) return;
    const dropped = this.#link.transmit(this.queue);
    this.queue.clear();
    this.#metrics.add(Counter.framesSent, frames - dropped);
    if (dropped > 0) this.#onDropped(frames, dropped);
    for (let frame = 0; frame < frames; frame++) this.#listeners[frame] = null;
  }

  #onDropped(frames: number, dropped: number): void {
    const backlogBytes = this.#link.backlogBytes();
    const failed = this.#link.failed ?? 0;
    this.#metrics.add(Drop.link_error, failed);
    this.#metrics.add(Drop.link_full, dropped - failed);
    this.layout.onDrop();
    // With nothing queued the cause was no full queue, and trying again at once would not help.
    if (backlogBytes === 0) return;
    const payloads = this.#payloads;
    for (let frame = 0; frame < frames; frame++) {
      if (!this.#link.wasRefused(frame)) continue;
      this.#listeners[frame]?.onRefused(payloads[2 * frame], payloads[2 * frame + 1], backlogBytes);
    }
  }
}
