import assert from "node:assert/strict";
import { dirname } from "node:path";
import { fileURLToPath } from "node:url";
import { guestKernel } from "../../tasks/guest_kernel.ts";
import { peerNginx, unpackPeerNginx } from "../../tasks/peer_nginx.ts";
import { formatTally, runJobs } from "../../tasks/runner.ts";
import { setUp } from "../../tasks/setup.ts";
import { runProgram } from "../support/server.ts";
import { Scratch } from "../support/scratch.ts";

/** A machine on which installing a package makes it present, and nothing really runs. */
function fakeMachine({ root = true, programs = ["apt-get"], installed = [], offered = /./ } = {}) {
  const present = new Set(installed);
  const machine = {
    root,
    commands: [],
    lines: [],
    has: (program) => programs.includes(program),
    log: (line) => machine.lines.push(line),
    read: (words) => `Candidate: ${offered.test(words.at(-1)) ? "1.0" : "(none)"}`,
    run(words) {
      machine.commands.push(words.join(" ").replace(/\S*\/install\.sh/, "install.sh"));
      if (words.includes("sh")) words.forEach((word) => present.add(word));
      return true;
    },
    need: (name, extra = {}) => ({ packages: [name], present: () => present.has(name), ...extra }),
  };
  return machine;
}

Deno.test("set-up installs only what is missing, and nothing the second time", () => {
  const machine = fakeMachine({ installed: ["curl"] });
  const needs = [machine.need("curl"), machine.need("nginx-light", { service: "nginx" })];
  setUp(needs, machine);
  setUp(needs, machine);
  assert.deepEqual(machine.commands, ["apt-get update -qq", "sh install.sh nginx nginx-light"]);
});

Deno.test("without root, set-up uses sudo, or else gives the command", () => {
  const withSudo = fakeMachine({ root: false, programs: ["apt-get", "sudo"] });
  setUp([withSudo.need("wrk")], withSudo);
  assert.equal(withSudo.commands.at(-1), "sudo sh install.sh  wrk");

  const without = fakeMachine({ root: false });
  assert.throws(
    () => setUp([without.need("wrk")], without),
    /no sudo\. As root, run: apt-get update && apt-get install --no-install-recommends wrk$/,
  );
  assert.deepEqual(without.commands, []);
});

Deno.test("an optional package that apt lacks holds up neither the others nor the task", () => {
  const machine = fakeMachine({ offered: /uring/ });
  setUp([machine.need("liburing-dev"), machine.need("fast-aes", { optional: true })], machine);
  assert.equal(machine.commands.at(-1), "sh install.sh  liburing-dev");
  assert.match(machine.lines.at(-1), /^Going on without fast-aes: apt does not offer it/);
});

Deno.test("services are kept from starting and are disabled, even when apt fails", async () => {
  using root = new Scratch();
  const policy = "usr/sbin/policy-rc.d";
  root.write("usr/sbin/other", "");
  root.script("bin/apt-get", `${root.path}/${policy}; echo "policy $?" >>${root.path}/log; exit 9`);
  root.script("bin/systemctl", `echo "$*" >>${root.path}/log`);
  const script = fileURLToPath(new URL("../../tasks/install.sh", import.meta.url));
  const install = () =>
    runProgram(["sh", script, "example", "example-server"], {
      env: { DPKG_ROOT: root.path, PATH: `${root.path}/bin:/usr/bin:/bin` },
    });
  assert.equal((await install()).code, 9);
  assert.equal(root.read("log"), "policy 101\ndisable example\nstop example\n");
  assert.equal(root.read(policy), "");

  root.script(policy, "exit 0");
  await install();
  assert.match(root.read(policy), /exit 0/);
});

Deno.test("the guest kernel is the newest that has 9p", () => {
  using root = new Scratch();
  assert.equal(guestKernel([root.path]), null);
  for (const version of ["6.1.0-9-amd64", "6.1.0-10-amd64", "6.1.0-11-cloud-amd64"]) {
    root.write(`boot/vmlinuz-${version}`, "");
    if (!version.includes("cloud")) root.write(`lib/modules/${version}/kernel/fs/9p/9p.ko`, "");
  }
  assert.equal(guestKernel([root.path]).version, "6.1.0-10-amd64");
});

Deno.test("Debian 13's nginx comes from apt's source, and a failure leaves nothing", () => {
  using scratch = new Scratch();
  const cache = Deno.realPathSync(scratch.path);
  const bootstrapping = (succeeds) => ({
    log() {},
    read(words) {
      if (words[0] === "apt-get") return "http://mirror.test/debian/\nhttp://other.test/\n";
      const [release, root, source] = words.slice(-3);
      assert.deepEqual([release, source], ["trixie", "http://mirror.test/debian/"]);
      for (const file of ["sbin/nginx", "lib/x86_64-linux-gnu/ld-linux-x86-64.so.2"]) {
        Deno.mkdirSync(dirname(`${root}/usr/${file}`), { recursive: true });
        Deno.writeTextFileSync(`${root}/usr/${file}`, "");
      }
      return succeeds ? "" : null;
    },
  });
  assert.equal(unpackPeerNginx(bootstrapping(false), cache), false);
  assert.deepEqual([...Deno.readDirSync(cache)], []);
  assert.equal(peerNginx(cache), null);

  assert.equal(unpackPeerNginx(bootstrapping(true), cache), true);
  const usr = `${cache}/nginx-trixie/usr`;
  const libraries = `${usr}/lib/x86_64-linux-gnu`;
  assert.deepEqual(
    peerNginx(cache),
    [`${libraries}/ld-linux-x86-64.so.2`, "--library-path", libraries, `${usr}/sbin/nginx`],
  );
});

Deno.test("the runner counts tests, and counts a crash or a broken file as a failure", async () => {
  using files = new Scratch();
  const test = (name, code) => ({
    name,
    args: ["test", "-A", "--no-check", "--no-config", files.write(`${name}_test.ts`, code)],
  });
  const printed = [];
  const tally = await runJobs([
    test("good", `Deno.test("a", () => {}); Deno.test.ignore("b (skipped: why)", () => {});`),
    test("bad", `Deno.test("c", () => {}); Deno.test("d", () => { throw new Error("planted"); });`),
    test("crash", `Deno.test("e", () => Deno.kill(Deno.pid, "SIGKILL"));`),
    test("broken", `import "./absent.ts";`),
    { name: "check", args: ["eval", "Deno.exit(3)"] },
  ], { parallel: 2, timeoutMs: Infinity, print: (text) => printed.push(text) });
  assert.equal(formatTally(tally), "2 passed, 4 failed, 1 skipped");
  for (const pattern of [/b \(skipped: why\)/, /planted/, /SIGKILL/, /absent\.ts/, /status 3/]) {
    assert.match(printed.join("\n"), pattern);
  }
});

Deno.test("the runner stops a job that hangs", async () => {
  const job = { name: "hang", args: ["eval", "setTimeout(() => {}, 600_000)"] };
  const tally = await runJobs([job], { parallel: 1, timeoutMs: 200, print() {} });
  assert.deepEqual(tally, { passed: 0, failed: 1, skipped: 0 });
});
