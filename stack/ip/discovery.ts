/**
 * ARP (RFC 826) and neighbour discovery (RFC 4861, section 7.2): answers for our addresses, and
 * learns those of others. The handlers return whether the other workers should learn too.
 */
import type { Timers } from "../timers.ts";
import type { Metrics } from "../metrics.ts";
import { type IpAddress, type Mac, parseAddress, parseMac } from "../wire/address.ts";
import { ARP_REPLY, ARP_REQUEST, type ArpMessage } from "../wire/arp.ts";
import { type NeighbourMessage, OVERRIDE, SOLICITED, solicitedNode } from "../wire/icmp.ts";
import { type Addressing, linkLocalAddress } from "./addressing.ts";
import type { HostConfig, IpLimits } from "./config.ts";
import type { Messages } from "./messages.ts";
import { NeighbourTable } from "./neighbours.ts";
import type { Output } from "./output.ts";
import { RateLimit } from "./rate_limit.ts";

const LISTENER_QUERIES_PER_SECOND = 50;

export interface DiscoveryOptions {
  readonly addressing: Addressing;
  readonly fixed: HostConfig["neighbours"];
  readonly messages: Messages;
  readonly output: Output;
  readonly timers: Timers;
  readonly metrics: Metrics;
  readonly limits: IpLimits;
}

export class Discovery {
  readonly neighbours: NeighbourTable;
  #addressing: Addressing;
  readonly #messages: Messages;
  readonly #queries: RateLimit;

  constructor(options: DiscoveryOptions) {
    const { addressing, messages, timers } = options;
    this.#addressing = addressing;
    this.#messages = messages;
    this.#queries = new RateLimit(timers, LISTENER_QUERIES_PER_SECOND);
    this.neighbours = new NeighbourTable({
      ...options,
      solicit: (address, mac) => {
        const source = this.#addressing.sourceFor(address);
        if (source !== undefined) messages.solicit(source, address, mac);
      },
    });
    this.reconfigure(addressing, options.fixed);
  }

  reconfigure(addressing: Addressing, fixed: HostConfig["neighbours"] = []): void {
    this.#addressing = addressing;
    this.neighbours.keep(
      addressing.gateways,
      fixed.map(({ address, mac }) => [parseAddress(address), parseMac(mac)]),
    );
  }

  /** Corrects what the link remembers of our addresses, and looks up the gateways. */
  announce(): void {
    this.onListenerQuery();
    if (!this.#addressing.isShared) {
      for (const { address } of this.#addressing.subnets) this.#messages.announce(address);
    }
    for (const gateway of this.#addressing.gateways) {
      this.neighbours.resolve(this.neighbours.find(gateway)!, null);
    }
  }

  onArp(arp: ArpMessage, mayAnswer: boolean): boolean {
    const forUs = this.#addressing.indexOf(arp.target) >= 0;
    const isAnnouncement = arp.sender.equals(arp.target);
    if (forUs && arp.operation === ARP_REQUEST && !isAnnouncement) {
      if (mayAnswer) this.#messages.advertise(arp.target, arp.sender, arp.senderMac);
      return this.#learn(arp.sender, arp.senderMac);
    }
    const known = this.neighbours.find(arp.sender);
    const changed = known !== undefined && known.mac.value !== arp.senderMac;
    if (known !== undefined) {
      this.neighbours.update(known, arp.senderMac, forUs && arp.operation === ARP_REPLY);
    }
    return forUs || changed || isAnnouncement;
  }

  /** `frameMac` is the Ethernet source, which takes the answer if the message names no other. */
  onSolicitation(
    message: NeighbourMessage,
    asker: IpAddress,
    frameMac: Mac,
    mayAnswer: boolean,
  ): boolean {
    if (this.#addressing.indexOf(message.target) < 0) return false;
    if (mayAnswer) this.#messages.advertise(message.target, asker, message.mac || frameMac);
    return message.mac !== 0 && this.#learn(asker, message.mac);
  }

  /** RFC 4861, section 7.2.5. It never makes an entry. */
  onAdvertisement({ target, mac, flags }: NeighbourMessage): boolean {
    const neighbour = this.neighbours.find(target);
    const known = neighbour?.mac.value ?? 0;
    if (neighbour === undefined || mac === 0 && known === 0) return true;
    const conflicts = mac !== 0 && known !== 0 && mac !== known;
    if (conflicts && (flags & OVERRIDE) === 0) neighbour.confirmedMs = -Infinity;
    else this.neighbours.update(neighbour, mac || known, (flags & SOLICITED) !== 0);
    return true;
  }

  /** Reports the groups on which we hear solicitations. They are few, so any query gets all. */
  onListenerQuery(): void {
    const { owned, mac, isShared, isPointToPoint } = this.#addressing;
    if (isShared || isPointToPoint || !this.#queries.take()) return;
    for (const address of owned) {
      if (address.version === 4) continue;
      this.#messages.reportListener(linkLocalAddress(mac), solicitedNode(address));
    }
  }

  /** Whoever asks for us is about to talk to us, so the answer need not wait for a lookup. */
  #learn(address: IpAddress, mac: Mac): boolean {
    if (this.#addressing.isPointToPoint) return false;
    if (!this.#addressing.isOnLink(address) && !this.neighbours.find(address)) return false;
    const neighbour = this.neighbours.acquire(address);
    if (neighbour !== null) {
      this.neighbours.update(neighbour, mac, false);
      this.neighbours.release(neighbour);
    }
    return true;
  }
}
