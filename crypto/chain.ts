/** What is wrong with a chain that OpenSSL would serve, but that some clients would refuse. */
import type { Credential } from "./certificates.ts";

const FULL_CHAIN = "use the full chain that the authority gave, such as fullchain.pem";

/** Lines for the operator, about the `length` certificates that came from the file `path`. */
export function chainWarnings(credential: Credential, length: number, path: string): string[] {
  const indexes = Array.from({ length }, (_, index) => index);
  return [...expiries(credential, indexes), ...firstBreak(credential, indexes)]
    .map((fault) => `The certificate ${path} ${fault}`);
}

function expiries(credential: Credential, indexes: readonly number[]): string[] {
  return indexes.flatMap((index) => {
    const expires = credential.expires(index);
    if (expires.getTime() >= Date.now()) return [];
    const fault = `expired on ${expires.toISOString().slice(0, 10)}`;
    return index === 0 ? fault : `holds an issuer, certificate ${index + 1}, that ${fault}`;
  });
}

/** Each certificate should be signed by the next: RFC 5246 section 7.4.2. */
function firstBreak(credential: Credential, indexes: readonly number[]): string[] {
  for (const index of indexes) {
    const next = index + 1;
    if (next < indexes.length && credential.isSignedBy(index, next)) continue;
    const issuer = indexes.find((other) => credential.isSignedBy(index, other));
    if (issuer === index) break;
    if (issuer !== undefined) {
      const fix = `put certificate ${issuer + 1} straight after certificate ${index + 1}`;
      return [`is out of order, which some clients refuse: ${fix}, which it signed`];
    }
    if (next < indexes.length) {
      return [`lacks the issuer of certificate ${index + 1} in it: ${FULL_CHAIN}`];
    }
    // Nothing shows whether a last intermediate's own issuer is a root that clients have.
    if (index === 0 && !credential.underRoot) {
      return [`has no intermediate, so only clients that know its issuer accept it: ${FULL_CHAIN}`];
    }
  }
  return [];
}
