/** Puts the link and IP headers on one connection's segments. */
import { Drop, type Metrics } from "../metrics.ts";
import type { Clock } from "../timers.ts";
import { fold } from "../wire/checksum.ts";
import { ETHERNET_BYTES, writeEthernet } from "../wire/ethernet.ts";
import type { Gather } from "../wire/gather.ts";
import { ipHeaderBytes, type IpTemplate } from "../wire/ip.ts";
import { requestChecksum, requestSegments } from "../wire/virtio.ts";
import { TCP_CHECKSUM_OFFSET, VIRTIO_BYTES } from "../wire/virtio.ts";
import type { Neighbour, NeighbourTable } from "./neighbours.ts";
import { etherTypeOf, LINK_BYTES, type Output } from "./output.ts";
import type { RefusalListener, Route } from "./types.ts";

const TCP_FLAGS_OFFSET = 13;
const CWR = 0x80;

/** What all of a host's routes have in common. */
export interface RouteContext {
  readonly output: Output;
  readonly neighbours: NeighbourTable;
  readonly clock: Clock;
  readonly metrics: Metrics;
  /** The next hop of a connection that has lost its way. */
  readonly nowhere: Neighbour;
}

export class IpRoute implements Route {
  readonly ipHeaderBytes: number;
  mtu: number;
  listener: RefusalListener | null = null;
  readonly #context: RouteContext;
  readonly #template: IpTemplate;
  #neighbour: Neighbour;
  #tcpHeaderBytes = 0;
  /** IPv4's identification. Receivers merge segments whose numbers follow each other. */
  #id: number;
  #released = false;

  constructor(context: RouteContext, template: IpTemplate, neighbour: Neighbour, mtu: number) {
    this.mtu = mtu;
    this.ipHeaderBytes = ipHeaderBytes(template.source.version);
    this.#context = context;
    this.#template = template;
    this.#neighbour = neighbour;
    this.#id = Math.imul(context.clock.nowMs * 1000, 0x9e3779b1) >>> 16;
  }

  follow(other: Route | null): void {
    const { neighbours, nowhere } = this.#context;
    const former = this.#neighbour;
    this.#neighbour = other === null ? nowhere : (other as IpRoute).#neighbour;
    this.#neighbour.users++;
    this.mtu = other?.mtu ?? this.mtu;
    neighbours.release(former);
    other?.release();
  }

  remoteAddress(): string {
    return this.#template.destination.toString();
  }

  mostSegments(segmentBytes: number): number {
    return this.#context.output.mostSegments(segmentBytes);
  }

  open(tcpHeaderBytes: number): number {
    this.#tcpHeaderBytes = tcpHeaderBytes;
    return this.#context.output.begin() + LINK_BYTES + this.ipHeaderBytes;
  }

  close(data: Gather | null, skip: number, length: number, segmentBytes: number, ecn: number) {
    const { output, neighbours, metrics } = this.#context;
    const header = output.queue.nextHeader;
    const headerBytes = LINK_BYTES + this.ipHeaderBytes + this.#tcpHeaderBytes;
    this.#writeHeaders(header, length, segmentBytes, ecn);
    if (this.#neighbour.mac.isZero) {
      if (this.#neighbour === this.#context.nowhere) return metrics.add(Drop.no_route);
      if (length > 0) metrics.add(Drop.no_neighbour);
      return neighbours.resolve(this.#neighbour, length > 0 ? null : output.save(headerBytes));
    }
    output.queue.addPiece(header, headerBytes);
    if (data !== null) {
      const sequence = output.view.getInt32(header + LINK_BYTES + this.ipHeaderBytes + 4);
      output.queue.addSlice(data, skip, length);
      output.notePayload(this.listener, sequence, length);
    }
    output.queue.endFrame();
    neighbours.onSent(this.#neighbour);
  }

  confirm(): void {
    this.#neighbour.confirmedMs = this.#context.clock.nowMs;
  }

  release(): void {
    if (this.#released) return;
    this.#released = true;
    this.#context.neighbours.release(this.#neighbour);
  }

  #writeHeaders(header: number, payloadBytes: number, segmentBytes: number, ecn: number): void {
    const { view, mac, layout } = this.#context.output;
    const template = this.#template;
    const version = template.source.version;
    const tcpStart = ETHERNET_BYTES + this.ipHeaderBytes;
    const tcp = header + VIRTIO_BYTES + tcpStart;
    const tcpBytes = this.#tcpHeaderBytes + payloadBytes;
    let segments = 1;
    const headBytes = layout.headBytes(tcpStart + this.#tcpHeaderBytes, payloadBytes);
    requestChecksum(view, header, tcpStart, headBytes);
    if (payloadBytes > segmentBytes) {
      const cwr = (view.getUint8(tcp + TCP_FLAGS_OFFSET) & CWR) !== 0;
      requestSegments(view, header, version, segmentBytes, cwr);
      segments = Math.ceil(payloadBytes / segmentBytes);
    }
    writeEthernet(view, header + VIRTIO_BYTES, this.#neighbour.mac, mac, etherTypeOf(version));
    template.write(view, header + LINK_BYTES, tcpBytes, ecn, this.#id);
    // The link adds the segment's bytes to the pseudo-header's sum.
    view.setUint16(tcp + TCP_CHECKSUM_OFFSET, fold(template.pseudoSum + tcpBytes));
    this.#id = (this.#id + segments) & 0xffff;
  }
}
