/** The bounds that belong to a format or an algorithm, and so are constants beside its code. */
import { MAX_CONFIG_BYTES } from "../../cli/config_file.ts";
import { MAX_HELLO_BYTES } from "../../crypto/client_hello.ts";
import { MAX_FILE_BYTES } from "../../crypto/credentials.ts";
import { MAX_TICKET_SECRETS } from "../../crypto/tickets.ts";
import { MAX_FIELD_BYTES } from "../../server/access_log/ring.ts";
import { MAX_KEYS } from "../../server/main/signing.ts";
import { formatDuration as duration, formatSize as size } from "../../server/options/units.ts";
import { MAX_WORKERS } from "../../server/options/options.ts";
import { MAX_VIDEOS } from "../../server/player/list_writer.ts";
import { MAX_ADDRESSES, MAX_FIXED_NEIGHBOURS, MAX_ROUTES } from "../../stack/link/lan.ts";
import { MAX_WINDOW_BYTES } from "../../stack/tcp/congestion.ts";
import { MAX_RTO_MS } from "../../stack/tcp/rtt.ts";
import { MAX_POOL_BYTES } from "../../storage/limits.ts";
import { MAX_MEMBERS } from "../../storage/volume/format.ts";
import { MAX_OPEN_FILES } from "../../storage/volume/pins.ts";
import { MAX_NAME_BYTES } from "../../storage/volume/records.ts";
import { MAX_LOG_BYTES } from "../../storage/volume/shared_index.ts";

const count = (value: number): string => value.toLocaleString("en");

/** By the heading that they stand under in docs/limits.md. */
export const CONSTANTS: Readonly<Record<string, readonly [value: string, help: string][]>> = {
  "Our TCP": [
    [size(MAX_WINDOW_BYTES), "The congestion window."],
    [duration(MAX_RTO_MS), "The retransmission timeout, after back-off."],
  ],
  "Our IP and links": [[count(MAX_ADDRESSES), "Addresses taken from the host."], [
    count(MAX_ROUTES),
    "Routes taken from the host.",
  ], [count(MAX_FIXED_NEIGHBOURS), "Permanent neighbours taken from the host."]],
  "TLS": [
    [size(MAX_HELLO_BYTES), "One ClientHello."],
    [count(MAX_TICKET_SECRETS), "Secrets in the ticket key file."],
    [size(MAX_FILE_BYTES), "A certificate, key or ticket key file."],
  ],
  "HTTP": [
    [count(MAX_KEYS), "Signing keys."],
    [count(MAX_VIDEOS), "Videos that the player page lists."],
  ],
  "Disks": [[size(MAX_POOL_BYTES), "All buffers together."]],
  "The server": [
    [count(MAX_WORKERS), "Workers in one server."],
    [size(MAX_FIELD_BYTES), "A target, referrer or user agent in the access log. The rest is cut."],
    [size(MAX_CONFIG_BYTES), "The configuration file."],
  ],
  "Volumes": [
    [count(MAX_MEMBERS), "Member disks of a volume."],
    [size(MAX_NAME_BYTES), "A file's name, as UTF-8."],
    [size(MAX_LOG_BYTES), "A volume's index."],
    [count(MAX_OPEN_FILES), "Files of a volume that are being sent at once."],
  ],
};
