#include "downlink.h"

#include "path.h"

static void count_sent(Flow *flow, const Frame *frame) {
  Connection *connection = &flow->connection;
  uint32_t start = ntohl(tcp_of(frame)->th_seq), payload = payload_bytes(frame);
  if (payload == 0) return;
  if (!connection->sending) {
    connection->sending = true;
    connection->sent_to = connection->in_order_to = connection->delivered_to = start;
    connection->acknowledged = start;
  }
  uint32_t end = start + payload, step = packet_bytes(frame);
  uint32_t fresh = is_after(end, connection->sent_to) ? end - connection->sent_to : 0;
  connection->sent_to += fresh;
  if (step > connection->packet_bytes) connection->packet_bytes = step;
  flow->counts.packets += (payload + step - 1) / step;
  flow->counts.bytes += payload;
  flow->counts.resent_bytes += fresh < payload ? payload - fresh : 0;
}

void enter_downlink(Schedule *schedule, const Frame *frame, int64_t now, int64_t tick_ns) {
  Path *path = path_at(ntohs(tcp_of(frame)->th_dport), now);
  Flow *flow = flow_of(path, frame->ip.saddr);
  count_sent(flow, frame);
  size_t payload = payload_bytes(frame), step = packet_bytes(frame);
  size_t wire_headers = header_bytes(frame) - sizeof frame->offload, run_from = 0, at = 0;
  int64_t run_due = 0;
  do {
    size_t length = payload - at < step ? payload - at : step;
    int64_t due = arrival_ns(path, &flow->counts, wire_headers + length, length > 0, now);
    due = round_up(due, tick_ns);
    if (due != run_due) {
      if (run_due) hold(schedule, part_of(frame, run_from, at), run_due);
      run_from = at;
      run_due = due;
    }
    at += length;
  } while (at < payload);
  if (run_due) hold(schedule, part_of(frame, run_from, at), run_due);
}

void leave_downlink(Device *client, Frame *frame, int64_t now) {
  Path *path = path_at(ntohs(tcp_of(frame)->th_dport), now);
  Connection *connection = &flow_of(path, frame->ip.saddr)->connection;
  size_t payload = payload_bytes(frame), step = packet_bytes(frame);
  if (payload == 0) return send_frame(client, frame);
  uint32_t start = ntohl(tcp_of(frame)->th_seq), end = start + payload;
  bool in_order = start == connection->in_order_to && start == connection->delivered_to;
  if (is_after(start, connection->in_order_to)) connection->has_hole = true;
  else if (is_after(end, connection->in_order_to)) connection->in_order_to = end;
  if (is_after(end, connection->delivered_to)) connection->delivered_to = end;
  if (in_order || payload <= step) return send_frame(client, frame);
  // Around a hole each packet draws an ACK of its own, which only the client can write.
  for (size_t at = 0; at < payload; at += step) {
    send_frame(client, part_of(frame, at, at + step < payload ? at + step : payload));
  }
  free(frame);
}
