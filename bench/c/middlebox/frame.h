// IPv4 TCP frames as a packet socket carries them, with their offload header.
#pragma once

#include <arpa/inet.h>
#include <linux/virtio_net.h>
#include <net/ethernet.h>
#include <netinet/ip.h>
#include <netinet/tcp.h>
#include <stdbool.h>
#include <stddef.h>

#include "../common.h"

// The IP header lands on a 4-byte boundary.
typedef struct {
  struct virtio_net_hdr offload;
  struct ether_header ethernet;
  struct iphdr ip;
} Frame;

static inline struct tcphdr *tcp_of(const Frame *frame) {
  return (struct tcphdr *)((char *)&frame->ip + frame->ip.ihl * 4);
}

static inline size_t frame_bytes(const Frame *frame) {
  return offsetof(Frame, ip) + ntohs(frame->ip.tot_len);
}

static inline size_t header_bytes(const Frame *frame) {
  return (char *)tcp_of(frame) + tcp_of(frame)->th_off * 4 - (char *)frame;
}

static inline size_t payload_bytes(const Frame *frame) {
  return frame_bytes(frame) - header_bytes(frame);
}

// The payload of each wire-sized packet that the frame stands for, but perhaps the last.
static inline size_t packet_bytes(const Frame *frame) {
  return frame->offload.gso_type ? frame->offload.gso_size : payload_bytes(frame);
}

static inline bool is_after(uint32_t sequence, uint32_t other) {
  return (int32_t)(sequence - other) > 0;
}

// A new frame with bytes `from` to `to` of the payload. The caller frees it.
Frame *part_of(const Frame *frame, size_t from, size_t to);

static inline Frame *copy_of(const Frame *frame) {
  return part_of(frame, 0, payload_bytes(frame));
}

// Where a TCP option starts, or NULL.
uint8_t *find_option(const Frame *frame, uint8_t kind);
