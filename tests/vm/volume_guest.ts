/** The real server, on a volume across both emulated drives. */
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { randomBytes } from "node:crypto";
import { addToVolume, createVolume, listVolume } from "../../storage/volume/mod.ts";
import { scratch } from "../storage/harness.ts";
import { assertSameBytes } from "../storage/queue/queue_contract.ts";
import { Namespace } from "../support/namespaces.ts";
import { startServer } from "../support/server.ts";
import { guestDrives } from "./drives.ts";

const drives = guestDrives();
const paths = drives.map(({ path }) => path);

Deno.test("a volume written and read by NVMe commands gives curl exact bytes", async () => {
  using directory = scratch();
  const files = [0, 1, 4095, 4097, 300_000, 1_100_001, 1_200_000].map((size) => randomBytes(size));
  for (const bytes of files) directory.write(`first/${bytes.length}`, bytes);
  await createVolume(paths, { force: true, disk: "nvme" });
  await addToVolume(paths, `${directory.path}/first`, { disk: "nvme" });

  using namespace = new Namespace();
  const args = [...drives.map(({ twin }) => twin), "--net", "tap", "--self-signed"];
  await using server = await startServer(args, { namespace });
  await server.logged(/Disk queue: nvme/);
  async function check(url, expected) {
    const urls = expected.map((bytes) => `${url}/${bytes.length}`);
    const { code, bytes, stderr } = await server.curl("--fail", ...urls);
    assert.equal(code, 0, stderr);
    assertSameBytes(bytes, Buffer.concat(expected), url);
  }
  await check(server.http, files);
  await check(server.https, files);

  // A namespace's two device nodes are one disk, to the server and to the tools.
  const late = randomBytes(70_000);
  await addToVolume(paths, directory.write(`${late.length}`, late), { disk: "uring" });
  await check(server.https, [late]);
  await assert.rejects(listVolume([drives[0].twin, drives[0].path]), /same disk/);
});
