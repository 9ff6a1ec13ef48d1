/** IPv4 (RFC 791) and IPv6 (RFC 8200) headers. */
import { IpAddress, type IpVersion } from "./address.ts";
import { checksum, fold, isIntact, sumBytes } from "./checksum.ts";

export const IPV4_BYTES = 20;
export const IPV6_BYTES = 40;

export const PROTOCOL_HOP_BY_HOP = 0;
export const PROTOCOL_ICMP = 1;
export const PROTOCOL_TCP = 6;
export const PROTOCOL_ROUTING = 43;
export const PROTOCOL_FRAGMENT = 44;
export const PROTOCOL_ICMPV6 = 58;
export const PROTOCOL_DESTINATION_OPTIONS = 60;

export const DEFAULT_HOP_LIMIT = 64;
export const MAX_EXTENSION_HEADERS = 8;
const DONT_FRAGMENT = 0x4000;
const LOOSE_SOURCE_ROUTE = 131;
const STRICT_SOURCE_ROUTE = 137;

export type Verdict = "whole" | "malformed" | "damaged" | "fragment";

export function ipHeaderBytes(version: IpVersion): number {
  return version === 4 ? IPV4_BYTES : IPV6_BYTES;
}

/** A packet's headers, read once. One instance is filled again for each packet. */
export class IpPacket {
  readonly source: IpAddress = new IpAddress();
  readonly destination: IpAddress = new IpAddress();
  /** What follows the options and extension headers. */
  protocol = 0;
  hopLimit = 0;
  ecn = 0;
  /** The packet's length as its header states it. */
  totalBytes = 0;
  /** Where the upper layer's bytes lie. Padding after the packet is left out. */
  payload = 0;
  payloadBytes = 0;
  /** It has a fragment header although it is whole (RFC 6946). */
  isAtomicFragment = false;

  /** The fields hold only if the verdict is "whole". */
  parse(view: DataView, offset: number, length: number, version: IpVersion): Verdict {
    const verdict = this.parseQuoted(view, offset, length, version);
    if (verdict !== "whole") return verdict;
    if (this.totalBytes > length) return "malformed";
    if (version === 6 || isIntact(sumBytes(view, offset, this.payload - offset))) return "whole";
    return "damaged";
  }

  /** As `parse`, for the start of a packet that an ICMP error quotes. */
  parseQuoted(view: DataView, offset: number, length: number, version: IpVersion): Verdict {
    if (length < ipHeaderBytes(version) || view.getUint8(offset) >> 4 !== version) {
      return "malformed";
    }
    this.isAtomicFragment = false;
    return version === 4 ? this.#ipv4(view, offset, length) : this.#ipv6(view, offset, length);
  }

  /** The sum of the pseudo-header and the payload. */
  sumWithPseudoHeader(view: DataView): number {
    return this.source.sum + this.destination.sum + this.protocol + this.payloadBytes +
      sumBytes(view, this.payload, this.payloadBytes);
  }

  /** Whether the checksum at `field` of the payload is left for a device: the pseudo-header's sum. */
  hasUnfinishedChecksum(view: DataView, field: number): boolean {
    const sum = this.source.sum + this.destination.sum + this.protocol + this.payloadBytes;
    return field + 2 <= this.payloadBytes && view.getUint16(this.payload + field) === fold(sum);
  }

  #ipv4(view: DataView, offset: number, length: number): Verdict {
    const headerBytes = (view.getUint8(offset) & 15) * 4;
    this.totalBytes = view.getUint16(offset + 2);
    this.payload = offset + headerBytes;
    this.payloadBytes = Math.min(this.totalBytes, length) - headerBytes;
    if (headerBytes < IPV4_BYTES || this.payloadBytes < 0) return "malformed";
    if ((view.getUint16(offset + 6) & 0x3fff) !== 0) return "fragment";
    this.ecn = view.getUint8(offset + 1) & 3;
    this.hopLimit = view.getUint8(offset + 8);
    this.protocol = view.getUint8(offset + 9);
    this.source.read(view, offset + 12, 4);
    this.destination.read(view, offset + 16, 4);
    return acceptsIpv4Options(view, offset + IPV4_BYTES, this.payload) ? "whole" : "malformed";
  }

  #ipv6(view: DataView, offset: number, length: number): Verdict {
    this.totalBytes = IPV6_BYTES + view.getUint16(offset + 4);
    this.ecn = view.getUint8(offset + 1) >> 4 & 3;
    this.hopLimit = view.getUint8(offset + 7);
    this.source.read(view, offset + 8, 6);
    this.destination.read(view, offset + 24, 6);
    const end = offset + Math.min(this.totalBytes, length);
    let next = view.getUint8(offset + 6);
    let at = offset + IPV6_BYTES;
    for (let headers = 0; isExtension(next); headers++) {
      if (headers === MAX_EXTENSION_HEADERS || at + 8 > end) return "malformed";
      const after = at + 8 + (next === PROTOCOL_FRAGMENT ? 0 : view.getUint8(at + 1) * 8);
      if (after > end || next === PROTOCOL_HOP_BY_HOP && headers > 0) return "malformed";
      if (next === PROTOCOL_FRAGMENT) {
        if ((view.getUint16(at + 2) & 0xfff9) !== 0) return "fragment";
        this.isAtomicFragment = true;
      } else if (next === PROTOCOL_ROUTING) {
        // Segments are left, so we are not its last stop, and we do not forward.
        if (view.getUint8(at + 3) !== 0) return "malformed";
      } else if (!acceptsIpv6Options(view, at + 2, after)) {
        return "malformed";
      }
      next = view.getUint8(at);
      at = after;
    }
    this.protocol = next;
    this.payload = at;
    this.payloadBytes = end - at;
    return "whole";
  }
}

function isExtension(protocol: number): boolean {
  return protocol === PROTOCOL_HOP_BY_HOP || protocol === PROTOCOL_ROUTING ||
    protocol === PROTOCOL_FRAGMENT || protocol === PROTOCOL_DESTINATION_OPTIONS;
}

/** Options are skipped, except source routes, which RFC 7126 advises dropping. */
function acceptsIpv4Options(view: DataView, at: number, end: number): boolean {
  while (at < end) {
    const kind = view.getUint8(at);
    if (kind === 0) return true;
    if (kind === LOOSE_SOURCE_ROUTE || kind === STRICT_SOURCE_ROUTE) return false;
    if (kind !== 1 && (at + 1 === end || view.getUint8(at + 1) < 2)) return false;
    at += kind === 1 ? 1 : view.getUint8(at + 1);
  }
  return at === end;
}

/** An option's top two bits say whether a host that does not know it may skip it (section 4.2). */
function acceptsIpv6Options(view: DataView, at: number, end: number): boolean {
  while (at < end) {
    const kind = view.getUint8(at);
    if (kind >> 6 !== 0 || kind !== 0 && at + 1 === end) return false;
    at += kind === 0 ? 1 : 2 + view.getUint8(at + 1);
  }
  return at === end;
}

/** The header fields that stay the same from packet to packet, and their sums. */
export class IpTemplate {
  readonly source: IpAddress;
  readonly destination: IpAddress;
  /** The pseudo-header's sum, less the length. */
  readonly pseudoSum: number;
  readonly #protocol: number;
  readonly #hopLimit: number;

  constructor(source: IpAddress, destination: IpAddress, protocol: number, hopLimit: number) {
    this.source = source;
    this.destination = destination;
    this.pseudoSum = source.sum + destination.sum + protocol;
    this.#protocol = protocol;
    this.#hopLimit = hopLimit;
  }

  /** Writes the header. IPv4 packets may not be fragmented; IPv6 has no `id`. */
  write(view: DataView, offset: number, payloadBytes: number, ecn: number, id: number): void {
    if (this.source.version === 4) {
      const first = 0x4500 | ecn;
      const total = IPV4_BYTES + payloadBytes;
      const hops = this.#hopLimit << 8;
      const sum = checksum(this.pseudoSum + first + total + id + DONT_FRAGMENT + hops);
      view.setInt32(offset, first << 16 | total);
      view.setInt32(offset + 4, id << 16 | DONT_FRAGMENT);
      view.setInt32(offset + 8, (hops | this.#protocol) << 16 | sum);
      this.source.write(view, offset + 12);
      this.destination.write(view, offset + 16);
    } else {
      view.setInt32(offset, 6 << 28 | ecn << 20);
      view.setInt32(offset + 4, payloadBytes << 16 | this.#protocol << 8 | this.#hopLimit);
      this.source.write(view, offset + 8);
      this.destination.write(view, offset + 24);
    }
  }
}
