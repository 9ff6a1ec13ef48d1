/**
 * The header before each frame that we send, which asks the link for a checksum and segmentation
 * (Virtio 1.2, section 5.1.6). Its fields are little-endian, as our machines are.
 */
import type { IpVersion } from "./address.ts";

export const VIRTIO_BYTES = 10;

const NEEDS_CHECKSUM = 1;
const SEGMENT_TCP_IPV4 = 1;
const SEGMENT_TCP_IPV6 = 4;
const SEGMENT_ECN = 0x80;

export const TCP_CHECKSUM_OFFSET = 16;

/** The frame is finished as it stands. */
export function requestNothing(view: DataView, header: number): void {
  view.setInt32(header, 0);
  view.setInt32(header + 4, 0);
  view.setUint16(header + 8, 0);
}

/** The TCP header at `tcpStart` has its checksum unfinished. `headBytes` is `hdr_len`. */
export function requestChecksum(
  view: DataView,
  header: number,
  tcpStart: number,
  headBytes: number,
): void {
  view.setUint16(header, NEEDS_CHECKSUM, true);
  view.setUint32(header + 2, headBytes, true);
  view.setUint16(header + 6, tcpStart, true);
  view.setUint16(header + 8, TCP_CHECKSUM_OFFSET, true);
}

/** Follows `requestChecksum`. With `cwr`, only the first segment keeps that TCP flag. */
export function requestSegments(
  view: DataView,
  header: number,
  version: IpVersion,
  segmentBytes: number,
  cwr: boolean,
): void {
  const kind = version === 4 ? SEGMENT_TCP_IPV4 : SEGMENT_TCP_IPV6;
  view.setUint8(header + 1, cwr ? kind | SEGMENT_ECN : kind);
  view.setUint16(header + 4, segmentBytes, true);
}
