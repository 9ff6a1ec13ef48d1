/** Speaks to nftables over netlink. Numbers are those of linux/netfilter/nf_tables.h. */
import { linkShim } from "../../ffi/link.ts";
import { check, cString, system } from "../../ffi/system.ts";
import { attribute, attributes, records, slice, u32 } from "./netlink.ts";

const SUBSYSTEM = 10;
const NLMSG = { ERROR: 2, DONE: 3, BATCH_BEGIN: 16, BATCH_END: 17, HEADER_BYTES: 16 };
const NLM_F = { REQUEST: 1, ACK: 4, EXCL: 0x200, DUMP: 0x300, CREATE: 0x400, APPEND: 0x800 };
const NESTED = 0x8000;
const MSG = { NEWTABLE: 0, NEWCHAIN: 3, GETCHAIN: 4, NEWRULE: 6 };
const TABLE = { NAME: 1, FLAGS: 2, F_OWNER: 2 };
const CHAIN = { TABLE: 1, NAME: 3, HOOK: 4, POLICY: 5, USE: 6, TYPE: 7 };
const HOOK = { NUMBER: 1, PRIORITY: 2, DEVICE: 3, DEVICES: 4 };
const RULE = { TABLE: 1, CHAIN: 2, EXPRESSIONS: 4 };
const FAMILIES: Readonly<Record<number, string>> = { 1: "inet", 2: "ip", 5: "netdev", 10: "ip6" };
const NETDEV = 5;
const INET_HOOKS = ["prerouting", "input", "forward", "output", "postrouting", "ingress"];
const NETDEV_HOOKS = ["ingress", "egress"];
const [VERDICT_REGISTER, REGISTER] = [0, 1];
const REPLY_BYTES = 65_536;

export const Meta = Object.freeze({ PROTOCOL: 1, L4PROTO: 16, PKTTYPE: 19 });
export const Header = Object.freeze({ LINK: 0, NETWORK: 1, TRANSPORT: 2 });

/** One step of a rule. Each load fills the one register that the next comparison reads. */
export type Expression = readonly number[];
export type Rule = readonly Expression[];

/** A chain that the kernel calls, as opposed to one that rules jump to. */
export interface BaseChain {
  readonly family: string;
  readonly table: string;
  readonly name: string;
  readonly type: string;
  readonly hook: string;
  /** Those of an ingress or egress hook. */
  readonly devices: readonly string[];
  /** It has no rule, and its policy is to accept. */
  readonly isEmpty: boolean;
}

export interface IngressTable {
  readonly name: string;
  readonly device: string;
  readonly priority: number;
  /** Frames enter the first. */
  readonly chains: Readonly<Record<string, readonly Rule[]>>;
}

const number = (type: number, value: number) => attribute(type, u32(value).reverse());
const text = (type: number, value: string) => attribute(type, cString(value));
const nest = (type: number, ...parts: Expression[]) => attribute(type | NESTED, parts.flat());
const data = (type: number, bytes: Iterable<number>) => nest(type, attribute(1, bytes));

/** The attributes of each kind are numbered in the order of the header's `nft_KIND_attributes`. */
function expression(kind: string, ...fields: Expression[]): Expression {
  return nest(1, text(1, kind), nest(2, ...fields));
}

export function loadMeta(key: number): Expression {
  return expression("meta", number(1, REGISTER), number(2, key));
}

export function load(header: number, offset: number, bytes: number): Expression {
  const place = [number(2, header), number(3, offset), number(4, bytes)];
  return expression("payload", number(1, REGISTER), ...place);
}

/** Loads the `RTN_` type that the routing tables give the destination, in the host's byte order. */
export function loadDestinationType(): Expression {
  const [ADDRESS_TYPE, DESTINATION] = [3, 2];
  return expression("fib", number(1, REGISTER), number(2, ADDRESS_TYPE), number(3, DESTINATION));
}

export function mask(bits: readonly number[]): Expression {
  const operands = [number(3, bits.length), data(4, bits), data(5, bits.map(() => 0))];
  return expression("bitwise", number(1, REGISTER), number(2, REGISTER), ...operands);
}

export function is(bytes: Iterable<number>): Expression {
  return expression("cmp", number(1, REGISTER), number(2, 0), data(3, bytes));
}

export function isNot(bytes: Iterable<number>): Expression {
  return expression("cmp", number(1, REGISTER), number(2, 1), data(3, bytes));
}

export function verdict(action: "drop" | "accept" | { goto: string }): Expression {
  const fields = typeof action === "string"
    ? [number(1, action === "drop" ? 0 : 1)]
    : [number(1, -4), text(2, action.goto)];
  return expression("immediate", number(1, VERDICT_REGISTER), nest(2, nest(2, ...fields)));
}

function message(type: number, flags: number, family: number, body: number[] = []): number[] {
  const header = [NLMSG.HEADER_BYTES + 4 + body.length, (flags | NLM_F.REQUEST) << 16 | type, 0, 0];
  return [...header.flatMap(u32), family, 0, 0, SUBSYSTEM, ...body];
}

/** Sends a request, and yields the body of each reply until the last or the first error. */
function* exchange(fd: number, what: string, request: number[]): Generator<DataView> {
  check(linkShim().ps_link_write(fd, Uint8Array.from(request), request.length), what);
  while (true) {
    const reply = new Uint8Array(REPLY_BYTES);
    const received = check(linkShim().ps_link_read(fd, reply, reply.length), what);
    for (const record of records(new DataView(reply.buffer, 0, received), 0)) {
      const kind = record.getUint16(4, true);
      if (kind === NLMSG.ERROR || kind === NLMSG.DONE) {
        return void check(record.getInt32(NLMSG.HEADER_BYTES, true), what);
      }
      yield slice(record, NLMSG.HEADER_BYTES);
    }
  }
}

function openSocket(resources: DisposableStack, what: string): number {
  const fd = check(linkShim().ps_link_open_netfilter(), what);
  return resources.adopt(fd, system().ps_close);
}

/**
 * Adds a whole table or nothing. It belongs to a socket that `resources` closes: the kernel removes
 * it with that socket, and until then nobody else can change it, even by `nft flush ruleset`.
 */
export function addOwnedTable(table: IngressTable, resources: DisposableStack): void {
  const what = "Cannot add an nftables table";
  const hook = [number(HOOK.NUMBER, 0), number(HOOK.PRIORITY, table.priority)];
  const entry = [
    ...nest(CHAIN.HOOK, ...hook, text(HOOK.DEVICE, table.device)),
    ...text(CHAIN.TYPE, "filter"),
  ];
  const chains = Object.entries(table.chains);
  const changes: [type: number, flags: number, ...body: Expression[]][] = [
    [MSG.NEWTABLE, NLM_F.EXCL, text(TABLE.NAME, table.name), number(TABLE.FLAGS, TABLE.F_OWNER)],
  ];
  for (const [name] of chains) {
    const names = [text(CHAIN.TABLE, table.name), text(CHAIN.NAME, name)];
    changes.push([MSG.NEWCHAIN, 0, ...names, name === chains[0][0] ? entry : []]);
  }
  for (const [name, rules] of chains) {
    const names = [text(RULE.TABLE, table.name), text(RULE.CHAIN, name)];
    for (const rule of rules) {
      changes.push([MSG.NEWRULE, NLM_F.APPEND, ...names, nest(RULE.EXPRESSIONS, ...rule)]);
    }
  }
  // Errors come unasked and in order, so an answer to the last change speaks for all.
  const batch = changes.flatMap(([type, flags, ...body], i) => {
    const ack = i === changes.length - 1 ? NLM_F.ACK : 0;
    return message(SUBSYSTEM << 8 | type, flags | NLM_F.CREATE | ack, NETDEV, body.flat());
  });
  const [begin, end] = [NLMSG.BATCH_BEGIN, NLMSG.BATCH_END].map((type) => message(type, 0, 0));
  using attempt = new DisposableStack();
  exchange(openSocket(attempt, what), what, [...begin, ...batch, ...end]).toArray();
  resources.use(attempt.move());
}

function readText(value: DataView | undefined): string {
  return new TextDecoder().decode(value).replace(/\0+$/, "");
}

/** Those that see IP packets, including the ones that iptables-nft made. Needs CAP_NET_ADMIN. */
export function listBaseChains(): BaseChain[] {
  const what = "Cannot list the firewall's chains";
  using resources = new DisposableStack();
  const request = message(SUBSYSTEM << 8 | MSG.GETCHAIN, NLM_F.DUMP, 0);
  return exchange(openSocket(resources, what), what, request).flatMap((reply) => {
    const family = FAMILIES[reply.getUint8(0)];
    const chain = attributes(reply, 4);
    if (family === undefined || !chain.has(CHAIN.HOOK)) return [];
    const hook = attributes(chain.get(CHAIN.HOOK)!, 0);
    const list = hook.get(HOOK.DEVICES) ?? hook.get(HOOK.DEVICES | NESTED);
    const devices = list ? records(list, 0).map((one) => slice(one, 4)) : [hook.get(HOOK.DEVICE)];
    const hooks = family === "netdev" ? NETDEV_HOOKS : INET_HOOKS;
    const accepts = chain.get(CHAIN.POLICY)?.getUint32(0) !== 0;
    return [{
      family,
      table: readText(chain.get(CHAIN.TABLE)),
      name: readText(chain.get(CHAIN.NAME)),
      type: readText(chain.get(CHAIN.TYPE)),
      hook: hooks[hook.get(HOOK.NUMBER)!.getUint32(0)],
      devices: Array.from(devices, readText).filter((name) => name !== ""),
      isEmpty: accepts && chain.get(CHAIN.USE)?.getUint32(0) === 0,
    }];
  }).toArray();
}
