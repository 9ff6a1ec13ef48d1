/** The Debian packages that each task needs, and how to tell that one is already there. */
import { COMPILER, IPSEC_MB, LIBRARIES, statOrNull, Toolchain } from "../ffi/toolchain.ts";

export interface Need {
  readonly packages: readonly string[];
  /** Looks for the thing itself, so one installed by other means counts. */
  present(): boolean;
  /** The task can go on without it. */
  readonly optional?: boolean;
  /** The services that Debian starts and enables with it, which the tasks do not want. */
  readonly service?: string;
}

/** Debian keeps `nginx`, `nft` and others out of an ordinary user's PATH. */
export function toolPath(): string {
  return `${Deno.env.get("PATH") ?? "/usr/bin:/bin"}:/usr/sbin:/sbin`;
}

export function hasProgram(name: string): boolean {
  return toolPath().split(":").some((directory) => statOrNull(`${directory}/${name}`)?.isFile);
}

function program(name: string, from: string = name, service?: string): Need {
  return { packages: [from], present: () => hasProgram(name), service };
}

const X86 = Deno.build.arch === "x86_64";

const SERVE: readonly Need[] = [COMPILER, ...LIBRARIES, ...X86 ? [IPSEC_MB] : []].map((
  library,
) => ({
  packages: library.packages.apt!.split(" "),
  present: () => new Toolchain().has(library),
  optional: library === IPSEC_MB,
}));

const NETWORK: readonly Need[] = [
  program("curl"),
  program("ethtool"),
  program("ip", "iproute2"),
  program("nft", "nftables"),
  program("nginx", "nginx-light", "nginx"),
  program("openssl"),
];

const VM: readonly Need[] = [
  program("cpio"),
  program("curl"),
  program("depmod", "kmod"),
  program("ip", "iproute2"),
  program("nft", "nftables"),
  program("qemu-system-x86_64", "qemu-system-x86"),
  program("xz", "xz-utils"),
  { packages: ["busybox-static"], present: () => hasProgram("busybox") },
];

/** For the tests of TLS, the shim's build and the disk queues. */
const LIBRARY_TESTS: readonly Need[] = [
  program("curl"),
  program("gnutls-cli", "gnutls-bin"),
  program("ip", "iproute2"),
  program("node", "nodejs"),
  program("openssl"),
  ...X86 ? [program("qemu-x86_64", "qemu-user")] : [],
];

const TEST: readonly Need[] = [
  ...LIBRARY_TESTS,
  program("bindfs"),
  program("chromium"),
  program("ffmpeg"),
  program("fincore", "util-linux-extra"),
  program("git"),
  program("haproxy", "haproxy", "haproxy"),
  program("iptables-nft", "iptables"),
  program("promtool", "prometheus", "prometheus"),
  program("ps", "procps"),
  program("rsync", "rsync", "rsync"),
  program("strace"),
  program("tshark"),
  program("varnishd", "varnish", "varnish varnishncsa"),
  program("wrk"),
];

export const NEEDS: Readonly<Record<string, readonly Need[]>> = {
  serve: SERVE,
  libraries: [...SERVE, ...LIBRARY_TESTS],
  debian13: [program("debootstrap")],
  test: [...SERVE, ...NETWORK, ...TEST, ...X86 ? VM : []],
  vm: [...SERVE, ...VM],
  bench: [
    ...SERVE,
    ...NETWORK,
    { ...program("debootstrap"), optional: true },
    program("h2o", "h2o", "h2o"),
    program("wrk"),
  ],
  "bench:disk": [...SERVE, program("fio", "fio", "fio")],
};
