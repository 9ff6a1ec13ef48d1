import type { Memory } from "../../storage/types.ts";
import { Budget } from "../budget.ts";
import type { AddressPair, IpService, TcpInput } from "../ip/types.ts";
import { Counter, Drop, type Metrics } from "../metrics.ts";
import type { Timers } from "../timers.ts";
import type { TransportAcceptor } from "../transport.ts";
import { Ecn, Flag, Segment } from "../wire/tcp.ts";
import { AckSample } from "./ack_sample.ts";
import type { CongestionName } from "./congestion.ts";
import { Connection, type ConnectionOwner } from "./connection.ts";
import type { Negotiated, TcpContext } from "./context.ts";
import { DeviceQueue } from "./device_queue.ts";
import { HalfOpen, type HalfOpenOwner, sendSynAck } from "./half_open.ts";
import type { TcpLimits } from "./limits.ts";
import { sendReset } from "./output.ts";
import { Purpose, Secrets } from "./secrets.ts";
import { SynCookies } from "./syn_cookie.ts";
import { Table } from "./table.ts";
import { type Remains, TimeWait, type TimeWaitOwner } from "./time_wait.ts";

const CONTROL_FLAGS = Flag.SYN | Flag.ACK | Flag.RST | Flag.FIN;
const ECN_SETUP = Flag.ECE | Flag.CWR;
/** For a SYN that names none (RFC 9293, section 3.7.1). IPv6 may assume more, and this is safe. */
const DEFAULT_MSS = 536;
/** The clock of initial sequence numbers ticks every four microseconds (RFC 6528). */
const SEQUENCE_TICKS_PER_MS = 250;
const RUNS_SHARE = 16;

export interface TcpOptions {
  readonly memory: Memory;
  readonly timers: Timers;
  readonly metrics: Metrics;
  /** The ports to listen on. */
  readonly ports: readonly number[];
  readonly accept: TransportAcceptor;
  readonly congestion: CongestionName;
  /** Random bytes, 16 or more, that key sequence numbers, cookies and the table. */
  readonly secret: Uint8Array;
  readonly limits: TcpLimits;
}

/** One worker's TCP: finds each segment's connection, and opens new ones (LISTEN). */
export class TcpEndpoint implements TcpInput, ConnectionOwner, HalfOpenOwner, TimeWaitOwner {
  /** How many entries of each kind the table holds. */
  readonly counts: { connections: number; halfOpen: number; timeWait: number } = {
    connections: 0,
    halfOpen: 0,
    timeWait: 0,
  };
  readonly #context: TcpContext;
  readonly #accept: TransportAcceptor;
  readonly #ports: readonly number[];
  readonly #secrets: Secrets;
  readonly #cookies: SynCookies;
  readonly #table: Table;
  readonly #incoming = new Segment();
  readonly #ackList: Connection[] = [];
  readonly #plainAckList: (Connection | null)[] = [];
  #plainAckCount = 0;
  /** At most the frames of one turn. */
  readonly #refusals: { connection: Connection; sequence: number; bytes: number }[] = [];
  #accepting = true;

  constructor(ip: IpService, options: TcpOptions) {
    const { memory, timers, metrics, congestion } = options;
    const limits = options.limits;
    this.#context = {
      memory,
      ip,
      timers,
      metrics,
      limits,
      congestion,
      outgoing: new Segment(),
      merged: new Segment(),
      sample: new AckSample(),
      device: new DeviceQueue(ip, timers),
      runs: new Budget({ total: limits.allSackRanges, share: RUNS_SHARE, most: limits.sackRanges }),
      reassembly: new Budget({ total: limits.reassemblyMemoryBytes }),
    };
    this.#accept = options.accept;
    this.#ports = options.ports;
    this.#secrets = new Secrets(options.secret);
    this.#cookies = new SynCookies(this.#secrets);
    this.#table = new Table((index) => this.#secrets.word(index));
  }

  /** What the connections have drawn on the limits that they share. */
  get usage(): { reassemblyBytes: number; runs: number } {
    return { reassemblyBytes: this.#context.reassembly.used, runs: this.#context.runs.used };
  }

  onSegment(addresses: AddressPair, offset: number, length: number, ecn: number): void {
    const segment = this.#incoming;
    if (!segment.read(this.#context.memory.view, offset, length) || segment.sourcePort === 0) {
      return this.#context.metrics.add(Drop.tcp_malformed);
    }
    const entry = this.#table.find(addresses, segment.destinationPort, segment.sourcePort);
    if (entry === null) return this.#onStranger(addresses, segment);
    const opens = (segment.flags & CONTROL_FLAGS) === Flag.SYN;
    if (opens && entry instanceof TimeWait && entry.yieldsTo(segment)) {
      entry.discard();
      return this.#onStranger(addresses, segment, entry);
    }
    entry.onSegment(segment, ecn);
  }

  onPacketTooBig(
    addresses: AddressPair,
    localPort: number,
    remotePort: number,
    sequence: number,
    mtu: number,
  ): void {
    const entry = this.#table.find(addresses, localPort, remotePort);
    if (entry instanceof Connection) entry.onPacketTooBig(sequence, mtu);
  }

  /** The host's routes have changed. A handshake finds its new one when it ends. */
  reroute(): void {
    for (const entry of this.#table.entries()) if (entry instanceof Connection) entry.reroute();
  }

  /** Call this once a turn, when its input has been handed over. */
  endInput(): void {
    this.#context.device.look();
    const list = this.#plainAckList;
    const { nowMs, tickMs } = this.#context.timers;
    let kept = 0;
    for (let i = 0; i < this.#plainAckCount; i++) {
      const connection = list[i]!;
      list[i] = null;
      // Only a loop that ticks is sure to come back soon.
      if (tickMs > 1 && connection.plainAcksMayWait(nowMs)) {
        list[kept++] = connection;
      } else {
        connection.plainAcksScheduled = false;
        connection.applyPlainAcks();
      }
    }
    this.#plainAckCount = kept;
  }

  /** Has the connections send again what the device refused. None of them may be sending. */
  applyRefusals(): void {
    while (this.#refusals.length > 0) {
      const { connection, sequence, bytes } = this.#refusals.pop()!;
      connection.takeBack(sequence, bytes);
    }
  }

  /** Sends the ACKs that no data has carried. */
  sendDueAcks(): void {
    while (this.#ackList.length > 0) this.#ackList.pop()!.sendDueAck();
  }

  /** Refuses new connections. Handshakes that have been answered may still finish. */
  stopAccepting(): void {
    this.#accepting = false;
  }

  /** Resets every connection. */
  close(): void {
    this.#table.discardAll();
  }

  // For the table's entries.

  schedulePlainAcks(connection: Connection): void {
    if (connection.plainAcksScheduled) return;
    connection.plainAcksScheduled = true;
    this.#plainAckList[this.#plainAckCount++] = connection;
  }

  scheduleTakeBack(connection: Connection, sequence: number, bytes: number): void {
    this.#refusals.push({ connection, sequence, bytes });
  }

  scheduleAck(connection: Connection): void {
    if (connection.ackScheduled) return;
    connection.ackScheduled = true;
    this.#ackList.push(connection);
  }

  establish(addresses: AddressPair, ack: Segment, agreed: Negotiated, rttMs: number): void {
    const context = this.#context;
    if (this.#isFull()) return sendReset(context, addresses, ack);
    const route = context.ip.route(addresses, ack.destinationPort, ack.sourcePort);
    if (route === null) return;
    const handshake = { addresses, route, ack, agreed, rttMs };
    const connection = new Connection(context, this, handshake, this.#accept);
    this.#table.add(connection);
    this.counts.connections++;
    connection.onSegment(ack, Ecn.NotCapable);
  }

  removeHalfOpen(entry: HalfOpen): void {
    this.#table.remove(entry);
    this.counts.halfOpen--;
  }

  removeConnection(connection: Connection, remains: Remains | null): void {
    this.#table.remove(connection);
    this.counts.connections--;
    if (remains === null || this.counts.timeWait >= this.#context.limits.timeWaitConnections) {
      return;
    }
    this.#table.add(new TimeWait(this.#context, this, connection, remains));
    this.counts.timeWait++;
  }

  removeTimeWait(entry: TimeWait): void {
    this.#table.remove(entry);
    this.counts.timeWait--;
  }

  /** A segment of no connection: a SYN, a cookie coming back, or a stray. */
  #onStranger(addresses: AddressPair, segment: Segment, former?: TimeWait): void {
    const context = this.#context;
    const control = segment.flags & CONTROL_FLAGS;
    if (this.#ports.includes(segment.destinationPort)) {
      if (control === Flag.SYN && this.#accepting) return this.#onSyn(addresses, segment, former);
      if ((control & ~Flag.FIN) === Flag.ACK && this.#openCookie(addresses, segment)) return;
    }
    // A client that has closed resets each of our last segments, and the first ends the connection.
    if (segment.has(Flag.RST)) return;
    context.metrics.add(Drop.tcp_no_connection);
    sendReset(context, addresses, segment);
  }

  #onSyn(addresses: AddressPair, syn: Segment, former?: TimeWait): void {
    const context = this.#context;
    if (this.#isFull()) return sendReset(context, addresses, syn);
    const route = context.ip.route(addresses, syn.destinationPort, syn.sourcePort);
    if (route === null) return;
    const nowMs = context.timers.nowMs;
    const secret = this.#secrets.hash(Purpose.Connection, addresses, syn);
    const sequence = (secret.getInt32(0) + Math.floor(nowMs * SEQUENCE_TICKS_PER_MS)) | 0;
    const agreed: Negotiated = {
      ourSequence: former?.pastOldNumbers(sequence) ?? sequence,
      peerSequence: syn.sequence,
      peerMss: syn.mss > 0 ? syn.mss : DEFAULT_MSS,
      windowScale: syn.windowScale,
      sack: syn.sackPermitted,
      timestamps: syn.hasTimestamps,
      peerTimestamp: syn.timestamp,
      // BBR does not slow down for a congestion mark, so it must not ask for them.
      ecn: (syn.flags & ECN_SETUP) === ECN_SETUP && context.congestion !== "bbr",
      timestampOffset: secret.getInt32(4),
    };
    if (this.counts.halfOpen < context.limits.halfOpenConnections) {
      this.#table.add(new HalfOpen(context, this, { addresses, route, syn }, agreed));
      this.counts.halfOpen++;
    } else {
      const ourSequence = this.#cookies.make(addresses, syn, agreed, nowMs);
      context.metrics.add(Counter.synCookies);
      sendSynAck(context, route, syn, { ...agreed, ourSequence, ecn: false });
      route.release();
    }
  }

  #openCookie(addresses: AddressPair, ack: Segment): boolean {
    const held = this.#cookies.open(addresses, ack, this.#context.timers.nowMs);
    if (held === null) return false;
    this.establish(addresses, ack, {
      ourSequence: (ack.acknowledgment - 1) | 0,
      peerSequence: (ack.sequence - 1) | 0,
      peerMss: held.peerMss,
      windowScale: held.windowScale,
      sack: held.sack,
      timestamps: ack.hasTimestamps,
      peerTimestamp: ack.timestamp,
      ecn: false,
      timestampOffset: this.#secrets.hash(Purpose.Connection, addresses, ack).getInt32(4),
    }, -1);
    return true;
  }

  #isFull(): boolean {
    const full = this.counts.connections >= this.#context.limits.connections;
    if (full) this.#context.metrics.add(Drop.connection_limit);
    return full;
  }
}
