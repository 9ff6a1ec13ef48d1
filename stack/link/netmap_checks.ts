/** The settings of a NIC that netmap cannot live with. A start and `doctor` both ask. */
import { disk } from "../../ffi/disk.ts";
import { linkShim } from "../../ffi/link.ts";
import { cString } from "../../ffi/system.ts";

/** From linux/ethtool.h. */
const ETHTOOL = { GSTRINGS: 0x1b, GSSET_INFO: 0x37, GFEATURES: 0x3a };
const ETH_SS_FEATURES = 4;
const NAME_BYTES = 32;
/** The features that merge received packets, with the names that `ethtool -K` takes. */
const MERGING = { "rx-gro": "gro", "rx-gro-hw": "rx-gro-hw", "rx-lro": "lro" };

const BUFFER_SETTING = "/sys/module/netmap/parameters/buf_size";
const DEFAULT_BUFFER_BYTES = 2048;
/** An Ethernet header with a VLAN tag. */
const LINK_HEADER_BYTES = 18;

export interface Obstacle {
  readonly detail: string;
  /** A command for root. */
  readonly remedy: string;
}

/** netmap passes on merged packets with no word of their checksums, or drops them for their size. */
export function checkNetmapOffloads(name: string): Obstacle | null {
  const active = changeableFeaturesOn(name);
  const flags = Object.entries(MERGING).filter(([feature]) => active.includes(feature))
    .map(([, flag]) => flag);
  if (flags.length === 0) return null;
  return {
    detail: `${name} merges received packets (${flags.join(", ")}), which netmap may lose`,
    remedy: `ethtool -K ${name} ${flags.map((flag) => `${flag} off`).join(" ")}`,
  };
}

/** netmap refuses a NIC whose packets outgrow its buffers, unless the driver can chain them. */
export function checkNetmapMtu(
  name: string,
  mtu: number,
  bufferBytes: number = readBufferBytes(),
): Obstacle | null {
  if (mtu <= bufferBytes) return null;
  const needed = Math.ceil((mtu + LINK_HEADER_BYTES) / 1024) * 1024;
  return {
    detail: `the MTU of ${name} is ${mtu}, and netmap's buffers hold ${bufferBytes} bytes`,
    remedy: `ip link set ${name} mtu 1500  # or, as root: echo ${needed} > ${BUFFER_SETTING}`,
  };
}

function readBufferBytes(): number {
  const bytes = disk().ps_read_number(cString(BUFFER_SETTING));
  return bytes > 0 ? bytes : DEFAULT_BUFFER_BYTES;
}

/** By the kernel's names. There are none if the interface does not tell. */
function changeableFeaturesOn(name: string): string[] {
  const ask = (words: number[], answerWords: number) => {
    const command = new Uint32Array(words.length + answerWords);
    command.set(words);
    const result = linkShim().ps_link_ethtool(cString(name), command);
    return result < 0 ? null : command.subarray(words.length);
  };
  const count = ask([ETHTOOL.GSSET_INFO, 0, 1 << ETH_SS_FEATURES, 0], 1)?.[0];
  if (!count) return [];
  const names = ask([ETHTOOL.GSTRINGS, ETH_SS_FEATURES, count], count * NAME_BYTES / 4);
  const blocks = Math.ceil(count / 32);
  // Four words for each 32 features: available, requested, active and never changed.
  const states = ask([ETHTOOL.GFEATURES, blocks], 4 * blocks);
  if (names === null || states === null) return [];
  const text = new TextDecoder().decode(names);
  return Array.from({ length: count }, (_, feature) => feature).filter((feature) => {
    const block = 4 * (feature >> 5);
    return (states[block] & states[block + 2] & 1 << (feature & 31)) !== 0;
  }).map((feature) => text.slice(feature * NAME_BYTES).split("\0", 1)[0]);
}
