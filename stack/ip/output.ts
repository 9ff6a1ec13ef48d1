/** The frames on their way to the link. */
import type { Memory } from "../../storage/types.ts";
import { Counter, Drop, type Metrics } from "../metrics.ts";
import type { IpVersion, Mac } from "../wire/address.ts";
import { ETHER_TYPE_IPV4, ETHER_TYPE_IPV6, ETHERNET_BYTES } from "../wire/ethernet.ts";
import { MacWords, writeEthernet, writeMac } from "../wire/ethernet.ts";
import { requestNothing, VIRTIO_BYTES } from "../wire/virtio.ts";
import { FrameLayout } from "./frame_layout.ts";
import { FrameQueue, type Link } from "./link.ts";

/** What comes before the network layer's header in a queued frame. */
export const LINK_BYTES = VIRTIO_BYTES + ETHERNET_BYTES;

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
  readonly #metrics: Metrics;

  constructor(link: Link, memory: Memory, metrics: Metrics, mac: Mac) {
    this.queue = new FrameQueue(memory);
    this.view = memory.view;
    this.mac = new MacWords(mac);
    this.layout = new FrameLayout(link.takesWholeFrames);
    this.#bytes = memory.bytes;
    this.#link = link;
    this.#metrics = metrics;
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
    if (dropped === 0) return;
    this.#metrics.add(Drop.link_full, dropped);
    this.layout.onDrop();
  }
}
