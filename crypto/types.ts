/** What the protocol code sees of TLS. Offsets are into the worker's `Memory`. */

/**
 * One generation of the key for what we send. It lives until its last reference goes, so records
 * from before a KeyUpdate can still be sealed again.
 */
export interface SealKey {
  /** Bytes on the wire before a record's payload: 5, or 13 with TLS 1.2's explicit nonce. */
  readonly headerBytes: number;
  /** Bytes on the wire after it: 16, or 17 with TLS 1.3's inner type. The last 16 are the tag. */
  readonly trailerBytes: number;
  /** The largest payload of a record: 16,384 unless the client negotiated less; a power of two. */
  readonly maxPayloadBytes: number;
  /** The first record number not yet given out. The sender advances it as it cuts records. */
  nextRecord: number;
  /**
   * Encrypts `length` bytes at `payload` in place and touches no byte beside them. Writes the
   * header at `framing` and the trailer straight after the header. The same arguments and plaintext
   * always give the same bytes.
   */
  seal(type: number, record: number, payload: number, length: number, framing: number): void;
  retain(): void;
  release(): void;
}

/** Why a session failed. */
export type TlsFailure = "tls_handshake" | "tls_record" | "tls_alert" | "tls_overload";

/** How a session speaks to its connection. Any call may dispose of the session. */
export interface TlsListener {
  /** Whole records of the handshake, to send as they are. The listener keeps the array. */
  onHandshakeBytes(bytes: Uint8Array): void;
  /** The handshake is over and `sealKey` is set. Called before any plaintext. */
  onEstablished(resumed: boolean): void;
  /** The bytes are valid only during the call. */
  onPlaintext(bytes: Uint8Array, offset: number, length: number): void;
  /** The client sent close_notify, or an end that `deferEnd` put off has had its turn. */
  onCloseNotify(): void;
  /**
   * The session is over and takes no more input. `alert` is the description of a fatal alert to
   * seal under `sealKey` before closing, or -1 if none is due (a handshake's alert has already gone
   * through `onHandshakeBytes`).
   */
  onTlsFailure(failure: TlsFailure, alert: number): void;
}

export interface TlsSession extends Disposable {
  /** Null until the handshake is over. The session holds one reference. */
  readonly sealKey: SealKey | null;
  /** Takes bytes of the stream, cut anywhere. It leaves them unchanged and keeps no reference. */
  receive(bytes: Uint8Array, offset: number, length: number): void;
  /**
   * The stream has ended. Returns true if bytes that may finish the handshake still wait their
   * turn: `onCloseNotify` then follows them.
   */
  deferEnd(): boolean;
  /** Whether the client asked for a KeyUpdate, or `sealKey` nears its record limit. Cheap. */
  readonly keyUpdateDue: boolean;
  /**
   * Whether the keys cannot change, and one has used half of its records. The connection should end
   * at its next pause, since reaching the limit would cut a response short.
   */
  readonly closeDue: boolean;
  /**
   * Moves `sealKey` to the next generation. Returns the KeyUpdate message, which the caller sends
   * as the last record under the old key (retained before this call). Returns null if the version
   * has no KeyUpdate: the caller must then close the connection.
   */
  updateKey(): Uint8Array | null;
}

/** One worker's TLS. Handshakes wait in a bounded queue, so that they cannot starve streams. */
export interface TlsAcceptor {
  /** Cheap: no native state exists until a whole ClientHello has had its turn. */
  accept(listener: TlsListener): TlsSession;
  /** Whether `runHandshake` has work that it can do now. */
  readonly handshakeWaiting: boolean;
  /** The longest that the loop may sleep before `handshakeWaiting` turns true by itself. */
  readonly handshakeDelayMs: number;
  /** Runs the public-key work of the session that has waited longest. */
  runHandshake(): void;
}
