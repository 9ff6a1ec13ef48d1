#include "uplink.h"

#include "path.h"

static void remove_option(Frame *frame, uint8_t kind) {
  uint8_t *option = find_option(frame, kind);
  if (option) memset(option, TCPOPT_NOP, option[1]);
}

// An option that the SYN does not offer is used by neither end.
static void begin_connection(const Settings *settings, Connection *connection, Frame *syn) {
  const uint8_t *scale = find_option(syn, TCPOPT_WINDOW);
  *connection = (Connection){.window_shift = scale ? scale[2] : 0};
  if (!settings->sack) remove_option(syn, TCPOPT_SACK_PERMITTED);
  if (!settings->timestamps) remove_option(syn, TCPOPT_TIMESTAMP);
}

static void limit_window(const Settings *settings, const Connection *connection, Frame *frame) {
  struct tcphdr *tcp = tcp_of(frame);
  uint32_t most = settings->window_bytes >> (tcp->syn ? 0 : connection->window_shift);
  if (settings->window_bytes && ntohs(tcp->th_win) > most) tcp->th_win = htons(most);
}

static bool is_bare(const Frame *frame) {
  return tcp_of(frame)->th_flags == TH_ACK && payload_bytes(frame) == 0;
}

// With thinning, frames leave at the end of a slot, and a plain ACK replaces the one before it.
static void forward(Schedule *schedule, Path *path, Flow *flow, Frame *frame, bool plain, int64_t now) {
  Connection *connection = &flow->connection;
  int64_t leaves_ns = uplink_ns(path, now), slot_ns = path->settings->ack_every_ns;
  if (!leaves_ns) return;
  if (slot_ns) leaves_ns = round_up(leaves_ns + 1, slot_ns);
  if (plain && connection->thinnable && connection->thinnable_ns == leaves_ns) {
    memcpy(tcp_of(connection->thinnable), tcp_of(frame), tcp_of(frame)->th_off * 4);
    return;
  }
  Frame *copy = copy_of(frame);
  connection->thinnable = plain && slot_ns ? copy : NULL;
  connection->thinnable_ns = leaves_ns;
  flow->counts.acks += is_bare(frame);
  hold(schedule, copy, leaves_ns + path->delay_ns);
}

// Sends the ACKs that would have come before this one. An odd packet counts towards the next.
static void divide(Schedule *schedule, Path *path, Flow *flow, Frame *frame, int64_t now) {
  Connection *connection = &flow->connection;
  struct tcphdr *tcp = tcp_of(frame), last = *tcp;
  uint32_t advance = ntohl(last.th_ack) - connection->acknowledged;
  uint32_t pair = 2 * connection->packet_bytes;
  uint32_t count = (connection->unanswered_bytes + advance) / pair;
  connection->unanswered_bytes = count ? (connection->unanswered_bytes + advance) % pair : 0;
  int64_t window_change = ntohs(last.th_win) - connection->window;
  for (uint32_t covered = pair; count > 1 && covered < advance; covered += pair, count--) {
    tcp->th_ack = htonl(connection->acknowledged + covered);
    // In proportion, so that the window's right edge moves steadily between the two real ones.
    tcp->th_win = htons(connection->window + window_change * covered / advance);
    forward(schedule, path, flow, frame, true, now);
  }
  *tcp = last;
}

void enter_uplink(Schedule *schedule, Frame *frame, int64_t now) {
  struct tcphdr *tcp = tcp_of(frame);
  Path *path = path_at(ntohs(tcp->th_sport), now);
  Flow *flow = flow_of(path, frame->ip.daddr);
  Connection *connection = &flow->connection;
  if (tcp->syn) begin_connection(path->settings, connection, frame);
  limit_window(path->settings, connection, frame);
  uint32_t ack = ntohl(tcp->th_ack);
  bool advances = connection->sending && tcp->ack && is_after(ack, connection->acknowledged);
  bool plain = advances && !connection->has_hole && is_bare(frame) && !find_option(frame, TCPOPT_SACK);
  if (plain) divide(schedule, path, flow, frame, now);
  forward(schedule, path, flow, frame, plain, now);
  connection->window = ntohs(tcp->th_win);
  if (!advances) return;
  connection->acknowledged = ack;
  if (is_after(ack, connection->in_order_to)) connection->in_order_to = ack;
  if (!is_after(connection->delivered_to, ack)) connection->has_hole = false;
}
