#include "device.h"

#include <linux/if_packet.h>
#include <net/if.h>

#define RECEIVE_BATCH 64
#define MAX_BATCHES 32
#define SOCKET_BYTES (256 << 20)

static void set_option(int fd, int level, int name, int value, const char *what) {
  must(setsockopt(fd, level, name, &value, sizeof value), what);
}

void open_device(Device *device, const char *name, bool listening) {
  int fd = device->fd = must(socket(AF_PACKET, SOCK_RAW | SOCK_NONBLOCK, 0), "open a packet socket");
  set_option(fd, SOL_PACKET, PACKET_VNET_HDR, 1, "keep offloads");
  // This also passes by the tc rule, which would send the frame back here.
  set_option(fd, SOL_PACKET, PACKET_QDISC_BYPASS, 1, "bypass the qdisc");
  set_option(fd, SOL_PACKET, PACKET_IGNORE_OUTGOING, 1, "ignore outgoing frames");
  set_option(fd, SOL_SOCKET, SO_RCVBUFFORCE, SOCKET_BYTES, "size the receive buffer");
  set_option(fd, SOL_SOCKET, SO_SNDBUFFORCE, SOCKET_BYTES, "size the send buffer");
  struct sockaddr_ll address = {.sll_family = AF_PACKET,
                                .sll_protocol = listening ? htons(ETH_P_ALL) : 0,
                                .sll_ifindex = if_nametoindex(name)};
  must(address.sll_ifindex ? 0 : -1, "find a device");
  must(bind(fd, (struct sockaddr *)&address, sizeof address), "bind to a device");
}

size_t receive_frames(Device *device, void visit(Frame *frame)) {
  static union {
    Frame frame;
    char room[sizeof(Frame) + 65536];
  } inputs[RECEIVE_BATCH];
  static struct iovec vectors[RECEIVE_BATCH];
  static struct mmsghdr messages[RECEIVE_BATCH];
  for (int i = 0; i < RECEIVE_BATCH && !vectors[i].iov_base; i++) {
    vectors[i] = (struct iovec){&inputs[i], sizeof inputs[i]};
    messages[i].msg_hdr = (struct msghdr){.msg_iov = &vectors[i], .msg_iovlen = 1};
  }
  size_t total = 0;
  for (int batch = 0, count = RECEIVE_BATCH; count == RECEIVE_BATCH && batch < MAX_BATCHES; batch++) {
    count = recvmmsg(device->fd, messages, RECEIVE_BATCH, 0, NULL);
    for (int i = 0; i < count; i++) {
      Frame *frame = &inputs[i].frame;
      if (frame->ethernet.ether_type != htons(ETHERTYPE_IP)) continue;
      if (frame->ip.protocol != IPPROTO_TCP) continue;
      size_t claimed = frame_bytes(frame);
      if (claimed > messages[i].msg_len || claimed < header_bytes(frame)) device->dropped++;
      else visit(frame);
      total++;
    }
  }
  return total;
}

void send_frame(Device *device, Frame *frame) {
  if (device->waiting_count == MAX_WAITING) flush_frames(device);
  if (device->waiting_count < MAX_WAITING) {
    device->waiting[device->waiting_count++] = frame;
  } else {
    device->dropped++;
    free(frame);
  }
}

void flush_frames(Device *device) {
  static struct iovec vectors[MAX_WAITING];
  static struct mmsghdr messages[MAX_WAITING];
  size_t count = device->waiting_count;
  if (count == 0) return;
  for (size_t i = 0; i < count; i++) {
    vectors[i] = (struct iovec){device->waiting[i], frame_bytes(device->waiting[i])};
    messages[i].msg_hdr = (struct msghdr){.msg_iov = &vectors[i], .msg_iovlen = 1};
  }
  int gone = sendmmsg(device->fd, messages, count, 0);
  if (gone < 0) {
    if (errno == ENOBUFS || errno == EAGAIN) return;
    device->dropped++;
    gone = 1;
  }
  for (int i = 0; i < gone; i++) free(device->waiting[i]);
  device->waiting_count -= gone;
  memmove(device->waiting, device->waiting + gone, device->waiting_count * sizeof(Frame *));
}

uint64_t dropped_frames(Device *device) {
  struct tpacket_stats since;
  must(getsockopt(device->fd, SOL_PACKET, PACKET_STATISTICS, &since, &(socklen_t){sizeof since}),
       "read a socket's counters");
  return device->dropped += since.tp_drops;
}
