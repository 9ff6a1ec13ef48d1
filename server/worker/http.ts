/** Gives a worker's HTTP what the pure code cannot make itself: time, zlib, HMAC and the player. */
import process from "node:process";
import type { HttpEnvironment, HttpOptions } from "../../stack/http/options.ts";
import { HttpService } from "../../stack/http/service.ts";
import { PlayerPages, type PlayerPlan } from "../player/pages.ts";

export interface HttpPlan {
  readonly options: HttpOptions;
  readonly mediaTypes: Readonly<Record<string, string>>;
  readonly boundary: string;
  readonly player: PlayerPlan | null;
}

// Node's modules cost a worker megabytes, so each is loaded when it is first needed.

export function hmac(key: string, message: string): string {
  const { createHmac } = process.getBuiltinModule("node:crypto");
  return createHmac("sha256", key).update(message).digest("base64url");
}

export function gzip(bytes: Uint8Array): Uint8Array {
  // The fastest level, because the loop waits. The copy lets go of zlib's larger buffer.
  return new Uint8Array(process.getBuiltinModule("node:zlib").gzipSync(bytes, { level: 1 }));
}

export function openHttp(
  plan: HttpPlan,
  worker: Pick<
    HttpEnvironment,
    "catalogue" | "pool" | "memory" | "clock" | "metrics" | "accessLog"
  >,
): HttpService {
  const { player, ...settings } = plan;
  const pages = player === null ? undefined : new PlayerPages(player);
  return new HttpService({ ...worker, ...settings, wallClock: Date.now, gzip, hmac, pages });
}
