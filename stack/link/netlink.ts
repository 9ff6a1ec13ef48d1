/** Reads and changes the kernel's interfaces, addresses and routes through rtnetlink(7). */
import { linkShim } from "../../ffi/link.ts";
import { check, cString, system } from "../../ffi/system.ts";
import { IpAddress, type IpVersion, type Mac, Subnet } from "../wire/address.ts";
import { readMac } from "../wire/ethernet.ts";

/** The names below are those of linux/netlink.h, rtnetlink.h, if_link.h and if_addr.h. */
export const NLMSG = { ERROR: 2, DONE: 3, HEADER_BYTES: 16 };
const NLM_F = { REQUEST: 1, ACK: 4, EXCL: 0x200, DUMP: 0x300, CREATE: 0x400 };
export const RTM = {
  ...{ NEWLINK: 16, GETLINK: 18, NEWADDR: 20, GETADDR: 22, NEWROUTE: 24, GETROUTE: 26 },
  ...{ NEWNEIGH: 28, GETNEIGH: 30, GETRULE: 34 },
};
const IFLA = { ADDRESS: 1, IFNAME: 3, MTU: 4, TXQLEN: 13, AF_SPEC: 26 };
const IFA = { ADDRESS: 1, LOCAL: 2 };
const IFA_F = { TEMPORARY: 1, NODAD: 2, DADFAILED: 8 };
const RTA = { DST: 1, OIF: 4, PREFSRC: 7 };
const RT_TABLE = { MAIN: 254, LOCAL: 255 };
const RT_SCOPE = { UNIVERSE: 0, LINK: 253 };
export const FAMILY = { 4: 2, 6: 10 };
const IFF_UP = 1;
const ARPHRD_ETHER = 1;
const RTN_UNICAST = 1;
const RTPROT_STATIC = 4;
const IFLA_INET_CONF = 1;
const IPV4_DEVCONF_ROUTE_LOCALNET = 26;
const IFLA_INET6_CONF = 2;
const DEVCONF_MTU6 = 2;
const NLA_TYPE_MASK = 0x3fff;
const IFLA_INET6_ADDR_GEN_MODE = 8;
const IN6_ADDR_GEN_MODE_NONE = 1;
const REPLY_BYTES = 65_536;

export interface Interface {
  readonly index: number;
  readonly name: string;
  /** Null if it is not Ethernet. */
  readonly mac: Mac | null;
  readonly mtu: number;
  /** Set if IPv6 has a lower one, as from a router's advertisement. */
  readonly ipv6Mtu?: number;
  readonly isUp: boolean;
}

export interface InterfaceAddress {
  readonly interfaceIndex: number;
  readonly subnet: Subnet;
  /** It is not link-local, temporary or a known duplicate. */
  readonly isServable: boolean;
}

export type Attributes = Map<number, DataView>;

export function u32(value: number): number[] {
  return [...new Uint8Array(Uint32Array.of(value).buffer)];
}

export function attribute(type: number, value: Iterable<number>): number[] {
  const bytes = [...value];
  return [...u32(type << 16 | 4 + bytes.length), ...bytes, ...Array(-bytes.length & 3).fill(0)];
}

export function slice(view: DataView, start: number, end = view.byteLength): DataView {
  return new DataView(view.buffer, view.byteOffset + start, end - start);
}

/** The records from `start` on, each of which opens with its own 16-bit length. */
export function* records(view: DataView, start: number): Generator<DataView> {
  while (start + 4 <= view.byteLength) {
    const length = view.getUint16(start, true);
    if (length < 4) return;
    yield slice(view, start, start + length);
    start += (length + 3) & ~3;
  }
}

export function attributes(view: DataView, start: number): Attributes {
  const entry = (record: DataView) =>
    [record.getUint16(2, true) & NLA_TYPE_MASK, slice(record, 4)] as const;
  return new Map(records(view, start).map(entry));
}

export function readU32(found: Attributes, type: number): number | undefined {
  return found.get(type)?.getUint32(0, true);
}

export function readText(value: DataView | undefined): string {
  return new TextDecoder().decode(value).replace(/\0+$/, "");
}

export function versionOf(message: DataView): IpVersion | undefined {
  return ([4, 6] as const).find((version) => FAMILY[version] === message.getUint8(0));
}

export function readAddress(value: DataView | undefined, version: IpVersion): IpAddress | null {
  return value === undefined ? null : new IpAddress().read(value, 0, version);
}

/** Sends one request, and yields the body of each reply until the last. */
function* exchange(what: string, type: number, flags: number, body: number[]): Generator<DataView> {
  const shim = linkShim();
  const fd = check(shim.ps_link_open_netlink(), what);
  try {
    const length = NLMSG.HEADER_BYTES + body.length;
    const header = [length, (flags | NLM_F.REQUEST) << 16 | type, 0, 0].flatMap(u32);
    check(shim.ps_link_write(fd, Uint8Array.from([...header, ...body]), length), what);
    while (true) {
      const reply = new Uint8Array(REPLY_BYTES);
      const received = check(shim.ps_link_read(fd, reply, reply.length), what);
      for (const message of records(new DataView(reply.buffer, 0, received), 0)) {
        const kind = message.getUint16(4, true);
        if (kind === NLMSG.ERROR || kind === NLMSG.DONE) {
          check(message.getInt32(NLMSG.HEADER_BYTES, true), what);
          return;
        }
        yield slice(message, NLMSG.HEADER_BYTES);
      }
    }
  } finally {
    system().ps_close(fd);
  }
}

export function dump(what: string, type: number, headerBytes: number): Generator<DataView> {
  return exchange(`Cannot list the ${what}`, type, NLM_F.DUMP, Array(headerBytes).fill(0));
}

function change(what: string, type: number, flags: number, body: number[]): void {
  exchange(what, type, flags | NLM_F.ACK, body).toArray();
}

export function listInterfaces(): Interface[] {
  return dump("network interfaces", RTM.GETLINK, 16).map((message) => {
    const found = attributes(message, 16);
    const isEthernet = message.getUint16(2, true) === ARPHRD_ETHER;
    return {
      index: message.getInt32(4, true),
      name: readText(found.get(IFLA.IFNAME)),
      mac: isEthernet ? readMac(found.get(IFLA.ADDRESS)!, 0) : null,
      mtu: found.get(IFLA.MTU)!.getUint32(0, true),
      ipv6Mtu: readIpv6Mtu(found),
      isUp: (message.getUint32(8, true) & IFF_UP) !== 0,
    };
  }).toArray();
}

/** All that the kernel tells of one interface, by IFLA number. */
export function linkAttributes(index: number): Map<number, DataView> {
  const body = [0, index, 0, 0].flatMap(u32);
  const [message] = exchange(`Cannot examine interface ${index}`, RTM.GETLINK, 0, body);
  return attributes(message, 16);
}

function readIpv6Mtu(link: Attributes): number | undefined {
  const inner = (outer: DataView | undefined, type: number) =>
    outer && attributes(outer, 0).get(type);
  const settings = inner(inner(link.get(IFLA.AF_SPEC), FAMILY[6]), IFLA_INET6_CONF);
  const mtu = settings?.getUint32(4 * DEVCONF_MTU6, true);
  return mtu === readU32(link, IFLA.MTU) ? undefined : mtu;
}

export function listAddresses(): InterfaceAddress[] {
  return dump("addresses", RTM.GETADDR, 8).flatMap((message) => {
    const version = versionOf(message);
    if (version === undefined) return [];
    const found = attributes(message, 8);
    const address = readAddress(found.get(IFA.LOCAL) ?? found.get(IFA.ADDRESS), version)!;
    const unfit = version === 6 && (message.getUint8(2) & (IFA_F.TEMPORARY | IFA_F.DADFAILED)) > 0;
    return [{
      interfaceIndex: message.getInt32(4, true),
      subnet: new Subnet(address, message.getUint8(1)),
      isServable: !unfit && address.isUnicast && !address.isLinkLocal,
    }];
  }).toArray();
}

function setLink(name: string, flags: number, settings: number[]): void {
  const header = [0, 0, flags, flags].flatMap(u32);
  const body = [...header, ...attribute(IFLA.IFNAME, cString(name)), ...settings];
  change(`Cannot configure ${name}`, RTM.NEWLINK, 0, body);
}

/** Brings a device up, and lets addresses in 127.0.0.0/8 cross it. */
export function bringUp(name: string, queueFrames: number): void {
  const settings = attribute(IFLA_INET_CONF, attribute(IPV4_DEVCONF_ROUTE_LOCALNET, u32(1)));
  setLink(name, IFF_UP, [
    ...attribute(IFLA.TXQLEN, u32(queueFrames)),
    ...attribute(IFLA.AF_SPEC, attribute(FAMILY[4], settings)),
  ]);
}

/** Keeps the kernel from giving a device an IPv6 address of its own accord. */
export function stopAddressGeneration(name: string): void {
  const mode = attribute(IFLA_INET6_ADDR_GEN_MODE, [IN6_ADDR_GEN_MODE_NONE]);
  setLink(name, 0, attribute(IFLA.AF_SPEC, attribute(FAMILY[6], mode)));
}

export function addAddress(device: Interface, subnet: Subnet): void {
  const { address, prefixBits } = subnet;
  change(`Cannot give ${device.name} the address ${subnet}`, RTM.NEWADDR, NLM_F.CREATE, [
    ...[FAMILY[address.version], prefixBits, IFA_F.NODAD, RT_SCOPE.UNIVERSE, ...u32(device.index)],
    ...attribute(IFA.LOCAL, address.toBytes()),
  ]);
}

/** Routes one address to a device. Fails with EEXIST if it has such a route already. */
export function addHostRoute(device: Interface, to: IpAddress, from: IpAddress | null): void {
  const bytes = to.toBytes();
  // The local table has all of 127.0.0.0/8, and is looked at first.
  const table = to.isLoopback ? RT_TABLE.LOCAL : RT_TABLE.MAIN;
  change(`Cannot route ${to} to ${device.name}`, RTM.NEWROUTE, NLM_F.CREATE | NLM_F.EXCL, [
    ...[FAMILY[to.version], bytes.length * 8, 0, 0],
    ...[table, RTPROT_STATIC, RT_SCOPE.LINK, RTN_UNICAST, ...u32(0)],
    ...attribute(RTA.DST, bytes),
    ...attribute(RTA.OIF, u32(device.index)),
    ...from === null ? [] : attribute(RTA.PREFSRC, from.toBytes()),
  ]);
}
