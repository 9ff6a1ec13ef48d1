/** One listening socket in a worker: accepts in batches, and stops without resetting anyone. */
import { constants } from "node:os";
import { Epoll, kernel } from "../../ffi/kernel.ts";
import { check, system } from "../../ffi/system.ts";
import { Drop } from "../metrics.ts";
import { Timer, type TimerListener } from "../timers.ts";
import type { Pollable } from "./poller.ts";
import type { ListeningSocket } from "./prepare.ts";
import type { SocketContext } from "./context.ts";

const { EAGAIN, ECONNABORTED, EMFILE, ENFILE } = constants.errno;
const ACCEPTS_PER_TURN = 32;
/** The pause after a failure that accepting again at once would only repeat. */
const RETRY_MS = 50;
/** How long handshakes that had begun get to finish, once the listener is told to stop. */
const HANDSHAKE_GRACE_MS = 250;

/** Takes over an accepted descriptor. Returns false to have it refused. */
export type Admit = (fd: number, port: number, remoteAddress: string) => boolean;

export class KernelListener implements Pollable, TimerListener, Disposable {
  queued = false;
  events = 0;
  readonly #context: SocketContext;
  readonly #socket: ListeningSocket;
  readonly #admit: Admit;
  readonly #retry: Timer = new Timer(this);
  readonly #grace: Timer = new Timer(this);
  /** A descriptor to give up when the process has none left, so that a client can be refused. */
  #reserveFd: number;
  #stopping = false;
  #stopped = false;

  constructor(context: SocketContext, socket: ListeningSocket, admit: Admit) {
    this.#context = context;
    this.#socket = socket;
    this.#admit = admit;
    const what = `Cannot accept on port ${socket.port}`;
    // Accepted sockets inherit the option.
    check(kernel().ps_kernel_limit_unsent(socket.fd, context.limits.socketUnsentSizeBytes), what);
    check(context.poller.watch(socket.fd, Epoll.in, this), what);
    this.#reserveFd = system().ps_event_open();
  }

  takeTurn(): void {
    if (this.#stopped) return;
    for (let i = 0; i < ACCEPTS_PER_TURN; i++) if (!this.#acceptOne()) return;
    this.#context.poller.schedule(this);
  }

  /**
   * Shutting a listener down resets its queue and its unfinished handshakes. So it first stops
   * hearing SYNs, whose senders are refused, and takes in those it has answered.
   */
  stop(): void {
    if (this.#stopping) return;
    this.#stopping = true;
    kernel().ps_kernel_ignore_syns(this.#socket.fd);
    while (this.#acceptOne());
    const { timers } = this.#context;
    timers.set(this.#grace, timers.nowMs + HANDSHAKE_GRACE_MS);
  }

  onTimer(timer: Timer): void {
    if (timer === this.#retry) return this.#context.poller.schedule(this);
    while (this.#acceptOne());
    this[Symbol.dispose]();
  }

  /** Unless it was told to stop, the socket goes on listening, for the worker that comes next. */
  [Symbol.dispose](): void {
    if (this.#stopped) return;
    this.#stopped = true;
    if (this.#stopping) kernel().ps_kernel_end_listening(this.#socket.fd);
    this.#context.poller.unwatch(this.#socket.fd);
    this.#context.timers.cancel(this.#retry);
    this.#context.timers.cancel(this.#grace);
    if (this.#reserveFd >= 0) system().ps_close(this.#reserveFd);
  }

  /** Returns whether to try for another. */
  #acceptOne(): boolean {
    let fd = this.#accept();
    if (fd === -EMFILE || fd === -ENFILE) {
      fd = this.#refuseWithReserve();
    } else if (fd >= 0 && !this.#admit(fd, this.#socket.port, this.#acceptedAddress())) {
      this.#refuse(fd);
    }
    if (fd >= 0 || fd === -ECONNABORTED) return true;
    const { timers } = this.#context;
    if (fd !== -EAGAIN) timers.set(this.#retry, timers.nowMs + RETRY_MS);
    return false;
  }

  #accept(): number {
    const { arena, scratch } = this.#context;
    return kernel().ps_kernel_accept(arena.pointer, this.#socket.fd, scratch);
  }

  #acceptedAddress(): string {
    return Deno.UnsafePointerView.getCString(this.#context.arena.pointer, this.#context.scratch);
  }

  /** Another thread may take the freed number first. The reserve is then made again later. */
  #refuseWithReserve(): number {
    if (this.#reserveFd >= 0) system().ps_close(this.#reserveFd);
    const fd = this.#accept();
    if (fd >= 0) this.#refuse(fd);
    this.#reserveFd = system().ps_event_open();
    return fd;
  }

  #refuse(fd: number): void {
    this.#context.metrics.add(Drop.connection_limit);
    kernel().ps_kernel_reset_on_close(fd);
    system().ps_close(fd);
  }
}
