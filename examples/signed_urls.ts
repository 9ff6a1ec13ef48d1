/**
 * An application that decides who may watch, and leaves the bytes to an embedded Penstock.
 *
 *     ACCESS_TOKEN=secret deno run -A examples/signed_urls.ts [DIRECTORY]
 *     curl -L -H "Authorization: Bearer secret" http://127.0.0.1:8000/watch/test-pattern/index.m3u8
 */
import { createHash, timingSafeEqual } from "node:crypto";
import { serve, signUrl } from "@penstock/penstock";

const accessToken = Deno.env.get("ACCESS_TOKEN");
if (!accessToken) throw new Error("Set ACCESS_TOKEN to the secret that viewers must show");

/** Stands in for your own sessions and entitlements. */
function mayWatch(request: Request): boolean {
  const digest = (text: string) => createHash("sha256").update(text).digest();
  const shown = request.headers.get("authorization") ?? "";
  return timingSafeEqual(digest(shown), digest(`Bearer ${accessToken}`));
}

// Only this process signs and checks, so the key can be new at each start.
const key = crypto.randomUUID();
await using videos = await serve({ source: Deno.args[0], net: "kernel", port: 0, signingKey: key });

function handle(request: Request): Response {
  const path = /^\/watch\/(.+)$/.exec(new URL(request.url).pathname)?.[1];
  if (path === undefined) return new Response("Not found\n", { status: 404 });
  if (!mayWatch(request)) {
    return new Response("Sign in\n", { status: 401, headers: { "www-authenticate": "Bearer" } });
  }
  try {
    const segments = path.split("/").map(decodeURIComponent);
    // A playlist's token covers its directory, so the player's requests for segments inherit it.
    // Any other covers one file, as does any in the root, whose directory holds everything.
    const exact = segments.length === 1 || !/\.(?:m3u8|mpd)$/.test(path);
    return Response.redirect(signUrl(videos.urls[0], { key, segments, exact, expiresIn: "2h" }));
  } catch (error) {
    if (error instanceof TypeError || error instanceof URIError) {
      return new Response("Bad path\n", { status: 400 });
    }
    throw error;
  }
}

const app = Deno.serve({
  hostname: "127.0.0.1",
  port: Number(Deno.env.get("PORT") ?? 8000),
  onListen: ({ port }) => console.log(`Watch at http://127.0.0.1:${port}/watch/`),
}, handle);

// Penstock leaves signals to its host. Leaving this module disposes of `videos`, which drains it.
Deno.addSignalListener("SIGTERM", () => app.shutdown());
Deno.addSignalListener("SIGINT", () => app.shutdown());
await app.finished;
