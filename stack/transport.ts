/**
 * A reliable stream with no send buffer: our TCP, or a kernel socket. Its user is told when there
 * is room, commits to a run of bytes, fetches them and sends them. Bytes that are lost are asked
 * for again. Positions count the stream's bytes from zero.
 *
 *     acknowledged <= sent <= committed
 */
import type { Gather } from "./wire/gather.ts";

export interface Transport {
  remoteAddress(): string;
  /** Names the listener that the client reached. */
  readonly localPort: number;
  /** Whether room comes in large steps, so that reading ahead of it gains nothing. */
  readonly takesLargeReads: boolean;
  /**
   * How many new bytes are worth fetching now, given that `wanted` wait. Zero means that
   * `onWritable` will follow when that changes. The user may round the answer to whole blocks, as
   * long as it stays within `room`. Bytes that are `atHand` need no read, so fewer are worth it.
   */
  grant(wanted: number, atHand: boolean): number;
  /** The hard bound on new bytes: what the peer's window has left. At least the last grant. */
  readonly room: number;
  /** Promises the next `bytes` of the stream to `send`. */
  commit(bytes: number): void;
  /** How many bytes at `lostPosition` should be sent again now, or zero. */
  lostBytes(): number;
  /** Valid after `lostBytes` returned more than zero. */
  readonly lostPosition: number;
  /** Promises the first `bytes` of that range to `send`. */
  commitResend(bytes: number): void;
  /**
   * Transmits promised bytes: new ones in order, resent ones in any order. The memory is free after
   * `flush`. What cannot go now comes back through `lostBytes`. Never calls the user.
   */
  send(position: number, data: Gather): void;
  /** Finishes every `send` on the same network. It may be called after the connection has gone. */
  flush(): void;
  /** Ends the stream, once all that was committed has been sent. `onClose` follows, later. */
  finish(): void;
  /** Resets the connection. The user hears nothing more, not even `onClose`. */
  abort(): void;
  /** Says how many received bytes the user holds unprocessed. */
  setBacklog(bytes: number): void;
  /** Paces the stream from now on to at most this rate. */
  capRate(bytesPerSecond: number): void;
}

export interface TransportUser {
  /** In-order bytes, valid only during the call. */
  onData(bytes: Uint8Array, offset: number, length: number): void;
  onEnd(): void;
  /** Bytes below `position` will not be asked for again. */
  onAcknowledged(position: number): void;
  /** `grant` or `lostBytes` may now give more than zero. */
  onWritable(): void;
  /** The connection is gone, in good order or not. The transport takes no more calls. */
  onClose(): void;
}

/** Called when a connection is established. It must not call the transport before it returns. */
export type TransportAcceptor = (transport: Transport) => TransportUser;

/** One worker's side of the network, as the loop drives it. */
export interface Network extends Disposable {
  /** Descriptors that poll readable when `receive` has work. */
  readonly fds: readonly number[];
  /** Handles one bounded batch of input, and returns how much there was. Never blocks. */
  receive(): number;
  /** Sends whatever is still owed, such as ACKs that no data carried. Called before each wait. */
  flush(): void;
  /** Refuses new connections from now on. */
  stopAccepting(): void;
}
