import type { TlsAcceptor, TlsFailure, TlsListener, TlsSession } from "../../crypto/types.ts";
import type { DiskWindow, OpenFile } from "../../storage/types.ts";
import { Counter, Drop } from "../metrics.ts";
import { Timer, type TimerListener } from "../timers.ts";
import type { Transport, TransportUser } from "../transport.ts";
import type { Channel, ChannelHandler } from "./channel.ts";
import type { SendContext } from "./context.ts";
import type { Task } from "./scheduler.ts";
import { SendStream, type StreamOwner } from "./send_stream.ts";
import { type Bytes, Content, Span } from "./span.ts";

const FATAL = 2;
const CLOSE_NOTIFY = Uint8Array.of(1, 0);

export interface FlowHost {
  readonly context: SendContext;
  /** Whether the server is draining. */
  readonly draining: boolean;
  /** Makes the handler of a flow that is ready for requests. */
  serve(channel: Channel): ChannelHandler;
  forget(flow: Flow): void;
}

/** One connection between its transport and HTTP: input through TLS, output through the stream. */
export class Flow implements Channel, TransportUser, TlsListener, StreamOwner, TimerListener {
  readonly tls: TlsSession | null;
  readonly #host: FlowHost;
  readonly #transport: Transport;
  readonly #stream: SendStream;
  readonly #timer: Timer = new Timer(this);
  /** Null during the TLS handshake, and once the handler has been told that the flow is gone. */
  #handler: ChannelHandler | null = null;
  #inputEnded = false;
  #ending = false;
  #closed = false;

  constructor(host: FlowHost, transport: Transport, tls: TlsAcceptor | null) {
    this.#host = host;
    this.#transport = transport;
    this.#stream = new SendStream(host.context, transport, this);
    this.tls = tls === null ? null : tls.accept(this);
    if (tls === null) this.#serve();
    else this.setTimeout(host.context.limits.handshakeTimeoutMs);
  }

  /** Tells the handler that the server is draining. A handshake under way hears when it ends. */
  shutdown(): void {
    this.#handler?.onShutdown();
  }

  // The channel, for HTTP.

  get secure(): boolean {
    return this.tls !== null;
  }

  get sentBytes(): number {
    return this.#stream.sentBytes;
  }

  get firstByteAtMs(): number {
    return this.#stream.firstByteAtMs;
  }

  remoteAddress(): string {
    return this.#transport.remoteAddress();
  }

  write(data: Bytes): void {
    this.#stream.queue(Span.of(Content.Application, data));
  }

  sendfile(file: OpenFile, offset: number, length: number): void {
    this.#stream.queue(new Span(Content.Application, null, file, offset, offset + length));
  }

  admitRead(task: Task, disk: DiskWindow): boolean {
    return this.#host.context.scheduler.admit(task, disk);
  }

  end(): void {
    this.#endWith(CLOSE_NOTIFY);
  }

  abort(): void {
    if (this.#closed) return;
    this.#transport.abort();
    this.onClose();
  }

  setBacklog(bytes: number): void {
    if (!this.#closed) this.#transport.setBacklog(bytes);
  }

  setTimeout(delayMs: number): void {
    const timers = this.#host.context.timers;
    if (!this.#closed) timers.set(this.#timer, timers.nowMs + delayMs);
  }

  // From the transport.

  onData(bytes: Uint8Array, offset: number, length: number): void {
    if (this.#ending || this.#inputEnded) return;
    if (this.tls === null) this.#handler?.onData(bytes, offset, length);
    else this.tls.receive(bytes, offset, length);
  }

  onEnd(): void {
    if (!this.tls?.deferEnd()) this.#endInput();
  }

  onAcknowledged(position: number): void {
    this.#stream.onAcknowledged(position);
  }

  onWritable(): void {
    this.#host.context.scheduler.wake(this.#stream);
  }

  onClose(): void {
    if (this.#closed) return;
    this.#closed = this.#ending = true;
    this.#host.context.timers.cancel(this.#timer);
    this.#stream.close();
    this.#dismissHandler();
    this.tls?.[Symbol.dispose]();
    this.#host.forget(this);
  }

  // From TLS.

  onHandshakeBytes(bytes: Uint8Array): void {
    this.#stream.queue(Span.of(Content.Raw, bytes));
  }

  onEstablished(resumed: boolean): void {
    const metrics = this.#host.context.metrics;
    metrics.add(Counter.handshakes);
    if (resumed) metrics.add(Counter.resumedHandshakes);
    this.setTimeout(Infinity);
    this.#serve();
  }

  onPlaintext(bytes: Uint8Array, offset: number, length: number): void {
    if (!this.#ending) this.#handler?.onData(bytes, offset, length);
  }

  onCloseNotify(): void {
    this.#endInput();
  }

  onTlsFailure(failure: TlsFailure, alert: number): void {
    this.#host.context.metrics.add(Drop[failure]);
    if (this.#ending) return;
    if (this.tls!.sealKey !== null) {
      if (alert < 0) return this.abort();
      this.#stream.discardQueued();
    }
    this.#endWith(alert < 0 ? null : Uint8Array.of(FATAL, alert));
    this.#dismissHandler();
    this.setTimeout(this.#host.context.limits.handshakeTimeoutMs);
  }

  // From the stream and the timer.

  onDrain(): void {
    if (this.#stream.firstByteAtMs < 0 && !this.#ending) return;
    if (this.tls?.closeDue && !this.#ending) this.shutdown();
    this.#handler?.onDrain();
  }

  onStreamFailure(drop: number): void {
    this.#host.context.metrics.add(drop);
    this.abort();
  }

  onTimer(): void {
    if (this.#handler !== null) this.#handler.onTimeout();
    else if (this.#ending) this.abort();
    else this.onStreamFailure(Drop.handshake_timeout);
  }

  #serve(): void {
    this.#handler = this.#host.serve(this);
    if (this.#host.draining) this.#handler.onShutdown();
  }

  #endInput(): void {
    if (this.#ending || this.#inputEnded) return;
    this.#inputEnded = true;
    if (this.#handler === null) this.abort();
    else this.#handler.onEnd();
  }

  #endWith(alert: Uint8Array | null): void {
    if (this.#ending) return;
    this.#ending = true;
    if (alert !== null && this.tls?.sealKey) this.#stream.queue(Span.of(Content.Alert, alert));
    this.#stream.end();
  }

  #dismissHandler(): void {
    const handler = this.#handler;
    this.#handler = null;
    handler?.onClose();
  }
}
