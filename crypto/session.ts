/** One connection's TLS: a handshake at first, and then only two keys and a few counters. */
import type { ByteBuffer } from "./byte_buffer.ts";
import type { Agreement } from "./handover.ts";
import { Handshake, type HandshakeListener, type HandshakeServices } from "./handshake.ts";
import type { TlsLimits } from "./limits.ts";
import { Alert, KEY_UPDATE_HEADER } from "./protocol.ts";
import type { SendingKey } from "./record_keys.ts";
import { type RecordListener, RecordReader } from "./record_reader.ts";
import type { TlsFailure, TlsListener, TlsSession } from "./types.ts";

export class Session implements TlsSession, HandshakeListener, RecordListener {
  sealKey: SendingKey | null = null;
  readonly #limits: TlsLimits;
  /** Null once the session has failed or is disposed, so that nothing more is said. */
  #listener: TlsListener | null;
  #handshake: Handshake | null;
  #reader: RecordReader | null = null;
  #updateRequested = false;
  /** We have asked the client for a KeyUpdate, and it has not come. */
  #updateAwaited = false;
  #idleRecords = 0;
  /** The record number of `sealKey` when the client last sent an idle record. */
  #idleAtRecord = 0;

  constructor(services: HandshakeServices, limits: TlsLimits, listener: TlsListener) {
    this.#limits = limits;
    this.#listener = listener;
    this.#handshake = new Handshake(services, this);
  }

  receive(bytes: Uint8Array, offset: number, length: number): void {
    if (this.#reader !== null) this.#reader.receive(bytes, offset, length);
    else this.#handshake?.receive(bytes, offset, length);
  }

  deferEnd(): boolean {
    return this.#handshake?.deferEnd() ?? false;
  }

  get keyUpdateDue(): boolean {
    if (this.sealKey === null) return false;
    return this.#updateRequested || this.sealKey.nextRecord >= this.#limits.recordsPerKey ||
      this.#clientKeyWorn;
  }

  get closeDue(): boolean {
    if (this.sealKey === null || this.sealKey.renewable) return false;
    const records = Math.max(this.sealKey.nextRecord, this.#reader?.records ?? 0);
    return 2 * records >= this.#limits.recordsPerKey;
  }

  updateKey(): Uint8Array | null {
    const old = this.sealKey!;
    const next = old.next();
    if (next === null) return null;
    const request = this.#clientKeyWorn;
    this.#updateAwaited ||= request;
    this.#updateRequested = false;
    // Progress under the old key carries over. The KeyUpdate itself is none.
    this.#idleAtRecord = Math.min(0, this.#idleAtRecord + 1 - old.nextRecord);
    this.sealKey = next;
    old.release();
    return Uint8Array.of(...KEY_UPDATE_HEADER, request ? 1 : 0);
  }

  [Symbol.dispose](): void {
    this.#stop();
    this.sealKey?.release();
    this.sealKey = null;
  }

  send(bytes: Uint8Array): void {
    this.#listener?.onHandshakeBytes(bytes);
  }

  establish(agreement: Agreement, lastFlight: Uint8Array, rest: ByteBuffer): void {
    const { sendingKey, receivingKey, resumed } = agreement;
    const reader = new RecordReader(receivingKey, sendingKey.maxPayloadBytes, this);
    this.#handshake = null;
    this.#reader = reader;
    this.sealKey = sendingKey;
    if (lastFlight.length > 0) this.send(lastFlight);
    this.#listener?.onEstablished(resumed);
    reader.receive(rest.bytes, 0, rest.length);
  }

  onDeferredEnd(): void {
    this.#listener?.onCloseNotify();
  }

  onData(bytes: Uint8Array, offset: number, length: number): void {
    this.#idleRecords = 0;
    this.#listener?.onPlaintext(bytes, offset, length);
  }

  onIdleRecord(): void {
    // A long download may see any number of KeyUpdates, as long as it moves between them.
    const record = this.sealKey!.nextRecord;
    if (record > this.#idleAtRecord) this.#idleRecords = 0;
    this.#idleAtRecord = record;
    if (++this.#idleRecords > this.#limits.idleRecords) {
      this.fail("tls_record", Alert.unexpectedMessage);
    }
  }

  onKeyUpdate(requested: boolean): void {
    this.#updateAwaited = false;
    this.#updateRequested ||= requested;
    this.onIdleRecord();
  }

  onCloseNotify(): void {
    this.#reader = null;
    this.#listener?.onCloseNotify();
  }

  fail(failure: TlsFailure, alert: number): void {
    const listener = this.#listener;
    this.#stop();
    listener?.onTlsFailure(failure, alert);
  }

  get #clientKeyWorn(): boolean {
    return !this.#updateAwaited && this.#reader !== null &&
      this.#reader.records >= this.#limits.recordsPerKey;
  }

  #stop(): void {
    this.#listener = null;
    this.#handshake?.[Symbol.dispose]();
    this.#reader?.[Symbol.dispose]();
    this.#handshake = this.#reader = null;
  }
}
