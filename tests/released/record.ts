/**
 * What has been released, written out by hand from each release and never derived from the code.
 * Append a new release's names under a comment that names it. Never change or remove an entry:
 * somebody's program depends on it. Everything here so far is from 0.1.0, commit 1d3fbd2.
 *
 * Paths are those of the folder that `workspace.ts` fills. Types are recorded in `programs/`.
 */

export const FUNCTIONS = [
  "serve",
  "signUrl",
  "createVolume",
  "addToVolume",
  "listVolume",
  "removeFromVolume",
  "checkVolume",
  "exportVolume",
  "ServeError",
  "OptionsError",
  "VolumeError",
];

/** Each with its `typeof`. */
export const SERVER_MEMBERS = {
  urls: "object",
  adminUrl: "string",
  finished: "object",
  stats: "function",
  reload: "function",
  shutdown: "function",
  [Symbol.asyncDispose]: "function",
};

export const STATS = {
  workers: "number",
  workerCrashes: "number",
  openConnections: "number",
  connections: "number",
  responses: "object",
  sentBytes: "number",
  diskReadBytes: "number",
  refetchBytes: "number",
  retransmits: "number",
  buffersInUse: "number",
  drops: "object",
};

export const SIGNING_KEY = "a-key-from-the-first-release";

/** `/show/index.m3u8`, signed by that key until 2100. A URL that was handed out must still work. */
export const SIGNED_PATH =
  "/~4102444800.1.ufiVK8vVbnMR6UUYEe0ddfFxWfvMMlxwnmsQz_PMwuM/show/index.m3u8";

/** The same server, described by flags and by keys. The tests run it and look for each effect. */
export const RUNNING = {
  flags: `videos --disk threads --net kernel --address 127.0.0.1 --port 0 --tls-port 0
    --cert cert.pem --key key.pem --ticket-key-file tickets --browse --no-gzip
    --cors-origin https://a.example --cors-origin https://b.example
    --manifest-max-age 5s --media-max-age 2h --signing-key-file keys --workers 2 --pin-workers
    --rate-cap 20Mbit/s --rate-burst 2MiB --admin 127.0.0.1:0 --access-log access.log
    --access-log-format json --drain-delay 0 --drain-timeout 1s --key-log-file secrets.log
    --limit buffers=8 --limit requestLineSize=256`,
  keys: {
    source: "videos",
    disk: "threads",
    net: "kernel",
    address: "127.0.0.1",
    port: 0,
    tlsPort: 0,
    cert: "cert.pem",
    key: "key.pem",
    ticketKeyFile: "tickets",
    browse: true,
    gzip: false,
    corsOrigin: ["https://a.example", "https://b.example"],
    manifestMaxAge: "5s",
    mediaMaxAge: "2h",
    signingKeyFile: "keys",
    workers: 2,
    pinWorkers: true,
    rateCap: "20Mbit/s",
    rateBurst: "2MiB",
    admin: "127.0.0.1:0",
    accessLog: "access.log",
    accessLogFormat: "json",
    drainDelay: 0,
    drainTimeout: "1s",
    keyLogFile: "secrets.log",
    limits: { buffers: 8, requestLineSize: 256 },
  },
};

/** The other flags and values, for `serve --check`, which opens no link, source or port. */
export const CHECKED_FLAGS = [
  `a.img b.img --net packet:none0 --disk nvme --address 192.0.2.2/24 --address 2001:db8::2/64
    --gateway 192.0.2.1 --gateway 2001:db8::1 --congestion bbr --pcap frames.pcap --user nobody
    --self-signed --port off --no-cors --gzip --no-browse --no-pin-workers --admin 9090`,
  `--net tap --disk uring --congestion cubic --cors --no-self-signed --user 1000:1000
    --cert cert.pem --key key.pem --cert cert.pem --key key.pem
    --access-log - --access-log-format combined`,
];

/** The other keys and values, each object being a file for `serve --check --config`. */
export const CHECKED_KEYS = [
  {
    source: ["a.img", "b.img"],
    net: "netmap:none0",
    disk: "auto",
    congestion: "bbr",
    address: ["192.0.2.2/24", "2001:db8::2/64"],
    gateway: ["192.0.2.1", "2001:db8::1"],
    pcap: "frames.pcap",
    user: "nobody",
    selfSigned: true,
    port: false,
    tlsPort: 65535,
    corsOrigin: [],
    signingKey: [SIGNING_KEY],
    workers: 256,
    rateCap: "1kB/s",
    rateBurst: 0,
    manifestMaxAge: "365d",
    mediaMaxAge: "365d",
    drainDelay: "24h",
    drainTimeout: "1440m",
  },
  {
    net: "auto",
    gateway: "192.0.2.1",
    cert: ["cert.pem"],
    key: ["key.pem"],
    corsOrigin: "*",
    signingKey: SIGNING_KEY,
    rateCap: "2.5MB/s",
    rateBurst: "1.5G",
    admin: "[::1]:9090",
    manifestMaxAge: 0,
    mediaMaxAge: 0,
    drainTimeout: 0,
  },
];

/** Each limit's least and greatest value. */
export const LIMITS = {
  connections: [1, 4194304],
  stallTimeout: ["100ms", "7d"],
  ledgerMemory: [0, "1GiB"],
  heapMemory: ["64MiB", "64GiB"],
  peerTimeout: ["100ms", "7d"],
  halfOpenConnections: [0, 4194304],
  timeWaitConnections: [0, 4194304],
  reassemblyMemory: [0, "1GiB"],
  sackRanges: [16, 65536],
  neighbours: [1, 4194304],
  receiveQueueFrames: [256, 262144],
  packetSocketMemory: ["256KiB", "512MiB"],
  socketUnsentSize: ["32KiB", "64MiB"],
  handshakes: [1, 4194304],
  waitingHandshakes: [1, 4194304],
  handshakeMemory: ["128KiB", "1GiB"],
  handshakeTimeout: ["100ms", "7d"],
  recordsPerKey: [2, 16777216],
  ticketLifetime: ["1s", "7d"],
  requestLineSize: ["256B", "1MiB"],
  headerSize: ["256B", "1MiB"],
  pipelineSize: ["16KiB", "64MiB"],
  requestMemory: [0, "1GiB"],
  ranges: [1, 1024],
  headerTimeout: ["100ms", "7d"],
  idleTimeout: ["100ms", "7d"],
  manifestSize: [0, "64MiB"],
  manifestMemory: [0, "1GiB"],
  gzipCacheMemory: [0, "1GiB"],
  buffers: [1, 32768],
  bufferSize: ["32KiB", "4MiB"],
  readsPerDisk: [1, 4096],
  readsPerConnection: [1, 64],
  idleFiles: [0, 4194304],
  idleFileTimeout: ["1s", "7d"],
  accessLogMemory: ["16KiB", "1GiB"],
  pcapSize: ["64KiB", "1TiB"],
};

/** Limits whose product is bounded, so that only one at a time can be at its greatest. */
export const RIVAL_LIMITS = ["buffers", "bufferSize"];

/** Command lines, with what each prints. Those of one inner list run in order, in one folder. */
export const COMMANDS = [
  [
    ["volume create a.img b.img --size 16M --force --disk threads", /^Created/],
    [
      "volume add a.img,b.img videos --prefix all --skip-unchanged --wait 5s --disk auto",
      /^Added 2 /,
    ],
    [
      "volume ls a.img,b.img --long --disk threads",
      /^ +4096 +\S+Z +[\da-f]{8} +\S+img +all\/show\/0.m4s$/m,
    ],
    [
      "volume ls a.img,b.img -l --json",
      /^(?=.*"name":"all)(?=.*"size":4096)(?=.*"modifiedMs":)(?=.*"crc32":)(?=.*"disk":)/m,
    ],
    ["volume check a.img,b.img --repair --wait 5s --disk threads", /is sound/],
    ["volume export a.img,b.img copy --force --disk threads", /^Exported 2 /],
    ["volume rm a.img,b.img all --recursive -r --wait 5s --disk threads", /^Removed 2 /],
  ],
  [
    ["sign /show/index.m3u8 --signing-key-file keys --expires 2100-01-01T00:00:00Z", SIGNED_PATH],
    [
      "sign /show/0.m4s /a.mp4 --signing-key-file keys --expires-in 2h --scope /",
      /^\/~\d+\.0\.\S+\/a.mp4$/m,
    ],
    ["doctor videos --json", /"topic": "System",\s+"status": "ok",\s+"detail": /],
  ],
  [
    ["--version", /^penstock \d+\.\d+\.\d+/],
    ["-V", /^penstock \d+\.\d+\.\d+/],
    ["--help", /Usage: penstock COMMAND/],
    ["sign -h", /Usage: penstock sign/],
    ["help doctor", /Usage: penstock doctor/],
  ],
];

/**
 * Variables that tune a server: a value that it runs with, and one that it refuses by name, which
 * shows that the variable is still read. Those with other effects have a test each.
 */
export const TUNING_VARIABLES = {
  PENSTOCK_SIGNING_KEYS: [`another-key-of-enough-length,${SIGNING_KEY}`, "short"],
  PENSTOCK_CIPHER: ["openssl", "wrong"],
  PENSTOCK_POOL: ["fifo", "wrong"],
  PENSTOCK_READ_MARK: ["0", "wrong"],
  PENSTOCK_SANITIZE: ["0", "1"],
};

/** Each with its media type. */
export const ADMIN_ROUTES = {
  "/": "text/html",
  "/live.css": "text/css",
  "/live.js": "text/javascript",
  "/healthz": "text/plain",
  "/metrics": "text/plain",
};

/** Under any directory. */
export const PLAYER_ROUTES = {
  "/": "text/html",
  "/.penstock/player.css": "text/css",
  "/.penstock/player.js": "text/javascript",
  "/.penstock/library.js": "text/javascript",
  "/.penstock/hls.js": "text/javascript",
  "/.penstock/videos.json": "application/json",
};

export const ACCESS_LOG_KEYS = [
  "time",
  "client",
  "scheme",
  "method",
  "target",
  "protocol",
  "status",
  "bodyBytes",
  "durationMs",
  "referer",
  "userAgent",
];

export const DROP_CAUSES = [
  "frame_malformed",
  "frame_not_ours",
  "frame_checksum",
  "ip_fragment",
  "martian_source",
  "echo_limit",
  "no_route",
  "no_neighbour",
  "link_full",
  "receive_queue_full",
  "tcp_malformed",
  "tcp_no_connection",
  "tcp_unacceptable",
  "tcp_reassembly_full",
  "connection_limit",
  "handshake_timeout",
  "peer_timeout",
  "stall_timeout",
  "tls_handshake",
  "tls_record",
  "tls_alert",
  "tls_overload",
  "http_malformed",
  "request_memory_full",
  "read_error",
  "file_changed",
  "access_log_full",
];

export const BUCKETS = [
  "0.0001",
  "0.00025",
  "0.0005",
  "0.001",
  "0.0025",
  "0.005",
  "0.01",
  "0.025",
  "0.05",
  "0.1",
  "0.25",
  "0.5",
  "1",
  "2.5",
  "5",
  "+Inf",
];

/** Each metric with its type. */
export const METRICS = {
  penstock_sent_bytes_total: "counter",
  penstock_disk_read_bytes_total: "counter",
  penstock_disk_reads_total: "counter",
  penstock_refetch_bytes_total: "counter",
  penstock_connections_total: "counter",
  penstock_retransmits_total: "counter",
  penstock_retransmit_timeouts_total: "counter",
  penstock_tls_handshakes_total: "counter",
  penstock_tls_resumed_handshakes_total: "counter",
  penstock_syn_cookies_total: "counter",
  penstock_received_frames_total: "counter",
  penstock_sent_frames_total: "counter",
  penstock_responses_total: "counter",
  penstock_drops_total: "counter",
  penstock_worker_crashes_total: "counter",
  penstock_open_connections: "gauge",
  penstock_buffers_in_use: "gauge",
  penstock_buffers: "gauge",
  penstock_workers: "gauge",
  penstock_resident_memory_bytes: "gauge",
  penstock_disk_latency_seconds: "histogram",
  penstock_round_trip_seconds: "histogram",
  penstock_first_byte_seconds: "histogram",
};

/** The values of each label, after a request that succeeds. Histograms have `le`, of `BUCKETS`. */
export const LABELS = {
  penstock_responses_total: { status: ["200"] },
  penstock_drops_total: { cause: DROP_CAUSES },
};
