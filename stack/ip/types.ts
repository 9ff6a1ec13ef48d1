/** What TCP sees of IP, and IP of TCP. Neither knows the other's header. */
import type { Gather } from "../wire/gather.ts";

/** The two addresses of a conversation. Instances handed to TCP are reused: copy, do not keep. */
export interface AddressPair {
  /** Which of our addresses, by an id that starts as its place in the host's list. It also fixes the IP version. */
  readonly local: number;
  /** The peer's address as four big-endian int32. IPv4 fills `remote3` and leaves the rest zero. */
  readonly remote0: number;
  readonly remote1: number;
  readonly remote2: number;
  readonly remote3: number;
}

/** Hears of its frames that the device had no room for. It may be in the middle of sending. */
export interface RefusalListener {
  /** `bytes` of payload at `sequence` found `backlogBytes` ahead of them, and never left. */
  onRefused(sequence: number, bytes: number, backlogBytes: number): void;
}

/** The way to one peer. It follows changes of the next hop's link address by itself. */
export interface Route {
  /** What the IP header takes from a packet: 20 or 40. */
  readonly ipHeaderBytes: number;
  /** The link's MTU, or the route's own. Only `follow` changes it. */
  readonly mtu: number;
  listener: RefusalListener | null;
  remoteAddress(): string;
  /** How many segments of that size the device takes in one frame. It may be less than one. */
  mostSegments(segmentBytes: number): number;
  /** Starts a frame, and returns the offset in `Memory` at which to write the TCP header. */
  open(tcpHeaderBytes: number): number;
  /**
   * Ends the frame with `length` bytes of `data` from `skip` on, and queues it. Fills in the TCP
   * checksum field. A payload above `segmentBytes` is cut by the link; header and payload together
   * are at most 65,000 bytes. `ecn` is the IP header's two-bit field. While the next hop is being
   * resolved, a frame with no payload is held (a bounded number) and any other is dropped.
   */
  close(data: Gather | null, skip: number, length: number, segmentBytes: number, ecn: number): void;
  /** The peer acknowledged new data, so the next hop works (RFC 4861, section 7.3.1). Cheap. */
  confirm(): void;
  /** Takes the way of a newer route to the same peer, and releases that. Null is no way at all. */
  follow(other: Route | null): void;
  release(): void;
}

export interface IpService {
  /** Returns null if there is no way to the peer, or no room in the neighbour table. */
  route(addresses: AddressPair, localPort: number, remotePort: number): Route | null;
  /** Transmits all queued frames. The memory that they point to is free once this returns. */
  flush(): void;
  /** What the device has yet to send. It may cost a system call. */
  backlogBytes(): number;
}

export interface TcpInput {
  /** A segment for one of our addresses, with a good checksum, at `offset` in `Memory`. */
  onSegment(addresses: AddressPair, offset: number, length: number, ecn: number): void;
  /** ICMP says that our segment at `sequence` (an int32) exceeded `mtu`. Not yet validated. */
  onPacketTooBig(
    addresses: AddressPair,
    localPort: number,
    remotePort: number,
    sequence: number,
    mtu: number,
  ): void;
}
