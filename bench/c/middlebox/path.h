// A path is a client port, with its own delay, random stream, policer and bottleneck. Flows from
// different servers to one port share it. bench/rig/middlebox.ts describes the settings.
#pragma once

#include "frame.h"

#define MAX_FLOWS 4

// Begins `at_ns` after the path's first frame, and again every `every_ns` unless that is 0.
typedef struct {
  int64_t at_ns, for_ns, every_ns;
} Spell;

typedef struct {
  int64_t least_delay_ns, most_delay_ns;
  double loss, ns_per_byte, buffer_bytes;
  double policer_bytes_per_ns, bucket_bytes;
  Spell stall, outage;
  uint64_t late_packet;
  int64_t late_ns, reorder_ns, ack_every_ns;
  double reorder;
  bool sack, timestamps;
  uint32_t window_bytes;
} Settings;

// Packets are wire-sized and carry data. They are counted as they come from the server.
typedef struct {
  uint64_t packets, bytes, resent_bytes, lost, overflowed, policed, acks;
  int64_t peak_queue_ns;
} Counts;

// What is known of the latest connection between one server and a path's port.
typedef struct {
  uint32_t sent_to;  // The end of all that the server has sent.
  uint32_t in_order_to, delivered_to;  // The client has all before the first, and none past the second.
  uint32_t acknowledged, unanswered_bytes, packet_bytes;
  uint16_t window;
  uint8_t window_shift;
  bool sending, has_hole;
  Frame *thinnable;  // An ACK that a later one may replace, until `thinnable_ns`.
  int64_t thinnable_ns;
} Connection;

typedef struct {
  in_addr_t server;
  Connection connection;
  Counts counts;
} Flow;

typedef struct {
  const Settings *settings;
  uint64_t random, packets;
  int64_t start_ns, delay_ns;
  int64_t free_ns;  // When the bottleneck will have sent all that it holds, by the line's clock.
  int64_t filled_ns;
  double tokens;
  Flow flows[MAX_FLOWS];
} Path;

// Each `port=N` in the arguments starts that port's settings. Port 0 stands for all the others.
void configure_paths(char **argv);

Path *path_at(uint16_t port, int64_t now);
Flow *flow_of(Path *path, in_addr_t server);

// When a packet reaches the client, or 0 if it never does.
int64_t arrival_ns(Path *path, Counts *counts, size_t wire_bytes, bool has_data, int64_t now);

// When a frame of the client's gets onto the line, or 0 if it never does.
int64_t uplink_ns(const Path *path, int64_t now);

// Prints the sums over all flows as JSON fields, or each flow as an object.
void print_sums(void);
void print_flows(void);
