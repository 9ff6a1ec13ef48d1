/** The real server, where the machine refuses it something. */
import assert from "node:assert/strict";
import { whyNoRing } from "../../storage/queue/create.ts";
import { Random } from "../support/seeded.ts";
import { loopDevice, loopDeviceTest } from "../support/loop_device.ts";
import { namespaceTest } from "../support/namespaces.ts";
import { asOrdinaryUser, ENOSYS, EPERM, refusing, withoutIoUring } from "../support/restricted.ts";
import { runCli, runProgram, startServer } from "../support/server.ts";
import { toolPath } from "../../tasks/packages.ts";
import { scratch } from "./harness.ts";
import { assertSameBytes } from "./queue/queue_contract.ts";

const SIZES = [0, 1, 4095, 4097, 1_000_001];
const contentOf = (size) => new Random(size).bytes(size);

function videos() {
  const directory = scratch();
  Deno.chmodSync(directory.path, 0o755);
  for (const size of SIZES) directory.write(`${size}.mp4`, contentOf(size));
  return directory;
}

async function checkBytes(server) {
  for (const url of server.urls) {
    for (const size of SIZES) {
      const { code, bytes, stderr } = await server.curl("--fail", `${url}/${size}.mp4`);
      assert.equal(code, 0, stderr);
      assertSameBytes(bytes, contentOf(size), `${url}/${size}.mp4`);
    }
  }
}

const linesWith = (server, pattern) => server.stderr.split("\n").filter((l) => pattern.test(l));

/** A prefix that mounts a file system over `path`, for that command alone, and copies its files. */
function onMounted(path, mount) {
  const script = `export PATH=${toolPath()}; cd "$0"; ${mount} "$0"; cp * "$0"; exec "$@"`;
  return ["unshare", "--mount", "sh", "-ec", script, path];
}

for (const [name, errno] of Object.entries({ EPERM, ENOSYS })) {
  Deno.test(`io_uring refused with ${name} gives threads, and one line on why`, async () => {
    using directory = videos();
    using filter = withoutIoUring(errno);
    await using server = await startServer([directory.path, "--self-signed"], {
      prefix: filter.prefix,
    });
    await checkBytes(server);
    const lines = linesWith(server, /io_uring/);
    assert.equal(lines.length, 1);
    assert.match(lines[0], /Disk queue: threads, because io_uring is refused .*seccomp.*sysctl/);

    const args = ["serve", directory.path, "--net", "kernel", "--port", "0", "--disk", "uring"];
    const { code, stderr } = await runCli(args, { namespace: filter });
    assert.equal(code, 1);
    assert.match(stderr, /Cannot use the uring disk queue: io_uring is refused/);
  });
}

Deno.test("an ordinary user with ulimit -l 64 gets exact bytes, and the need", async () => {
  using directory = videos();
  using user = asOrdinaryUser();
  await using server = await startServer([directory.path, "--self-signed", "--workers", "2"], {
    prefix: user.prefix,
  });
  await checkBytes(server);
  const capabilities = Deno.readTextFileSync(`/proc/${server.pid}/status`);
  assert.match(capabilities, /^CapEff:\s+0+[04]$/m);
  if (whyNoRing() !== null) return console.log(`Skipped the line's wording: ${whyNoRing()}`);
  const lines = linesWith(server, /ulimit -l/);
  assert.equal(lines.length, 1, server.stderr);
  // A real account's other rings count against the same limit.
  if (Deno.uid() === 0) assert.match(lines[0], /limited to 64 KiB .* needs \d+ KiB/);
});

Deno.test("the directory's tests pass where openat2 and io_uring are refused", async () => {
  using filter = refusing("both", ENOSYS);
  const test = [Deno.execPath(), "test", "-A", "--no-check", "--filter", "(threads)"];
  const file = `${import.meta.dirname}/directory/directory_test.ts`;
  const { code, stdout } = await runProgram([...filter.prefix, ...test, file]);
  assert.equal(code, 0, stdout);
  assert.match(stdout, /nothing outside the root is reached \(threads\).*ok/);
});

namespaceTest("O_DIRECT refused at open gives buffered reads, reported once", async () => {
  using directory = videos();
  const prefix = onMounted(directory.path, "mount -t ramfs none");
  await using server = await startServer([directory.path], { prefix });
  await checkBytes(server);
  await server.logged(/O_DIRECT/);
  assert.equal(linesWith(server, /O_DIRECT/).length, 1);
});

loopDeviceTest("files on 4,096-byte sectors are exact, and read directly", async () => {
  using directory = videos();
  using device = loopDevice(32 << 20, 4096);
  const mount = `mkfs.ext4 -qF -b 4096 ${device.path}; mount ${device.path}`;
  for (const queue of ["auto", "threads"]) {
    const prefix = onMounted(directory.path, mount);
    await using server = await startServer([directory.path, "--disk", queue], { prefix });
    await checkBytes(server);
    assert.deepEqual(linesWith(server, /O_DIRECT/), []);
  }
});

Deno.test("16,000 files are open at once under a hard limit of 20,000", async () => {
  const { stdout: hard } = await runProgram(["sh", "-c", "ulimit -Hn"]);
  if (Number(hard) < 20_000) return console.log(`Skipped: the hard limit is ${hard.trim()}`);
  const script = `${import.meta.dirname}/directory/many_files.ts`;
  const words = ["prlimit", "--nofile=1024:20000", Deno.execPath(), "run", "-A", script];
  const { code, stderr } = await runProgram(words);
  assert.equal(code, 0, stderr);
});
