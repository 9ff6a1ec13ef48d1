#include "frame.h"

#define TCP_CWR 0x80

static uint16_t ones_sum(const void *data, size_t bytes, uint32_t sum) {
  for (size_t i = 0; i < bytes; i += 2) sum += ((uint8_t *)data)[i] << 8 | ((uint8_t *)data)[i + 1];
  while (sum >> 16) sum = (sum & 0xffff) + (sum >> 16);
  return htons(sum);
}

Frame *part_of(const Frame *frame, size_t from, size_t to) {
  size_t headers = header_bytes(frame), payload = payload_bytes(frame), bytes = headers + to - from;
  Frame *part = malloc(bytes);
  must(part ? 0 : -1, "allocate a frame");
  memcpy(part, frame, headers);
  memcpy((char *)part + headers, (char *)frame + headers + from, to - from);
  part->offload.hdr_len = headers - sizeof part->offload;
  if (to - from == payload) return part;

  struct tcphdr *tcp = tcp_of(part);
  size_t ip_bytes = bytes - offsetof(Frame, ip), ip_header = part->ip.ihl * 4;
  part->ip.tot_len = htons(ip_bytes);
  part->ip.check = 0;
  part->ip.check = ~ones_sum(&part->ip, ip_header, 0);
  tcp->th_seq = htonl(ntohl(tcp->th_seq) + from);
  if (from > 0) tcp->th_flags &= ~TCP_CWR;
  if (to < payload) tcp->th_flags &= ~(TH_FIN | TH_PUSH);
  // An offloaded frame's checksum field holds the sum of the pseudo-header only.
  tcp->th_sum =
      ones_sum((char *)part + offsetof(Frame, ip.saddr), 8, IPPROTO_TCP + ip_bytes - ip_header);
  if (to - from <= part->offload.gso_size) part->offload.gso_type = VIRTIO_NET_HDR_GSO_NONE;
  return part;
}

uint8_t *find_option(const Frame *frame, uint8_t kind) {
  uint8_t *at = (uint8_t *)(tcp_of(frame) + 1), *end = (uint8_t *)frame + header_bytes(frame);
  while (at + 1 < end && *at != TCPOPT_EOL) {
    size_t length = *at == TCPOPT_NOP ? 1 : at[1];
    if (length == 0 || at + length > end) return NULL;
    if (*at == kind) return at;
    at += length;
  }
  return NULL;
}
