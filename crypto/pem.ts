/** PEM files (RFC 7468) as people save them. Each function throws an error that gives the cause. */

interface Block {
  readonly label: string;
  readonly body: string;
}

/** Decodes UTF-8, or UTF-16 with a byte-order mark. */
export function decodeText(bytes: Uint8Array): string {
  const mark = bytes[0] << 8 | bytes[1];
  const encoding = mark === 0xfffe ? "utf-16le" : mark === 0xfeff ? "utf-16be" : "utf-8";
  return new TextDecoder(encoding).decode(bytes);
}

function findBlocks(file: Uint8Array): Block[] {
  const blocks: Block[] = [];
  for (const piece of decodeText(file).split("-----BEGIN ").slice(1)) {
    const label = /^[ -~]{1,64}?(?=-----)/.exec(piece)?.[0];
    if (label === undefined) throw new Error("one of its BEGIN lines is damaged");
    const end = piece.indexOf(`-----END ${label}-----`);
    if (end < 0) throw new Error(`its ${label} has no END line, so the file may be cut short`);
    blocks.push({ label, body: piece.slice(label.length + 5, end) });
  }
  if (blocks.length > 0) return blocks;
  if (file.length === 0) throw new Error("the file is empty");
  // An ASN.1 sequence with a long or open length, or with a short one that is the file's.
  if (file[0] === 0x30 && (file[1] >= 0x80 || file[1] === file.length - 2)) {
    throw new Error(
      "it is DER or PKCS #12, not PEM; `openssl x509`, `pkey` or `pkcs12` converts it",
    );
  }
  throw new Error("it is not PEM: it has no BEGIN line");
}

function decodeBlock({ label, body }: Block): Uint8Array {
  try {
    return Uint8Array.fromBase64(body);
  } catch {
    throw new Error(`its ${label} is not valid base64`);
  }
}

function missing(what: string, blocks: readonly Block[]): Error {
  const labels = new Set(blocks.map(({ label }) => label));
  return new Error(`it holds no ${what}, only ${[...labels].join(" and ")}`);
}

/** Every certificate in a file, in order and in DER. */
export function parseChain(file: Uint8Array): Uint8Array[] {
  const blocks = findBlocks(file);
  const chain = blocks.filter(({ label }) => /^(X509 |TRUSTED )?CERTIFICATE$/.test(label));
  if (chain.length === 0) throw missing("certificate", blocks);
  return chain.map(decodeBlock);
}

/** The one private key in a file, in DER. */
export function parseKey(file: Uint8Array): Uint8Array {
  const blocks = findBlocks(file);
  const keys = blocks.filter(({ label }) => label.endsWith("PRIVATE KEY"));
  if (keys.length === 0) throw missing("private key", blocks);
  if (keys.length > 1) throw new Error(`it holds ${keys.length} private keys, not one`);
  const [key] = keys;
  if (key.label.startsWith("ENCRYPTED") || key.body.includes("4,ENCRYPTED")) {
    throw new Error("it is encrypted; remove the passphrase with `openssl pkey -in OLD -out NEW`");
  }
  if (key.label.startsWith("OPENSSH")) throw new Error("it is an SSH key, not a TLS key");
  return decodeBlock(key);
}
