/** Turns a finished handshake into the keys and record numbers that our record layer starts from. */
import { type Ciphers, Slot } from "./ciphers.ts";
import { deriveKeyBlock, deriveTrafficKey, secretOf } from "./key_schedule.ts";
import type { Outcome } from "./openssl.ts";
import { MAX_PAYLOAD_BYTES, NONCE_BYTES, recordBytes, SUITES } from "./protocol.ts";
import { ReceivingKey, SendingKey } from "./record_keys.ts";

const MASTER_SECRET_BYTES = 48;
const RANDOM_DIGITS = 64;
const NEWLINE = 0x0a;

export interface Agreement {
  readonly sendingKey: SendingKey;
  readonly receivingKey: ReceivingKey;
  readonly resumed: boolean;
}

function hexDigit(code: number): number {
  return (code & 15) + 9 * (code >> 6);
}

/** Decodes the secret of the key log's line "LABEL RANDOM SECRET", and makes no string of it. */
function readSecret(keyLog: Uint8Array, label: string, out: Uint8Array): void {
  for (let line = 0; line < keyLog.length; line = keyLog.indexOf(NEWLINE, line) + 1) {
    let matched = 0;
    while (keyLog[line + matched] === label.charCodeAt(matched)) matched++;
    if (matched < label.length) continue;
    for (let i = 0, at = line + matched + RANDOM_DIGITS + 2; i < out.length; i++, at += 2) {
      out[i] = hexDigit(keyLog[at]) << 4 | hexDigit(keyLog[at + 1]);
    }
    return;
  }
  throw new Error(`Cannot take over from OpenSSL: it gave no ${label}`);
}

function countRecords(flight: Uint8Array): number {
  let records = 0;
  for (let at = 0; at < flight.length; at += recordBytes(flight, at)) records++;
  return records;
}

export function handOver(ciphers: Ciphers, outcome: Outcome, lastFlight: Uint8Array): Agreement {
  const suite = SUITES.find(({ id }) => id === outcome.suite)!;
  const sendingSlot = ciphers.keys.take();
  const receivingSlot = ciphers.keys.take();
  const server = ciphers.keys.view(sendingSlot);
  const client = ciphers.keys.view(receivingSlot);
  if (suite.tls13) {
    readSecret(outcome.keyLog, "SERVER_TRAFFIC_SECRET_0", secretOf(suite, server));
    readSecret(outcome.keyLog, "CLIENT_TRAFFIC_SECRET_0", secretOf(suite, client));
    deriveTrafficKey(ciphers, suite, server);
    deriveTrafficKey(ciphers, suite, client);
  } else {
    const secret = server.subarray(Slot.secret, Slot.secret + MASTER_SECRET_BYTES);
    const { clientRandom, serverRandom } = outcome;
    readSecret(outcome.keyLog, "CLIENT_RANDOM", secret);
    deriveKeyBlock(ciphers, suite, { secret, clientRandom, serverRandom }, { client, server });
    secret.fill(0);
    // OpenSSL chose the nonce of record 0. With that as the IV, no later record can repeat it.
    if (suite.explicitNonceBytes > 0) {
      server.set(outcome.finishedNonce!, Slot.iv + NONCE_BYTES - suite.explicitNonceBytes);
    }
  }
  // RFC 6066 section 4: the codes 1 to 4 stand for 512 to 4,096 bytes.
  const code = outcome.fragmentCode;
  const maxPayloadBytes = code >= 1 && code <= 4 ? 256 << code : MAX_PAYLOAD_BYTES;
  const sendingKey = new SendingKey(ciphers, suite, sendingSlot, maxPayloadBytes);
  const receivingKey = new ReceivingKey(ciphers, suite, receivingSlot);
  // TLS 1.3's last flight is the tickets, under this key. TLS 1.2 has sent only Finished under it.
  sendingKey.nextRecord = suite.tls13 ? countRecords(lastFlight) : 1;
  receivingKey.nextRecord = suite.tls13 ? 0 : outcome.finishedRecords;
  return { sendingKey, receivingKey, resumed: outcome.resumed };
}
