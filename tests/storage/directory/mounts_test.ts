/** A slow or dead mount delays only the requests for it. */
import assert from "node:assert/strict";
import { remoteMounts } from "../../../storage/directory/prepare.ts";
import { whyNoRing } from "../../../storage/queue/create.ts";
import { namespaceTest } from "../../support/namespaces.ts";
import { Random } from "../../support/seeded.ts";
import { runProgram, startServer, until } from "../../support/server.ts";
import { command, complete, openDirectory, pump, scratch } from "../harness.ts";
import { fuseTest, mountFuse } from "./fuse.ts";

const FOR_EVER = { mountTimeoutMs: 3_600_000 };
const FILM = new Random(1).bytes(300_001);

/** A local `root`, and `far` to mount. */
function layout() {
  const top = scratch();
  top.write("root/near", "near");
  top.write("far/a", "far");
  top.write("far/film", FILM);
  return { ...top, root: `${top.path}/root`, far: `${top.path}/far` };
}

/** Starts lookups, and gives the list that their answers will join. */
function ask({ storage }, names) {
  const answers = [];
  const onOpen = (file) => (answers.push(file.size), file.release());
  const onOpenFailed = (failure) => answers.push(failure);
  for (const name of names) storage.catalogue.open(name, { onOpen, onOpenFailed });
  return answers;
}

/** Starts as many reads as the file's window takes, and gives the list that their results join. */
function fillWindow({ storage }, file) {
  const results = [];
  for (results.expected = 0; !file.disk.full; results.expected++) {
    const buffer = storage.pool.take();
    file.read(0, 4096, buffer, { onRead: (ok) => (results.push(ok), storage.pool.give(buffer)) });
  }
  return results;
}

/** On a busy machine, a sound mount may miss a short timeout. */
function patiently(attempt) {
  for (let tries = 0; tries < 200; tries++) {
    const result = attempt();
    if (result !== "timeout" && result !== null) return result;
  }
  assert.fail("the mount never answered");
}

for (const queue of whyNoRing() === null ? ["uring", "threads"] : ["threads"]) {
  fuseTest(`stopped mounts hold up nothing else, however they are reached (${queue})`, async () => {
    using top = layout();
    top.write("root/covered/a", "local");
    Deno.mkdirSync(`${top.path}/second`);
    const linkRoot = [`${top.path}/second`];
    const limits = { ...FOR_EVER, buffers: 32 };
    await using served = await openDirectory(top.root, queue, limits, { linkRoot });
    // It is open, and its name cached, when a mount covers it.
    assert.equal(served.get("covered/a"), "local");
    await using covering = await mountFuse(top.far, `${top.root}/covered`);
    await using linked = await mountFuse(top.far, `${top.path}/second/disk`);
    await using _sound = await mountFuse(top.far, `${top.root}/deep/so und`);
    Deno.symlinkSync("covered", `${top.root}/relative`);
    Deno.symlinkSync(`${top.root}/covered/a`, `${top.root}/absolute`);
    Deno.symlinkSync("../second/disk", `${top.root}/out`);
    Deno.symlinkSync(`${top.root}/covered/a`, `${top.far}/across`);
    Deno.symlinkSync(`${top.root}/near`, `${top.far}/back`);
    const films = ["relative/film", "out/film"].map(served.open);
    const closing = served.open("out/a");
    await Promise.all([covering.stop(), linked.stop()]);

    const names = ["covered/a", "relative/a", "absolute", "out/a", "deep/so und/across"];
    const answers = ask(served, Array(20).fill(names).flat());
    const reads = films.map((film) => fillWindow(served, film));
    closing.release();
    assert.equal(films[0].rewritten(), false);
    assert.ok(served.storage.pool.available >= 24);
    for (let round = 0; round < 20; round++) {
      top.write(`root/new${round}`, "new");
      assert.equal(served.get(`new${round}`), "new");
      assert.equal(served.get(`none${round}`), "missing");
      assert.equal(served.get("deep/so und/a"), "far");
      assert.equal(served.get("deep/so und/back"), "near");
    }
    assert.deepEqual([answers, ...reads].flat(), []);
    assert.deepEqual(
      remoteMounts(top.root).map(({ path, holdsRoot }) => [path, holdsRoot]),
      [[`${top.root}/covered`, false], [`${top.root}/deep/so und`, false]],
    );

    covering.resume();
    linked.resume();
    pump(
      served.storage,
      () => answers.length === 100 && reads.every((r) => r.length === r.expected),
    );
    assert.deepEqual(new Set([answers, ...reads].flat()), new Set([3, true]));
    assert.deepEqual(served.read(films[1]), FILM);
    Deno.truncateSync(`${top.far}/film`, 5000);
    assert.equal(served.read(films[0]), null);
    assert.equal(films[0].rewritten(), true);
  });
}

fuseTest("a viewer of a slow mount leaves local files untouched", async () => {
  using top = layout();
  await using served = await openDirectory(top.root, "auto", FOR_EVER);
  await using _slow = await mountFuse(top.far, `${top.root}/slow`, "--read-rate=10");
  const reads = fillWindow(served, served.open("slow/film"));
  const more = ask(served, ["slow/a"]);
  for (let round = 0; round < 100; round++) assert.equal(served.get("near"), "near");
  assert.deepEqual(reads.slice(), []);
  assert.ok(!more.includes("timeout"));
});

fuseTest("what a mount does not answer is given up, and its buffers are left alone", async () => {
  using top = layout();
  await using served = await openDirectory(top.root, "auto", { mountTimeoutMs: 200 });
  const { storage, arena, lines } = served;
  await using mount = await mountFuse(top.far, `${top.root}/m`);
  const film = patiently(() => served.open("m/film"));
  await mount.stop();
  const answers = ask(served, Array(50).fill("m/a"));
  const buffer = storage.pool.take();
  assert.equal(complete(storage, (onRead) => film.read(0, 4096, buffer, { onRead })), false);
  assert.equal(film.disk.timedOut, true);
  arena.bytes.fill(7, buffer, buffer + 4096);
  pump(storage, () => answers.length === 50);
  assert.deepEqual(new Set(answers), new Set(["timeout"]));
  assert.ok(lines.some((line) => line.startsWith(`The mount "${top.root}/m" does not answer`)));

  mount.resume();
  assert.deepEqual(patiently(() => served.read(film, 0, 4096)), FILM.subarray(0, 4096));
  assert.ok(lines.includes(`The mount "${top.root}/m" answers again`));
  assert.deepEqual(new Set(arena.bytes.subarray(buffer, buffer + 4096)), new Set([7]));

  await mount.kill();
  assert.equal(served.get("m/a"), "timeout");
});

fuseTest("a root that a mount covers after the start is followed off the loop", async () => {
  using top = layout();
  await using served = await openDirectory(top.root, "auto", { mountTimeoutMs: 200 });
  assert.equal(served.get("near"), "near");
  {
    await using mount = await mountFuse(top.far, top.root);
    patiently(() => served.open("a")).release();
    assert.equal(remoteMounts(top.root)[0].holdsRoot, true);
    await mount.stop();
    for (const name of ["a", "near"]) assert.equal(served.get(name), "timeout");
  }
  assert.equal(served.get("near"), "near");
});

fuseTest("a server answers 504, cuts off, resumes and stops with a stopped mount", async () => {
  using top = layout();
  top.write("root/near.mp4", "near");
  top.write("second/far.mp4", "far");
  Deno.symlinkSync("../second", `${top.root}/films`);
  command("truncate", "--size=64G", `${top.far}/long.mp4`);
  const config = { limits: { mountTimeout: "1s" } };
  const args = [top.root, "--link-root", `${top.path}/second`];
  await using server = await startServer(args, { config });
  await using mount = await mountFuse(top.far, `${top.root}/m`);
  const status = async (name) => {
    const response = await fetch(`${server.http}/${name}`);
    await response.body.cancel();
    return response.status;
  };
  const long = await until("the film to start", async () => {
    const response = await fetch(`${server.http}/m/long.mp4`);
    return response.ok ? response : void await response.body.cancel();
  });

  await mount.stop();
  const cutOff = assert.rejects(long.body.pipeTo(new WritableStream()));
  const statuses = Promise.all(Array(40).fill("m/a").map(status));
  assert.deepEqual([await status("near.mp4"), await status("films/far.mp4")], [200, 200]);
  assert.deepEqual(new Set(await statuses), new Set([504]));
  await cutOff;
  await server.logged(new RegExp(`The mount "${top.root}/m" does not answer`));

  mount.resume();
  await until("the mount to be served", async () => await status("m/a") === 200);

  await mount.stop();
  assert.equal(await status("m/a"), 504);
  server.signal("SIGTERM");
  await until("the server to end", () => server.status);
  assert.equal(server.status.code, 0);
  assert.doesNotMatch(server.stderr, /worker that does not answer/);
});

fuseTest("a listing leaves out a stopped mount, and says that there may be more", async () => {
  using top = layout();
  await using served = await openDirectory(top.root);
  await using mount = await mountFuse(top.far, `${top.root}/m`);
  const list = async () => {
    const { files, truncated } = await served.source.list();
    return [files.map(({ name }) => name), truncated];
  };
  await mount.stop();
  assert.deepEqual(await list(), [["near"], true]);
  mount.resume();
  assert.deepEqual(await list(), [["m/a", "m/film", "near"], false]);
});

namespaceTest(
  "a chroot's own disk counts as local, though the table of mounts lacks it",
  async () => {
    using top = layout();
    const code = `
    import { disk } from "${import.meta.resolve("../../../ffi/disk.ts")}";
    import { openRoot } from "${import.meta.resolve("../../../storage/directory/prepare.ts")}";
    import { Arena } from "${import.meta.resolve("../../../ffi/arena.ts")}";
    import { LookupRecord } from "${import.meta.resolve("../../../storage/directory/record.ts")}";
    const [shim, arena] = [disk(), new Arena(1 << 20)];
    const libc = Deno.dlopen("libc.so.6", { chroot: { parameters: ["buffer"], result: "i32" } });
    if (libc.symbols.chroot(new TextEncoder().encode("${top.path}\\0")) < 0) Deno.exit(2);
    const record = new LookupRecord(arena, openRoot("/root").root);
    record.setName("near");
    console.log(shim.ps_directory_lookup(arena.pointer, record.at) >= 0);`;
    const script = `mkdir "$0/proc"; mount --rbind /proc "$0/proc"; exec "$@"`;
    const words = [
      "unshare",
      "--mount",
      "sh",
      "-ec",
      script,
      top.path,
      Deno.execPath(),
      "eval",
      code,
    ];
    const { stdout, stderr } = await runProgram(words, { env: { NO_COLOR: "1" } });
    assert.equal(stdout, "true\n", stderr);
  },
);
