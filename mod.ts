/**
 * A video server that reads from flash straight to the wire, on threads beside your application.
 *
 * With no `source` it serves a bundled sample:
 *
 * ```ts
 * import assert from "node:assert/strict";
 * import { serve } from "@penstock/penstock";
 *
 * await using server = await serve({ net: "kernel", port: 0 });
 *
 * const response = await fetch(new URL("test-pattern/index.m3u8", server.urls[0]));
 * assert.match(await response.text(), /^#EXTM3U/);
 * assert.equal(server.stats().connections, 1);
 * ```
 *
 * With a signing key it serves only the URLs that your application hands out:
 *
 * ```ts
 * import assert from "node:assert/strict";
 * import { serve, signUrl } from "@penstock/penstock";
 *
 * const key = crypto.randomUUID();
 * await using server = await serve({ net: "kernel", port: 0, signingKey: key });
 *
 * const url = new URL("test-pattern.mp4", server.urls[0]);
 * const status = async (url: string | URL) => (await fetch(url, { method: "HEAD" })).status;
 * assert.equal(await status(url), 403);
 * assert.equal(await status(signUrl(url, { key, expiresIn: "2h" })), 200);
 * ```
 *
 * A server that cannot start says which part failed:
 *
 * ```ts
 * import assert from "node:assert/strict";
 * import { serve, ServeError } from "@penstock/penstock";
 *
 * const error = await serve({ source: "./no-such-videos", net: "kernel" }).catch((error) => error);
 * assert(error instanceof ServeError && error.code === "source");
 * ```
 *
 * @module
 */
export { OptionsError, ServeError, type ServeErrorCode } from "./server/errors.ts";
export type { Limits, ServeOptions } from "./server/options/public.ts";
export { serve, type Server } from "./server/main/serve.ts";
export { type SignOptions, signUrl } from "./server/main/signing.ts";
export type { Stats } from "./server/admin/stats.ts";
export type { Duration, Rate, Size } from "./server/options/units.ts";
export * from "./storage/volume/mod.ts";
