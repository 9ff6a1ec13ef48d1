/** What is learned of an NVMe namespace before it is read. */
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { chooseBoundary } from "../../../storage/queue/nvme.ts";
import { findNamespace } from "../../../storage/queue/nvme_nodes.ts";
import { scratch } from "../harness.ts";

/** Linux gives this major number to no driver. The nodes are never opened. */
const MAJOR = 60;
const skipped = Deno.uid() === 0 ? "" : " (skipped: making device nodes needs root)";

Deno.test(`a namespace's nodes are paired through sysfs${skipped}`, { ignore: !!skipped }, () => {
  using directory = scratch();
  const root = Deno.realPathSync(directory.path);
  for (const path of ["dev", "sys/dev/block", "sys/dev/char"]) {
    Deno.mkdirSync(`${root}/${path}`, { recursive: true });
  }
  let minor = 0;
  function add(place, node = place.split("/").at(-1)) {
    const kind = place.includes("/ng") ? "char" : "block";
    Deno.mkdirSync(`${root}/sys/${place}`, { recursive: true });
    Deno.symlinkSync(`../../${place}`, `${root}/sys/dev/${kind}/${MAJOR}:${++minor}`);
    execFileSync("mknod", [`${root}/dev/${node}`, kind[0], `${MAJOR}`, `${minor}`]);
  }
  const pair = (name) => {
    const found = findNamespace(`${root}/dev/${name}`, root);
    return found && [found.block, found.generic].map((path) => path?.split("/").at(-1));
  };
  // Two controllers that were numbered in one order, and their subsystems in the other.
  for (const place of ["nvme0/nvme1n1", "nvme0/ng0n1", "nvme0/nvme1n11", "nvme0/ng0n11"]) {
    add(place);
  }
  for (const place of ["nvme1/nvme0n1", "nvme1/ng1n1", "nvme1/nvme0n1/nvme0n1p1"]) add(place);
  for (const place of ["nvme-subsys2/nvme2n1", "nvme-subsys2/ng2n1"]) add(place);
  for (
    const [block, generic] of [["1n1", "0n1"], ["1n11", "0n11"], ["0n1", "1n1"], ["2n1", "2n1"]]
  ) {
    const both = [`nvme${block}`, `ng${generic}`];
    for (const name of both) assert.deepEqual(pair(name), both);
  }
  assert.equal(findNamespace(`${root}/dev/ng0n1`, root).settings, `${root}/sys/nvme0/nvme1n1`);
  assert.equal(pair("nvme0n1p1"), null);
  assert.equal(pair("absent"), null);

  // A container has renamed one drive's node, and given its twin's name to another drive.
  add("nvme3/nvme3n1", "films");
  add("nvme3/ng3n1", "raw");
  add("nvme4/ng4n1", "ng3n1");
  assert.deepEqual(pair("films"), ["films", undefined]);
});

Deno.test("the I/O boundary is the kernel's, or else the drive's", () => {
  const identity = new Uint8Array(4096);
  identity[128 + 2] = 9;
  assert.equal(chooseBoundary(identity, 0), 0);
  identity.set([0, 1], 46);
  assert.equal(chooseBoundary(identity, -2), 128 * 1024);
  assert.equal(chooseBoundary(identity, 512), 256 * 1024);
  assert.equal(chooseBoundary(identity, 9), 0);
});
