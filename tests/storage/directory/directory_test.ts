import assert from "node:assert/strict";
import { whyNoRing } from "../../../storage/queue/create.ts";
import { prepareSource } from "../../../storage/prepare.ts";
import { Random } from "../../support/seeded.ts";
import { command, descriptorsUnder, openDirectory, pump, scratch } from "../harness.ts";

/** Runs `body` on each queue, with a root that has a sibling which must stay out of reach. */
function onEachQueue(name, body, limits, options) {
  for (const queue of ["uring", "threads"]) {
    const refusal = queue === "uring" ? whyNoRing() : null;
    Deno.test(`${name} (${queue}${refusal ? `, skipped: ${refusal}` : ""})`, {
      ignore: refusal !== null,
    }, async () => {
      using top = scratch();
      top.write("root-secret/key", "secret");
      const root = `${top.path}/root`;
      Deno.mkdirSync(root);
      const write = (name, content) => top.write(`root/${name}`, content);
      {
        await using served = await openDirectory(root, queue, limits, options);
        await body({ ...served, root, write, top: top.path });
      }
      assert.deepEqual(descriptorsUnder(top.path), []);
    });
  }
}

const held = (root) => descriptorsUnder(`${root}/`).length;

onEachQueue("files of awkward sizes and names give exact bytes", ({ write, open, read }) => {
  for (const size of [0, 1, 511, 4095, 4096, 4097, 65536, 300_001]) {
    const content = new Random(size).bytes(size);
    const name = `é 日本/a+b 100%..${size}`;
    const path = write(name, content);
    const file = open(name);
    assert.equal(file.size, size);
    assert.ok(Math.abs(file.modifiedMs - Deno.statSync(path).mtime) <= 1);
    assert.match(file.version, /^[\w-]+$/);
    assert.deepEqual(read(file), content);
    file.release();
  }
});

onEachQueue("offsets past 2^31 and 2^32 are exact", ({ write, open, read }) => {
  using sparse = Deno.openSync(write("big", ""), { write: true });
  const marks = [2 ** 31, 2 ** 32, 5 * 2 ** 30];
  for (const mark of marks) {
    sparse.seekSync(mark - 4096, Deno.SeekMode.Start);
    sparse.writeSync(new Random(mark / 4096).bytes(5000));
  }
  const file = open("big");
  for (const mark of marks) {
    assert.deepEqual(read(file, mark - 4096, 5000), new Random(mark / 4096).bytes(5000));
  }
});

onEachQueue("nothing outside the root is reached", ({ root, top, write, get, lines }) => {
  write("show/1.ts", "one");
  Deno.symlinkSync("../root-secret/key", `${root}/relative`);
  Deno.symlinkSync(`${top}/root-secret/key`, `${root}/absolute`);
  Deno.symlinkSync(`${top}/root-secret`, `${root}/folder`);
  Deno.symlinkSync("/proc/self/root", `${root}/magic`);
  Deno.symlinkSync("loop", `${root}/loop`);
  for (const name of ["../root-secret/key", "show/../../root-secret/key", "..", "show/1.ts\0x"]) {
    assert.equal(get(name), "forbidden", name);
  }
  assert.equal(get(`${top}/root-secret/key`), "forbidden");
  const links = ["relative", "absolute", "folder", "folder/key", "folder/none", "loop"];
  for (const name of [...links, `magic${top}/root-secret/key`]) {
    assert.equal(get(name), "missing", name);
  }
  assert.equal(lines.filter((line) => line.includes("leads out")).length, 1);

  // An open file whose directory leaves the root is unchanged to a plain stat.
  assert.equal(get("show/1.ts"), "one");
  Deno.renameSync(`${root}/show`, `${top}/withdrawn`);
  Deno.symlinkSync("../withdrawn", `${root}/show`);
  assert.equal(get("show/1.ts"), "missing");
});

onEachQueue("links that end inside the root work", ({ root, write, get }) => {
  write("v1/a", "first");
  write("v2/a", "second");
  const targets = ["v1/a", "v2/../v1/a", `${root}/v1/a`, "../root/v1/a"];
  for (const [index, target] of targets.entries()) {
    Deno.symlinkSync(target, `${root}/link${index}`);
    assert.equal(get(`link${index}`), "first", target);
  }
  Deno.symlinkSync("v1", `${root}/live`);
  assert.equal(get("live/a"), "first");
  Deno.removeSync(`${root}/live`);
  Deno.symlinkSync(`${root}/v2`, `${root}/live`);
  assert.equal(get("live/a"), "second");
  assert.equal(get("live/b"), "missing");
  assert.equal(get("live"), "directory");
});

onEachQueue("only regular files are opened", ({ root, write, get }) => {
  write("show/1.ts", "one");
  command("mkfifo", `${root}/fifo`);
  using _socket = Deno.listen({ transport: "unix", path: `${root}/socket` });
  for (const name of ["fifo", "socket"]) assert.equal(get(name), "forbidden");
  for (const name of ["", "show", "show/"]) assert.equal(get(name), "directory");
  for (const name of ["show/1.ts/", "x".repeat(300), "x/".repeat(3000), "é".repeat(2048)]) {
    assert.equal(get(name), "missing");
  }
});

onEachQueue("the next lookup sees every kind of change", ({ root, write, get, open, read }) => {
  assert.equal(get("live/list"), "missing");
  const path = write("live/list", "a");
  assert.equal(get("live/list"), "a");
  Deno.writeTextFileSync(path, "b", { append: true });
  assert.equal(get("live/list"), "ab");
  write("live/list", "cd");
  assert.equal(get("live/list"), "cd");

  const underWay = open("live/list");
  Deno.renameSync(write("live/next", "ef"), path);
  assert.equal(get("live/list"), "ef");
  assert.equal(new TextDecoder().decode(read(underWay)), "cd");
  assert.equal(underWay.rewritten(), false);
  underWay.release();

  Deno.renameSync(`${root}/live`, `${root}/old`);
  write("live/list", "gh");
  assert.equal(get("live/list"), "gh");
  assert.equal(get("old/list"), "ef");
  Deno.removeSync(path);
  assert.equal(get("live/list"), "missing");

  Deno.removeSync(root, { recursive: true });
  write("live/list", "in a new root");
  assert.equal(get("live/list"), "in a new root");
});

onEachQueue("the version follows the content, within one clock tick too", ({ write, open }) => {
  const versions = new Set();
  for (let round = 0; round < 30; round++) {
    const path = write("list", `${round + 100}`);
    Deno.utimeSync(path, 1000, 1000);
    const [file, again] = [open("list"), open("list")];
    assert.equal(again.version, file.version);
    versions.add(file.version);
    file.release();
    again.release();
  }
  assert.equal(versions.size, 30);
});

onEachQueue("a copy has the same version and its own bytes, as after a chmod", (served) => {
  const { write, open, get } = served;
  const versionOf = (name) => {
    const file = open(name);
    file.release();
    return file.version;
  };
  const put = (name, text) => {
    const path = write(name, text);
    Deno.utimeSync(path, 1.7e9, 1.7e9);
    return path;
  };
  const [a, b] = [put("a", "one"), put("b", "two")];
  const version = versionOf("a");
  assert.deepEqual([versionOf("b"), get("a"), get("b")], [version, "one", "two"]);
  Deno.chmodSync(a, 0o600);
  Deno.linkSync(a, `${a}.link`);
  assert.equal(versionOf("a"), version);
  Deno.renameSync(b, a);
  assert.equal(get("a"), "two");
  write("a", "new");
  new Deno.Command("touch", { args: ["-d", "@1700000000.000001", a] }).outputSync();
  assert.notEqual(versionOf("a"), version);
});

onEachQueue("a file cut short fails its read", ({ write, open, read, lines }) => {
  const path = write("cut", new Uint8Array(20_000));
  const file = open("cut");
  Deno.truncateSync(path, 9000);
  assert.equal(file.rewritten(), true);
  assert.equal(read(file), null);
  assert.match(lines.at(-1), /^Cannot read "cut" at byte 8192: it ends too soon$/);
});

onEachQueue("one version has one descriptor", ({ root, write, open }) => {
  write("a", "text");
  Deno.symlinkSync("a", `${root}/b`);
  const files = ["a", "b", "a", "./a", "b"].map(open);
  assert.equal(new Set(files).size, 1);
  assert.equal(held(root), 1);
});

onEachQueue("idle files are bounded, and close by themselves", (served) => {
  const { root, write, get, storage } = served;
  const names = Array.from({ length: 300 }, (_, index) => `${index % 7}/${index}`);
  for (const name of names) write(name, name);
  const random = new Random(1);
  for (let i = 0; i < 1000; i++) {
    const name = random.pick(names);
    assert.equal(get(name), name);
  }
  assert.ok(held(root) > 0 && held(root) <= 200, `${held(root)} are open`);
  for (const name of names) Deno.removeSync(`${root}/${name}`);
  pump(storage, () => held(root) === 0);
  assert.equal(storage.pool.available, storage.pool.capacity);
}, { idleFiles: 200, idleFileTimeoutMs: 1000 });

onEachQueue(
  "idle files leave descriptors for sockets",
  ({ root, write, get }) => {
    write("a", "text");
    assert.equal(get("a"), "text");
    assert.equal(held(root), 0);
  },
  {},
  { socketDescriptors: 2 ** 31 },
);

onEachQueue(
  "lookups that may wait are answered later, up to a limit",
  ({ root, write, storage }) => {
    // Only a thread follows an absolute link.
    Deno.symlinkSync(write("b", "text"), `${root}/a`);
    const answers = [];
    const listener = {
      onOpen: (file) => answers.push(file.size),
      onOpenFailed: (failure) => answers.push(failure),
    };
    for (let i = 0; i < 27; i++) storage.catalogue.open("a", listener);
    assert.deepEqual(answers, ["busy"]);
    pump(storage, () => answers.length === 27);
    assert.deepEqual(answers.slice(1), Array(26).fill(4));
    // These are still out at disposal, which must close what they open.
    for (let i = 0; i < 20; i++) storage.catalogue.open("a", listener);
  },
  { waitingLookups: 10 },
);

onEachQueue("a name that the kernel has not cached is looked up off the loop", ({ storage }) => {
  const answers = [];
  storage.catalogue.open("never-seen", { onOpenFailed: (failure) => answers.push(failure) });
  assert.deepEqual(answers, []);
  pump(storage, () => answers.length > 0);
  assert.deepEqual(answers, ["missing"]);
});

onEachQueue("a read keeps its file open after the last user has left", (served) => {
  const { root, write, open, storage, arena } = served;
  write("a", "text");
  const file = open("a");
  const buffer = storage.pool.take();
  let result;
  file.read(0, 4, buffer, { onRead: (ok) => result = ok });
  file.release();
  pump(storage, () => result !== undefined);
  assert.equal(new TextDecoder().decode(arena.bytes.subarray(buffer, buffer + 4)), "text");
  assert.equal(held(root), 0);
}, { idleFiles: 0 });

onEachQueue("serving leaves no page cached and no access time", ({ write, open, read }) => {
  const path = write("a", new Random(1).bytes(1 << 20));
  Deno.utimeSync(path, 1000, 2000);
  command("dd", `of=${path}`, "oflag=nocache", "conv=notrunc,fdatasync", "count=0");
  const cached = () => command("fincore", "--noheadings", "--output=PAGES", path);
  if (cached() !== "0") return console.log("Skipped: /var/tmp keeps its files in memory");
  Deno.utimeSync(path, 1000, 2000);
  assert.equal(read(open("a")).length, 1 << 20);
  assert.equal(Deno.statSync(path).atime.getTime(), 1_000_000);
  assert.equal(cached(), "0");
});

Deno.test("a root that is a link is followed when the link is switched", async () => {
  using top = scratch();
  top.write("v1/a", "first");
  top.write("v2/a", "second");
  Deno.symlinkSync("v1", `${top.path}/current`);
  await using served = await openDirectory(`${top.path}/current`);
  assert.equal(served.get("a"), "first");
  command("ln", "-sfn", "v2", `${top.path}/current`);
  await new Promise((resolve) => setTimeout(resolve, 1100));
  assert.equal(served.get("a"), "second");
});

Deno.test("links lead to the further roots that are named, and no further", async () => {
  using top = scratch();
  for (const name of ["root/a", "disk/films/b", "disk/films/c/d", "disk/films-secret/key"]) {
    top.write(name, name);
  }
  const links = {
    "root/films": "../disk/films",
    "root/one": `${top.path}/disk/films/b`,
    "root/disk": "../disk",
    "disk/films/back": "../../root/a",
    "disk/films/circle": ".",
    "disk/films/key": "../films-secret/key",
    "alias": "disk/films",
  };
  for (const [name, target] of Object.entries(links)) {
    Deno.symlinkSync(target, `${top.path}/${name}`);
  }
  const open = (linkRoot) => openDirectory(`${top.path}/root`, "auto", {}, { linkRoot });
  await using served = await open([`${top.path}/alias`]);
  for (const name of ["films/b", "one"]) assert.equal(served.get(name), "disk/films/b");
  assert.equal(served.get("films/back"), "root/a");
  assert.equal(served.get("films"), "directory");
  for (const name of ["films/key", "films/none", "disk", "disk/films-secret/key"]) {
    assert.equal(served.get(name), "missing", name);
  }
  const { files } = await served.source.list();
  assert.deepEqual(files.map(({ name }) => name), [
    "a",
    "films/b",
    "films/back",
    "films/c/d",
    "one",
  ]);
  await assert.rejects(open([`${top.path}/none`]), /links lead to .*none: No such file/);
  await assert.rejects(open([`${top.path}/root/a`]), /links lead to .*a: Not a directory/);
});

Deno.test("names that are not UTF-8 are served and listed as their bytes", async () => {
  using top = scratch();
  const names = {
    "Am\\351lie": "Am\udce9lie",
    "Am\\303\\251lie": "Amélie",
    "Am\\357\\277\\275lie": "Am\ufffdlie",
    "\\360\\237\\222\\200\\377/\\343\\201": "💀\udcff/\udce3\udc81",
    "\\355\\263\\251\\300\\257": "\udced\udcb3\udca9\udcc0\udcaf",
    "\\357\\273\\277a": "\ufeffa",
  };
  const create =
    `cd "$0"; for f; do n=$(printf "$f"); mkdir -p "$(dirname "$n")"; printf %s "$f" >"$n"; done`;
  command("sh", "-ec", create, top.path, ...Object.keys(names));
  await using served = await openDirectory(top.path);
  for (const [bytes, name] of Object.entries(names)) assert.equal(served.get(name), bytes);
  for (const name of ["Am\ud800lie", "Am\udc2flie", "\udce9".repeat(4095) + "é"]) {
    assert.equal(served.get(name), "missing");
  }
  const { files } = await served.source.list();
  assert.deepEqual(files.map(({ name }) => name), Object.values(names).sort());
});

Deno.test("the list is bounded, and holds only what is served", async () => {
  using top = scratch();
  for (const name of ["b", "a/1", "a/deep/2", ".hidden", ".git/3"]) top.write(`root/${name}`, name);
  const root = `${top.path}/root`;
  Deno.symlinkSync(top.write("root-secret", ""), `${root}/out`);
  Deno.symlinkSync("b", `${root}/c`);
  Deno.symlinkSync(".", `${root}/circle`);
  command("mkfifo", `${root}/fifo`);
  await using served = await openDirectory(root);
  const { files, truncated } = await served.source.list(4);
  const sizes = files.map(({ name, size }) => [name, size]);
  assert.deepEqual(sizes, [["a/1", 3], ["a/deep/2", 8], ["b", 1], ["c", 1]]);
  assert.equal(truncated, false);
  const deep = await served.source.list(1, (name) => name.endsWith("2"));
  assert.deepEqual([deep.files[0].name, deep.truncated], ["a/deep/2", false]);
  const short = await served.source.list(2);
  assert.deepEqual([short.files.map(({ name }) => name), short.truncated], [["b", "c"], true]);
});

Deno.test("a source that cannot be served is named with its cause", async () => {
  using top = scratch();
  const prepare = (sources, disk = "auto") => prepareSource({ source: sources, disk, log() {} });
  await assert.rejects(prepare([`${top.path}/none`]), /none: No such file or directory$/);
  await assert.rejects(prepare([top.path, top.path]), /give one directory/);
  await assert.rejects(prepare([top.path], "nvme"), /nvme disk queue: the source is a directory/);
  command("mkfifo", `${top.path}/fifo`);
  await assert.rejects(prepare([`${top.path}/fifo`]), /not a file or a block device/);
  assert.deepEqual(descriptorsUnder(top.path), []);
});
