/** docs/limits.md agrees with the code, and leaves out none of any layer's limits. */
import assert from "node:assert/strict";
import { MAX_CONFIG_BYTES } from "../../../cli/config_file.ts";
import { MAX_HELLO_BYTES } from "../../../crypto/client_hello.ts";
import { MAX_FILE_BYTES } from "../../../crypto/credentials.ts";
import { DEFAULT_TLS_LIMITS } from "../../../crypto/limits.ts";
import { MAX_TICKET_SECRETS } from "../../../crypto/tickets.ts";
import { MAX_FIELD_BYTES } from "../../../server/access_log/ring.ts";
import { layerLimits, LIMITS } from "../../../server/options/limits.ts";
import { MAX_VIDEOS } from "../../../server/player/list_writer.ts";
import { MAX_WORKERS, settingsOf } from "../../../server/options/settings.ts";
import { MAX_KEYS } from "../../../server/main/signing.ts";
import { formatDuration as duration, formatSize as size } from "../../../server/options/units.ts";
import { DEFAULT_HTTP_LIMITS } from "../../../stack/http/options.ts";
import { DEFAULT_IP_LIMITS } from "../../../stack/ip/config.ts";
import { DEFAULT_LINK_LIMITS } from "../../../stack/link/device.ts";
import { DEFAULT_KERNEL_LIMITS } from "../../../stack/kernel/network.ts";
import { MAX_ROUTES } from "../../../stack/link/lan.ts";
import { DEFAULT_FLOW_LIMITS } from "../../../stack/sendfile/context.ts";
import { MAX_WINDOW_BYTES } from "../../../stack/tcp/congestion.ts";
import { DEFAULT_TCP_LIMITS } from "../../../stack/tcp/limits.ts";
import { MAX_RTO_MS } from "../../../stack/tcp/rtt.ts";
import { DEFAULT_STORAGE_LIMITS, MAX_POOL_BYTES } from "../../../storage/limits.ts";
import { MAX_MEMBERS } from "../../../storage/volume/format.ts";
import { MAX_OPEN_FILES } from "../../../storage/volume/pins.ts";
import { MAX_NAME_BYTES } from "../../../storage/volume/records.ts";
import { MAX_LOG_BYTES } from "../../../storage/volume/shared_index.ts";

const count = (value) => value.toLocaleString("en");

const LAYERS = {
  flow: DEFAULT_FLOW_LIMITS,
  tcp: DEFAULT_TCP_LIMITS,
  link: { ...DEFAULT_LINK_LIMITS, ...DEFAULT_IP_LIMITS },
  kernel: DEFAULT_KERNEL_LIMITS,
  tls: DEFAULT_TLS_LIMITS,
  http: DEFAULT_HTTP_LIMITS,
  storage: DEFAULT_STORAGE_LIMITS,
};

/** How the row begins for each limit of a layer that has no public name. */
const UNNAMED = {
  chunksPerFlow: "Unacknowledged reads that one connection",
  allSackRanges: "Ranges in all scoreboards together",
  readMarkSegments: "Segments of room in the",
  heldFrames: "Frames that wait for a",
  neighbourReachableMs: "How long a neighbour goes",
  neighbourIdleMs: "How long an unused neighbour",
  solicitationsPerSecond: "Requests for link addresses each",
  echoRepliesPerSecond: "Echo replies each second",
  sharedErrorsPerSecond: "Path MTU errors that a",
  receiveWindowBytes: "Unprocessed input before a socket",
  lingerMs: "How long a client that",
  handshakeGraceMs: "How long a handshake keeps",
  minHandshakeGraceMs: "What that time falls to",
  maxIdleRecords: "Empty records",
  waitingLookups: "Names that wait to be",
};

/** The other fixed rows, by how they begin. */
const CONSTANTS = {
  "The congestion window": size(MAX_WINDOW_BYTES),
  "The retransmission timeout": duration(MAX_RTO_MS),
  "Routes taken from the host": count(MAX_ROUTES),
  "One ClientHello": size(MAX_HELLO_BYTES),
  "Secrets in the ticket key": count(MAX_TICKET_SECRETS),
  "A certificate": size(MAX_FILE_BYTES),
  "Signing keys": count(MAX_KEYS),
  "Videos that the player page": count(MAX_VIDEOS),
  "All buffers together": size(MAX_POOL_BYTES),
  "Member disks of a volume": count(MAX_MEMBERS),
  "A file's name": size(MAX_NAME_BYTES),
  "A volume's index": size(MAX_LOG_BYTES),
  "Files of a volume that": count(MAX_OPEN_FILES),
  "Workers in one server": count(MAX_WORKERS),
  "A target": size(MAX_FIELD_BYTES),
  "The configuration file": size(MAX_CONFIG_BYTES),
};

const rows = Deno.readTextFileSync(new URL("../../../docs/limits.md", import.meta.url)).split("\n")
  .map((line) => line.split("|").slice(1, -1).map((cell) => cell.trim()));

Deno.test("each limit that can be changed has its default and range in the table", () => {
  const expected = Object.entries(LIMITS).map(([name, limit]) => {
    const show = { count, size, duration }[limit.kind];
    return [`\`${name}\``, show(limit.default), `${show(limit.min)} to ${show(limit.max)}`];
  });
  const named = rows.filter(([name]) => name?.startsWith("`")).map((row) => row.slice(0, 3));
  assert.deepEqual(named.sort(), expected.sort());
});

Deno.test("each fixed limit has its value in the table", () => {
  const expected = { ...CONSTANTS };
  const changeable = layerLimits(settingsOf({}).limits);
  for (const [layer, defaults] of Object.entries(LAYERS)) {
    for (const [key, value] of Object.entries(defaults)) {
      const show = key.endsWith("Bytes") ? size : key.endsWith("Ms") ? duration : count;
      if (key in UNNAMED) expected[UNNAMED[key]] = show(value);
      else assert(key in changeable[layer], `${layer}.${key} needs a name or a row`);
    }
  }
  const found = rows.filter(([, , range]) => range === "fixed").map(([, value, , text]) => [
    Object.keys(expected).find((start) => text.startsWith(start)) ?? text,
    value,
  ]);
  assert.deepEqual(found.sort(), Object.entries(expected).sort());
});

Deno.test("each name reaches a layer, and each default is within its range", () => {
  const defaults = settingsOf({}).limits;
  const mainThreadOnly = ["ticketLifetime", "accessLogMemory", "heapMemory"];
  for (const [name, limit] of Object.entries(LIMITS)) {
    assert(limit.min <= limit.default && limit.default <= limit.max, name);
    if (mainThreadOnly.includes(name)) continue;
    assert.notDeepEqual(layerLimits({ ...defaults, [name]: -1 }), layerLimits(defaults), name);
  }
});
