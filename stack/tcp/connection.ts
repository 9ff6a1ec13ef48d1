import type { AddressPair, RefusalListener, Route } from "../ip/types.ts";
import { Drop } from "../metrics.ts";
import { Timer, type TimerListener } from "../timers.ts";
import type { Transport, TransportAcceptor, TransportUser } from "../transport.ts";
import type { Gather } from "../wire/gather.ts";
import { ahead, Ecn, Flag, type Segment } from "../wire/tcp.ts";
import { MAX_GATHERED_BYTES } from "./bursts.ts";
import type { Negotiated, TcpContext } from "./context.ts";
import { type DeviceUser, UNQUEUED_BYTES } from "./device_queue.ts";
import { ChallengeLimit, Output } from "./output.ts";
import { PlainAcks } from "./plain_acks.ts";
import { type Reader, Receiver } from "./receiver.ts";
import { Sender } from "./sender.ts";
import { Entry } from "./table.ts";
import type { Remains } from "./time_wait.ts";

/** How long a peer that has our FIN may take to send its own. */
const FIN_WAIT_2_MS = 60_000;
/** No home line lies within this, and the window opens about as fast as a disk reads. */
const SAME_SITE_RTT_MS = 2;

/** The synchronized states of RFC 9293. `HalfOpen` and `TimeWait` stand for the other two. */
export type State =
  | "established"
  | "close_wait"
  | "last_ack"
  | "fin_wait_1"
  | "fin_wait_2"
  | "closing"
  | "closed";

export interface ConnectionOwner {
  /** Has `sendDueAck` called at the end of this turn. */
  scheduleAck(connection: Connection): void;
  /** Has `applyPlainAcks` called at the end of this batch, or of one soon after. */
  schedulePlainAcks(connection: Connection): void;
  /** Has `takeBack` called at the end of this turn. */
  scheduleTakeBack(connection: Connection, sequence: number, bytes: number): void;
  /** Takes the connection out of the table, leaving TIME-WAIT if there are `remains`. */
  removeConnection(connection: Connection, remains: Remains | null): void;
}

export interface Handshake {
  readonly addresses: AddressPair;
  readonly route: Route;
  /** The segment that completed it. */
  readonly ack: Segment;
  readonly agreed: Negotiated;
  /** Negative if it is not known. */
  readonly rttMs: number;
}

/** The state machine of one connection. It checks each segment, then hands it to its two halves. */
export class Connection extends Entry
  implements Transport, Reader, TimerListener, DeviceUser, RefusalListener {
  state: State = "established";
  /** The owner's mark: the connection is in its list of ACKs to send. */
  ackScheduled = false;
  /** Likewise for its list of plain ACKs to apply. */
  plainAcksScheduled = false;
  turnBytes = 0;
  nextInTurn: DeviceUser | null = null;
  readonly #context: TcpContext;
  readonly #owner: ConnectionOwner;
  readonly #agreed: Negotiated;
  readonly #receiver: Receiver;
  readonly #output: Output;
  readonly #sender: Sender;
  readonly #timer: Timer = new Timer(this);
  /** Null once it has been told that the connection is gone. */
  #user: TransportUser | null;
  /** Made when it is first needed. */
  #plainAcks: PlainAcks | null = null;
  #challenges: ChallengeLimit | null = null;
  #heardAtMs = 0.5;

  constructor(
    context: TcpContext,
    owner: ConnectionOwner,
    handshake: Handshake,
    accept: TransportAcceptor,
  ) {
    const { addresses, route, ack, agreed, rttMs } = handshake;
    super(addresses, ack.destinationPort, ack.sourcePort);
    this.#context = context;
    this.#owner = owner;
    this.#agreed = agreed;
    this.#receiver = new Receiver(context, (agreed.peerSequence + 1) | 0, agreed.peerTimestamp);
    this.#output = new Output(context, this, route, agreed, this.#receiver);
    this.#sender = new Sender(context, this.#output, agreed, rttMs);
    this.#heardAtMs = context.timers.nowMs;
    route.listener = this;
    this.#user = accept(this);
  }

  /** RFC 9293, section 3.10.7.4, with the checks of RFC 5961 and RFC 7323. */
  override onSegment(segment: Segment, ecn: number): void {
    const receiver = this.#receiver;
    const sending = this.#sender.state;
    if (this.#takePlainAck(segment, ecn)) return;
    this.applyPlainAcks();
    if (segment.has(Flag.RST)) return this.#onReset(segment);
    const timestamped = this.#agreed.timestamps && segment.hasTimestamps;
    const stale = timestamped && ahead(segment.timestamp, receiver.recentTimestamp) < 0;
    if (stale || !receiver.accepts(segment) || segment.has(Flag.SYN)) return this.#reject(segment);
    if (!segment.has(Flag.ACK)) return this.#context.metrics.add(Drop.tcp_unacceptable);
    const position = this.#output.positionOf(segment.acknowledgment, sending.unacknowledged);
    const oldest = Math.max(0, sending.unacknowledged - sending.largestWindow);
    if (position > sending.highest || position < oldest) return this.#challenge();

    this.#heardAtMs = this.#context.timers.nowMs;
    if (timestamped) receiver.noteTimestamp(segment);
    if (this.#agreed.ecn) receiver.noteEcn(segment, ecn);
    const advances = position > sending.unacknowledged;
    this.#sender.onAck(segment, position, 1);
    if (advances) this.#onAcknowledged(position);
    if (segment.length > 0 && this.state !== "closed") receiver.receive(segment, this);
    this.#settle();
  }

  plainAcksMayWait(nowMs: number): boolean {
    return this.#plainAcks!.mayWait(nowMs);
  }

  applyPlainAcks(): void {
    const acks = this.#plainAcks;
    if (acks === null || acks.count === 0 || this.state === "closed") return;
    const { count, position } = acks;
    const { merged, timers } = this.#context;
    acks.takeLast(merged);
    if (merged.hasTimestamps) this.#receiver.noteTimestamp(merged);
    this.#heardAtMs = timers.nowMs;
    this.#sender.onAck(merged, position, count);
    this.#onAcknowledged(position);
    this.#settle();
  }

  onPacketTooBig(sequence: number, mtu: number): void {
    this.applyPlainAcks();
    const near = this.#sender.state.unacknowledged;
    this.#sender.onPacketTooBig(this.#output.positionOf(sequence, near), mtu);
    this.#settle();
  }

  reroute(): void {
    this.applyPlainAcks();
    if (this.state === "closed") return;
    const { route } = this.#output;
    const formerMtu = route.mtu;
    route.follow(this.#context.ip.route(this, this.localPort, this.remotePort));
    if (route.mtu === formerMtu) return;
    this.#sender.onRouteMtu();
    this.#settle();
  }

  onTimer(): void {
    this.applyPlainAcks();
    if (this.state === "closed") return;
    const { timers, limits } = this.#context;
    const sender = this.#sender;
    const nowMs = timers.nowMs;
    if (this.state === "fin_wait_2" && nowMs >= sender.progressAtMs + FIN_WAIT_2_MS) {
      return this.discard();
    }
    if (sender.waiting) {
      const silentMs = nowMs - Math.max(this.#heardAtMs, sender.progressAtMs);
      if (silentMs >= limits.peerTimeoutMs) return this.#giveUp(Drop.peer_timeout);
      const stalledMs = nowMs - sender.progressAtMs;
      if (stalledMs >= limits.stallTimeoutMs) return this.#giveUp(Drop.stall_timeout);
    }
    sender.onTimer();
    this.#settle();
  }

  /**
   * Sends the ACK that is due, unless data has carried it by now. It is delayed only while a reply
   * is being read: a client that uses Nagle's algorithm may be holding back the rest of its turn.
   */
  sendDueAck(): void {
    this.ackScheduled = false;
    if (this.state === "closed") return;
    const { ackDueMs } = this.#receiver;
    const { committed, next } = this.#sender.state;
    const due = committed > next ? ackDueMs <= this.#context.timers.nowMs : ackDueMs !== Infinity;
    if (due) this.#sendAck();
    this.#arm();
  }

  override discard(): void {
    this.#output.control(this.#sender.controlPosition, Flag.RST);
    this.#close(null);
  }

  // From the device.

  onTurn(): void {
    this.#user?.onWritable();
  }

  onRefused(sequence: number, bytes: number, backlogBytes: number): void {
    this.#context.device.onRefused(backlogBytes);
    this.#owner.scheduleTakeBack(this, sequence, bytes);
  }

  takeBack(sequence: number, bytes: number): void {
    if (this.state === "closed") return;
    const start = this.#output.positionOf(sequence, this.#sender.state.unacknowledged);
    this.#sender.onRefused(start, start + bytes);
    this.#settle();
  }

  // From the receiver.

  onData(bytes: Uint8Array, offset: number, length: number): void {
    this.#user?.onData(bytes, offset, length);
  }

  onFin(): void {
    if (this.state === "fin_wait_2") return this.#enterTimeWait();
    this.state = this.state === "established" ? "close_wait" : "closing";
    this.#user?.onEnd();
  }

  // The transport, for the user.

  get takesLargeReads(): boolean {
    return this.#sender.state.rtt.minimumMs < SAME_SITE_RTT_MS;
  }

  get room(): number {
    return this.#sender.room;
  }

  get lostPosition(): number {
    return this.#sender.lostPosition;
  }

  remoteAddress(): string {
    return this.#output.route.remoteAddress();
  }

  grant(wanted: number, atHand: boolean): number {
    const bytes = this.#sender.grant(wanted, atHand);
    if (bytes === 0) this.#arm();
    return wanted <= UNQUEUED_BYTES ? bytes : this.#queueFor(bytes);
  }

  commit(bytes: number): void {
    this.#sender.commit(bytes);
  }

  lostBytes(): number {
    if (this.#sender.state.scoreboard.lostBytes === 0) return 0;
    const bytes = this.#sender.lostBytes();
    this.#arm();
    return this.#queueFor(bytes);
  }

  commitResend(bytes: number): void {
    this.#sender.commitResend(bytes);
  }

  send(position: number, data: Gather): void {
    this.#context.device.onSent(data.bytes);
    this.#sender.send(position, data);
    this.#arm();
  }

  flush(): void {
    this.#context.ip.flush();
  }

  finish(): void {
    this.state = this.state === "close_wait" ? "last_ack" : "fin_wait_1";
    this.#sender.finish();
    this.#arm();
  }

  abort(): void {
    this.#user = null;
    this.discard();
  }

  setBacklog(bytes: number): void {
    this.#receiver.setBacklog(bytes);
    if (this.#receiver.ackDueMs === 0) this.#owner.scheduleAck(this);
  }

  capRate(bytesPerSecond: number): void {
    this.#sender.capRate(bytesPerSecond);
  }

  /** As much of `bytes` as the device's queue has room for. A part is whole segments. */
  #queueFor(bytes: number): number {
    const allowed = bytes === 0 ? 0 : this.#context.device.allow(this, bytes);
    if (allowed === bytes || allowed === 0) return allowed;
    const { mss } = this.#sender.state;
    return Math.min(bytes, Math.ceil(allowed / mss) * mss);
  }

  /** Nearly every segment is an ACK in order that says nothing else. It joins a run. */
  #takePlainAck(segment: Segment, ecn: number): boolean {
    const plain = segment.flags === Flag.ACK && segment.payloadBytes + segment.sackCount === 0;
    if (!plain || ecn === Ecn.Congested) return false;
    if (this.#plainAcks !== null && this.#plainAcks.count > 0) return this.#plainAcks.add(segment);
    const { state } = this.#sender;
    const position = this.#output.positionOf(segment.acknowledgment, state.unacknowledged);
    // An ACK of a whole frame, or of all that is out, leaves a run nothing to gather.
    if (position >= Math.min(state.highest, state.unacknowledged + MAX_GATHERED_BYTES)) {
      return false;
    }
    if (this.state !== "established" || !this.#sender.inOrder) return false;
    const { nowMs, tickMs } = this.#context.timers;
    const acks = this.#plainAcks ??= new PlainAcks();
    acks.expect(
      this.#receiver,
      this.#output.sequenceOf(state.unacknowledged),
      this.#agreed.timestamps,
    );
    acks.begin(state, this.#sender.burstMs, nowMs, tickMs);
    if (!acks.add(segment)) return false;
    this.#owner.schedulePlainAcks(this);
    return true;
  }

  #onAcknowledged(position: number): void {
    this.#user?.onAcknowledged(position);
    if (!this.#sender.finAcknowledged) return;
    if (this.state === "last_ack") return this.#close(null);
    if (this.state === "closing") return this.#enterTimeWait();
    // The user has nothing more to do, so it need not wait for the peer's FIN.
    this.state = "fin_wait_2";
    this.#dismissUser();
  }

  /** Only the exact sequence number resets. A near miss draws an ACK (RFC 5961, section 3.2). */
  #onReset(segment: Segment): void {
    const receiver = this.#receiver;
    const offset = ahead(segment.sequence, receiver.next);
    if (offset === 0 || (offset === -1 && receiver.finished)) this.#close(null);
    else if (offset > 0 && offset <= receiver.window) this.#challenge();
    // A client that has closed resets the segments that crossed its FIN, with their older numbers.
    else if (!receiver.finished) this.#context.metrics.add(Drop.tcp_unacceptable);
  }

  /** Old data always gets its ACK, since the last one may have been lost. It cannot start a loop. */
  #reject(segment: Segment): void {
    if (segment.payloadBytes === 0 || segment.has(Flag.SYN)) return this.#challenge();
    this.#context.metrics.add(Drop.tcp_unacceptable);
    this.#receiver.ackDueMs = 0;
    this.#owner.scheduleAck(this);
  }

  #challenge(): void {
    this.#context.metrics.add(Drop.tcp_unacceptable);
    this.#challenges ??= new ChallengeLimit();
    if (this.#challenges.allows(this.#context.timers.nowMs)) this.#sendAck();
  }

  #sendAck(): void {
    this.#output.control(this.#sender.controlPosition, 0);
    this.#receiver.onAckSent();
  }

  /** After an event: tells the user if it can send, and sees to the ACK and the timer. */
  #settle(): void {
    if (this.state === "closed") return;
    if (this.#sender.hasWork) this.#user?.onWritable();
    if (this.#receiver.ackDueMs !== Infinity) this.#owner.scheduleAck(this);
    this.#arm();
  }

  /** One timer serves every deadline of the connection. */
  #arm(): void {
    const sender = this.#sender;
    const ackDueMs = this.ackScheduled ? Infinity : this.#receiver.ackDueMs;
    const closeAtMs = this.state === "fin_wait_2" ? sender.progressAtMs + FIN_WAIT_2_MS : Infinity;
    this.#context.timers.set(this.#timer, Math.min(sender.deadlineMs, ackDueMs, closeAtMs));
  }

  #giveUp(drop: number): void {
    this.#context.metrics.add(drop);
    this.discard();
  }

  #enterTimeWait(): void {
    const { timestamps, timestampOffset: offset } = this.#agreed;
    if (this.state === "fin_wait_2" || this.#receiver.ackDueMs !== Infinity) this.#sendAck();
    this.#close({
      sendNext: this.#output.sequenceOf(this.#sender.state.next),
      receiveNext: this.#receiver.next,
      timestamps: timestamps ? { offset, recent: this.#receiver.recentTimestamp } : null,
    });
  }

  #close(remains: Remains | null): void {
    this.state = "closed";
    this.#context.timers.cancel(this.#timer);
    this.#receiver.close();
    this.#sender.state.scoreboard.close();
    this.#owner.removeConnection(this, remains);
    this.#dismissUser();
    this.#output.route.release();
  }

  #dismissUser(): void {
    const user = this.#user;
    this.#user = null;
    user?.onClose();
  }
}
