/**
 * A packet socket and the host's firewall. The socket gets each frame before netfilter does, so no
 * input rule can keep a client from us. The kernel still gets the frame afterwards, and connection
 * tracking, which never sees our side, finds it invalid: a final `reject` then resets the client.
 * So frames that are ours are dropped at the ingress hook, which lies between the two.
 *
 * The IP hooks would not do. With br_netfilter they run before a bridge's packet socket.
 */
import { SystemError } from "../../ffi/system.ts";
import type { IpAddress } from "../wire/address.ts";
import { ETHER_TYPE_IPV4, ETHER_TYPE_IPV6 } from "../wire/ethernet.ts";
import { PROTOCOL_TCP } from "../wire/ip.ts";
import { type DeviceRequest, EPERM } from "./device.ts";
import { listAddresses, u32 } from "./netlink.ts";
import { addOwnedTable, Header, is, isNot, listBaseChains, load, loadMeta } from "./nftables.ts";
import { loadDestinationType, mask, Meta, type Rule, verdict } from "./nftables.ts";

const TABLE_PREFIX = "penstock_";
/** Ahead of any chain of the operator's that might answer. */
const PRIORITY = -1000;
/** Of each kind. All rules go in one message, which must fit a socket's default buffer. */
const MAX_ADDRESS_RULES = 256;
/** Served addresses that are compared one by one, to save a lookup in the routing tables. */
const FAST_ADDRESSES = 4;
const MAX_CHAINS_NAMED = 4;
const VLAN_TYPES = [0x8100, 0x88a8];
const PACKET_HOST = 0;
const RTN_LOCAL = 2;

export interface SharedPorts {
  readonly device: string;
  readonly ports: readonly number[];
  readonly addresses: readonly IpAddress[];
}

const u16 = (value: number) => [value >> 8, value & 0xff];

function toPrefix(version: number, prefix: Uint8Array | number[], action: "drop" | "accept"): Rule {
  return [
    ...[loadMeta(Meta.PROTOCOL), is(u16(version === 4 ? ETHER_TYPE_IPV4 : ETHER_TYPE_IPV6))],
    ...[load(Header.NETWORK, version === 4 ? 16 : 24, prefix.length), is(prefix)],
    verdict(action),
  ];
}

function toEach(addresses: readonly IpAddress[], action: "drop" | "accept"): Rule[] {
  return addresses.map((address) => toPrefix(address.version, address.toBytes(), action));
}

/**
 * Covers addresses yet to come, since `--user` gives up the right to change a rule. Those that the
 * host has now and we do not serve stay the kernel's, and so does all that it would forward.
 */
function toThisHost(served: readonly IpAddress[]): Rule[] {
  const others = listAddresses().map(({ subnet }) => subnet.address).filter((address) =>
    !address.isLoopback && !address.isLinkLocal && !served.some((one) => one.equals(address))
  );
  return [
    ...toEach(served.slice(0, FAST_ADDRESSES), "drop"),
    ...toEach(others.slice(0, MAX_ADDRESS_RULES), "accept"),
    toPrefix(6, [0xfe, 0x80], "accept"),
    [loadDestinationType(), is(u32(RTN_LOCAL)), verdict("drop")],
  ];
}

/** Keeps TCP to our ports from the kernel until `request.resources` ends. Returns whether it can. */
export function keepFromKernel(shared: SharedPorts, request: DeviceRequest): boolean {
  const { device, ports, addresses } = shared;
  const isListed = request.addresses.length > 0 && addresses.length <= MAX_ADDRESS_RULES;
  const chains = {
    arriving: ports.map((port) => [
      ...[loadMeta(Meta.L4PROTO), is([PROTOCOL_TCP])],
      ...[load(Header.TRANSPORT, 2, 2), is(u16(port))],
      verdict({ goto: "our_port" }),
    ]),
    our_port: [
      // These are on their way to a macvlan, a bridge or a VLAN's interface.
      [loadMeta(Meta.PKTTYPE), isNot([PACKET_HOST]), verdict("accept")],
      ...VLAN_TYPES.map((type) => [
        ...[load(Header.LINK, 12, 2), is(u16(type))],
        ...[load(Header.LINK, 14, 2), mask(u16(0xfff)), isNot(u16(0))],
        verdict("accept"),
      ]),
      ...isListed ? toEach(addresses, "drop") : toThisHost(addresses),
    ],
  };
  const name = `${TABLE_PREFIX}${crypto.randomUUID().slice(0, 8)}`;
  try {
    addOwnedTable({ name, device, priority: PRIORITY, chains }, request.resources);
    return true;
  } catch (error) {
    if (!(error instanceof SystemError)) throw error;
    const need = error.errno === EPERM
      ? "CAP_NET_ADMIN"
      : "Linux 5.13 with the modules nf_tables and nft_fib_netdev";
    request.log(
      `${error.message} (that needs ${need}). A firewall that rejects packets will reset ` +
        `clients, unless it accepts port ${ports.join(" and ")} in every connection state.`,
    );
    return false;
  }
}

/** The tables of iptables-legacy, which netlink does not show. */
function legacyFilters(): string[] {
  return ["ip", "ip6"].filter((family) => {
    try {
      return /^filter$/m.test(Deno.readTextFileSync(`/proc/net/${family}_tables_names`));
    } catch {
      return false;
    }
  }).map((family) => `${family}tables-legacy`);
}

/** Names the chains that filter what arrives on `device`. Null if they cannot be read. */
function inputFilters(device: string): string[] | null {
  try {
    const chains = listBaseChains().filter(({ table, type, hook, devices, isEmpty }) =>
      type === "filter" && !isEmpty && !table.startsWith(TABLE_PREFIX) &&
      (hook === "ingress" ? devices.includes(device) : hook === "input" || hook === "prerouting")
    );
    return [...chains.map((one) => `${one.family} ${one.table} ${one.name}`), ...legacyFilters()];
  } catch (error) {
    if (!(error instanceof SystemError)) throw error;
    return error.errno === EPERM ? null : legacyFilters();
  }
}

/** What the operator must know about rules that our clients pass by. Null if there are none. */
export function describeBypass(device: string): string | null {
  const filters = inputFilters(device);
  if (filters?.length === 0) return null;
  const more = filters && filters.length > MAX_CHAINS_NAMED ? ", and more" : "";
  const which = filters?.slice(0, MAX_CHAINS_NAMED).join(", ") ??
    "if it has any: reading them needs CAP_NET_ADMIN";
  return `The firewall's input rules (${which}${more}) do not apply to Penstock's ports on ` +
    `${device}: clients that they keep out are served. To block one, see "The firewall" in ` +
    "docs/networking.md, or use --net kernel.";
}
