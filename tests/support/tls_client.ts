/**
 * OpenSSL's client over memory: bytes in, bytes out, no sockets and no promises. It shares no code
 * with our record layer.
 *
 *     using client = new TlsClient({ version: "1.3", cipher: "aes128" });
 *     client.write("GET / HTTP/1.1\r\n\r\n");   // held until the handshake allows it
 *     toServer(client.takeOutput());             // call again after each receive
 *     const plaintext = client.receive(fromServer);
 */
import { Buffer } from "node:buffer";
import { cString } from "../../ffi/system.ts";
import { tls } from "../../ffi/tls.ts";

const call = (result, ...parameters) => ({ parameters, result });
const SYMBOLS = {
  TLS_client_method: call("pointer"),
  SSL_CTX_new: call("pointer", "pointer"),
  SSL_new: call("pointer", "pointer"),
  SSL_free: call("void", "pointer"),
  SSL_ctrl: call("i32", "pointer", "i32", "i64", "buffer"),
  SSL_set_bio: call("void", "pointer", "pointer", "pointer"),
  SSL_set_connect_state: call("void", "pointer"),
  SSL_set_security_level: call("void", "pointer", "i32"),
  SSL_set_cipher_list: call("i32", "pointer", "buffer"),
  SSL_set_ciphersuites: call("i32", "pointer", "buffer"),
  SSL_set_alpn_protos: call("i32", "pointer", "buffer", "u32"),
  SSL_get0_alpn_selected: call("void", "pointer", "buffer", "buffer"),
  SSL_set_tlsext_max_fragment_length: call("i32", "pointer", "u8"),
  SSL_set_block_padding: call("i32", "pointer", "usize"),
  SSL_do_handshake: call("i32", "pointer"),
  SSL_read: call("i32", "pointer", "buffer", "i32"),
  SSL_write: call("i32", "pointer", "buffer", "i32"),
  SSL_write_early_data: call("i32", "pointer", "buffer", "usize", "buffer"),
  SSL_get_early_data_status: call("i32", "pointer"),
  SSL_get_error: call("i32", "pointer", "i32"),
  SSL_key_update: call("i32", "pointer", "i32"),
  SSL_renegotiate: call("i32", "pointer"),
  SSL_shutdown: call("i32", "pointer"),
  SSL_session_reused: call("i32", "pointer"),
  SSL_get_session: call("pointer", "pointer"),
  SSL_set_session: call("i32", "pointer", "pointer"),
  SSL_SESSION_set_max_early_data: call("i32", "pointer", "u32"),
  SSL_SESSION_free: call("void", "pointer"),
  i2d_SSL_SESSION: call("i32", "pointer", "buffer"),
  d2i_SSL_SESSION: call("pointer", "pointer", "buffer", "i64"),
  SSL_get_current_cipher: call("pointer", "pointer"),
  SSL_CIPHER_get_name: call("pointer", "pointer"),
  SSL_get_peer_cert_chain: call("pointer", "pointer"),
  OPENSSL_sk_num: call("i32", "pointer"),
  OPENSSL_sk_value: call("pointer", "pointer", "i32"),
  i2d_X509: call("i32", "pointer", "buffer"),
  BIO_s_mem: call("pointer"),
  BIO_new: call("pointer", "pointer"),
  BIO_write: call("i32", "pointer", "buffer", "i32"),
  BIO_read: call("i32", "pointer", "buffer", "i32"),
  BIO_ctrl_pending: call("u32", "pointer"),
  ERR_peek_error: call("u64"),
  ERR_reason_error_string: call("pointer", "u64"),
  ERR_clear_error: call("void"),
};
const Control = {
  hostName: 55,
  groups: 92,
  signatures: 98,
  minVersion: 123,
  maxVersion: 124,
  negotiatedGroup: 134,
};
const VERSION_NUMBERS = { "1.1": 0x302, "1.2": 0x303, "1.3": 0x304 };
const WANT_READ = 2;
const ZERO_RETURN = 6;
const EARLY_DATA_REJECTED = 1;

export const TLS_VERSIONS = ["1.3", "1.2"];
export const TLS_CIPHERS = ["aes128", "aes256", "chacha20"];

/** OpenSSL's name for a suite. */
export function suiteName(version, cipher, signature = "ECDSA") {
  const index = TLS_CIPHERS.indexOf(cipher);
  if (version === "1.3") {
    return `TLS_${["AES_128_GCM_SHA256", "AES_256_GCM_SHA384", "CHACHA20_POLY1305_SHA256"][index]}`;
  }
  const name = ["AES128-GCM-SHA256", "AES256-GCM-SHA384", "CHACHA20-POLY1305"][index];
  return `ECDHE-${signature}-${name}`;
}

// The shim comes first, as in a server: OpenSSL takes its allocator only before any other use.
tls();
// Opened on import, so that no test is blamed for leaving the library open.
const ssl = Deno.dlopen("libssl.so.3", SYMBOLS).symbols;
const context = ssl.SSL_CTX_new(ssl.TLS_client_method());
const scratch = new Uint8Array(16384);

const text = (pointer) => pointer === null ? "" : Deno.UnsafePointerView.getCString(pointer);
const cursor = (bytes) => BigUint64Array.of(Deno.UnsafePointer.value(Deno.UnsafePointer.of(bytes)));

function toDer(encode, object) {
  const der = new Uint8Array(new ArrayBuffer(encode(object, null)));
  encode(object, cursor(der));
  return der;
}

export class TlsClient {
  /** The handshake is over. */
  established = false;
  /** The server sent close_notify. */
  closed = false;
  #ssl = ssl.SSL_new(context);
  #input = ssl.BIO_new(ssl.BIO_s_mem());
  #output = ssl.BIO_new(ssl.BIO_s_mem());
  #held = [];

  /**
   * Every option may be left out: `version` ("1.2" or "1.3"), `cipher` (of `TLS_CIPHERS`), `suites`,
   * `groups` and `signatures` (OpenSSL's lists), `serverName`, `alpn` (an array), `maxFragment`
   * (512 to 4096), `padding` (a block size), `session` (of an earlier client) and `earlyData`.
   */
  constructor(options = {}) {
    const { version, cipher, alpn, maxFragment, padding, session, earlyData } = options;
    ssl.SSL_set_bio(this.#ssl, this.#input, this.#output);
    ssl.SSL_set_connect_state(this.#ssl);
    if (version === "1.1") ssl.SSL_set_security_level(this.#ssl, 0);
    if (version) {
      this.#control(Control.minVersion, VERSION_NUMBERS[version]);
      this.#control(Control.maxVersion, VERSION_NUMBERS[version]);
    }
    if (options.suites) this.#offer(version ?? "1.3", options.suites);
    if (cipher) {
      this.#offer("1.3", suiteName("1.3", cipher));
      this.#offer("1.2", `${suiteName("1.2", cipher)}:${suiteName("1.2", cipher, "RSA")}`);
    }
    if (options.groups) this.#control(Control.groups, 0, options.groups);
    if (options.signatures) this.#control(Control.signatures, 0, options.signatures);
    if (options.serverName) this.#control(Control.hostName, 0, options.serverName);
    if (alpn) {
      const list = Uint8Array.from(alpn.flatMap((name) => [name.length, ...Buffer.from(name)]));
      this.#require(ssl.SSL_set_alpn_protos(this.#ssl, list, list.length) === 0);
    }
    if (maxFragment) ssl.SSL_set_tlsext_max_fragment_length(this.#ssl, Math.log2(maxFragment) - 8);
    if (padding) ssl.SSL_set_block_padding(this.#ssl, BigInt(padding));
    if (session) this.#resume(session, earlyData);
    this.#shake();
  }

  /** The bytes that are due to the server. */
  takeOutput() {
    const bytes = new Uint8Array(ssl.BIO_ctrl_pending(this.#output));
    if (bytes.length > 0) ssl.BIO_read(this.#output, bytes, bytes.length);
    return bytes;
  }

  /** Takes the server's bytes, cut anywhere, and returns their plaintext. Throws if TLS fails. */
  receive(bytes) {
    if (bytes.length > 0) ssl.BIO_write(this.#input, bytes, bytes.length);
    if (!this.established) this.#shake();
    const pieces = [];
    while (this.established && !this.closed) {
      const length = ssl.SSL_read(this.#ssl, scratch, scratch.length);
      if (!this.#succeeded(length)) break;
      pieces.push(scratch.slice(0, length));
    }
    return pieces.length === 1 ? pieces[0] : new Uint8Array(Buffer.concat(pieces));
  }

  /** Sends bytes, or a string as UTF-8. */
  write(data) {
    const bytes = Buffer.from(data);
    if (!this.established) this.#held.push(bytes);
    else if (bytes.length > 0) this.#succeeded(ssl.SSL_write(this.#ssl, bytes, bytes.length));
  }

  /** Sends a KeyUpdate, once established under TLS 1.3, and by default asks for one back. */
  updateKey(request = true) {
    this.#require(ssl.SSL_key_update(this.#ssl, request ? 1 : 0));
    this.#succeeded(ssl.SSL_do_handshake(this.#ssl));
  }

  renegotiate() {
    this.#require(ssl.SSL_renegotiate(this.#ssl));
    this.#succeeded(ssl.SSL_do_handshake(this.#ssl));
  }

  /** Sends close_notify. */
  close() {
    ssl.SSL_shutdown(this.#ssl);
  }

  get suite() {
    return text(ssl.SSL_CIPHER_get_name(ssl.SSL_get_current_cipher(this.#ssl)));
  }

  /** IANA's number for a group that OpenSSL has no number of its own for, such as a hybrid. */
  get group() {
    return ssl.SSL_ctrl(this.#ssl, Control.negotiatedGroup, 0n, null) & 0xffff;
  }

  get resumed() {
    return ssl.SSL_session_reused(this.#ssl) === 1;
  }

  get earlyDataRejected() {
    return ssl.SSL_get_early_data_status(this.#ssl) === EARLY_DATA_REJECTED;
  }

  get alpn() {
    const address = new BigUint64Array(1);
    const length = new Uint32Array(1);
    ssl.SSL_get0_alpn_selected(this.#ssl, address, length);
    if (length[0] === 0) return null;
    const pointer = Deno.UnsafePointer.create(address[0]);
    return new TextDecoder().decode(Deno.UnsafePointerView.getArrayBuffer(pointer, length[0]));
  }

  /** The server's certificates in DER. This client does not verify them. */
  get chain() {
    const stack = ssl.SSL_get_peer_cert_chain(this.#ssl);
    return Array.from(
      { length: ssl.OPENSSL_sk_num(stack) },
      (_, index) => toDer(ssl.i2d_X509, ssl.OPENSSL_sk_value(stack, index)),
    );
  }

  /** The latest ticket and its secret, for another client's `session`. */
  get session() {
    return toDer(ssl.i2d_SSL_SESSION, ssl.SSL_get_session(this.#ssl));
  }

  [Symbol.dispose]() {
    ssl.SSL_free(this.#ssl);
    this.#ssl = null;
  }

  #offer(version, suites) {
    const set = version === "1.3" ? ssl.SSL_set_ciphersuites : ssl.SSL_set_cipher_list;
    this.#require(set(this.#ssl, cString(suites)));
  }

  #control(command, number, string) {
    this.#require(
      ssl.SSL_ctrl(this.#ssl, command, BigInt(number), string ? cString(string) : null),
    );
  }

  #resume(der, earlyData) {
    const session = ssl.d2i_SSL_SESSION(null, cursor(der), BigInt(der.length));
    // As if the ticket came from a server that takes early data.
    if (earlyData) ssl.SSL_SESSION_set_max_early_data(session, 16384);
    this.#require(ssl.SSL_set_session(this.#ssl, session));
    ssl.SSL_SESSION_free(session);
    if (!earlyData) return;
    const bytes = Buffer.from(earlyData);
    const written = new BigUint64Array(1);
    this.#require(ssl.SSL_write_early_data(this.#ssl, bytes, BigInt(bytes.length), written));
  }

  #shake() {
    this.established = this.#succeeded(ssl.SSL_do_handshake(this.#ssl));
    if (this.established) this.#held.splice(0).forEach((bytes) => this.write(bytes));
  }

  #succeeded(result) {
    if (result > 0) return true;
    const error = ssl.SSL_get_error(this.#ssl, result);
    if (error === ZERO_RETURN) this.closed = true;
    else this.#require(error === WANT_READ);
    return false;
  }

  #require(ok) {
    if (ok) return;
    const reason = text(ssl.ERR_reason_error_string(ssl.ERR_peek_error()));
    ssl.ERR_clear_error();
    throw new Error(`The TLS client failed: ${reason}`);
  }
}
