// Sends ACK-sized frames that nobody is there to take, a tick's worth at a time, for `seconds`.
// What the other core then spends is the cost of delivery alone.
//
//     floor device=NAME rate=FRAMES_A_SECOND tick_ms=N seconds=N
#include <arpa/inet.h>
#include <linux/if_packet.h>
#include <net/ethernet.h>
#include <net/if.h>

#include "common.h"

#define MAX_BATCH 1024

// To an Ethernet address that no device has, from 10.80.0.1 to 10.80.0.3.
static uint8_t frame[66] = {
    2,    0,    0,    0,    0,  3,  2, 0, 0,  0,  0, 1, 0x08, 0x00,  // Ethernet
    0x45, 0,    0,    52,   0,  0,  0x40, 0, 64, 6, 0x26, 0x21, 10, 80, 0, 1, 10, 80, 0, 3,  // IPv4
    0x4e, 0x20, 0x20, 0xfb, 0,  0,  0, 1, 0,  0,  0, 1, 0x80, 0x10,  // TCP
};

int main(int argc, char **argv) {
  (void)argc;
  int64_t tick_ns = number_argument(argv, "tick_ms") * NS_PER_MS;
  size_t batch = number_argument(argv, "rate") * tick_ns / NS_PER_SECOND + 1;
  if (batch > MAX_BATCH) batch = MAX_BATCH;
  int fd = must(socket(AF_PACKET, SOCK_RAW, 0), "open a packet socket");
  struct sockaddr_ll device = {.sll_family = AF_PACKET,
                               .sll_ifindex = if_nametoindex(text_argument(argv, "device"))};
  must(bind(fd, (struct sockaddr *)&device, sizeof device), "bind to the device");
  static struct iovec vector = {frame, sizeof frame};
  static struct mmsghdr messages[MAX_BATCH];
  for (size_t i = 0; i < batch; i++) {
    messages[i].msg_hdr = (struct msghdr){.msg_iov = &vector, .msg_iovlen = 1};
  }
  setlinebuf(stdout);
  puts("ready");
  for (int64_t end_ns = now_ns() + number_argument(argv, "seconds") * 1e9; now_ns() < end_ns;) {
    if (sendmmsg(fd, messages, batch, 0) < 0 && errno != ENOBUFS) must(-1, "send frames");
    struct timespec wake = duration_of(round_up(now_ns(), tick_ns));
    clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &wake, NULL);
  }
}
