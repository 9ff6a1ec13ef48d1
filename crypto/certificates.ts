/** Certificates as OpenSSL holds them, and the choice among them by server name. */
import { tls } from "../ffi/tls.ts";

const NAMES_BYTES = 64 << 10;

/** A private key and its chain, the leaf first, all in DER. */
export interface CertificatePlan {
  readonly key: Uint8Array;
  readonly chain: readonly Uint8Array[];
}

/** The files that a certificate came from, for messages. */
export interface CertificateOrigin {
  readonly cert: string;
  readonly key: string;
}

export class Credential implements Disposable {
  #pointer: Deno.PointerValue;

  /** Throws unless the key and the chain parse and belong together. */
  constructor({ key, chain }: CertificatePlan, origin: CertificateOrigin) {
    this.#pointer = tls().ps_tls_credential_open(key, key.length);
    if (this.#pointer === null) {
      throw new Error(`Cannot use the key ${origin.key}: its private key is damaged`);
    }
    const results = chain.map((der) => tls().ps_tls_credential_add(this.#pointer, der, der.length));
    const damaged = results.indexOf(-1);
    const owner = results.indexOf(1);
    if (damaged < 0 && owner === 0) return;
    this[Symbol.dispose]();
    const cause = damaged >= 0
      ? `certificate ${damaged + 1} in it is damaged`
      : owner < 0
      ? `it does not match the key ${origin.key}`
      : `the key belongs to certificate ${owner + 1} in it, which must come first`;
    throw new Error(`Cannot use the certificate ${origin.cert}: ${cause}`);
  }

  get pointer(): Deno.PointerValue {
    return this.#pointer;
  }

  /** OpenSSL's name for it: "RSA", "EC", "ED25519" and so on. */
  get keyType(): string {
    return Deno.UnsafePointerView.getCString(tls().ps_tls_credential_key_type(this.#pointer)!);
  }

  /** OpenSSL's name for an EC key's curve. */
  get curve(): string {
    const text = new Uint8Array(80);
    const length = tls().ps_tls_credential_curve(this.#pointer, text, text.length);
    return new TextDecoder().decode(text.subarray(0, length));
  }

  /** Whether a root that this host trusts signed the leaf, with no intermediate between. */
  get underRoot(): boolean {
    return tls().ps_tls_credential_under_root(this.#pointer) === 1;
  }

  /** When the certificate at `index` of the chain expires. */
  expires(index: number): Date {
    return new Date(tls().ps_tls_credential_expiry(this.#pointer, index) * 1000);
  }

  /** Whether the certificate at `index` was signed by the one at `issuer`. */
  isSignedBy(index: number, issuer: number): boolean {
    return tls().ps_tls_credential_signed(this.#pointer, index, issuer) === 1;
  }

  /** The host names and wildcards that it covers, or else its addresses, in lower case. */
  get names(): string[] {
    const text = new Uint8Array(NAMES_BYTES);
    const length = tls().ps_tls_credential_names(this.#pointer, text, text.length);
    return new TextDecoder().decode(text.subarray(0, length)).toLowerCase().split("\0")
      .filter((name) => name !== "");
  }

  [Symbol.dispose](): void {
    if (this.#pointer !== null) tls().ps_tls_credential_close(this.#pointer);
    this.#pointer = null;
  }
}

export class CertificateStore implements Disposable {
  readonly #all: Credential[] = [];
  /** For each name, the first certificate of each type of key. The client's hello picks one. */
  readonly #byName = new Map<string, Credential[]>();
  readonly #fallback: readonly Credential[];

  constructor(plans: readonly CertificatePlan[]) {
    try {
      for (const plan of plans) this.#add(new Credential(plan, { cert: "given", key: "given" }));
    } catch (error) {
      this[Symbol.dispose]();
      throw error;
    }
    const [first] = this.#all;
    this.#fallback = this.#byName.get(first.names[0]) ?? [first];
  }

  /** An exact match, else a wildcard for the first label, else the first certificate. */
  select(serverName: string): readonly Credential[] {
    const name = serverName.endsWith(".") ? serverName.slice(0, -1) : serverName;
    const dot = name.indexOf(".");
    return this.#byName.get(name) ??
      (dot > 0 ? this.#byName.get(`*${name.slice(dot)}`) : undefined) ?? this.#fallback;
  }

  /** Handshakes under way keep their own references. */
  [Symbol.dispose](): void {
    for (const credential of this.#all) credential[Symbol.dispose]();
  }

  #add(credential: Credential): void {
    this.#all.push(credential);
    for (const name of credential.names) {
      const group = this.#byName.get(name) ?? [];
      if (group.every(({ keyType }) => keyType !== credential.keyType)) group.push(credential);
      this.#byName.set(name, group);
    }
  }
}
