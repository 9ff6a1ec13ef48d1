/** The emulated NVMe drives. The first ends on an odd block, and has a small transfer limit. */
export const DRIVES = [
  { serial: "penstock-512", blockBytes: 512, sizeBytes: (256 << 20) + 512, transferBytes: 65536 },
  { serial: "penstock-4096", blockBytes: 4096, sizeBytes: 256 << 20, transferBytes: 1 << 20 },
];

/** On each drive, the first read of this byte fails. */
export const FLAKY_BYTE = 200 << 20;

/**
 * For tests in the guest: `DRIVES`, each with its `path` (/dev/nvmeXn1) and `twin` (/dev/ngXn1). They
 * are found by serial number, so a test that is run on a real machine by mistake writes to nothing.
 */
export function guestDrives() {
  const controllers = [...Deno.readDirSync("/sys/class/nvme")].map(({ name }) => name);
  return DRIVES.map((drive) => {
    const controller = controllers.find((name) =>
      Deno.readTextFileSync(`/sys/class/nvme/${name}/serial`).trim() === drive.serial
    );
    if (!controller) throw new Error("This test runs only in the guest of `deno task test:vm`");
    const names = [...Deno.readDirSync(`/sys/class/nvme/${controller}`)].map(({ name }) => name);
    const node = (kind) => names.find((name) => new RegExp(`^${kind}\\d+n1$`).test(name));
    const path = `/dev/${node("nvme")}`;
    return { ...drive, path, twin: `/dev/${node("ng")}` };
  });
}
