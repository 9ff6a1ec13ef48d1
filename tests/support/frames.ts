/**
 * The far side of a link, for tests and the simulator: builds a peer's frames, and finishes and
 * reads ours. It shares no header or checksum code with the stack, so each checks the other.
 */
import { FrameBatch, FROM_SIBLING } from "../../stack/ip/link.ts";
import { formatMac, IpAddress, parseAddress, parseMac } from "../../stack/wire/address.ts";

const viewOf = (bytes) => new DataView(bytes.buffer, bytes.byteOffset, bytes.length);

export function concat(...parts) {
  const bytes = new Uint8Array(parts.reduce((sum, part) => sum + part.length, 0));
  parts.reduce((at, part) => (bytes.set(part, at), at + part.length), 0);
  return bytes;
}

export const u16 = (value) => [value >> 8 & 255, value & 255];
export const u32 = (value) => [...u16(value >>> 16), ...u16(value)];

function memoised(compute) {
  const known = new Map();
  return (key) =>
    known.get(key) ?? (known.size > 4096 && known.clear(), known)
      .set(key, compute(key)).get(key);
}

export const macBytes = memoised((
  text,
) => [...u16(parseMac(text) / 2 ** 32), ...u32(parseMac(text))]);
export const addressBytes = memoised((text) => parseAddress(text).toBytes());

/** The internet checksum of `bytes`, on top of `sum`. Zero if they hold a right one. */
export function checksumOf(bytes, sum = 0) {
  const even = bytes.length & ~1;
  for (let i = 0; i < even; i += 2) sum += bytes[i] << 8 | bytes[i + 1];
  if (even < bytes.length) sum += bytes[even] << 8;
  while (sum > 0xffff) sum = sum % 0x10000 + Math.floor(sum / 0x10000);
  return sum ^ 0xffff;
}

/** Where TCP, ICMP and ICMPv6 keep their checksums. */
const CHECKSUM_AT = { 6: 16, 1: 2, 58: 2 };

/** The checksum of what follows the IP headers, from `start` to `end` of a frame. */
function upperChecksum(frame, start, end, protocol) {
  const addresses = frame[14] >> 4 === 4 ? frame.subarray(26, 34) : frame.subarray(22, 54);
  const pseudo = protocol === 1 ? 0 : (checksumOf(addresses) ^ 0xffff) + protocol + end - start;
  return checksumOf(frame.subarray(start, end), pseudo);
}

/** Sets the IP length and both checksums of a frame whose upper layer begins at `start`. */
function finish(frame, start, protocol) {
  const view = viewOf(frame);
  if (frame[14] >> 4 === 4) {
    view.setUint16(16, frame.length - 14);
    view.setUint16(24, 0);
    view.setUint16(24, checksumOf(frame.subarray(14, start)));
  } else {
    view.setUint16(18, frame.length - 54);
  }
  const field = start + CHECKSUM_AT[protocol];
  if (field + 2 <= frame.length) {
    view.setUint16(field, 0);
    view.setUint16(field, upperChecksum(frame, start, frame.length, protocol));
  }
  return frame;
}

/**
 * An IP packet in an Ethernet frame, with every checksum filled in. `from` and `to` are
 * `{mac, address}` in text. `extra` is IPv4 options, or IPv6 extension headers starting with type
 * `firstHeader`.
 */
export function ipFrame(from, to, protocol, payload, options = {}) {
  const { ecn = 0, hopLimit = 64, extra = [], firstHeader = protocol, fragment = 0x4000 } = options;
  const header = from.address.includes(":")
    ? [0x86, 0xdd, 0x60, ecn << 4, 0, 0, 0, 0, firstHeader, hopLimit]
    : [8, 0, 0x45 + extra.length / 4, ecn, 0, 0, 0, 0, ...u16(fragment), hopLimit, protocol, 0, 0];
  const addresses = [addressBytes(from.address), addressBytes(to.address)];
  const frame = concat(macBytes(to.mac), macBytes(from.mac), header, ...addresses, extra, payload);
  return finish(frame, frame.length - payload.length, protocol);
}

/** A TCP header and payload, whose checksum field is filled in here, in a frame. */
export function tcpFrame(from, to, segment, ecn = 0) {
  return ipFrame(from, to, 6, segment, { ecn });
}

/** An ICMP or ICMPv6 message. `body` is all that follows the checksum. */
export function icmpFrame(from, to, type, code, body, options = {}) {
  const protocol = from.address.includes(":") ? 58 : 1;
  return ipFrame(from, to, protocol, concat([type, code, 0, 0], body), options);
}

/** What `router` tells `to` about its `frame`, which does not fit `mtu`. */
export function packetTooBigFrame(router, to, frame, mtu) {
  const [type, code, quoted] = router.address.includes(":") ? [2, 0, 1232] : [3, 4, 28];
  return icmpFrame(router, to, type, code, concat(u32(mtu), frame.subarray(14, 14 + quoted)));
}

export const BROADCAST = "ff:ff:ff:ff:ff:ff";

/** Operation 1 asks, and 2 answers. */
export function arpFrame(operation, from, to) {
  return concat(
    macBytes(to.mac),
    macBytes(from.mac),
    [8, 6, 0, 1, 8, 0, 6, 4, 0, operation],
    macBytes(from.mac),
    addressBytes(from.address),
    operation === 1 ? new Uint8Array(6) : macBytes(to.mac),
    addressBytes(to.address),
  );
}

/** `from` asks everyone for the link address of `address`, by ARP or neighbour discovery. */
export function solicitationFrame(from, address) {
  if (!address.includes(":")) return arpFrame(1, from, { mac: BROADCAST, address });
  const low = 0xff000000 | parseAddress(address).word3;
  const group = {
    mac: formatMac(0x3333 * 2 ** 32 + (low >>> 0)),
    address: `${new IpAddress(6, 0xff020000, 0, 1, low)}`,
  };
  const option = from.address === "::" ? [] : [1, 1, ...macBytes(from.mac)];
  const body = concat(u32(0), addressBytes(address), option);
  return icmpFrame(from, group, 135, 0, body, { hopLimit: 255 });
}

/** `from` tells `to` its link address. The flags are "solicited" and "override". */
export function advertisementFrame(from, to, flags = 0x60) {
  if (!from.address.includes(":")) return arpFrame(2, from, to);
  const body = concat([flags, 0, 0, 0], addressBytes(from.address), [2, 1], macBytes(from.mac));
  return icmpFrame(from, to, 136, 0, body, { hopLimit: 255 });
}

/**
 * Reads a frame that we sent, and throws if a length or checksum is wrong. Gives `{kind, from, to}`:
 * "tcp" with `payload` (the segment), `ecn` and `packetBytes`; "solicitation" or "advertisement"
 * (ARP or IPv6) with `target`; or "icmp" with `payload`.
 */
export function readFrame(frame) {
  const view = viewOf(frame);
  const mac = (at) => formatMac(view.getUint16(at) * 2 ** 32 + view.getUint32(at + 2));
  const address = (at, version) => `${new IpAddress().read(view, at, version)}`;
  const ends = (source, destination, version) => ({
    from: { mac: mac(6), address: address(source, version) },
    to: { mac: mac(0), address: address(destination, version) },
  });
  if (view.getUint16(12) === 0x0806) {
    const [kind, at] = frame[21] === 1 ? ["solicitation", 38] : ["advertisement", 28];
    return { kind, target: address(at, 4), ...ends(28, 38, 4) };
  }
  const isIpv4 = view.getUint16(12) === 0x0800;
  const hopByHop = !isIpv4 && frame[20] === 0;
  const start = isIpv4 ? 34 : hopByHop ? 62 : 54;
  const end = isIpv4 ? 14 + view.getUint16(16) : 54 + view.getUint16(18);
  const protocol = frame[isIpv4 ? 23 : hopByHop ? 54 : 20];
  if (Math.max(end, 60) !== Math.max(frame.length, 60)) throw new Error("Wrong IP length");
  if (isIpv4 && checksumOf(frame.subarray(14, 34)) !== 0) throw new Error("Wrong IP checksum");
  if (upperChecksum(frame, start, end, protocol) !== 0) throw new Error("Wrong checksum");
  const packet = {
    kind: protocol === 6 ? "tcp" : "icmp",
    ...(isIpv4 ? ends(26, 30, 4) : ends(22, 38, 6)),
    ecn: isIpv4 ? frame[15] & 3 : frame[15] >> 4 & 3,
    packetBytes: end - 14,
    payload: frame.subarray(start, end),
  };
  const kind = protocol === 58 && { 135: "solicitation", 136: "advertisement" }[frame[start]];
  return kind ? { ...packet, kind, target: address(start + 8, 6) } : packet;
}

/** What a device makes of one frame that starts with a virtio-net header. */
function segment(queued) {
  const virtio = viewOf(queued);
  const frame = queued.subarray(10);
  if (queued[0] === 0) return [frame];
  const [headBytes, segmentBytes, tcp] = [2, 4, 6].map((at) => virtio.getUint16(at, true));
  const headerBytes = tcp + 4 * (frame[tcp + 12] >> 4);
  // It is only a hint, but Linux refuses one that is out of this range.
  if (headBytes < headerBytes || headBytes > frame.length) throw new Error("Wrong hdr_len");
  // A device only adds the segment's bytes, so the field must hold the pseudo-header's sum.
  viewOf(frame).setUint16(tcp + 16, checksumOf(frame.subarray(tcp)));
  if (queued[1] === 0) return [frame];
  readFrame(frame);
  const packets = [];
  for (let at = headerBytes; at < frame.length; at += segmentBytes) {
    const packet = concat(frame.subarray(0, headerBytes), frame.subarray(at, at + segmentBytes));
    const view = viewOf(packet);
    if (tcp === 34) view.setUint16(18, view.getUint16(18) + packets.length);
    view.setUint32(tcp + 4, view.getUint32(tcp + 4) + at - headerBytes);
    if (at > headerBytes) packet[tcp + 13] &= ~0x80; // CWR
    if (at + segmentBytes < frame.length) packet[tcp + 13] &= ~0x09; // PSH and FIN
    packets.push(finish(packet, tcp, 6));
  }
  return packets;
}

/** Copies the frames of a `FrameQueue` out as finished, wire-sized Ethernet frames. */
export function wireFrames(memory, queue) {
  const packets = [];
  for (let frame = 0; frame < queue.count; frame++) {
    const pieces = [];
    for (let i = queue.firstPiece(frame); i < queue.firstPiece(frame + 1); i++) {
      const entry = (queue.pieces >> 2) + 2 * i;
      const offset = memory.words[entry];
      pieces.push(memory.bytes.subarray(offset, offset + memory.words[entry + 1]));
    }
    packets.push(...segment(concat(...pieces)));
  }
  return packets;
}

/** A `Link` in memory. `onFrame` gets each wire-sized frame; by default they gather in `sent`. */
export class MemoryLink {
  fds = [];
  takesWholeFrames = true;
  sent = [];
  /** Other workers' links. */
  siblings = [];
  #arrived = [];
  #memory;
  #onFrame;

  constructor(memory, onFrame = (frame) => this.sent.push(frame)) {
    this.#memory = memory;
    this.#onFrame = onFrame;
  }

  /** How many frames wait for `receive`. */
  get pending() {
    return this.#arrived.length;
  }

  deliver(frame, flags = 0) {
    this.#arrived.push({ frame, flags });
  }

  receive(batch) {
    let used = 0;
    for (const { frame, flags } of this.#arrived) {
      if (batch.count === FrameBatch.MAX_FRAMES) break;
      if (used + frame.length > FrameBatch.AREA_BYTES) break;
      this.#memory.bytes.set(frame, batch.area + used);
      batch.add(batch.area + used, frame.length, flags);
      used += frame.length;
    }
    this.#arrived.splice(0, batch.count);
  }

  transmit(queue) {
    for (const frame of wireFrames(this.#memory, queue)) this.#onFrame(frame);
    return 0;
  }

  wasRefused() {
    return false;
  }

  backlogBytes() {
    return 0;
  }

  share(offset, length) {
    const frame = this.#memory.bytes.slice(offset, offset + length);
    for (const sibling of this.siblings) sibling.deliver(frame, FROM_SIBLING);
  }

  [Symbol.dispose]() {}
}
