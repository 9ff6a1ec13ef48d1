/**
 * The classic BPF program that keeps other traffic out of a packet socket's ring. It passes only
 * ARP, ICMP and TCP: a merged frame of another protocol may have no virtio-net header to describe
 * it, and the kernel then leaves a slot of the ring unfilled, at which the reader waits for ever.
 */
import type { Mac } from "../wire/address.ts";
import { ETHER_TYPE_ARP, ETHER_TYPE_IPV4, ETHER_TYPE_IPV6 } from "../wire/ethernet.ts";
import { ICMP_UNREACHABLE } from "../wire/icmp.ts";
import * as ip from "../wire/ip.ts";

/** Opcodes of linux/filter.h. `AT_X` loads count from the index register, X. */
const [LOAD_32, LOAD_16, LOAD_8, LOAD_16_AT_X, LOAD_8_AT_X] = [0x20, 0x28, 0x30, 0x48, 0x50];
const [SET_X, SET_X_TO_IPV4_BYTES, COPY_TO_X, SAVE, RESTORE] = [0x01, 0xb1, 0x07, 0x02, 0x60];
const [ADD, ADD_X, MULTIPLY] = [0x04, 0x0c, 0x24];
const [IF_EQUAL, IF_ANY_BIT, RETURN] = [0x15, 0x45, 0x06];

/** Offsets that name what the kernel knows about a frame, and not its bytes. */
const [DIRECTION, VLAN_TAG, HAS_VLAN_TAG] = [-0x1000 + 4, -0x1000 + 44, -0x1000 + 48];
const [BROADCAST, MULTICAST, OUTGOING] = [1, 2, 4];

const [ETHER_TYPE, IP_HEADER, IPV4_FRAGMENT, IPV4_PROTOCOL, IPV6_NEXT] = [12, 14, 20, 23, 20];

/** A label, or an instruction with the labels to go to if its test holds and if it does not. */
type Line = string | readonly [code: number, operand: number, yes?: string, no?: string];

/** With `sharedPorts`, TCP to any other port is left to the kernel. */
export function packetFilter(mac: Mac, sharedPorts?: readonly number[]): Uint32Array<ArrayBuffer> {
  return assemble([
    [LOAD_32, HAS_VLAN_TAG],
    [IF_EQUAL, 0, "untagged"],
    [LOAD_32, VLAN_TAG],
    [IF_ANY_BIT, 0xfff, "drop"],
    "untagged",
    [LOAD_32, DIRECTION],
    [IF_EQUAL, OUTGOING, "drop"],
    [IF_EQUAL, BROADCAST, "group"],
    [IF_EQUAL, MULTICAST, "group"],
    [LOAD_16, 0],
    [IF_EQUAL, Math.floor(mac / 2 ** 32), undefined, "drop"],
    [LOAD_32, 2],
    [IF_EQUAL, mac % 2 ** 32, undefined, "drop"],
    [LOAD_16, ETHER_TYPE],
    [IF_EQUAL, ETHER_TYPE_IPV4, undefined, "group"],
    ...ipv4(sharedPorts !== undefined),
    "group",
    [LOAD_16, ETHER_TYPE],
    [IF_EQUAL, ETHER_TYPE_ARP, "keep"],
    [IF_EQUAL, ETHER_TYPE_IPV6, undefined, "drop"],
    ...ipv6(),
    "tcp",
    [LOAD_32, DIRECTION],
    [IF_EQUAL, MULTICAST, "drop"],
    [IF_EQUAL, BROADCAST, "drop", sharedPorts ? undefined : "keep"],
    [LOAD_16_AT_X, IP_HEADER + 2],
    ...(sharedPorts ?? []).map((port): Line => [IF_EQUAL, port, "keep"]),
    "drop",
    [RETURN, 0],
    "keep",
    [RETURN, -1],
  ]);
}

/** This and `ipv6` go to "tcp" with the length of the IP headers in X. */
function ipv4(isShared: boolean): Line[] {
  return [
    [LOAD_16, IPV4_FRAGMENT],
    [IF_ANY_BIT, 0x3fff, isShared ? "drop" : undefined],
    [SET_X_TO_IPV4_BYTES, IP_HEADER],
    [LOAD_8, IPV4_PROTOCOL],
    [IF_EQUAL, ip.PROTOCOL_TCP, "tcp"],
    [IF_EQUAL, ip.PROTOCOL_ICMP, isShared ? undefined : "keep", "drop"],
    [LOAD_8_AT_X, IP_HEADER],
    [IF_EQUAL, ICMP_UNREACHABLE, "keep", "drop"],
  ];
}

/** A program cannot loop, so the step over an extension header is repeated. */
function ipv6(): Line[] {
  const stepOver = (label: string): Line[] => [
    [IF_EQUAL, ip.PROTOCOL_TCP, "tcp"],
    [IF_EQUAL, ip.PROTOCOL_ICMPV6, "keep"],
    [IF_EQUAL, ip.PROTOCOL_HOP_BY_HOP, label],
    [IF_EQUAL, ip.PROTOCOL_ROUTING, label],
    [IF_EQUAL, ip.PROTOCOL_FRAGMENT, label],
    [IF_EQUAL, ip.PROTOCOL_DESTINATION_OPTIONS, label, "drop"],
    label,
    [LOAD_8_AT_X, IP_HEADER],
    [SAVE, 0],
    [LOAD_8_AT_X, IP_HEADER + 1],
    [ADD, 1],
    [MULTIPLY, 8],
    [ADD_X, 0],
    [COPY_TO_X, 0],
    [RESTORE, 0],
  ];
  return [
    [SET_X, ip.IPV6_BYTES],
    [LOAD_8, IPV6_NEXT],
    ...Array.from({ length: ip.MAX_EXTENSION_HEADERS }, (_, i) => stepOver(`header ${i}`)).flat(),
    [IF_EQUAL, ip.PROTOCOL_TCP, "tcp"],
    [IF_EQUAL, ip.PROTOCOL_ICMPV6, "keep", "drop"],
  ];
}

/** Gives two words for each `struct sock_filter`. */
function assemble(lines: readonly Line[]): Uint32Array<ArrayBuffer> {
  const labels = new Map<string, number>();
  const instructions: Exclude<Line, string>[] = [];
  for (const line of lines) {
    if (typeof line === "string") labels.set(line, instructions.length);
    else instructions.push(line);
  }
  return Uint32Array.from(instructions.flatMap(([code, operand, yes, no], at) => {
    const skip = (label?: string) => label === undefined ? 0 : labels.get(label)! - at - 1;
    return [code | skip(yes) << 16 | skip(no) << 24, operand];
  }));
}
