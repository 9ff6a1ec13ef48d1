import { existsSync } from "node:fs";
import { onBothTransports, until } from "../../support/server.ts";
import { pattern, playlist } from "./messages.ts";
import { directoryOf, runChecks } from "./wire.ts";

const NAMES = ["a b.mp4", "a+b.mp4", "100%.mp4", "été.mp4", "d/index.html", "e/x.ts", ".env"];
const MODIFIED = new Date("2024-01-02T03:04:05Z");

/** nginx with its default behaviour, on a Unix socket so that any namespace reaches it. */
async function startNginx(path) {
  const temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"];
  Deno.writeTextFileSync(
    `${path}/nginx.conf`,
    `daemon off; master_process off; pid nginx.pid; events {}
    http {
      access_log off; lingering_timeout 100ms;
      ${temporary.map((name) => `${name}_temp_path ${name};`).join(" ")}
      server { listen unix:${path}/nginx.sock; root ${path}/root; }
    }`,
  );
  const child = new Deno.Command("nginx", {
    args: ["-p", path, "-c", "nginx.conf", "-e", "error.log"],
    env: { PATH: `${Deno.env.get("PATH")}:/usr/sbin` },
  }).spawn();
  await until("nginx to listen", () => existsSync(`${path}/nginx.sock`));
  return child;
}

onBothTransports("a table of requests gets what nginx gives", async ({ start }) => {
  using directory = directoryOf({
    ...Object.fromEntries(NAMES.map((name) => [`root/${name}`, name])),
    "root/a.mp4": pattern(100),
    "root/large.mp4": pattern(700_001),
    "root/empty.mp4": "",
    "root/a.m3u8": playlist(20),
  });
  Deno.utimeSync(`${directory.path}/root/a.mp4`, MODIFIED, MODIFIED);
  await using _nginx = await startNginx(directory.path);
  await using server = await start([`${directory.path}/root`, "--self-signed"]);
  await runChecks(server, "./nginx_checks.ts", { nginx: `${directory.path}/nginx.sock` });
});
