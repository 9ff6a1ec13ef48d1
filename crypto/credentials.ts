/** Reads and checks, on the main thread, all that a worker's TLS needs. */
import { readVariable } from "../ffi/environment.ts";
import { cString } from "../ffi/system.ts";
import { opensslError, tls } from "../ffi/tls.ts";
import { type CertificateOrigin, type CertificatePlan, Credential } from "./certificates.ts";
import { chainWarnings } from "./chain.ts";
import { bestCipherBackend, type CipherBackend } from "./ciphers.ts";
import { NativeContext } from "./openssl.ts";
import { decodeText, parseChain, parseKey } from "./pem.ts";
import { MAX_TICKET_SECRETS, newTicketRing, type TicketPlan } from "./tickets.ts";

export const MAX_FILE_BYTES = 1 << 20;
const MIN_TICKET_SECRET_BYTES = 32;
/** Every connection, resumed or not, brings a new one, so a client needs no stock. */
const DEFAULT_TICKETS = 1;
const SELF_SIGNED_DAYS = 365;
const KEY_TYPES = ["RSA", "RSA-PSS", "EC", "ED25519", "ED448"];
const CURVES = ["prime256v1", "secp384r1"];

export interface CertificateFiles {
  /** A PEM file with the chain, the leaf first. */
  readonly cert: string;
  /** A PEM file with the private key. By default it is in `cert`. */
  readonly key?: string;
}

export interface TlsOptions {
  /** Chosen among by server name. The first serves every other name. */
  readonly certificates?: readonly CertificateFiles[];
  /** Adds a throwaway certificate for localhost and for `addresses`. */
  readonly selfSigned?: boolean;
  /** The IP addresses being served, with or without a prefix length. */
  readonly addresses?: readonly string[];
  /** Browsers need "EC", the default. Ed25519's signatures all have one length. */
  readonly selfSignedKeyType?: "EC" | "ED25519";
  /** A file of secrets that nodes share, so that each resumes the others' sessions. */
  readonly ticketKeyFile?: string;
  /** How many tickets follow a full TLS 1.3 handshake. Zero turns resumption off. */
  readonly tickets?: number;
  /** A file that gets every session's secrets, as SSLKEYLOGFILE names one. */
  readonly keyLogFile?: string;
  /** On a reload, the plan in use. Its tickets and its self-signed certificate stay valid. */
  readonly previous?: TlsPlan;
  /** Hears of what works but should be known, such as an expired certificate. */
  readonly log?: (line: string) => void;
}

/** Structured-cloneable. */
export interface TlsPlan {
  readonly certificates: readonly CertificatePlan[];
  /** The last of `certificates`, if that was made here. */
  readonly selfSigned: CertificatePlan | null;
  readonly tickets: TicketPlan;
  readonly keyLogFile: string | null;
  readonly cipherBackend: CipherBackend;
}

/** Rejects with one line that names the file and the cause. Holds nothing that needs closing. */
export async function prepareTls(options: TlsOptions): Promise<TlsPlan> {
  const { previous, ticketKeyFile, log = () => {} } = options;
  const certificates: CertificatePlan[] = [];
  for (const files of options.certificates ?? []) {
    certificates.push(await loadCertificate(files, log));
  }
  const selfSigned = options.selfSigned ? previous?.selfSigned ?? selfSign(options) : null;
  if (selfSigned !== null) certificates.push(selfSigned);
  if (certificates.length === 0) throw new Error("Cannot serve HTTPS: no certificate was given");
  const tickets = {
    count: options.tickets ?? DEFAULT_TICKETS,
    secrets: ticketKeyFile === undefined
      ? []
      : await load("ticket key", ticketKeyFile, parseSecrets),
    ring: previous?.tickets.ring ?? newTicketRing(),
  };
  const keyLogFile = options.keyLogFile ? await createKeyLog(options.keyLogFile, log) : null;
  if (previous === undefined && tls().ps_tls_wipes_memory() === 0) {
    log("This process used OpenSSL before Penstock did, so TLS secrets may stay in freed memory");
  }
  return { certificates, selfSigned, tickets, keyLogFile, cipherBackend: chooseBackend() };
}

async function loadCertificate(
  { cert, key = cert }: CertificateFiles,
  log: (line: string) => void,
): Promise<CertificatePlan> {
  const plan = {
    chain: await load("certificate", cert, parseChain),
    key: await load("key", key, parseKey),
  };
  checkCertificate(plan, { cert, key }).forEach((line) => log(line));
  return plan;
}

function causeOf(error: unknown): string {
  if (error instanceof Deno.errors.NotFound) return "no such file or directory";
  if (error instanceof Deno.errors.PermissionDenied) return "permission denied";
  if (error instanceof Deno.errors.IsADirectory) return "it is a directory";
  return error instanceof Error ? error.message : String(error);
}

/** Parses a file of secrets, and wipes its bytes. */
export async function readSecretFile<T>(path: string, parse: (file: Uint8Array) => T): Promise<T> {
  // Not sized by stat, which says nothing of a pipe or a device.
  const bytes = new Uint8Array(MAX_FILE_BYTES + 1);
  let length = 0;
  try {
    using file = await Deno.open(path);
    for (let read; (read = await file.read(bytes.subarray(length))) !== null;) {
      length += read;
      if (length > MAX_FILE_BYTES) throw new Error("it is larger than 1 MiB");
    }
    return parse(bytes.subarray(0, length));
  } finally {
    bytes.fill(0, 0, length);
  }
}

function load<T>(what: string, path: string, parse: (file: Uint8Array) => T): Promise<T> {
  return readSecretFile(path, parse).catch((cause) => {
    throw new Error(`Cannot use the ${what} ${path}: ${causeOf(cause)}`, { cause });
  });
}

/** Throws if it cannot be served, and otherwise returns the warnings. */
function checkCertificate(plan: CertificatePlan, origin: CertificateOrigin): string[] {
  using credential = new Credential(plan, origin);
  const { keyType } = credential;
  if (!KEY_TYPES.includes(keyType) || (keyType === "EC" && !CURVES.includes(credential.curve))) {
    const found = keyType === "EC" ? `on the curve ${credential.curve}` : keyType;
    throw new Error(
      `Cannot use the key ${origin.key}: it is ${found}; use RSA, P-256, P-384 or Ed25519`,
    );
  }
  using context = new NativeContext();
  using handshake = context.begin("", [credential]);
  if (handshake === null) {
    throw new Error(
      `Cannot use the certificate ${origin.cert}: OpenSSL refuses it (${opensslError()})`,
    );
  }
  return chainWarnings(credential, plan.chain.length, origin.cert);
}

function selfSign({ addresses = [], selfSignedKeyType = "EC" }: TlsOptions): CertificatePlan {
  const hosts = new Set(["127.0.0.1", "::1", ...addresses.map((text) => text.split(/[/%]/)[0])]);
  for (const wildcard of ["0.0.0.0", "::"]) hosts.delete(wildcard);
  const names = ["DNS:localhost", ...[...hosts].map((host) => `IP:${host}`)].join(",");
  const pem = new Uint8Array(4096 + 2 * names.length);
  const length = tls().ps_tls_self_sign(
    cString(selfSignedKeyType),
    cString("Penstock self-signed"),
    cString(names),
    SELF_SIGNED_DAYS,
    pem,
    pem.length,
  );
  if (length === 0) throw new Error(`Cannot make a certificate for ${names}: ${opensslError()}`);
  const file = pem.subarray(0, length);
  const plan = { chain: parseChain(file), key: parseKey(file) };
  // The host's security level may ask for a stronger key.
  checkCertificate(plan, { cert: "of --self-signed", key: "of --self-signed" });
  return plan;
}

/** A secret on each line of text, or else one secret of raw bytes. */
function parseSecrets(file: Uint8Array): Uint8Array[] {
  const text = decodeText(file);
  const lines = text.split(/[\r\n]+/).map((line) => line.trim())
    .filter((line) => line !== "" && !line.startsWith("#"));
  const isText = lines.every((line) => /^[ -~]+$/.test(line));
  const secrets = isText ? lines.map((line) => new TextEncoder().encode(line)) : [file.slice()];
  if (secrets.length === 0 || secrets.some(({ length }) => length < MIN_TICKET_SECRET_BYTES)) {
    throw new Error(
      `each key needs ${MIN_TICKET_SECRET_BYTES} bytes or more; make one with \`openssl rand -hex 32\``,
    );
  }
  if (secrets.length > MAX_TICKET_SECRETS) {
    throw new Error(`it holds ${secrets.length} keys, and the limit is ${MAX_TICKET_SECRETS}`);
  }
  return secrets;
}

async function createKeyLog(path: string, log: (line: string) => void): Promise<string> {
  try {
    await Deno.writeFile(path, new Uint8Array(0), { append: true, mode: 0o600 });
  } catch (cause) {
    throw new Error(`Cannot write the key log ${path}: ${causeOf(cause)}`, { cause });
  }
  log(`TLS secrets go to ${path}: whoever reads it can decrypt this server's traffic`);
  return path;
}

function chooseBackend(): CipherBackend {
  const variable = "PENSTOCK_CIPHER";
  const wanted = readVariable(variable);
  if (wanted === "openssl") return wanted;
  const best = bestCipherBackend();
  if (!wanted || wanted === best) return best;
  throw new Error(
    wanted === "ipsec-mb"
      ? `Cannot use ${variable}=ipsec-mb: libipsec-mb is not installed, or this CPU or FIPS mode rules it out`
      : `Cannot use ${variable}=${wanted}: expected openssl or ipsec-mb`,
  );
}
