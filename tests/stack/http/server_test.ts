import assert from "node:assert/strict";
import { signUrl } from "../../../server/main/signing.ts";
import { onBothTransports, runCli, until } from "../../support/server.ts";
import { directoryOf, runChecks } from "./wire.ts";

onBothTransports("changing files, huge files and awkward clients", async ({ start }) => {
  using directory = directoryOf({ secret: "outside", "root/a.mp4": "" });
  const root = `${directory.path}/root`;
  Deno.symlinkSync(`${directory.path}/secret`, `${root}/link`);
  Deno.symlinkSync("..", `${root}/up`);
  const idleMs = 200;
  const config = { limits: { idleTimeout: `${idleMs}ms`, idleFileTimeout: "1s" } };
  await using server = await start([root, "--self-signed"], { config });
  await runChecks(server, "./server_checks.ts", { root, idleMs });
});

onBothTransports("bad tokens get 403, and keys rotate on SIGHUP", async ({ start }) => {
  const [key, next] = [crypto.randomUUID(), crypto.randomUUID()];
  using directory = directoryOf({ keys: key, "v/show/1.ts": "one", "v/other/1.ts": "two" });
  const keyFlag = ["--signing-key-file", `${directory.path}/keys`];
  await using server = await start([`${directory.path}/v`, "--self-signed", ...keyFlag]);
  const status = async (url) =>
    Number(
      (await server.curl("--path-as-is", "-o", "/dev/null", "-w", "%{http_code}", url)).stdout,
    );

  const path = (await runCli(["sign", "/show/1.ts", ...keyFlag])).stdout.trim();
  for (const origin of [server.http, server.https]) {
    assert.equal((await server.curl(origin + path)).stdout, "one");
    for (
      const bad of [
        "/show/1.ts",
        signUrl("/show/1.ts", { key, expires: new Date(Date.now() - 1000) }),
        signUrl("/show/1.ts", { key: next }),
        path.replace(/\d+/, (expires) => Number(expires) + 1),
        ...["other", "show/../other", "show/%2e%2e/other", "show/..%2fother"].map((elsewhere) =>
          path.replace("/show/", `/${elsewhere}/`)
        ),
      ]
    ) assert.equal(await status(origin + bad), 403, bad);
  }

  Deno.writeTextFileSync(`${directory.path}/keys`, next);
  server.signal("SIGHUP");
  await until("the old key to go", async () => await status(server.http + path) === 403);
  assert.equal(await status(signUrl(`${server.http}/show/1.ts`, { key: next })), 200);
});
