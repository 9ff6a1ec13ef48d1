/** Reads the kernel's routes, policy rules and fixed neighbours through rtnetlink(7). */
import { linkShim } from "../../ffi/link.ts";
import { MAIN_TABLE, type PortMatch, type RuleConfig } from "../ip/config.ts";
import { IpAddress, type IpVersion, type Mac, Subnet } from "../wire/address.ts";
import { BROADCAST_MAC, readMac } from "../wire/ethernet.ts";
import { PROTOCOL_TCP } from "../wire/ip.ts";
import { type Attributes, attributes, dump, FAMILY, readAddress, readText } from "./netlink.ts";
import { readU32, records, RTM, slice, versionOf } from "./netlink.ts";

/** The names below are those of linux/rtnetlink.h, fib_rules.h and neighbour.h. */
const RTA = {
  ...{ DST: 1, SRC: 2, OIF: 4, GATEWAY: 5, PRIORITY: 6, METRICS: 8, MULTIPATH: 9 },
  ...{ TABLE: 15, VIA: 18, PREF: 20, ENCAP: 22 },
};
const RTAX_MTU = 2;
const RTNH_F = { DEAD: 1, ONLINK: 4 };
const RTM_F_CLONED = 0x200;
/** By `RTN_` number. Blackhole, unreachable and prohibit all leave a client unanswered. */
const ROUTE_KINDS: Readonly<Record<number, KernelRoute["kind"]>> = {
  ...{ 1: "unicast", 2: "local", 9: "throw" },
  ...{ 6: "refuse", 7: "refuse", 8: "refuse" },
};
/** By an IPv6 router's preference: medium, high, invalid and low (RFC 4191). */
const PREFERENCE_RANKS = [1, 0, 1, 2];
const FRA = {
  ...{ DST: 1, SRC: 2, IIFNAME: 3, GOTO: 4, PRIORITY: 6, FWMARK: 10, TUN_ID: 12 },
  ...{ SUPPRESS_PREFIXLEN: 14, TABLE: 15, FWMASK: 16, OIFNAME: 17, L3MDEV: 19, UID_RANGE: 20 },
  ...{ IP_PROTO: 22, SPORT_RANGE: 23, DPORT_RANGE: 24, DSCP: 25, FLOWLABEL: 26 },
  ...{ SPORT_MASK: 28, DPORT_MASK: 29 },
};
const FR_ACT = { TO_TBL: 1, GOTO: 2, NOP: 3 };
const FIB_RULE = { INVERT: 2, UNRESOLVED: 4 };
const NDA = { DST: 1, LLADDR: 2 };
const NUD = { NOARP: 0x40, PERMANENT: 0x80 };
const NTF_EXT_LEARNED = 0x10;

export interface KernelPath {
  /** Zero if packets are wrapped on the way, as by MPLS or a tunnel. */
  readonly interfaceIndex: number;
  /** It may be of the other IP version. */
  readonly gateway: IpAddress | null;
  /** The gateway is on the link, whatever its subnet. */
  readonly isOnLink: boolean;
  readonly weight: number;
}

export interface KernelRoute {
  readonly kind: "unicast" | "local" | "refuse" | "throw";
  readonly table: number;
  readonly destination: Subnet;
  readonly source: Subnet | null;
  /** Among routes to one destination, the lowest wins. */
  readonly rank: number;
  readonly mtu: number | undefined;
  readonly paths: readonly KernelPath[];
}

export interface FixedNeighbour {
  readonly interfaceIndex: number;
  readonly address: IpAddress;
  readonly mac: Mac;
}

function readPrefix(value: DataView | undefined, version: IpVersion, bits: number): Subnet | null {
  return bits === 0 ? null : new Subnet(readAddress(value, version)!, bits);
}

/** The routes of every table. They are read as they are asked for, and may be a million. */
export function* listRoutes(): Generator<KernelRoute> {
  for (const message of dump("routes", RTM.GETROUTE, 12)) {
    const version = versionOf(message);
    const kind = ROUTE_KINDS[message.getUint8(7)];
    const flags = message.getUint32(8, true);
    const isForOtherTos = message.getUint8(3) !== 0;
    if (!version || !kind || isForOtherTos || (flags & RTM_F_CLONED) !== 0) continue;
    const found = attributes(message, 12);
    const metrics = found.get(RTA.METRICS);
    const preference = PREFERENCE_RANKS[(found.get(RTA.PREF)?.getUint8(0) ?? 0) & 3];
    yield {
      kind,
      table: readU32(found, RTA.TABLE) ?? message.getUint8(4),
      destination: readPrefix(found.get(RTA.DST), version, message.getUint8(1)) ??
        new Subnet(new IpAddress(version), 0),
      source: readPrefix(found.get(RTA.SRC), version, message.getUint8(2)),
      rank: (readU32(found, RTA.PRIORITY) ?? 0) * PREFERENCE_RANKS.length + preference,
      mtu: metrics && readU32(attributes(metrics, 0), RTAX_MTU),
      paths: kind === "unicast" ? readPaths(found, version, flags) : [],
    };
  }
}

function readPaths(route: Attributes, version: IpVersion, routeFlags: number): KernelPath[] {
  const read = (found: Attributes, index: number, flags: number, weight: number): KernelPath[] => {
    if ((flags & RTNH_F.DEAD) !== 0) return [];
    const via = found.get(RTA.VIA);
    return [{
      interfaceIndex: found.has(RTA.ENCAP) ? 0 : index,
      gateway: via === undefined
        ? readAddress(found.get(RTA.GATEWAY), version)
        : readAddress(slice(via, 2), via.getUint16(0, true) === FAMILY[6] ? 6 : 4),
      isOnLink: (flags & RTNH_F.ONLINK) !== 0,
      weight,
    }];
  };
  const hops = route.get(RTA.MULTIPATH);
  if (hops === undefined) return read(route, readU32(route, RTA.OIF) ?? 0, routeFlags, 1);
  return records(hops, 0).flatMap((hop) =>
    read(attributes(hop, 8), hop.getInt32(4, true), hop.getUint8(2), hop.getUint8(3) + 1)
  ).toArray();
}

/** The rules that can apply to our segments, in order. */
export function listRules(): RuleConfig[] {
  const messages = dump("routing rules", RTM.GETRULE, 12).toArray();
  return ([4, 6] as const).flatMap((version) => {
    const own = messages.filter((message) => versionOf(message) === version);
    // A kernel without policy routing lists none.
    if (own.length === 0) return [{ version, priority: 0, table: MAIN_TABLE }];
    return own.flatMap((message) => readRule(message, version) ?? []);
  });
}

function readRule(message: DataView, version: IpVersion): RuleConfig | null {
  const found = attributes(message, 12);
  const action = message.getUint8(7);
  const flags = message.getUint32(8, true);
  if (action === FR_ACT.NOP || (flags & FIB_RULE.UNRESOLVED) !== 0) return null;
  const isInverted = (flags & FIB_RULE.INVERT) !== 0;
  const table = readU32(found, FRA.TABLE) ?? message.getUint8(4);
  const rule = {
    version,
    priority: readU32(found, FRA.PRIORITY) ?? 0,
    table: action === FR_ACT.TO_TBL ? table : undefined,
    goto: action === FR_ACT.GOTO ? readU32(found, FRA.GOTO) : undefined,
    suppressBits: found.get(FRA.SUPPRESS_PREFIXLEN)?.getInt32(0, true),
  };
  if (message.getUint8(3) !== 0 || !fitsPlainSocket(found)) return isInverted ? rule : null;
  return {
    ...rule,
    isInverted,
    from: readPrefix(found.get(FRA.SRC), version, message.getUint8(2))?.toString(),
    to: readPrefix(found.get(FRA.DST), version, message.getUint8(1))?.toString(),
    localPorts: readPorts(found.get(FRA.SPORT_RANGE), found.get(FRA.SPORT_MASK)),
    remotePorts: readPorts(found.get(FRA.DPORT_RANGE), found.get(FRA.DPORT_MASK)),
  };
}

/** Whether a rule's selectors fit a TCP socket of this process that has no mark and no device. */
function fitsPlainSocket(rule: Attributes): boolean {
  const mark = (readU32(rule, FRA.FWMARK) ?? 0) & (readU32(rule, FRA.FWMASK) ?? -1);
  const users = rule.get(FRA.UID_RANGE);
  return mark === 0 && ![FRA.OIFNAME, FRA.L3MDEV, FRA.TUN_ID].some((type) => rule.has(type)) &&
    (!rule.has(FRA.IIFNAME) || readText(rule.get(FRA.IIFNAME)) === "lo") &&
    (rule.get(FRA.IP_PROTO)?.getUint8(0) ?? PROTOCOL_TCP) === PROTOCOL_TCP &&
    !rule.get(FRA.DSCP)?.getUint8(0) && !readU32(rule, FRA.FLOWLABEL) &&
    (users === undefined || isAmong(users));
}

function isAmong(users: DataView): boolean {
  const user = linkShim().ps_link_user();
  return users.getUint32(0, true) <= user && user <= users.getUint32(4, true);
}

function readPorts(range?: DataView, mask?: DataView): PortMatch | undefined {
  return range && {
    first: range.getUint16(0, true),
    last: range.getUint16(2, true),
    mask: mask?.getUint16(0, true) ?? 0xffff,
  };
}

/** An entry that an operator or a routing daemon wrote, for which the kernel asks nobody. */
export function readFixedNeighbour(message: DataView): FixedNeighbour | null {
  const version = versionOf(message);
  const isFixed = (message.getUint16(8, true) & (NUD.NOARP | NUD.PERMANENT)) !== 0 ||
    (message.getUint8(10) & NTF_EXT_LEARNED) !== 0;
  if (version === undefined || !isFixed) return null;
  const found = attributes(message, 12);
  const address = readAddress(found.get(NDA.DST), version);
  const link = found.get(NDA.LLADDR);
  if (!address?.isUnicast || link?.byteLength !== 6) return null;
  const mac = readMac(link, 0);
  // The kernel makes such entries itself for broadcast addresses.
  if (mac === 0 || mac === BROADCAST_MAC) return null;
  return { interfaceIndex: message.getInt32(4, true), address, mac };
}

export function listFixedNeighbours(): FixedNeighbour[] {
  return dump("neighbours", RTM.GETNEIGH, 12)
    .flatMap((message) => [readFixedNeighbour(message)].filter((found) => found !== null))
    .toArray();
}
