/** Asks the link whether another host has one of our addresses (RFC 5227; RFC 4862, 5.4). */
import { Arena } from "../../ffi/arena.ts";
import { Addressing } from "../ip/addressing.ts";
import { FrameBatch } from "../ip/link.ts";
import { Messages } from "../ip/messages.ts";
import { Output } from "../ip/output.ts";
import { Metrics } from "../metrics.ts";
import { formatMac, IpAddress } from "../wire/address.ts";
import { parseArp } from "../wire/arp.ts";
import { ETHER_TYPE_ARP, ETHERNET_BYTES, etherType, sourceMac } from "../wire/ethernet.ts";
import { NEIGHBOUR_ADVERTISEMENT, parseNeighbourMessage } from "../wire/icmp.ts";
import { IpPacket, PROTOCOL_ICMPV6 } from "../wire/ip.ts";
import { addressInUse, type Device } from "./device.ts";
import { LINK_ARENA_BYTES, openLink } from "./open.ts";

/** The RFCs wait for seconds. A host that is there answers in a millisecond or two. */
const PROBES = 2;
const WAIT_MS = 40;

export async function refuseAddressesInUse({ name, host, queues }: Device): Promise<void> {
  using arena = new Arena(LINK_ARENA_BYTES);
  const plan = { device: name, host, queues: queues.flat(), mailbox: null, capture: null };
  using link = openLink({ ...plan, takesWholeFrames: false }, arena);
  const addressing = new Addressing(host);
  const messages = new Messages(new Output(link, arena, new Metrics(), addressing.mac));
  const batch = new FrameBatch(arena);
  for (let probe = 0; probe < PROBES; probe++) {
    for (const { address } of addressing.subnets) {
      messages.solicit(new IpAddress(address.version), address, 0);
    }
    await new Promise((resolve) => setTimeout(resolve, WAIT_MS));
    batch.count = 0;
    link.receive(batch);
    for (let i = 0; i < batch.count; i++) {
      const claimed = addressClaimed(arena.view, batch.offset(i), batch.length(i));
      if (claimed === null || addressing.indexOf(claimed) < 0) continue;
      const mac = formatMac(sourceMac(arena.view, batch.offset(i)));
      throw addressInUse(claimed, `${mac} on ${name}`);
    }
  }
}

/** The address that a frame's sender says is its own, if the frame is ARP or an advertisement. */
function addressClaimed(view: DataView, frame: number, frameBytes: number): IpAddress | null {
  const [start, length] = [frame + ETHERNET_BYTES, frameBytes - ETHERNET_BYTES];
  if (etherType(view, frame) === ETHER_TYPE_ARP) {
    return parseArp(view, start, length)?.sender ?? null;
  }
  const packet = new IpPacket();
  if (packet.parse(view, start, length, 6) !== "whole") return null;
  const message = packet.protocol === PROTOCOL_ICMPV6 ? parseNeighbourMessage(view, packet) : null;
  return message?.type === NEIGHBOUR_ADVERTISEMENT ? message.target : null;
}
