/** A server's and a client's namespace on a veth, a core each, and the middlebox between them. */
import { directNetwork } from "../../tests/support/namespaces.ts";
import type { Catalogue } from "./catalogue.ts";
import { type Cores, pinnedTo } from "./machine.ts";
import {
  type FlowTotals,
  type Impairment,
  middleboxCommand,
  type MiddleboxTotals,
  touchesData,
} from "./middlebox.ts";
import { Child, execute, scope, tool } from "./process.ts";

export type { FlowTotals, Impairment, MiddleboxTotals };

export const DEVICE = "eth0";
/** A second veth, inside the client's namespace: the middlebox's end, and the client's. */
const [OUTER, INNER] = ["middlebox", "inner"];
/** How many empty polls pass before a device goes back to interrupts: never. */
const EMPTY_POLLS = 2 ** 30;

export type Congestion = "cubic" | "bbr";
export type Scheme = "http" | "https";

/** What every run of one benchmark command shares. */
export interface Bench {
  readonly catalogue: Catalogue;
  readonly cores: Cores;
  /** For keys and configuration files. */
  readonly scratch: string;
  /** Keeps each side's receive processing on its own core. */
  readonly steer: boolean;
  readonly denoFlags: readonly string[];
  readonly penstockFlags: readonly string[];
  readonly showLogs: boolean;
}

/** A script that has a namespace's receive processing done on one core. */
function steerTo(core: number): string {
  const mask = (1n << BigInt(core)).toString(16).replace(/\B(?=(.{8})+$)/g, ",");
  return `for q in /sys/class/net/${DEVICE}/queues/rx-*; do echo ${mask} > $q/rps_cpus; done`;
}

export class Lab implements Disposable {
  readonly bench: Bench;
  readonly network: ReturnType<typeof directNetwork>;
  /** What is added here ends before the namespaces do. */
  readonly parts: DisposableStack = scope();
  middlebox: Child | undefined;

  constructor(bench: Bench, congestion: Congestion = "cubic") {
    this.bench = bench;
    const { server, client, clientAddress } = this.network = this.parts.use(directNetwork());
    server.ip(`route add ${clientAddress} dev ${DEVICE} congctl ${congestion}`);
    // No server may be held back by a backlog, nor any transfer by a socket buffer's ceiling.
    this.#tune(server, bench.cores.server, [
      "echo 65535 > /proc/sys/net/core/somaxconn",
      "echo 0 > /proc/sys/net/ipv4/tcp_slow_start_after_idle",
      "echo 65535 > /proc/sys/net/ipv4/tcp_max_syn_backlog",
      "echo 4096 16384 33554432 > /proc/sys/net/ipv4/tcp_wmem",
    ]);
    this.#tune(client, bench.cores.client, [
      "echo 4096 131072 33554432 > /proc/sys/net/ipv4/tcp_rmem",
      "echo 10000 65000 > /proc/sys/net/ipv4/ip_local_port_range",
      "echo 1 > /proc/sys/net/ipv4/tcp_tw_reuse",
      "echo 0 > /proc/sys/net/ipv4/conf/all/rp_filter",
      "echo 0 > /proc/sys/net/ipv4/conf/default/rp_filter",
    ]);
  }

  /** The words that run a command on the server's side and core. */
  get onServer(): string[] {
    return [...pinnedTo(this.bench.cores.server), ...this.network.server.prefix];
  }

  get onClient(): string[] {
    return [...pinnedTo(this.bench.cores.client), ...this.network.client.prefix];
  }

  /**
   * Charges the server's core with its receive processing, and all that a kernel sender transmits
   * on an ACK, in one interrupt a tick as a NIC would. With GRO on and TSO off, a veth queues frames
   * in a ring. A timer on the sender's core polls it, and steers what it finds in one batch.
   */
  batchReceiving(tickMs: number): void {
    const { server, serverPort, clientPort } = this.network;
    clientPort.offload("tso off");
    serverPort.offload("gro on");
    const script = [
      `echo ${Math.round(tickMs * 1e6)} > /sys/class/net/${DEVICE}/gro_flush_timeout`,
      `echo ${EMPTY_POLLS} > /sys/class/net/${DEVICE}/napi_defer_hard_irqs`,
      steerTo(this.bench.cores.server),
    ];
    server.runSync("sh", ["-ec", script.join("\n")]);
    // Closing sockets keep a deleted namespace alive for minutes, and the timer would go on firing.
    this.parts.defer(() => server.ip(`link delete ${DEVICE}`));
    // The timer stays on the core that sends the first frame.
    const first = tool("floor", { device: DEVICE, rate: 0, tick_ms: tickMs, seconds: 0.01 });
    execute([...this.onClient, ...first]);
  }

  /** Starts the middlebox. With only a delay, the data path stays the plain veth. */
  async impair(impairment: Impairment): Promise<void> {
    const { client, clientPort } = this.network;
    const tcp = "protocol ip u32 match ip protocol 6 0xff";
    const script = [
      `ip link add ${INNER} address ${clientPort.mac} type veth peer name ${OUTER}`,
      `ip link set ${INNER} up`,
      `ip link set ${OUTER} up`,
      `tc qdisc add dev ${DEVICE} clsact`,
      `tc filter add dev ${DEVICE} egress ${tcp} action mirred egress redirect dev ${INNER}`,
      // One ACK for each packet out of order, as most clients send.
      "echo 0 > /proc/sys/net/ipv4/tcp_comp_sack_nr",
    ];
    client.runSync("sh", ["-ec", script.join("\n")]);
    // The middlebox's packet socket sees a frame before this rule does.
    if (touchesData(impairment)) {
      client.nft(`table netdev middlebox { chain arriving {
        type filter hook ingress device "${DEVICE}" priority 0; ip protocol tcp drop; }; }`);
    }
    const command = middleboxCommand(impairment, { server: DEVICE, client: OUTER });
    // It shares a core with the clients, and must keep time however busy they are.
    const urgent = ["nice", "-n", "-15"];
    this.middlebox = this.parts.use(
      new Child("The middlebox", [...urgent, ...this.onClient, ...command]),
    );
    await this.middlebox.line("ready");
  }

  async middleboxTotals(): Promise<MiddleboxTotals | undefined> {
    return await this.middlebox?.ask<MiddleboxTotals>();
  }

  /** For each path, by port, and each server on it. */
  async flowTotals(): Promise<FlowTotals[]> {
    const answer = await this.middlebox?.ask<{ flows: Omit<FlowTotals, "resentShare">[] }>("flows");
    return answer?.flows.map((flow) => ({ ...flow, resentShare: flow.resentBytes / flow.bytes })) ??
      [];
  }

  [Symbol.dispose](): void {
    this.parts.dispose();
  }

  /**
   * A veth runs the receiver's TCP on the sender's core. The server's core would pay for the
   * client's receiving, and the client's for all that a kernel sender transmits on an ACK. Receive
   * packet steering puts each side's work on its own core, as a NIC's interrupt would.
   * It is off by default: in a virtual machine its interrupts can cost more than the work it moves.
   */
  #tune(namespace: Lab["network"]["server"], core: number, script: string[]): void {
    const steering = this.bench.steer ? steerTo(core) : "";
    namespace.runSync("sh", ["-ec", [...script, steering].join("\n")]);
  }
}
