/** The protection of one record, each way: RFC 8446 section 5.2, RFC 5288 and RFC 7905. */
import type { Arena } from "../ffi/arena.ts";
import { type Ciphers, Slot } from "./ciphers.ts";
import { deriveNextKey } from "./key_schedule.ts";
import { ContentType, HEADER_BYTES, RECORD_VERSION, type Suite, TAG_BYTES } from "./protocol.ts";
import { slotOffset } from "./secret_store.ts";
import type { SealKey } from "./types.ts";

const ADDITIONAL_DATA_BYTES = 13;

/** The nonce is the slot's IV with the record number XORed into its last eight bytes. */
function writeNonce(ciphers: Ciphers, page: Arena, offset: number, record: number): void {
  const view = ciphers.arena.view;
  const iv = offset + Slot.iv;
  view.setInt32(ciphers.nonce, page.view.getInt32(iv));
  view.setInt32(ciphers.nonce + 4, page.view.getInt32(iv + 4) ^ (record / 2 ** 32));
  view.setInt32(ciphers.nonce + 8, page.view.getInt32(iv + 8) ^ record);
}

/** TLS 1.2 authenticates the record number and the header, with the plaintext's length. */
function writeAdditionalData(
  ciphers: Ciphers,
  record: number,
  header: number,
  length: number,
): void {
  const view = ciphers.arena.view;
  const at = ciphers.additionalData;
  view.setUint32(at, record / 2 ** 32);
  view.setUint32(at + 4, record);
  view.setInt32(at + 8, view.getInt32(header));
  view.setUint16(at + 11, length);
}

function copyExplicitNonce(view: DataView, from: number, to: number): void {
  view.setInt32(to, view.getInt32(from));
  view.setInt32(to + 4, view.getInt32(from + 4));
}

function wipe(ciphers: Ciphers, suite: Suite, slot: number): void {
  const page = ciphers.keys.page(slot);
  // The store wiped every slot if it was disposed first.
  if (page === undefined) return;
  ciphers.native.ps_aead_forget(ciphers.engine, suite.algorithm, page.pointer, slotOffset(slot));
  ciphers.keys.give(slot);
}

export class SendingKey implements SealKey {
  readonly headerBytes: number;
  readonly trailerBytes: number;
  readonly maxPayloadBytes: number;
  nextRecord = 0;
  readonly #ciphers: Ciphers;
  readonly #suite: Suite;
  readonly #slot: number;
  #references = 1;

  /** Takes over a filled slot of `ciphers.keys`. */
  constructor(ciphers: Ciphers, suite: Suite, slot: number, maxPayloadBytes: number) {
    this.headerBytes = HEADER_BYTES + suite.explicitNonceBytes;
    this.trailerBytes = TAG_BYTES + (suite.tls13 ? 1 : 0);
    this.maxPayloadBytes = maxPayloadBytes;
    this.#ciphers = ciphers;
    this.#suite = suite;
    this.#slot = slot;
  }

  seal(type: number, record: number, payload: number, length: number, framing: number): void {
    // The slot may by now hold zeros, or another client's key.
    if (this.#references === 0) throw new Error("Cannot seal a record: its key was released");
    const ciphers = this.#ciphers;
    const { tls13, algorithm, explicitNonceBytes } = this.#suite;
    const view = ciphers.arena.view;
    const page = ciphers.keys.page(this.#slot)!;
    const offset = slotOffset(this.#slot);
    const trailer = framing + this.headerBytes;
    writeNonce(ciphers, page, offset, record);
    view.setUint8(framing, tls13 ? ContentType.applicationData : type);
    view.setUint16(framing + 1, RECORD_VERSION);
    view.setUint16(framing + 3, explicitNonceBytes + length + this.trailerBytes);
    if (tls13) view.setUint8(trailer, type);
    else writeAdditionalData(ciphers, record, framing, length);
    if (explicitNonceBytes > 0) copyExplicitNonce(view, ciphers.nonce + 4, framing + HEADER_BYTES);
    const sealed = ciphers.native.ps_aead_seal(
      ciphers.engine,
      algorithm,
      page.pointer,
      offset,
      ciphers.nonce,
      tls13 ? framing : ciphers.additionalData,
      tls13 ? HEADER_BYTES : ADDITIONAL_DATA_BYTES,
      payload,
      length,
      trailer,
      tls13 ? 1 : 0,
    );
    if (sealed === 0) throw new Error("Cannot seal a record: the cipher failed");
  }

  retain(): void {
    if (this.#references === 0) throw new Error("Cannot retain a key: it was released");
    this.#references++;
  }

  release(): void {
    if (this.#references === 0) throw new Error("Cannot release a key: it has no reference left");
    if (--this.#references > 0) return;
    wipe(this.#ciphers, this.#suite, this.#slot);
  }

  /** Only TLS 1.3 has KeyUpdate. */
  get renewable(): boolean {
    return this.#suite.tls13;
  }

  /** The following generation, or null if there can be none. */
  next(): SendingKey | null {
    if (!this.renewable) return null;
    const store = this.#ciphers.keys;
    const slot = store.take();
    deriveNextKey(this.#ciphers, this.#suite, store.view(this.#slot), store.view(slot));
    return new SendingKey(this.#ciphers, this.#suite, slot, this.maxPayloadBytes);
  }
}

export class ReceivingKey implements Disposable {
  nextRecord = 0;
  readonly ciphers: Ciphers;
  readonly suite: Suite;
  #slot: number;

  /** Takes over a filled slot of `ciphers.keys`. */
  constructor(ciphers: Ciphers, suite: Suite, slot: number) {
    this.ciphers = ciphers;
    this.suite = suite;
    this.#slot = slot;
  }

  /** Where in the arena `open` leaves the plaintext. */
  get plaintext(): number {
    return this.ciphers.record + HEADER_BYTES + this.suite.explicitNonceBytes;
  }

  /**
   * Opens the next record, which is whole and no longer than TLS allows. Returns the length of its
   * plaintext, with TLS 1.3's type and padding, or -1 if it is not authentic.
   */
  open(bytes: Uint8Array, offset: number, recordBytes: number): number {
    const ciphers = this.ciphers;
    const { tls13, algorithm, explicitNonceBytes } = this.suite;
    const arena = ciphers.arena;
    const length = recordBytes - HEADER_BYTES - explicitNonceBytes - TAG_BYTES;
    if (length < 0) return -1;
    let header = offset;
    if (bytes !== arena.bytes) {
      header = ciphers.record;
      arena.bytes.set(bytes.subarray(offset, offset + recordBytes), header);
    }
    const page = ciphers.keys.page(this.#slot)!;
    const record = this.nextRecord++;
    writeNonce(ciphers, page, slotOffset(this.#slot), record);
    if (explicitNonceBytes > 0) {
      copyExplicitNonce(arena.view, header + HEADER_BYTES, ciphers.nonce + 4);
    }
    if (!tls13) writeAdditionalData(ciphers, record, header, length);
    const authentic = ciphers.native.ps_aead_unseal(
      ciphers.engine,
      algorithm,
      page.pointer,
      slotOffset(this.#slot),
      ciphers.nonce,
      tls13 ? header : ciphers.additionalData,
      tls13 ? HEADER_BYTES : ADDITIONAL_DATA_BYTES,
      header + HEADER_BYTES + explicitNonceBytes,
      length,
      this.plaintext,
    );
    return authentic === 0 ? -1 : length;
  }

  /** Moves to the following generation. */
  update(): void {
    const store = this.ciphers.keys;
    const slot = store.take();
    deriveNextKey(this.ciphers, this.suite, store.view(this.#slot), store.view(slot));
    wipe(this.ciphers, this.suite, this.#slot);
    this.#slot = slot;
    this.nextRecord = 0;
  }

  [Symbol.dispose](): void {
    wipe(this.ciphers, this.suite, this.#slot);
    this.#slot = -1;
  }
}
