/** Turns what a connection has to say into frames. */
import type { AddressPair, Route } from "../ip/types.ts";
import type { Gather } from "../wire/gather.ts";
import { Ecn, Flag, type Segment } from "../wire/tcp.ts";
import { type Negotiated, type TcpContext, timestampNow } from "./context.ts";
import { FrameSize, MAX_FRAME_BYTES } from "./frame_size.ts";
import type { Receiver } from "./receiver.ts";
import type { SendState } from "./send_state.ts";
import type { Entry } from "./table.ts";

const MAX_FRAME_SEGMENTS = 128;
const CHALLENGE_INTERVAL_MS = 100;

/** Sends `context.outgoing` with no payload. */
export function sendHeader(context: TcpContext, route: Route): void {
  const header = context.outgoing;
  header.write(context.memory.view, route.open(header.headerBytes));
  route.close(null, 0, 0, 0, Ecn.NotCapable);
}

/** Sends `context.outgoing` to a peer that has no connection. */
export function sendUnconnected(context: TcpContext, addresses: AddressPair): void {
  const { sourcePort, destinationPort } = context.outgoing;
  const route = context.ip.route(addresses, sourcePort, destinationPort);
  if (route === null) return;
  sendHeader(context, route);
  route.release();
}

/** Answers a segment that belongs to no connection (RFC 9293, section 3.10.7.1). */
export function sendReset(context: TcpContext, addresses: AddressPair, cause: Segment): void {
  if (cause.has(Flag.RST)) return;
  const { destinationPort: from, sourcePort: to } = cause;
  const end = (cause.sequence + cause.length) | 0;
  if (cause.has(Flag.ACK)) context.outgoing.start(from, to, cause.acknowledgment, 0, Flag.RST);
  else context.outgoing.start(from, to, 0, end, Flag.RST | Flag.ACK);
  sendUnconnected(context, addresses);
}

/** Bounds ACKs that answer bad segments. It is per connection: a shared count leaks to attackers. */
export class ChallengeLimit {
  #lastAtMs = -Infinity;

  allows(nowMs: number): boolean {
    if (nowMs - this.#lastAtMs < CHALLENGE_INTERVAL_MS) return false;
    this.#lastAtMs = nowMs;
    return true;
  }
}

/** One connection's segments. It is the only place where stream positions become sequence numbers. */
export class Output {
  readonly route: Route;
  /** The window was reduced for ECN, and the next new segment must say so. */
  windowReduced = false;
  readonly #context: TcpContext;
  readonly #entry: Entry;
  readonly #agreed: Negotiated;
  readonly #receiver: Receiver;
  readonly #frameSize = new FrameSize();

  constructor(
    context: TcpContext,
    entry: Entry,
    route: Route,
    agreed: Negotiated,
    receiver: Receiver,
  ) {
    this.#context = context;
    this.#entry = entry;
    this.route = route;
    this.#agreed = agreed;
    this.#receiver = receiver;
  }

  sequenceOf(position: number): number {
    return (this.#agreed.ourSequence + 1 + position) | 0;
  }

  /** The position with that sequence number within 2^31 bytes of `near`. */
  positionOf(sequence: number, near: number): number {
    return near + ((sequence - this.sequenceOf(near)) | 0);
  }

  timestamp(): number {
    return timestampNow(this.#context.timers, this.#agreed.timestampOffset);
  }

  /** Sends a segment with no payload: an ACK, with FIN or RST if `flags` has them. */
  control(position: number, flags: number): void {
    const header = this.#startHeader(position, flags);
    if (this.#agreed.sack && flags === 0) this.#receiver.addSackBlocks(header);
    sendHeader(this.#context, this.route);
  }

  /** Queues `length` bytes of `data` from `skip` on, which stand at `position` in the stream. */
  data(
    position: number,
    data: Gather,
    skip: number,
    length: number,
    state: SendState,
    again: boolean,
  ): void {
    const view = this.#context.memory.view;
    const { mss } = state;
    const mostBytes = again ? MAX_FRAME_BYTES : this.#frameSize.next(state, position + length);
    const segments = Math.min(
      mostBytes / mss | 0,
      this.route.mostSegments(mss),
      MAX_FRAME_SEGMENTS,
    );
    const frameBytes = Math.max(1, segments) * mss;
    // A retransmission is never marked as ECN-capable (RFC 3168, section 6.1.5).
    const ecn = this.#agreed.ecn && !again ? Ecn.Capable : Ecn.NotCapable;
    for (let done = 0; done < length;) {
      // CWR goes in a frame of one segment, since few devices can segment a frame that has it.
      const reduced = this.windowReduced && ecn === Ecn.Capable;
      const bytes = Math.min(length - done, reduced ? mss : frameBytes);
      const flags = (reduced ? Flag.CWR : 0) | (done + bytes === length ? Flag.PSH : 0);
      const header = this.#startHeader(position + done, flags);
      header.write(view, this.route.open(header.headerBytes));
      this.route.close(data, skip + done, bytes, mss, ecn);
      if (reduced) this.windowReduced = false;
      done += bytes;
    }
  }

  #startHeader(position: number, flags: number): Segment {
    const header = this.#context.outgoing;
    const { localPort, remotePort } = this.#entry;
    const receiver = this.#receiver;
    flags |= receiver.congested ? Flag.ACK | Flag.ECE : Flag.ACK;
    header.start(localPort, remotePort, this.sequenceOf(position), receiver.next, flags);
    header.window = receiver.advertise();
    if (this.#agreed.timestamps) header.setTimestamps(this.timestamp(), receiver.recentTimestamp);
    return header;
  }
}
