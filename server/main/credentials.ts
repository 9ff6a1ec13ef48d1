/** Reads the files that a reload reads again. */
import { prepareTls } from "../../crypto/credentials.ts";
import { step } from "../errors.ts";
import type { Credentials } from "../protocol.ts";
import type { Settings } from "../options/settings.ts";
import { loadSigningKeys } from "./signing.ts";

/** `addresses` go into a self-signed certificate. What `previous` issued stays valid. */
export async function loadCredentials(
  settings: Settings,
  addresses: readonly string[],
  previous?: Credentials,
): Promise<Credentials> {
  const signingKeys = await step(
    "signing",
    () => loadSigningKeys({ file: settings.signingKeyFile, keys: settings.signingKey }),
  );
  if (settings.tlsPort === null) return { tls: null, signingKeys };
  const tls = await step("tls", () =>
    prepareTls({
      ...settings,
      certificates: settings.cert.map((cert, index) => ({ cert, key: settings.key[index] })),
      addresses,
      previous: previous?.tls ?? undefined,
    }));
  return { tls, signingKeys };
}
