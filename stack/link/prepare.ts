/** Opens a TAP, packet or netmap link on the main thread, and makes each worker's plan. */
import { check, system } from "../../ffi/system.ts";
import { type IpAddress, parseAddress, parseSubnet } from "../wire/address.ts";
import { type CapturePlan, createCapture, hasEnded } from "./capture.ts";
import type { AskedAddress, Device } from "./device.ts";
import { type DeviceRequest, LinkError, type LinkLimits } from "./device.ts";
import { type FollowOptions, HostFollower } from "./follow.ts";
import type { HostState } from "./host_state.ts";
import { mailboxBuffer, type MailboxPlan } from "./mailbox.ts";
import { openNetmap } from "./netmap.ts";
import type { LinkPlan } from "./open.ts";
import { openPacket } from "./packet.ts";
import { refuseAddressesInUse } from "./probe.ts";
import { openTap } from "./tap.ts";

const MIN_MTU = { 4: 576, 6: 1280 };
/** TCP's largest frame must hold at least one segment. */
const MAX_MTU = 64_000;
const CAPTURE_CHECK_MS = 1000;

export interface LinkOptions {
  /** `tap`, `packet:IFACE` or `netmap:PORT`. */
  readonly net: string;
  /** `IP[/PREFIX]`. */
  readonly address?: readonly string[];
  readonly gateway?: readonly string[];
  readonly ports: readonly number[];
  readonly workers: number;
  /** A file to record frames in. */
  readonly pcap?: string;
  readonly limits: LinkLimits;
  readonly log: (line: string) => void;
}

/** Disposing of it closes the devices, so every worker must have stopped. */
export interface PreparedLink extends Disposable {
  readonly device: string;
  readonly plans: readonly LinkPlan[];
  /** Without prefixes. */
  readonly addresses: readonly string[];
  /** In the order asked for, with port 0 resolved. */
  readonly ports: readonly number[];
  /** On a link that follows the host's network, reports each change until it is disposed of. */
  readonly follow?: (onChange: FollowOptions["onChange"]) => AsyncDisposable;
}

export async function prepareLink(options: LinkOptions): Promise<PreparedLink> {
  using resources = new DisposableStack();
  const { workers, limits, log } = options;
  const device = open(options.net, requestOf(options, resources));
  const served = device.host.addresses.map((text) => parseSubnet(text).address);
  const mtu = Math.min(device.host.mtu, MAX_MTU);
  const cramped = served.find(({ version }) => mtu < MIN_MTU[version]);
  if (cramped) {
    const need = `IPv${cramped.version} needs ${MIN_MTU[cramped.version]}`;
    throw new LinkError(`Cannot use ${cramped}: the MTU of ${device.name} is ${mtu}, and ${need}`);
  }
  if (device.mayConflict) await refuseAddressesInUse(device);
  const capture = options.pcap ? startCapture(options.pcap, limits, log, resources) : null;
  const mailboxes = openMailboxes(workers, resources);
  const plans = device.queues.map((queues, worker) => ({
    device: device.name,
    host: { ...device.host, mtu, announce: worker === 0 && !device.host.pointToPoint },
    queues,
    takesWholeFrames: device.takesWholeFrames ?? false,
    frameLimits: device.frameLimits,
    mailbox: mailboxes[worker],
    capture,
  }));
  const owned = resources.move();
  return {
    device: device.name,
    plans,
    addresses: served.map(String),
    ports: device.ports,
    follow: device.refresh && ((onChange) => {
      const refresh = (state: HostState) => {
        const host = device.refresh!(state);
        // A device that has become too narrow refuses frames, and that is logged.
        return host && { ...host, mtu: Math.max(MIN_MTU[4], Math.min(host.mtu, MAX_MTU)) };
      };
      return new HostFollower({ host: { ...device.host, mtu }, refresh, onChange, log });
    }),
    [Symbol.dispose]: () => owned.dispose(),
  };
}

export function requestOf(options: LinkOptions, resources: DisposableStack): DeviceRequest {
  const { ports, workers, limits, log } = options;
  const addresses = readAddresses(options.address ?? []);
  const gateways = (options.gateway ?? []).map(readGateway);
  return { addresses, gateways, ports, workers, limits, log, resources };
}

function open(net: string, request: DeviceRequest): Device {
  const [, kind, name] = /^(packet|netmap):(.+)$/.exec(net) ?? [];
  if (net === "tap") return openTap(request);
  if (kind === "packet") return openPacket(name, request);
  if (kind === "netmap") return openNetmap(name, request);
  throw new LinkError(`Cannot open the link ${net}: it is not tap, packet:IFACE or netmap:PORT`);
}

function readAddresses(texts: readonly string[]): AskedAddress[] {
  const asked = texts.map((text) => ({ subnet: parseSubnet(text), hasPrefix: text.includes("/") }));
  asked.forEach(({ subnet, hasPrefix }, index) => {
    const { address } = subnet;
    const isHost = address.isUnicast || address.version === 4 && address.isLoopback;
    if (!isHost || hasPrefix && subnet.isBroadcast(address)) {
      throw new LinkError(`Cannot use ${texts[index]}: this link needs the address of one host`);
    }
    if (asked.findIndex((other) => other.subnet.address.equals(address)) < index) {
      throw new LinkError(`Cannot use ${address}: it is given twice`);
    }
  });
  return asked;
}

function readGateway(text: string): IpAddress {
  const gateway = parseAddress(text);
  if (gateway.isUnicast) return gateway;
  throw new LinkError(`Cannot use the gateway ${text}: it is not the address of another host`);
}

function openMailboxes(workers: number, resources: DisposableStack): (MailboxPlan | null)[] {
  if (workers === 1) return [null];
  const { ps_event_open, ps_close } = system();
  const buffer = mailboxBuffer(workers);
  const eventFds = Array.from(
    { length: workers },
    () => resources.adopt(check(ps_event_open(), "Cannot open an eventfd"), ps_close),
  );
  return eventFds.map((_, worker) => ({ buffer, eventFds, worker }));
}

function startCapture(
  path: string,
  { pcapSizeBytes }: LinkLimits,
  log: (line: string) => void,
  resources: DisposableStack,
): CapturePlan {
  const plan = createCapture(path, pcapSizeBytes, resources);
  const timer = resources.adopt(
    setInterval(() => {
      if (!hasEnded(plan)) return;
      log(`Stopped capturing: ${path} has reached ${pcapSizeBytes} bytes, or cannot be written`);
      clearInterval(timer);
    }, CAPTURE_CHECK_MS),
    clearInterval,
  );
  return plan;
}
