/** OpenSSL's context and handshakes as disposable objects. */
import { check, cString } from "../ffi/system.ts";
import { opensslError, tls } from "../ffi/tls.ts";
import type { Credential } from "./certificates.ts";
import { hostPolicy } from "./policy.ts";
import { ContentType, HEADER_BYTES, recordBytes } from "./protocol.ts";
import { TICKET_KEY_BYTES } from "./tickets.ts";

const PROTOCOLS = ["http/1.1", "http/1.0"];

export const Step = Object.freeze({ failed: -1, wantsMore: 0, done: 1 });

/** What a handshake agreed. */
export interface Outcome {
  readonly suite: number;
  readonly resumed: boolean;
  /** The client's max_fragment_length, as on the wire. */
  readonly fragmentCode: number;
  readonly clientRandom: Uint8Array;
  readonly serverRandom: Uint8Array;
  /** Whole lines in the format of SSLKEYLOGFILE. */
  readonly keyLog: Uint8Array;
  /** The start of the record after our ChangeCipherSpec: for TLS 1.2's GCM, its explicit nonce. */
  readonly finishedNonce: Uint8Array | null;
  /** How many records followed the client's ChangeCipherSpec. Its Finished may take several. */
  readonly finishedRecords: number;
}

/** The shim's `struct outcome`. */
const Field = Object.freeze({
  suite: 0,
  resumed: 4,
  fragmentCode: 8,
  keyLogBytes: 12,
  clientRandom: 16,
  serverRandom: 48,
  keyLog: 80,
  end: 80 + 1024,
});
const outcomeWords = new Int32Array(Field.end / 4);
const outcomeBytes = new Uint8Array(outcomeWords.buffer);
const encoder = new TextEncoder();

export class NativeContext implements Disposable {
  #pointer: Deno.PointerValue;

  constructor() {
    const { suites13, suites12, groups } = hostPolicy();
    const protocols = PROTOCOLS.map((name) => String.fromCharCode(name.length) + name).join("");
    this.#pointer = tls().ps_tls_context_open(
      cString(suites13),
      cString(suites12),
      cString(groups),
      cString(protocols),
    );
    if (this.#pointer === null) throw new Error(`Cannot set up OpenSSL: ${opensslError()}`);
  }

  /** The first of `keys` makes tickets, and all of them open tickets. */
  setTickets(keys: Uint8Array, tickets: number, lifetimeMs: number): void {
    const count = keys.length / TICKET_KEY_BYTES;
    const seconds = Math.ceil(lifetimeMs / 1000);
    check(
      tls().ps_tls_context_set_tickets(this.#pointer, keys, count, tickets, seconds),
      "Cannot set the ticket keys",
    );
  }

  /** Returns null if OpenSSL fails or refuses a certificate; `opensslError` then says why. */
  begin(serverName: string, credentials: readonly Credential[]): NativeHandshake | null {
    const name = encoder.encode(serverName);
    const pointer = tls().ps_tls_open(this.#pointer, name, name.length);
    if (pointer === null) return null;
    if (credentials.every((credential) => tls().ps_tls_offer(pointer, credential.pointer))) {
      return new NativeHandshake(pointer);
    }
    tls().ps_tls_close(pointer);
    return null;
  }

  /** Its handshakes must be disposed first. */
  [Symbol.dispose](): void {
    if (this.#pointer !== null) tls().ps_tls_context_close(this.#pointer);
    this.#pointer = null;
  }
}

export class NativeHandshake implements Disposable {
  #pointer: Deno.PointerValue;
  #finishedNonce: Uint8Array | null = null;
  #finishedRecords = 0;

  constructor(pointer: Deno.PointerObject) {
    this.#pointer = pointer;
  }

  /** Takes one record. Returns a `Step`. */
  step(bytes: Uint8Array, offset: number, length: number): number {
    if (bytes[offset] === ContentType.changeCipherSpec) this.#finishedRecords = 0;
    else this.#finishedRecords++;
    return tls().ps_tls_step(this.#pointer, bytes, offset, length);
  }

  /** The records that OpenSSL has written since the last call. */
  takeOutput(): Uint8Array {
    const flight = new Uint8Array(tls().ps_tls_output_bytes(this.#pointer));
    if (flight.length > 0) tls().ps_tls_take_output(this.#pointer, flight, flight.length);
    for (let at = 0; at < flight.length; at += recordBytes(flight, at)) {
      if (flight[at] !== ContentType.changeCipherSpec) continue;
      const nonce = at + recordBytes(flight, at) + HEADER_BYTES;
      this.#finishedNonce = flight.slice(nonce, nonce + 8);
    }
    return flight;
  }

  /** Lends the outcome of a finished handshake to `use`, and then wipes it. */
  withOutcome<T>(use: (outcome: Outcome) => T): T {
    tls().ps_tls_outcome(this.#pointer, outcomeBytes);
    const keyLogEnd = Field.keyLog + outcomeWords[Field.keyLogBytes >> 2];
    try {
      return use({
        suite: outcomeWords[Field.suite >> 2],
        resumed: outcomeWords[Field.resumed >> 2] !== 0,
        fragmentCode: outcomeWords[Field.fragmentCode >> 2],
        clientRandom: outcomeBytes.subarray(Field.clientRandom, Field.serverRandom),
        serverRandom: outcomeBytes.subarray(Field.serverRandom, Field.keyLog),
        keyLog: outcomeBytes.subarray(Field.keyLog, keyLogEnd),
        finishedNonce: this.#finishedNonce,
        finishedRecords: this.#finishedRecords,
      });
    } finally {
      outcomeBytes.fill(0);
    }
  }

  [Symbol.dispose](): void {
    if (this.#pointer !== null) tls().ps_tls_close(this.#pointer);
    this.#pointer = null;
  }
}
