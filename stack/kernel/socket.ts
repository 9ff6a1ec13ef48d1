/**
 * A kernel socket as a `Transport`. Bytes that the kernel has taken count as acknowledged.
 *
 *     reported <= taken <= sent <= committed
 *
 * `taken` falls behind `sent` only after a short write. What lies between them is lost, and comes
 * back one resend at a time, since the kernel takes bytes only in order. The user is called from
 * `takeTurn` and `onTimer` alone.
 */
import { constants } from "node:os";
import { Epoll } from "../../ffi/kernel.ts";
import { system } from "../../ffi/system.ts";
import { Counter, Drop, Histogram } from "../metrics.ts";
import { Timer, type TimerListener } from "../timers.ts";
import type { Transport, TransportUser } from "../transport.ts";
import type { Gather } from "../wire/gather.ts";
import type { SocketContext } from "./context.ts";
import type { Pollable } from "./poller.ts";
import { SendRoom } from "./room.ts";

const { EAGAIN, ENOBUFS, ENOMEM } = constants.errno;
const PATH_SAMPLE_INTERVAL_MS = 1000;
/** The kernel does not announce progress, so it is asked this many times in a stall time. */
const CHECKS_PER_STALL = 8;

/**
 * A TLS client with Nagle's algorithm holds Finished back until its ChangeCipherSpec is acknowledged,
 * and we have no reply for that ACK to ride on. So this many reads after our first bytes get one at once.
 */
const QUICK_ACKS = 3;

/** `finishing` waits for promised bytes, `delivering` for the ACK of our FIN, `lingering` for theirs. */
type State = "open" | "finishing" | "delivering" | "lingering" | "closed";

export class KernelSocket implements Transport, Pollable, TimerListener {
  queued = false;
  events = 0;
  readonly localPort: number;
  readonly takesLargeReads = true;
  /** Set by the network before the first turn. */
  user!: TransportUser;
  readonly #context: SocketContext;
  readonly #fd: number;
  readonly #remoteAddress: string;
  readonly #room: SendRoom;
  readonly #timer: Timer = new Timer(this);
  #state: State = "open";

  #reported = 0;
  #taken = 0;
  #sent = 0;
  #committed = 0;
  #resendPromisedBytes = 0;
  #writableDue = false;

  #readable = false;
  #finQueued = false;
  #inputEnded = false;
  #backlogBytes = 0;
  #quickAcksLeft = QUICK_ACKS;

  #delivered = 0;
  #progressAtMs = 0;
  #sampledAtMs = -Infinity;
  #retransmits = 0;

  constructor(context: SocketContext, fd: number, localPort: number, remoteAddress: string) {
    this.#context = context;
    this.#fd = fd;
    this.localPort = localPort;
    this.#remoteAddress = remoteAddress;
    this.#room = new SendRoom(context, fd);
  }

  remoteAddress(): string {
    return this.#remoteAddress;
  }

  grant(wanted: number): number {
    if (this.#taken < this.#sent || this.#state === "closed") return 0;
    return this.#room.offer(wanted, this.#committed - this.#taken);
  }

  get room(): number {
    return Math.max(0, this.#room.bytes - (this.#committed - this.#taken));
  }

  commit(bytes: number): void {
    this.#committed += bytes;
  }

  lostBytes(): number {
    if (this.#taken === this.#sent || this.#resendPromisedBytes > 0) return 0;
    return this.#state === "closed" ? 0 : this.#room.offer(this.#sent - this.#taken, 0);
  }

  get lostPosition(): number {
    return this.#taken;
  }

  commitResend(bytes: number): void {
    this.#resendPromisedBytes += bytes;
  }

  send(position: number, data: Gather): void {
    if (this.#state === "closed") return;
    const end = position + data.bytes;
    if (position < this.#sent) {
      this.#resendPromisedBytes = Math.max(0, this.#resendPromisedBytes - data.bytes);
    }
    this.#sent = Math.max(this.#sent, end);
    if (position <= this.#taken && end > this.#taken) {
      this.#write(data, this.#taken - position, end);
    }
    this.#writableDue = true;
    this.#context.poller.schedule(this);
    this.#watchProgress();
  }

  /** The kernel copied the bytes in `send`. */
  flush(): void {}

  finish(): void {
    if (this.#state !== "open") return;
    this.#state = "finishing";
    this.#context.poller.schedule(this);
  }

  abort(): void {
    if (this.#state === "closed") return;
    this.#context.calls.ps_kernel_reset_on_close(this.#fd);
    this.#release();
  }

  setBacklog(bytes: number): void {
    if (bytes < this.#backlogBytes && this.#readable) this.#context.poller.schedule(this);
    this.#backlogBytes = bytes;
  }

  capRate(bytesPerSecond: number): void {
    if (this.#state !== "closed") {
      this.#context.calls.ps_kernel_limit_rate(this.#fd, bytesPerSecond);
    }
  }

  /** Each step may end the connection, through the user or by itself. */
  takeTurn(events: number): void {
    if (this.#closed) return;
    if (events & Epoll.error) return this.#fail();
    if (events & Epoll.in) this.#readable = true;
    if (events & Epoll.peerEnded) this.#finQueued = true;
    if (events & Epoll.out && this.#room.full) {
      this.#room.full = false;
      this.#writableDue = true;
    }
    if (this.#reported < this.#taken) this.#reportTaken();
    if (this.#writableDue && !this.#closed) {
      this.#writableDue = false;
      this.user.onWritable();
    }
    if (this.#readable && !this.#inputEnded && !this.#closed) this.#read();
    if (this.#state !== "open" && !this.#closed) this.#continueClosing();
  }

  onTimer(): void {
    if (this.#state === "lingering") return this.#close();
    const { calls, timers, limits, metrics } = this.#context;
    const undelivered = calls.ps_kernel_undelivered(this.#fd);
    if (undelivered <= 0) return this.#context.poller.schedule(this);
    if (this.#taken - undelivered > this.#delivered) {
      this.#delivered = this.#taken - undelivered;
      this.#progressAtMs = timers.nowMs;
    } else if (timers.nowMs - this.#progressAtMs >= limits.stallTimeoutMs) {
      metrics.add(Drop.stall_timeout);
      return this.#fail();
    }
    timers.set(this.#timer, timers.nowMs + limits.stallTimeoutMs / CHECKS_PER_STALL);
  }

  get #closed(): boolean {
    return this.#state === "closed";
  }

  /** Writes `data` from `skipBytes` on. It ends at stream position `end`. */
  #write(data: Gather, skipBytes: number, end: number): void {
    const { calls, arena, scratch } = this.#context;
    let count = 0;
    for (let i = 0, word = scratch >> 2; i < data.count; i++) {
      const skipped = Math.min(skipBytes, data.lengths[i]);
      skipBytes -= skipped;
      if (skipped === data.lengths[i]) continue;
      arena.words[word++] = data.offsets[i] + skipped;
      arena.words[word++] = data.lengths[i] - skipped;
      count++;
    }
    // A part-filled segment can wait for bytes that are already on their way from the disk.
    const more = end === this.#sent && this.#committed > end ? 1 : 0;
    const result = calls.ps_kernel_send(arena.pointer, this.#fd, scratch, count, more);
    if (result >= 0) {
      this.#taken += result;
      this.#room.onWritten(result);
    } else if (result !== -EAGAIN && result !== -ENOBUFS && result !== -ENOMEM) {
      this.events |= Epoll.error;
    }
    if (this.#taken < end) this.#room.onShortWrite();
  }

  #reportTaken(): void {
    if (this.#context.timers.nowMs - this.#sampledAtMs >= PATH_SAMPLE_INTERVAL_MS) {
      this.#samplePath();
    }
    this.#reported = this.#taken;
    this.user.onAcknowledged(this.#reported);
  }

  /** One read a turn. While closing, input is read only so that it cannot cause a reset. */
  #read(): void {
    const { calls, arena, input, limits, poller } = this.#context;
    const open = this.#state === "open";
    const capacity = limits.receiveWindowBytes - (open ? this.#backlogBytes : 0);
    if (capacity <= 0) return;
    const result = calls.ps_kernel_receive(arena.pointer, this.#fd, input, capacity);
    // A short read has emptied the socket, but for a FIN whose event has been and gone.
    this.#readable = result === capacity || (result > 0 && this.#finQueued);
    if (this.#readable) poller.schedule(this);
    if (result > 0) {
      if (this.#taken > 0 && this.#quickAcksLeft > 0) {
        this.#quickAcksLeft--;
        calls.ps_kernel_acknowledge(this.#fd);
      }
      if (open) this.user.onData(arena.bytes, input, result);
    } else if (result === 0) {
      this.#inputEnded = true;
      if (open) this.user.onEnd();
    } else if (result !== -EAGAIN) {
      this.#fail();
    }
  }

  /**
   * The socket is kept until the client has everything (RFC 9112, section 9.6). Once closed it would
   * answer late input with a reset, and the kernel would soon give up on a reader that has paused.
   */
  #continueClosing(): void {
    const { calls, timers, limits } = this.#context;
    if (this.#state === "finishing") {
      if (this.#taken < this.#committed) return;
      if (calls.ps_kernel_end_output(this.#fd) < 0) return this.#fail();
      this.#state = "delivering";
      this.#watchProgress();
    }
    // The ACK of our FIN changes the socket's state, and that is an event.
    if (this.#state === "delivering") {
      if (calls.ps_kernel_undelivered(this.#fd) > 0) return;
      this.#state = "lingering";
      timers.set(this.#timer, timers.nowMs + limits.lingerMs);
    }
    if (this.#inputEnded) this.#close();
  }

  #watchProgress(): void {
    if (this.#timer.deadlineMs !== Infinity) return;
    const { timers, limits } = this.#context;
    this.#progressAtMs = timers.nowMs;
    timers.set(this.#timer, timers.nowMs + limits.stallTimeoutMs / CHECKS_PER_STALL);
  }

  #samplePath(): void {
    const { calls, arena, scratch, timers, metrics } = this.#context;
    this.#sampledAtMs = timers.nowMs;
    if (calls.ps_kernel_path(arena.pointer, this.#fd, scratch) < 0) return;
    const retransmits = arena.words[(scratch >> 2) + 1];
    metrics.observe(Histogram.roundTrip, arena.words[scratch >> 2] / 1000);
    metrics.add(Counter.retransmits, (retransmits - this.#retransmits) >>> 0);
    this.#retransmits = retransmits;
  }

  #close(): void {
    this.#release();
    this.user.onClose();
  }

  #fail(): void {
    this.abort();
    this.user.onClose();
  }

  #release(): void {
    const { timers, poller, sockets } = this.#context;
    this.#state = "closed";
    if (this.#taken > 0) this.#samplePath();
    timers.cancel(this.#timer);
    poller.unwatch(this.#fd);
    sockets.delete(this);
    system().ps_close(this.#fd);
  }
}
