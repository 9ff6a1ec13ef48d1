// The paper's middlebox, with loss and a bottleneck added. It runs in the client's namespace, where
// tc rules (bench/middlebox.ts) hand it IPv4 TCP frames through a TAP.
//
// A path is a client port. Each has its own constant delay, random stream and bottleneck queue, so
// one process carries many independent paths, and flows that use one port share a bottleneck.
//
// - Towards the server, a frame waits for its path's delay and leaves by the real device.
// - Towards the client, an offloaded frame counts as the wire-sized packets it stands for. Each is
//   lost at random, dropped by a full queue, or given its time of departure. Neighbours that depart
//   within one tick arrive as one frame, as they would from a NIC that coalesces. The sender's
//   transmit call has long returned, so it learns of a drop only from the ACKs.
//
// It prints "ready", answers each line of input with its totals as JSON, and ends with its input.
#include <arpa/inet.h>
#include <fcntl.h>
#include <linux/if_packet.h>
#include <linux/if_tun.h>
#include <linux/virtio_net.h>
#include <net/ethernet.h>
#include <net/if.h>
#include <netinet/ip.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <stdbool.h>
#include <stddef.h>
#include <sys/ioctl.h>
#include <sys/prctl.h>
#include <unistd.h>

#include "common.h"

#define TICK_NS 500000
#define MAX_HELD (1 << 20)
#define BATCH 64
#define TCP_CWR 0x80

// A frame as the TAP and the packet socket carry it. The IP header lands on a 4-byte boundary.
typedef struct {
  struct virtio_net_hdr offload;
  struct ether_header ethernet;
  struct iphdr ip;
} Frame;

typedef struct {
  int64_t due_ns;
  uint64_t serial;  // Keeps frames that are due together in order.
  Frame *frame;
  uint32_t bytes;
  bool to_server;
} Held;

typedef struct {
  uint64_t random;
  int64_t delay_ns;
  int64_t free_ns;  // When the bottleneck will have sent all that it holds.
} Path;

static struct {
  uint64_t packets, lost, overflowed, unplanned, released, late_ns;
} totals;

static Path paths[65536];
static Held heap[MAX_HELD];
static size_t held;
static double loss, ns_per_byte, buffer_bytes;
static int tap_fd, wire_fd;

static bool earlier(const Held *a, const Held *b) {
  return a->due_ns != b->due_ns ? a->due_ns < b->due_ns : a->serial < b->serial;
}

static void hold(Held item) {
  static uint64_t serial;
  if (held == MAX_HELD) {
    totals.unplanned++;
    return free(item.frame);
  }
  item.serial = serial++;
  size_t at = held++;
  for (; at > 0 && earlier(&item, &heap[(at - 1) / 2]); at = (at - 1) / 2) {
    heap[at] = heap[(at - 1) / 2];
  }
  heap[at] = item;
}

static Held take_earliest(void) {
  Held first = heap[0], last = heap[--held];
  size_t at = 0;
  for (size_t child; (child = 2 * at + 1) < held; at = child) {
    if (child + 1 < held && earlier(&heap[child + 1], &heap[child])) child++;
    if (!earlier(&heap[child], &last)) break;
    heap[at] = heap[child];
  }
  heap[at] = last;
  return first;
}

static struct tcphdr *tcp_of(const Frame *frame) {
  return (struct tcphdr *)((char *)&frame->ip + frame->ip.ihl * 4);
}

static size_t header_bytes(const Frame *frame) {
  return (char *)tcp_of(frame) + tcp_of(frame)->th_off * 4 - (char *)frame;
}

static Frame *copy_of(const Frame *frame, size_t copied, size_t room) {
  Frame *copy = malloc(room);
  must(copy ? 0 : -1, "allocate a frame");
  return memcpy(copy, frame, copied);
}

static uint16_t ones_sum(const void *data, size_t bytes, uint32_t sum) {
  for (size_t i = 0; i < bytes; i += 2) sum += ((uint8_t *)data)[i] << 8 | ((uint8_t *)data)[i + 1];
  while (sum >> 16) sum = (sum & 0xffff) + (sum >> 16);
  return htons(sum);
}

// Holds bytes `from` to `to` of a frame's `payload` bytes, as a frame of their own.
static void hold_part(const Frame *frame, size_t payload, size_t from, size_t to, int64_t due_ns) {
  size_t headers = header_bytes(frame), bytes = headers + to - from;
  Frame *part = copy_of(frame, headers, bytes);
  memcpy((char *)part + headers, (char *)frame + headers + from, to - from);
  if (to - from < payload) {
    struct tcphdr *tcp = tcp_of(part);
    size_t ip_bytes = bytes - offsetof(Frame, ip), ip_header = part->ip.ihl * 4;
    part->ip.tot_len = htons(ip_bytes);
    part->ip.check = 0;
    part->ip.check = ~ones_sum(&part->ip, ip_header, 0);
    tcp->th_seq = htonl(ntohl(tcp->th_seq) + from);
    if (from > 0) tcp->th_flags &= ~TCP_CWR;
    if (to < payload) tcp->th_flags &= ~(TH_FIN | TH_PUSH);
    // An offloaded frame's checksum field holds the sum of the pseudo-header only.
    tcp->th_sum = ones_sum((char *)part + offsetof(Frame, ip.saddr), 8,
                           IPPROTO_TCP + ip_bytes - ip_header);
    if (to - from <= part->offload.gso_size) part->offload.gso_type = VIRTIO_NET_HDR_GSO_NONE;
  }
  part->offload.hdr_len = headers - sizeof part->offload;
  hold((Held){.due_ns = due_ns, .frame = part, .bytes = bytes});
}

static int64_t next_tick(int64_t ns) {
  return (ns + TICK_NS - 1) / TICK_NS * TICK_NS;
}

// When a wire-sized packet reaches the client, or 0 if it never does.
static int64_t departure(Path *path, size_t wire_bytes, int64_t now) {
  totals.packets++;
  if (random_fraction(&path->random) < loss) {
    totals.lost++;
    return 0;
  }
  if (!ns_per_byte) return now;
  if (path->free_ns < now) path->free_ns = now;
  if ((path->free_ns - now) / ns_per_byte + wire_bytes > buffer_bytes) {
    totals.overflowed++;
    return 0;
  }
  return next_tick(path->free_ns += wire_bytes * ns_per_byte);
}

static void towards_client(const Frame *frame, int64_t now) {
  Path *path = &paths[ntohs(tcp_of(frame)->th_dport)];
  size_t headers = header_bytes(frame);
  size_t payload = offsetof(Frame, ip) + ntohs(frame->ip.tot_len) - headers;
  size_t step = frame->offload.gso_type ? frame->offload.gso_size : payload;
  size_t run_from = 0, at = 0;
  int64_t run_due = 0;
  do {
    size_t length = payload - at < step ? payload - at : step;
    int64_t due = departure(path, headers - sizeof frame->offload + length, now);
    if (due != run_due) {
      if (run_due) hold_part(frame, payload, run_from, at, run_due);
      run_from = at;
      run_due = due;
    }
    at += length;
  } while (at < payload);
  if (run_due) hold_part(frame, payload, run_from, at, run_due);
}

static void towards_server(const Frame *frame, size_t bytes, int64_t now) {
  int64_t due_ns = now + paths[ntohs(tcp_of(frame)->th_sport)].delay_ns;
  hold((Held){due_ns, 0, copy_of(frame, bytes, bytes), bytes, true});
}

static void release_due(void) {
  for (int64_t now = now_ns(); held > 0 && heap[0].due_ns <= now; now = now_ns()) {
    Held item = take_earliest();
    if (write(item.to_server ? wire_fd : tap_fd, item.frame, item.bytes) < 0) totals.unplanned++;
    totals.released++;
    totals.late_ns += now - item.due_ns;
    free(item.frame);
  }
}

static int receive_batch(in_addr_t client) {
  static union {
    Frame frame;
    char room[sizeof(Frame) + 65536];
  } input;
  Frame *frame = &input.frame;
  for (int i = 0; i < BATCH; i++) {
    ssize_t bytes = read(tap_fd, &input, sizeof input);
    if (bytes < 0) return i;
    // The TAP's own neighbour discovery is of no interest.
    if (frame->ethernet.ether_type != htons(ETHERTYPE_IP)) continue;
    size_t claimed = offsetof(Frame, ip) + ntohs(frame->ip.tot_len);
    if (claimed > (size_t)bytes || claimed < header_bytes(frame)) totals.unplanned++;
    else if (frame->ip.saddr == client) towards_server(frame, bytes, now_ns());
    else towards_client(frame, now_ns());
  }
  return BATCH;
}

static void open_devices(const char *tap, const char *wire) {
  struct ifreq request = {.ifr_flags = IFF_TAP | IFF_NO_PI | IFF_VNET_HDR};
  snprintf(request.ifr_name, IFNAMSIZ, "%s", tap);
  tap_fd = must(open("/dev/net/tun", O_RDWR | O_NONBLOCK), "open /dev/net/tun");
  must(ioctl(tap_fd, TUNSETIFF, &request), "make the TAP");
  must(ioctl(tap_fd, TUNSETOFFLOAD, TUN_F_CSUM | TUN_F_TSO4 | TUN_F_TSO_ECN), "set offloads");

  int on = 1;
  struct sockaddr_ll device = {.sll_family = AF_PACKET, .sll_ifindex = if_nametoindex(wire)};
  wire_fd = must(socket(AF_PACKET, SOCK_RAW, 0), "open a packet socket");
  must(setsockopt(wire_fd, SOL_PACKET, PACKET_VNET_HDR, &on, sizeof on), "keep offloads");
  // This also passes by the tc rule, which would send the frame back here.
  must(setsockopt(wire_fd, SOL_PACKET, PACKET_QDISC_BYPASS, &on, sizeof on), "bypass the qdisc");
  must(bind(wire_fd, (struct sockaddr *)&device, sizeof device), "bind to the device");
}

int main(int argc, char **argv) {
  (void)argc;
  double least_ms = number_argument(argv, "least_delay_ms");
  double most_ms = number_argument(argv, "most_delay_ms");
  double megabits = number_argument(argv, "megabits");
  uint64_t seed = number_argument(argv, "seed");
  in_addr_t client = inet_addr(text_argument(argv, "client"));
  loss = number_argument(argv, "loss_percent") / 100;
  buffer_bytes = number_argument(argv, "buffer_bytes");
  ns_per_byte = megabits ? 8000 / megabits : 0;
  for (size_t port = 0; port < 65536; port++) {
    Path *path = &paths[port];
    path->random = mix(seed << 16 | port);
    path->delay_ns = (least_ms + random_fraction(&path->random) * (most_ms - least_ms)) * NS_PER_MS;
  }
  open_devices(text_argument(argv, "tap"), text_argument(argv, "device"));
  prctl(PR_SET_TIMERSLACK, 1);
  setlinebuf(stdout);
  puts("ready");

  for (;;) {
    int received = receive_batch(client);
    release_due();
    // While frames flow it looks once a tick and does not wait on the TAP, or the server's core
    // would pay for an interrupt to wake it for each one.
    int64_t now = now_ns(), wake_ns = held ? next_tick(heap[0].due_ns) : now + NS_PER_SECOND;
    if (received > 0) wake_ns = received == BATCH ? now : next_tick(now);
    struct pollfd inputs[] = {{STDIN_FILENO, POLLIN, 0}, {tap_fd, POLLIN, 0}};
    struct timespec wait = duration_of(wake_ns - now);
    ppoll(inputs, received > 0 ? 1 : 2, &wait, NULL);
    if (!inputs[0].revents) continue;
    if (read(STDIN_FILENO, &(char){0}, 1) != 1) return 0;
    printf("{\"packets\":%lu,\"lost\":%lu,\"overflowed\":%lu,\"unplanned\":%lu,"
           "\"meanLateMs\":%.3f}\n",
           totals.packets, totals.lost, totals.overflowed, totals.unplanned,
           totals.released ? totals.late_ns / 1e6 / totals.released : 0);
  }
}
