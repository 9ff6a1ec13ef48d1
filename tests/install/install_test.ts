/** Follows docs/install.md outside the checkout, from a repository made of the working tree. */
import assert from "node:assert/strict";
import { cpSync } from "node:fs";
import { basename } from "node:path";
import { fileURLToPath } from "node:url";
import { hasProgram } from "../../tasks/packages.ts";
import { runProgram, startServer } from "../support/server.ts";
import { example } from "./manual.ts";
import { Scratch } from "../support/scratch.ts";

const CHECKOUT = fileURLToPath(new URL("../..", import.meta.url));
const VIDEO = "test-pattern.mp4";
const videoBytes = Deno.readFileSync(`${CHECKOUT}/sample/${VIDEO}`);

/** Another machine, as far as paths go: `origin` is the repository, and `work` is empty. */
class Elsewhere extends Scratch {
  env = {
    PATH: `${this.path}/bin:${Deno.env.get("PATH")}`,
    DENO_INSTALL_ROOT: this.path,
    PENSTOCK_URL: `file://${this.path}/origin`,
    npm_config_audit: "false",
    npm_config_prefer_offline: "true",
  };

  async prepare() {
    const filter = (path) => ![".git", "node_modules"].includes(basename(path));
    cpSync(CHECKOUT, `${this.path}/origin`, { recursive: true, filter });
    await this.shell(`mkdir bin work; ln -s "${Deno.execPath()}" bin/deno`, ".");
    await this.shell(
      "git init -q; git add -A; git -c user.name=test -c user.email=test@invalid commit -qm test",
      "origin",
    );
  }

  async shell(script, directory = "work") {
    const options = { cwd: `${this.path}/${directory}`, env: this.env };
    const result = await runProgram(["sh", "-ec", script], options);
    assert.equal(result.code, 0, `${script}\n${result.stdout}${result.stderr}`);
    return result;
  }

  /** Runs the commands under a heading of the page. */
  follow(heading, directory = "work") {
    return this.shell(example("install", heading, "sh"), directory);
  }

  async assertCommandServes() {
    // The installed command takes the place of the checkout's, which is all that comes before `serve`.
    const swap = 'until [ "$1" = serve ]; do shift; done; exec penstock "$@"';
    const options = { prefix: ["sh", "-c", swap, "sh"], cwd: this.path, env: this.env };
    await using server = await startServer(["--self-signed"], options);
    for (const url of [server.http, server.https]) {
      assert.deepEqual((await server.curl("--fail", `${url}/${VIDEO}`)).bytes, videoBytes);
    }
    const page = await server.curl("--fail", `${server.http}/`);
    const assets = [...page.stdout.matchAll(/"(\.penstock\/[^"]+)"/g)].map((match) => match[1]);
    assert.ok(assets.some((path) => path.endsWith("hls.js")), page.stdout);
    for (const path of assets) {
      assert.equal((await server.curl("--fail", `${server.http}/${path}`)).code, 0, path);
    }
    assert.match((await server.curl("--fail", `${server.admin}/`)).stdout, /<html/);
    assert.match((await this.shell("penstock --version")).stdout, /^penstock \d+\.\d+\.\d+\n$/);
  }

  async assertProjectServes(directory) {
    this.write(`${directory}/videos/${VIDEO}`, videoBytes);
    this.write(
      `${directory}/main.ts`,
      `import { serve, type Server } from "@penstock/penstock";
      await using server: Server = await serve({ source: "./videos", net: "kernel", port: 0 });
      const response = await fetch(new URL("${VIDEO}", server.urls[0]));
      await Deno.writeFile("fetched", await response.bytes());`,
    );
    await this.shell("deno run -A --check main.ts", directory);
    assert.deepEqual(Deno.readFileSync(`${this.path}/${directory}/fetched`), videoBytes);
  }
}

Deno.test("installed from a git URL", async (t) => {
  using machine = new Elsewhere();
  await machine.prepare();
  await machine.follow("The command, from git");
  await machine.shell("rm -rf origin", ".");
  await t.step("the command serves video", () => machine.assertCommandServes());
  await t.step("a separate project embeds the clone", async () => {
    machine.write("work/app/deno.json", example("install", "The library, from a clone", "json"));
    await machine.assertProjectServes("work/app");
  });
});

Deno.test("installed from the tarball", async (t) => {
  using machine = new Elsewhere();
  await machine.prepare();
  await machine.follow("Making a tarball", "origin");
  await machine.shell("mkdir app; cp origin/*.tgz app; mv origin/*.tgz work; rm -rf origin", ".");
  await t.step("it holds no tests, and no module left as TypeScript", async () => {
    const names = (await machine.shell("tar -tzf penstock.tgz")).stdout.split("\n");
    assert.deepEqual(names.filter((name) => /\/tests\/|(?<!\.d)\.ts$/.test(name)), []);
  });
  await t.step("the command serves video", async () => {
    await machine.follow("The command, from the tarball");
    await machine.assertCommandServes();
  });
  await t.step({
    name: `a separate project embeds it${hasProgram("npm") ? "" : " (skipped: no npm)"}`,
    ignore: !hasProgram("npm"),
    async fn() {
      machine.write("app/package.json", "{}");
      await machine.follow("The library, from the tarball", "app");
      await machine.assertProjectServes("app");
    },
  });
});
