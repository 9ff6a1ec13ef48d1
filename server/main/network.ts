/** Opens the link or the sockets that `net` names, on the main thread. */
import { prepareSockets } from "../../stack/kernel/prepare.ts";
import type { PreparedLink } from "../../stack/link/prepare.ts";
import type { NetworkPlan } from "../protocol.ts";
import type { Settings } from "../options/settings.ts";
import { oneLine } from "../text.ts";

export interface PreparedNetwork extends AsyncDisposable {
  readonly plans: readonly NetworkPlan[];
  readonly addresses: readonly string[];
  readonly tlsPort: number | null;
  readonly urls: string[];
  readonly follow?: PreparedLink["follow"];
}

interface Opened {
  readonly plans: readonly NetworkPlan[];
  readonly owner: (Disposable | AsyncDisposable) & {
    readonly addresses: readonly string[];
    readonly ports: readonly number[];
    readonly follow?: PreparedLink["follow"];
  };
}

function openSockets(settings: Settings, ports: number[]): Opened {
  const owner = prepareSockets({ ...settings, ports });
  return { owner, plans: owner.plans.map((sockets) => ({ kind: "kernel", sockets })) };
}

async function openLink(settings: Settings, ports: number[]): Promise<Opened> {
  const { prepareLink } = await import("../../stack/link/prepare.ts");
  const { net, congestion = "cubic" } = settings;
  const owner = await prepareLink({ ...settings, net: net === "auto" ? "tap" : net, ports });
  const secret = crypto.getRandomValues(new Uint8Array(32));
  const common = { kind: "userspace", ports: owner.ports, congestion, secret } as const;
  return { owner, plans: owner.plans.map((link) => ({ ...common, link })) };
}

async function open(settings: Settings, ports: number[]): Promise<Opened> {
  if (settings.net === "kernel") return openSockets(settings, ports);
  // Kernel sockets could honour neither of these, so there is nothing to fall back on.
  const needsLink = settings.pcap !== undefined || settings.gateway.length > 0;
  if (settings.net !== "auto" || needsLink) return await openLink(settings, ports);
  try {
    const opened = await openLink(settings, ports);
    settings.log("Network: tap, with Penstock's own TCP, since a TAP device is allowed here");
    return opened;
  } catch (error) {
    settings.log(`Network: kernel sockets, since tap is not available (${oneLine(error)})`);
    return openSockets(settings, ports);
  }
}

export async function prepareNetwork(
  settings: Settings,
): Promise<PreparedNetwork> {
  const wanted = Object.entries({ http: settings.port, https: settings.tlsPort })
    .filter((entry): entry is [string, number] => entry[1] !== null);
  const { owner, plans } = await open(settings, wanted.map(([, port]) => port));
  const resources = new AsyncDisposableStack();
  const { ports } = resources.use(owner);
  const addresses = owner.addresses.map((address) => address.split("/")[0]);
  const hosts = addresses.map((address) => address.includes(":") ? `[${address}]` : address);
  return {
    plans,
    addresses,
    follow: owner.follow,
    tlsPort: settings.tlsPort === null ? null : ports.at(-1)!,
    urls: wanted.flatMap(([scheme], i) => hosts.map((host) => `${scheme}://${host}:${ports[i]}/`)),
    [Symbol.asyncDispose]: () => resources.disposeAsync(),
  };
}
