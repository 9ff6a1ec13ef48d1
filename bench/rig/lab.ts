/** A server's and a client's namespace on a veth, a core each, and the middlebox between them. */
import { directNetwork } from "../../tests/support/namespaces.ts";
import type { Catalogue } from "./catalogue.ts";
import { type Cores, pinnedTo } from "./machine.ts";
import { Child, scope, tool } from "./process.ts";

export const DEVICE = "eth0";
const TAP = "middlebox";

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

/** What the middlebox does to each path. */
export interface Impairment {
  /** Each path gets a constant delay in this range, towards the server. */
  readonly delayMs: readonly [least: number, most: number];
  /** Of wire-sized packets, towards the client. */
  readonly lossPercent?: number;
  readonly bottleneck?: { readonly megabits: number; readonly bufferBytes: number };
  readonly seed?: number;
}

export interface MiddleboxTotals {
  /** Wire-sized packets towards the client, and those lost at random or at a full bottleneck. */
  readonly packets: number;
  readonly lost: number;
  readonly overflowed: number;
  /** Frames dropped because the middlebox could not keep up. */
  readonly unplanned: number;
  /** How long after their due time frames left. */
  readonly meanLateMs: number;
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

  /** Starts the middlebox. With only a delay, the data path stays the plain veth. */
  async impair({ delayMs, lossPercent = 0, bottleneck, seed = 1 }: Impairment): Promise<void> {
    const { client, clientPort, clientAddress } = this.network;
    const command = tool("middlebox", {
      tap: TAP,
      device: DEVICE,
      client: clientAddress,
      least_delay_ms: delayMs[0],
      most_delay_ms: delayMs[1],
      loss_percent: lossPercent,
      megabits: bottleneck?.megabits ?? 0,
      buffer_bytes: bottleneck?.bufferBytes ?? 0,
      seed,
    });
    // It shares a core with the clients, and must keep time however busy they are.
    const urgent = ["nice", "-n", "-15"];
    this.middlebox = this.parts.use(
      new Child("The middlebox", [...urgent, ...this.onClient, ...command]),
    );
    await this.middlebox.line("ready");
    const hooks = lossPercent > 0 || bottleneck ? ["egress", "ingress"] : ["egress"];
    const script = [
      `ip link set ${TAP} address ${clientPort.mac} txqueuelen 65536`,
      `tc qdisc add dev ${TAP} root noqueue`,
      `ip link set ${TAP} up`,
      `tc qdisc add dev ${DEVICE} clsact`,
      ...hooks.map((hook) =>
        `tc filter add dev ${DEVICE} ${hook} protocol ip u32 match ip protocol 6 0xff ` +
        `action mirred egress redirect dev ${TAP}`
      ),
    ];
    client.runSync("sh", ["-ec", script.join("\n")]);
  }

  async middleboxTotals(): Promise<MiddleboxTotals | undefined> {
    if (!this.middlebox) return undefined;
    const totals = await this.middlebox.ask<MiddleboxTotals>();
    const [tap] = JSON.parse(this.network.client.ip(`-s -j link show ${TAP}`));
    return { ...totals, unplanned: totals.unplanned + tap.stats64.tx.dropped };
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
    const mask = (1n << BigInt(core)).toString(16).replace(/\B(?=(.{8})+$)/g, ",");
    const steering = `for q in /sys/class/net/${DEVICE}/queues/rx-*; do
      echo ${mask} > $q/rps_cpus; done`;
    namespace.runSync("sh", ["-ec", [...script, this.bench.steer ? steering : ""].join("\n")]);
  }
}
