/** One worker's IP layer: sorts received frames, and gives TCP its routes. */
import type { Memory } from "../../storage/types.ts";
import { Counter, Drop, type Metrics } from "../metrics.ts";
import type { Timers } from "../timers.ts";
import { IpAddress, type IpVersion } from "../wire/address.ts";
import { parseArp } from "../wire/arp.ts";
import { isIntact, sumBytes } from "../wire/checksum.ts";
import * as ethernet from "../wire/ethernet.ts";
import * as icmp from "../wire/icmp.ts";
import * as ip from "../wire/ip.ts";
import { TCP_CHECKSUM_OFFSET } from "../wire/virtio.ts";
import { Addressing } from "./addressing.ts";
import type { HostConfig, IpLimits } from "./config.ts";
import { Discovery } from "./discovery.ts";
import { CHECKSUM_TRUSTED, FrameBatch, FROM_SIBLING, type Link } from "./link.ts";
import { Messages } from "./messages.ts";
import type { Neighbour } from "./neighbours.ts";
import { Output } from "./output.ts";
import { RateLimit } from "./rate_limit.ts";
import { IpRoute, type RouteContext } from "./route.ts";
import type { AddressPair, IpService, Route, TcpInput } from "./types.ts";

/** What a handler returns for a frame that it took. Otherwise it returns a `Drop`. */
const TAKEN = -1;
const DROP_OF = {
  malformed: Drop.frame_malformed,
  damaged: Drop.frame_checksum,
  fragment: Drop.ip_fragment,
};
/** Ports and sequence number: all of a segment that an ICMP error is sure to quote. */
const QUOTED_TCP_BYTES = 8;
/** Guesses for a router too old to name its MTU (RFC 1191, section 7). */
const MTU_PLATEAUS = [1492, 1006, 508, 296, 68];

export interface IpHostOptions {
  readonly link: Link;
  readonly config: HostConfig;
  readonly limits: IpLimits;
  readonly memory: Memory;
  readonly timers: Timers;
  readonly metrics: Metrics;
  readonly tcp: TcpInput;
}

export class IpHost implements IpService {
  readonly #link: Link;
  readonly #view: DataView;
  readonly #metrics: Metrics;
  readonly #tcp: TcpInput;
  #addressing: Addressing;
  readonly #sharedPorts: readonly number[] | null;
  readonly #takesUnfinishedChecksums: boolean;
  readonly #batch: FrameBatch;
  readonly #messages: Messages;
  readonly #discovery: Discovery;
  readonly #echoes: RateLimit;
  readonly #sharedErrors: RateLimit;
  readonly #context: RouteContext;
  /** On a point-to-point link, whoever sent the last frame. */
  readonly #onlyPeer: Neighbour | null;
  readonly #destinationMac = new ethernet.MacWords();
  readonly #sourceMac = new ethernet.MacWords();
  readonly #packet = new ip.IpPacket();
  readonly #quoted = new ip.IpPacket();
  readonly #pair = { local: 0, remote0: 0, remote1: 0, remote2: 0, remote3: 0 };

  constructor({ limits, link, config, memory, timers, metrics, tcp }: IpHostOptions) {
    const addressing = this.#addressing = new Addressing(config);
    const output = new Output(link, memory, metrics, addressing.mac);
    const messages = this.#messages = new Messages(output);
    this.#link = link;
    this.#view = memory.view;
    this.#metrics = metrics;
    this.#tcp = tcp;
    this.#sharedPorts = config.sharedPorts ?? null;
    this.#takesUnfinishedChecksums = config.takesUnfinishedChecksums ?? false;
    this.#batch = new FrameBatch(memory);
    const parts = { messages, output, timers, metrics, limits };
    this.#discovery = new Discovery({ ...parts, addressing, fixed: config.neighbours });
    this.#echoes = new RateLimit(timers, limits.echoRepliesPerSecond);
    this.#sharedErrors = new RateLimit(timers, limits.sharedErrorsPerSecond);
    const neighbours = this.#discovery.neighbours;
    this.#context = { output, neighbours, clock: timers, metrics, nowhere: neighbours.unlisted() };
    this.#onlyPeer = addressing.isPointToPoint ? neighbours.unlisted() : null;
    if (config.announce) this.#discovery.announce();
  }

  /** How many neighbours the table holds. */
  get neighbourCount(): number {
    return this.#context.neighbours.size;
  }

  /** Handles one batch of frames, and returns how many there were. */
  receive(): number {
    const batch = this.#batch;
    batch.count = batch.lost = 0;
    this.#link.receive(batch);
    if (batch.lost > 0) this.#metrics.add(Drop.receive_queue_full, batch.lost);
    for (let i = 0; i < batch.count; i++) {
      const flags = batch.flags(i);
      const drop = this.#onFrame(batch.offset(i), batch.length(i), flags);
      if ((flags & FROM_SIBLING) !== 0) continue;
      this.#metrics.add(Counter.framesReceived);
      if (drop !== TAKEN) this.#metrics.add(drop);
    }
    return batch.count;
  }

  /** Routes that exist keep their way until they `follow` a new one. */
  reconfigure(config: HostConfig): void {
    const addressing = this.#addressing = new Addressing(config, this.#addressing);
    this.#context.output.mac.value = addressing.mac;
    this.#discovery.reconfigure(addressing, config.neighbours);
  }

  route(addresses: AddressPair, localPort: number, remotePort: number): Route | null {
    const local = this.#addressing.subnetOf(addresses.local);
    if (local === undefined) return null;
    const { remote0, remote1, remote2, remote3 } = addresses;
    const source = local.address;
    const remote = new IpAddress(source.version, remote0, remote1, remote2, remote3);
    const hop = this.#addressing.nextHop(local, remote, localPort, remotePort);
    let neighbour = this.#onlyPeer;
    if (neighbour !== null) neighbour.users++;
    else neighbour = hop && this.#context.neighbours.acquire(hop.gateway ?? remote);
    if (hop === null || neighbour === null) {
      this.#metrics.add(hop === null ? Drop.no_route : Drop.no_neighbour);
      return null;
    }
    const template = new ip.IpTemplate(source, remote, ip.PROTOCOL_TCP, ip.DEFAULT_HOP_LIMIT);
    return new IpRoute(this.#context, template, neighbour, hop.mtu);
  }

  flush(): void {
    this.#context.output.flush();
  }

  backlogBytes(): number {
    return this.#link.backlogBytes();
  }

  #onFrame(frame: number, length: number, flags: number): number {
    if (length < ethernet.ETHERNET_BYTES) return Drop.frame_malformed;
    const view = this.#view;
    const destination = this.#destinationMac.read(view, frame);
    const source = this.#sourceMac.read(view, frame + ethernet.SOURCE_MAC_OFFSET);
    const own = this.#context.output.mac;
    if (source.isGroup || source.isZero) return Drop.frame_malformed;
    if (source.equals(own)) return Drop.frame_not_ours;
    if (!destination.equals(own) && !destination.isGroup) return Drop.frame_not_ours;
    this.#onlyPeer?.mac.read(view, frame + ethernet.SOURCE_MAC_OFFSET);
    const type = ethernet.etherType(view, frame);
    if (type === ethernet.ETHER_TYPE_ARP) return this.#onArp(frame, length, flags);
    if (type !== ethernet.ETHER_TYPE_IPV4 && type !== ethernet.ETHER_TYPE_IPV6) {
      return Drop.frame_not_ours;
    }
    const version: IpVersion = type === ethernet.ETHER_TYPE_IPV4 ? 4 : 6;
    const packet = this.#packet;
    const start = frame + ethernet.ETHERNET_BYTES;
    const verdict = packet.parse(view, start, length - ethernet.ETHERNET_BYTES, version);
    if (verdict !== "whole") return DROP_OF[verdict];
    // RFC 1122, section 3.3.6: a link broadcast must not carry a packet for one host.
    if (destination.isGroup && !packet.destination.isMulticast) return Drop.frame_not_ours;
    if (packet.protocol === ip.PROTOCOL_TCP) return this.#onTcp(flags);
    const isIcmp = packet.protocol === (version === 4 ? ip.PROTOCOL_ICMP : ip.PROTOCOL_ICMPV6);
    return isIcmp ? this.#onIcmp(frame, length, flags) : Drop.frame_not_ours;
  }

  #onTcp(flags: number): number {
    const packet = this.#packet;
    if (!this.#setPair(packet.destination, packet.source)) return Drop.frame_not_ours;
    if (this.#addressing.isMartian(packet.source)) return Drop.martian_source;
    if (packet.payloadBytes < QUOTED_TCP_BYTES) return Drop.frame_malformed;
    if (this.#isKernelPort(packet.payload + 2)) return Drop.frame_not_ours;
    if ((flags & CHECKSUM_TRUSTED) === 0 && !isIntact(packet.sumWithPseudoHeader(this.#view))) {
      const isSound = this.#takesUnfinishedChecksums &&
        packet.hasUnfinishedChecksum(this.#view, TCP_CHECKSUM_OFFSET);
      if (!isSound) return Drop.frame_checksum;
    }
    this.#tcp.onSegment(this.#pair, packet.payload, packet.payloadBytes, packet.ecn);
    return TAKEN;
  }

  #onArp(frame: number, length: number, flags: number): number {
    const start = frame + ethernet.ETHERNET_BYTES;
    const arp = parseArp(this.#view, start, length - ethernet.ETHERNET_BYTES);
    if (arp === null) return Drop.frame_malformed;
    if (this.#discovery.onArp(arp, this.#mayAnswer(flags))) this.#share(frame, length, flags);
    return TAKEN;
  }

  #onIcmp(frame: number, length: number, flags: number): number {
    const view = this.#view;
    const packet = this.#packet;
    const { source, destination, payload, payloadBytes } = packet;
    const isIpv6 = source.version === 6;
    const local = this.#addressing.indexOf(destination);
    if (local < 0 && !(isIpv6 && destination.isMulticast)) return Drop.frame_not_ours;
    if (payloadBytes < icmp.ICMP_BYTES) return Drop.frame_malformed;
    // A device vouches for TCP and UDP checksums only.
    const sum = isIpv6 ? packet.sumWithPseudoHeader(view) : sumBytes(view, payload, payloadBytes);
    if (!isIntact(sum)) return Drop.frame_checksum;
    const type = view.getUint8(payload);
    if (isIpv6 && type === icmp.LISTENER_QUERY) {
      if (packet.hopLimit === 1) this.#discovery.onListenerQuery();
      return TAKEN;
    }
    const isProbe = isIpv6 && type === icmp.NEIGHBOUR_SOLICITATION && source.isUnspecified;
    if (!isProbe && this.#addressing.isMartian(source)) return Drop.martian_source;
    if (isIpv6 && (type === icmp.NEIGHBOUR_SOLICITATION || type === icmp.NEIGHBOUR_ADVERTISEMENT)) {
      return this.#onNeighbourMessage(frame, length, flags);
    }
    if (local < 0) return Drop.frame_not_ours;
    if (type === (isIpv6 ? icmp.ICMPV6_ECHO_REQUEST : icmp.ICMP_ECHO_REQUEST)) {
      return this.#mayAnswer(flags) ? this.#onEcho(local) : Drop.frame_not_ours;
    }
    const isTooBig = isIpv6
      ? type === icmp.ICMPV6_PACKET_TOO_BIG
      : type === icmp.ICMP_UNREACHABLE && view.getUint8(payload + 1) === icmp.FRAGMENTATION_NEEDED;
    return isTooBig ? this.#onPacketTooBig(frame, length, flags) : Drop.frame_not_ours;
  }

  #onNeighbourMessage(frame: number, length: number, flags: number): number {
    const message = icmp.parseNeighbourMessage(this.#view, this.#packet);
    if (message === null) return Drop.frame_malformed;
    const mac = this.#sourceMac.value;
    const isNews = message.type === icmp.NEIGHBOUR_SOLICITATION
      ? this.#discovery.onSolicitation(message, this.#packet.source, mac, this.#mayAnswer(flags))
      : this.#discovery.onAdvertisement(message);
    if (isNews) this.#share(frame, length, flags);
    return TAKEN;
  }

  #onEcho(local: number): number {
    const packet = this.#packet;
    if (packet.totalBytes > this.#addressing.mtu) return Drop.ip_fragment;
    const subnet = this.#addressing.subnets.at(local);
    const hop = subnet
      ? this.#addressing.nextHop(subnet, packet.source, 0, 0)
      : this.#addressing.anyHop(packet.source);
    if (hop === null) return Drop.no_route;
    if (!this.#echoes.take()) return Drop.echo_limit;
    this.#messages.echo(packet, this.#sourceMac.value);
    return TAKEN;
  }

  #onPacketTooBig(frame: number, length: number, flags: number): number {
    const view = this.#view;
    const quoted = this.#quoted;
    const { payload, payloadBytes, source: { version } } = this.#packet;
    const start = payload + icmp.ICMP_BYTES;
    const verdict = quoted.parseQuoted(view, start, payloadBytes - icmp.ICMP_BYTES, version);
    if (verdict !== "whole" || quoted.payloadBytes < QUOTED_TCP_BYTES) return Drop.frame_malformed;
    const tcp = quoted.payload;
    const isOurs = quoted.protocol === ip.PROTOCOL_TCP && !this.#isKernelPort(tcp) &&
      this.#setPair(quoted.source, quoted.destination);
    if (!isOurs) return Drop.frame_not_ours;
    let mtu = version === 4 ? view.getUint16(payload + 6) : view.getUint32(payload + 4);
    if (mtu === 0 && version === 4) mtu = MTU_PLATEAUS.find((m) => m < quoted.totalBytes) ?? 0;
    // The error comes from a router, so the link's hash may have sent it to another flow's worker.
    // Anyone can forge one, and a flood must not push news of neighbours out of the mailbox.
    if ((flags & FROM_SIBLING) === 0 && this.#sharedErrors.take()) this.#link.share(frame, length);
    const [localPort, remotePort] = [view.getUint16(tcp), view.getUint16(tcp + 2)];
    this.#tcp.onPacketTooBig(this.#pair, localPort, remotePort, view.getInt32(tcp + 4), mtu);
    return TAKEN;
  }

  /** Fills in the pair that TCP is given. Returns false if we do not serve `local`. */
  #setPair(local: IpAddress, remote: IpAddress): boolean {
    const pair = this.#pair;
    pair.local = this.#addressing.idOf(local);
    pair.remote0 = remote.word0;
    pair.remote1 = remote.word1;
    pair.remote2 = remote.word2;
    pair.remote3 = remote.word3;
    return pair.local >= 0;
  }

  #isKernelPort(offset: number): boolean {
    return this.#sharedPorts !== null && !this.#sharedPorts.includes(this.#view.getUint16(offset));
  }

  #mayAnswer(flags: number): boolean {
    return (flags & FROM_SIBLING) === 0 && !this.#addressing.isShared;
  }

  #share(frame: number, length: number, flags: number): void {
    if ((flags & FROM_SIBLING) === 0) this.#link.share(frame, length);
  }
}
