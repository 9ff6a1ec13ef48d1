/**
 * Our suites and groups, less those that this host's OpenSSL lacks or is set to refuse. OpenSSL has
 * no call that lists the groups which its configuration allows. But the hello of a client with the
 * host's settings names just what its providers, versions, lists and security level leave.
 */
import { opensslError, tls } from "../ffi/tls.ts";
import { MAX_HELLO_BYTES, offers } from "./client_hello.ts";
import { SUITES } from "./protocol.ts";

/** Best first, with IANA's numbers. */
const GROUPS = [
  { id: 0x11ec, name: "X25519MLKEM768" },
  { id: 29, name: "X25519" },
  { id: 23, name: "P-256" },
  { id: 24, name: "P-384" },
];

/** Lists in OpenSSL's syntax, best first. A version that is not allowed has no suites. */
export interface Policy {
  readonly suites13: string;
  readonly suites12: string;
  readonly groups: string;
}

interface Choice {
  readonly id: number;
  readonly name: string;
}

let known: Policy | undefined;

/** Throws if nothing is left. OpenSSL reads its configuration once, so the answer never changes. */
export function hostPolicy(): Policy {
  if (known !== undefined) return known;
  const hello = new Uint8Array(MAX_HELLO_BYTES);
  const length = tls().ps_tls_host_hello(hello, hello.length);
  if (length === 0) throw refusal(`no handshake (${opensslError()})`);
  const offered = offers(hello, length);
  const suites = allowed(SUITES, offered.suites);
  return known = {
    suites13: listOf(suites.filter(({ tls13 }) => tls13)),
    suites12: listOf(suites.filter(({ tls13 }) => !tls13)),
    groups: listOf(allowed(GROUPS, offered.groups)),
  };
}

function allowed<T extends Choice>(ours: readonly T[], offered: readonly number[]): T[] {
  const left = ours.filter(({ id }) => offered.includes(id));
  if (left.length === 0) throw refusal(`none of ${listOf(ours)}`);
  return left;
}

function listOf(choices: readonly Choice[]): string {
  return choices.map(({ name }) => name).join(":");
}

function refusal(what: string): Error {
  return new Error(
    `Cannot set up TLS: this host's OpenSSL allows ${what}. See its openssl.cnf, or OPENSSL_CONF.`,
  );
}
