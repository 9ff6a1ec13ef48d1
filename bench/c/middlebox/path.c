#include "path.h"

#define PORTS 65536

static const Settings *settings_at[PORTS];
static Path *paths[PORTS];
static uint64_t seed;

static int64_t milliseconds(char **argv, const char *name) {
  return number_argument(argv, name) * NS_PER_MS;
}

static Settings read_settings(char **argv) {
  double megabits = number_argument(argv, "megabits");
  return (Settings){
      .least_delay_ns = milliseconds(argv, "least_delay_ms"),
      .most_delay_ns = milliseconds(argv, "most_delay_ms"),
      .loss = number_argument(argv, "loss_percent") / 100,
      .ns_per_byte = megabits ? 8000 / megabits : 0,
      .buffer_bytes = number_argument(argv, "buffer_bytes"),
      .policer_bytes_per_ns = number_argument(argv, "policer_megabits") / 8000,
      .bucket_bytes = number_argument(argv, "bucket_bytes"),
      .stall = {milliseconds(argv, "stall_at_ms"), milliseconds(argv, "stall_for_ms"),
                milliseconds(argv, "stall_every_ms")},
      .outage = {milliseconds(argv, "outage_at_ms"), milliseconds(argv, "outage_for_ms"),
                 milliseconds(argv, "outage_every_ms")},
      .late_packet = number_argument(argv, "late_packet"),
      .late_ns = milliseconds(argv, "late_ms"),
      .reorder = number_argument(argv, "reorder_percent") / 100,
      .reorder_ns = milliseconds(argv, "reorder_ms"),
      .ack_every_ns = milliseconds(argv, "ack_every_ms"),
      .sack = number_argument(argv, "sack"),
      .timestamps = number_argument(argv, "timestamps"),
      .window_bytes = number_argument(argv, "window_bytes"),
  };
}

void configure_paths(char **argv) {
  seed = number_argument(argv, "seed");
  while ((argv = next_group(argv, "port"))) {
    Settings *settings = allocate(sizeof *settings);
    *settings = read_settings(argv);
    settings_at[(uint16_t)group_number(argv)] = settings;
  }
}

Path *path_at(uint16_t port, int64_t now) {
  if (paths[port]) return paths[port];
  Path *path = paths[port] = allocate(sizeof *path);
  const Settings *settings = path->settings = settings_at[settings_at[port] ? port : 0];
  path->random = mix(seed << 16 | port);
  int64_t spread_ns = settings->most_delay_ns - settings->least_delay_ns;
  path->delay_ns = settings->least_delay_ns + random_fraction(&path->random) * spread_ns;
  path->start_ns = path->filled_ns = now;
  path->tokens = settings->bucket_bytes;
  return path;
}

Flow *flow_of(Path *path, in_addr_t server) {
  for (Flow *flow = path->flows; flow < path->flows + MAX_FLOWS; flow++) {
    if (!flow->server) flow->server = server;
    if (flow->server == server) return flow;
  }
  errno = ENOSPC;
  exit(must(-1, "follow another server on one path"));
}

// How much of a spell is still to come at this age of the path, or 0 outside one.
static int64_t left_of(const Spell *spell, int64_t age_ns) {
  int64_t into_ns = age_ns - spell->at_ns;
  if (into_ns < 0) return 0;
  if (spell->every_ns) into_ns %= spell->every_ns;
  return into_ns < spell->for_ns ? spell->for_ns - into_ns : 0;
}

// The line's clock stands still during a stall, so its queue neither drains nor seems longer.
static int64_t line_clock(const Spell *stall, int64_t age_ns) {
  if (age_ns < stall->at_ns) return age_ns;
  int64_t begun = 1 + (stall->every_ns ? (age_ns - stall->at_ns) / stall->every_ns : 0);
  return age_ns + left_of(stall, age_ns) - begun * stall->for_ns;
}

static int64_t age_at(const Spell *stall, int64_t line_ns) {
  if (line_ns < stall->at_ns) return line_ns;
  int64_t between_ns = stall->every_ns - stall->for_ns;
  int64_t begun = 1 + (stall->every_ns ? (line_ns - stall->at_ns) / between_ns : 0);
  return line_ns + begun * stall->for_ns;
}

static bool passes_policer(Path *path, size_t wire_bytes, int64_t now) {
  const Settings *settings = path->settings;
  if (!settings->policer_bytes_per_ns) return true;
  path->tokens += (now - path->filled_ns) * settings->policer_bytes_per_ns;
  path->filled_ns = now;
  if (path->tokens > settings->bucket_bytes) path->tokens = settings->bucket_bytes;
  if (path->tokens < wire_bytes) return false;
  path->tokens -= wire_bytes;
  return true;
}

static bool happens(Path *path, double chance) {
  return chance && random_fraction(&path->random) < chance;
}

int64_t arrival_ns(Path *path, Counts *counts, size_t wire_bytes, bool has_data, int64_t now) {
  const Settings *settings = path->settings;
  int64_t age_ns = now - path->start_ns, line_ns = line_clock(&settings->stall, age_ns);
  path->packets += has_data;
  if (left_of(&settings->outage, age_ns) || happens(path, settings->loss)) {
    counts->lost++;
    return 0;
  }
  if (!passes_policer(path, wire_bytes, now)) {
    counts->policed++;
    return 0;
  }
  if (path->free_ns < line_ns) path->free_ns = line_ns;
  int64_t queue_ns = path->free_ns - line_ns;
  if (settings->ns_per_byte && queue_ns / settings->ns_per_byte + wire_bytes > settings->buffer_bytes) {
    counts->overflowed++;
    return 0;
  }
  if (queue_ns > counts->peak_queue_ns) counts->peak_queue_ns = queue_ns;
  path->free_ns += wire_bytes * settings->ns_per_byte;
  int64_t due_ns = path->start_ns + age_at(&settings->stall, path->free_ns);
  if (has_data && path->packets == settings->late_packet) return due_ns + settings->late_ns;
  return has_data && happens(path, settings->reorder) ? due_ns + settings->reorder_ns : due_ns;
}

int64_t uplink_ns(const Path *path, int64_t now) {
  int64_t age_ns = now - path->start_ns;
  if (left_of(&path->settings->outage, age_ns)) return 0;
  return now + left_of(&path->settings->stall, age_ns);
}

static void print_counts(const Counts *counts) {
  printf("\"packets\":%lu,\"bytes\":%lu,\"resentBytes\":%lu,\"lost\":%lu,\"overflowed\":%lu,"
         "\"policed\":%lu,\"acks\":%lu,\"peakQueueMs\":%.3f",
         counts->packets, counts->bytes, counts->resent_bytes, counts->lost, counts->overflowed,
         counts->policed, counts->acks, counts->peak_queue_ns / 1e6);
}

void print_sums(void) {
  Counts sum = {0};
  for (size_t port = 0; port < PORTS; port++) {
    for (size_t i = 0; paths[port] && i < MAX_FLOWS; i++) {
      const Counts *counts = &paths[port]->flows[i].counts;
      sum.packets += counts->packets;
      sum.bytes += counts->bytes;
      sum.resent_bytes += counts->resent_bytes;
      sum.lost += counts->lost;
      sum.overflowed += counts->overflowed;
      sum.policed += counts->policed;
      sum.acks += counts->acks;
      if (counts->peak_queue_ns > sum.peak_queue_ns) sum.peak_queue_ns = counts->peak_queue_ns;
    }
  }
  print_counts(&sum);
}

void print_flows(void) {
  const char *comma = "";
  for (size_t port = 0; port < PORTS; port++) {
    for (size_t i = 0; paths[port] && i < MAX_FLOWS && paths[port]->flows[i].server; i++) {
      const Flow *flow = &paths[port]->flows[i];
      printf("%s{\"port\":%zu,\"server\":\"%s\",", comma, port,
             inet_ntoa((struct in_addr){flow->server}));
      print_counts(&flow->counts);
      putchar('}');
      comma = ",";
    }
  }
}
