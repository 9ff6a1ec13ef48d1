/** The admin endpoint: metrics, health and the live page, on a kernel socket of the main thread. */
import type { Snapshot } from "./stats.ts";
import { reasonOf } from "../text.ts";
import { renderMetrics } from "./prometheus.ts";
import page from "./live.html" with { type: "text" };
import style from "./live.css" with { type: "text" };
import script from "./live.js" with { type: "text" };

export type Health = "starting" | "ok" | "degraded" | "draining";

export interface Observed {
  snapshot(): Snapshot;
  health(): Health;
}

export interface AdminEndpoint extends AsyncDisposable {
  readonly url: string;
}

function respond(body: string, type: string, status = 200): Response {
  const headers = {
    "content-type": `${type}; charset=utf-8`,
    "cache-control": "no-store",
    "content-security-policy": "default-src 'self'; img-src data:",
    "x-content-type-options": "nosniff",
  };
  return new Response(body, { status, headers });
}

const ROUTES: Record<string, (server: Observed) => Response> = {
  "/metrics": (server) => respond(renderMetrics(server.snapshot()), "text/plain; version=0.0.4"),
  "/healthz": (server) => {
    const health = server.health();
    return respond(`${health}\n`, "text/plain", health === "ok" ? 200 : 503);
  },
  "/": () => respond(page, "text/html"),
  "/live.css": () => respond(style, "text/css"),
  "/live.js": () => respond(script, "text/javascript"),
};

function handle(request: Request, server: Observed): Response {
  const path = URL.parse(request.url)?.pathname ?? "";
  if (!Object.hasOwn(ROUTES, path)) return respond("Not found\n", "text/plain", 404);
  // HAProxy's health check sends OPTIONS unless told otherwise.
  if (["GET", "HEAD", "OPTIONS"].includes(request.method)) return ROUTES[path](server);
  const refusal = respond("Method not allowed\n", "text/plain", 405);
  refusal.headers.set("allow", "GET, HEAD, OPTIONS");
  return refusal;
}

export function openAdminEndpoint(
  { hostname, port }: { hostname: string; port: number },
  server: Observed,
): AdminEndpoint {
  const host = hostname.includes(":") ? `[${hostname}]` : hostname;
  // Aborting, unlike `shutdown`, does not wait for a client that has stopped half-way.
  const closing = new AbortController();
  try {
    const { addr, finished } = Deno.serve(
      { hostname, port, signal: closing.signal, onListen() {} },
      (request) => handle(request, server),
    );
    return {
      url: `http://${host}:${addr.port}/`,
      async [Symbol.asyncDispose]() {
        closing.abort();
        await finished;
      },
    };
  } catch (cause) {
    const message = `Cannot open the admin endpoint on ${host}:${port}: ${reasonOf(cause)}`;
    throw new Error(message, { cause });
  }
}
