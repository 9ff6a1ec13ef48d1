// A packet socket. It receives through a shared ring, so a small frame costs no system call.
#include "link.h"

#include <linux/filter.h>
#include <linux/if_ether.h>
#include <linux/if_packet.h>
#include <linux/rtnetlink.h>
#include <linux/sockios.h>
#include <netinet/in.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <unistd.h>

// A frame that a slot cannot hold also goes on the socket's queue, and is read from there.
#define SLOT_BYTES 512
// What an ACK takes of a slot, and how many slots are kept ready for one.
#define ACK_BYTES 192
#define WARM_SLOTS 256
#define BLOCK_BYTES 65536
#define EMPTY_CALLS_BETWEEN_ERROR_CHECKS 4096
// Offload is given up once this many large frames in a row have gone only in pieces.
#define MAX_OFFLOAD_FAILURES 3
#define PACKETS_PER_CALL 64

struct packet_port {
  struct link_port port;
  uint32_t slots, next_slot, warm_slots, empty_calls;
  bool is_gone;
  uint32_t offload_failures;
  // Where the shim cuts a frame into packets. Its pages are untouched until then.
  uint8_t packets[2 * LINK_MAX_FRAME_BYTES];
};

static int set_int(int fd, int level, int option, int value) {
  return setsockopt(fd, level, option, &value, sizeof value);
}

static int attach_filter(int fd, struct sock_filter *code, int32_t instructions) {
  struct sock_fprog program = {instructions, code};
  return setsockopt(fd, SOL_SOCKET, SO_ATTACH_FILTER, &program, sizeof program);
}

// An interface that goes down leaves an error on the socket, and poll reports it until it is read.
static void clear_error(int fd) {
  int error;
  getsockopt(fd, SOL_SOCKET, SO_ERROR, &error, &(socklen_t){sizeof error});
}

// Deleting an interface that is down wakes no packet socket, so a port hears news of interfaces.
static int watch_interfaces(struct link_port *port) {
  struct sockaddr_nl address = {.nl_family = AF_NETLINK, .nl_groups = RTMGRP_LINK};
  port->watch_fd = socket(AF_NETLINK, SOCK_RAW | SOCK_CLOEXEC | SOCK_NONBLOCK, NETLINK_ROUTE);
  if (port->watch_fd < 0) return -1;
  return bind(port->watch_fd, (struct sockaddr *)&address, sizeof address);
}

// Discards the news. The kernel unbinds a socket before it announces that its interface has gone.
static bool has_lost_interface(struct link_port *port) {
  while (recv(port->watch_fd, NULL, 0, 0) >= 0 || errno == ENOBUFS) continue;
  struct sockaddr_ll address = {0};
  getsockname(port->fd, (struct sockaddr *)&address, &(socklen_t){sizeof address});
  return address.sll_ifindex < 0;
}

static void take_slot(int fd, struct tpacket2_hdr *slot, uint8_t *base, struct link_batch *batch) {
  uint8_t *out = base + batch->next;
  if (slot->tp_status & TP_STATUS_COPY) {
    ssize_t bytes = recv(fd, out, LINK_MAX_FRAME_BYTES, MSG_DONTWAIT | MSG_TRUNC);
    if (bytes < 0 && errno == ENETDOWN) {
      bytes = recv(fd, out, LINK_MAX_FRAME_BYTES, MSG_DONTWAIT | MSG_TRUNC);
    }
    link_add_read(base, batch, LINK_VIRTIO_BYTES, bytes);
  } else if (slot->tp_snaplen == slot->tp_len) {
    memcpy(out, (uint8_t *)slot + slot->tp_mac, slot->tp_len);
    bool trusted = slot->tp_status & (TP_STATUS_CSUMNOTREADY | TP_STATUS_CSUM_VALID);
    link_add(base, batch, 0, slot->tp_len, trusted);
  } else {
    batch->lost++;
  }
}

// The ring is far larger than the cache, and the kernel would wait for each slot that it fills.
static void warm_slots(struct packet_port *packet, uint32_t count) {
  uint32_t at = packet->next_slot + packet->warm_slots;
  for (; packet->warm_slots < count; packet->warm_slots++, at++) {
    const char *slot = (char *)packet->port.map + (size_t)(at % packet->slots) * SLOT_BYTES;
    for (int line = 0; line < ACK_BYTES; line += 64) __builtin_prefetch(slot + line, 1, 2);
  }
}

static int32_t packet_receive(struct link_port *port, uint8_t *base, struct link_batch *batch) {
  struct packet_port *packet = (struct packet_port *)port;
  uint32_t seen = 0;
  while (link_has_room(batch)) {
    struct tpacket2_hdr *slot = port->map + (size_t)packet->next_slot * SLOT_BYTES;
    uint32_t status = __atomic_load_n(&slot->tp_status, __ATOMIC_ACQUIRE);
    if (!(status & TP_STATUS_USER)) break;
    seen |= status;
    take_slot(port->fd, slot, base, batch);
    __atomic_store_n(&slot->tp_status, TP_STATUS_KERNEL, __ATOMIC_RELEASE);
    if (++packet->next_slot == packet->slots) packet->next_slot = 0;
    packet->warm_slots -= packet->warm_slots > 0;
  }
  if (seen == 0) warm_slots(packet, WARM_SLOTS);
  if (seen & TP_STATUS_LOSING) {
    struct tpacket_stats stats = {0};
    getsockopt(port->fd, SOL_PACKET, PACKET_STATISTICS, &stats, &(socklen_t){sizeof stats});
    batch->lost += stats.tp_drops;
  }
  if (seen == 0 && ++packet->empty_calls % EMPTY_CALLS_BETWEEN_ERROR_CHECKS == 0) {
    clear_error(port->fd);
    packet->is_gone = has_lost_interface(port);
  }
  return packet->is_gone ? -ENODEV : 0;
}

// Sends a frame as finished packets, which ask nothing of the device. Returns zero or an errno.
static int send_packets(struct packet_port *packet, struct link_frames *frames, int32_t frame) {
  struct virtio_net_hdr nothing = {0};
  struct iovec pieces[PACKETS_PER_CALL][2];
  struct mmsghdr messages[PACKETS_PER_CALL];
  struct segmenter segmenter;
  segmenter_start(&segmenter, frames, frame);
  for (size_t length = segmenter_peek(&segmenter); length > 0;) {
    int count = 0;
    for (size_t used = 0; length > 0 && count < PACKETS_PER_CALL; count++) {
      if (used + length > sizeof packet->packets) break;
      segmenter_write(&segmenter, packet->packets + used);
      pieces[count][0] = (struct iovec){&nothing, sizeof nothing};
      pieces[count][1] = (struct iovec){packet->packets + used, length};
      messages[count].msg_hdr = (struct msghdr){.msg_iov = pieces[count], .msg_iovlen = 2};
      used += length;
      length = segmenter_peek(&segmenter);
    }
    if (count == 0) return EMSGSIZE;
    for (int next = 0, sent; next < count; next += sent) {
      sent = sendmmsg(packet->port.fd, messages + next, count - next, MSG_DONTWAIT);
      if (sent < 0) return errno;
    }
  }
  return 0;
}

static bool is_large(const struct link_frames *frames, int32_t frame) {
  const struct virtio_net_hdr *request = frames->pieces[frames->starts[frame]].iov_base;
  return request->gso_type != VIRTIO_NET_HDR_GSO_NONE;
}

// Some devices fail every large frame, as a VLAN does over a NIC that inserts no tags. Only trying
// the same bytes in pieces tells that from any other error. Returns zero or an errno.
static int retry_in_pieces(struct packet_port *packet, struct link_frames *frames, int32_t frame,
                           int cause) {
  if (link_is_full(cause) || !is_large(frames, frame)) return cause;
  int error = send_packets(packet, frames, frame);
  if (error == 0 && ++packet->offload_failures == MAX_OFFLOAD_FAILURES) {
    packet->port.fault.offload_errno = cause;
  }
  return error;
}

static int32_t packet_transmit(struct link_port *port, struct link_frames *frames) {
  struct packet_port *packet = (struct packet_port *)port;
  struct mmsghdr messages[LINK_MAX_FRAMES];
  for (int32_t i = 0; i < frames->count; i++) {
    messages[i].msg_hdr = (struct msghdr){
        .msg_iov = frames->pieces + frames->starts[i],
        .msg_iovlen = frames->starts[i + 1] - frames->starts[i],
    };
  }
  int32_t dropped = 0;
  for (int32_t next = 0; next < frames->count;) {
    int error;
    if (packet->offload_failures == MAX_OFFLOAD_FAILURES) {
      error = send_packets(packet, frames, next);
    } else {
      // The call stops at a frame that fails, and fails itself only if that is the first.
      int sent = sendmmsg(port->fd, messages + next, frames->count - next, MSG_DONTWAIT);
      for (int i = 0; i < sent && packet->offload_failures > 0; i++) {
        if (is_large(frames, next + i)) packet->offload_failures = 0;
      }
      if (sent > 0) {
        next += sent;
        continue;
      }
      error = retry_in_pieces(packet, frames, next, errno);
    }
    if (error != 0) link_note_drop(port, next, error);
    dropped += error != 0;
    next++;
  }
  return dropped;
}

// The socket is charged for a frame until the device has sent it.
static int32_t packet_backlog(struct link_port *port) {
  int bytes = 0;
  ioctl(port->fd, SIOCOUTQ, &bytes);
  return bytes;
}

// The forced options ignore the system's ceiling, but need CAP_NET_ADMIN.
static void set_buffer(int fd, int forced, int plain, int bytes) {
  if (set_int(fd, SOL_SOCKET, forced, bytes) < 0) set_int(fd, SOL_SOCKET, plain, bytes);
}

// Opens a socket on an interface that receives what `filter` passes.
EXPORT int32_t ps_packet_open(int32_t interface, struct sock_filter *filter, int32_t instructions,
                              int32_t slots, int32_t buffer_bytes, struct link_port **out) {
  // With no protocol, nothing arrives until the filter and the ring are in place.
  int fd = socket(AF_PACKET, SOCK_RAW | SOCK_CLOEXEC, 0);
  struct link_port *port = link_new(fd, sizeof(struct packet_port));
  if (port == NULL) return -errno;
  uint32_t blocks = ((size_t)slots * SLOT_BYTES + BLOCK_BYTES - 1) / BLOCK_BYTES;
  struct tpacket_req ring = {BLOCK_BYTES, blocks, SLOT_BYTES, blocks * (BLOCK_BYTES / SLOT_BYTES)};
  set_buffer(fd, SO_SNDBUFFORCE, SO_SNDBUF, buffer_bytes);
  set_buffer(fd, SO_RCVBUFFORCE, SO_RCVBUF, buffer_bytes);
  if (watch_interfaces(port) < 0 || attach_filter(fd, filter, instructions) < 0 ||
      set_int(fd, SOL_PACKET, PACKET_VNET_HDR, 1) < 0 ||
      set_int(fd, SOL_PACKET, PACKET_VERSION, TPACKET_V2) < 0 ||
      set_int(fd, SOL_PACKET, PACKET_COPY_THRESH, 1) < 0 ||
      setsockopt(fd, SOL_PACKET, PACKET_RX_RING, &ring, sizeof ring) < 0) {
    return link_abandon(port);
  }
  port->map_bytes = (size_t)blocks * BLOCK_BYTES;
  void *map = mmap(NULL, port->map_bytes, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
  if (map == MAP_FAILED) return link_abandon(port);
  port->map = map;
  struct sockaddr_ll address = {
      .sll_family = AF_PACKET, .sll_protocol = htons(ETH_P_ALL), .sll_ifindex = interface};
  if (bind(fd, (struct sockaddr *)&address, sizeof address) < 0) return link_abandon(port);
  ((struct packet_port *)port)->slots = ring.tp_frame_nr;
  port->receive = packet_receive;
  port->transmit = packet_transmit;
  port->backlog = packet_backlog;
  *out = port;
  return 0;
}

// The smaller of the two buffers that were granted. The kernel reports twice what it was asked for.
EXPORT int32_t ps_packet_buffer_bytes(struct link_port *port) {
  int out = 0, in = 0;
  getsockopt(port->fd, SOL_SOCKET, SO_SNDBUF, &out, &(socklen_t){sizeof out});
  getsockopt(port->fd, SOL_SOCKET, SO_RCVBUF, &in, &(socklen_t){sizeof in});
  return (out < in ? out : in) / 2;
}

// Joins a group that shares out frames by flow, or starts one if `group` is negative. Returns it.
EXPORT int32_t ps_packet_fan_out(struct link_port *port, int32_t group) {
  int value = group < 0 ? (PACKET_FANOUT_HASH | PACKET_FANOUT_FLAG_UNIQUEID) << 16
                        : PACKET_FANOUT_HASH << 16 | group;
  if (set_int(port->fd, SOL_PACKET, PACKET_FANOUT, value) < 0 ||
      getsockopt(port->fd, SOL_PACKET, PACKET_FANOUT, &value, &(socklen_t){sizeof value}) < 0) {
    return -errno;
  }
  return value & 0xffff;
}

// Has the interface take in frames for one more Ethernet address, until the socket is closed.
EXPORT int32_t ps_packet_add_mac(struct link_port *port, int32_t interface, const uint8_t *mac) {
  struct packet_mreq request = {
      .mr_ifindex = interface,
      .mr_type = mac[0] & 1 ? PACKET_MR_MULTICAST : PACKET_MR_UNICAST,
      .mr_alen = ETH_ALEN,
  };
  memcpy(request.mr_address, mac, ETH_ALEN);
  return or_errno(
      setsockopt(port->fd, SOL_PACKET, PACKET_ADD_MEMBERSHIP, &request, sizeof request));
}

// Listens on a TCP port with a filter that drops everything, so that the kernel neither answers
// its segments nor gives the port away. Returns the descriptor, and writes the port that was bound.
EXPORT int32_t ps_packet_hold_port(const uint8_t *address, int32_t address_bytes, uint16_t *port) {
  struct sockaddr_in v4 = {.sin_family = AF_INET, .sin_port = htons(*port)};
  struct sockaddr_in6 v6 = {.sin6_family = AF_INET6, .sin6_port = htons(*port)};
  bool is_v4 = address_bytes == sizeof v4.sin_addr;
  if (is_v4) memcpy(&v4.sin_addr, address, sizeof v4.sin_addr);
  else memcpy(&v6.sin6_addr, address, sizeof v6.sin6_addr);
  struct sockaddr *name = is_v4 ? (struct sockaddr *)&v4 : (struct sockaddr *)&v6;
  socklen_t name_bytes = is_v4 ? sizeof v4 : sizeof v6;
  struct sock_filter drop = BPF_STMT(BPF_RET | BPF_K, 0);
  int fd = socket(name->sa_family, SOCK_STREAM | SOCK_CLOEXEC, 0);
  if (fd < 0) return -errno;
  // IP_FREEBIND takes an IPv6 address whose duplicate detection has not ended yet.
  if (attach_filter(fd, &drop, 1) < 0 || set_int(fd, SOL_SOCKET, SO_REUSEADDR, 1) < 0 ||
      set_int(fd, IPPROTO_IP, IP_FREEBIND, 1) < 0 || bind(fd, name, name_bytes) < 0 ||
      listen(fd, 1) < 0 || getsockname(fd, name, &name_bytes) < 0) {
    int32_t cause = -errno;
    close(fd);
    return cause;
  }
  *port = ntohs(is_v4 ? v4.sin_port : v6.sin6_port);
  return fd;
}
