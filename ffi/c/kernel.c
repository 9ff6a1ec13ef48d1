// The kernel's TCP sockets and epoll, for `--net kernel`.
#include "shim.h"

#include <arpa/inet.h>
#include <limits.h>
#include <linux/filter.h>
#include <linux/sock_diag.h>
#include <linux/sockios.h>
#include <netdb.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <unistd.h>

#define MAX_EVENTS 256

typedef union {
  struct sockaddr any;
  struct sockaddr_in v4;
  struct sockaddr_in6 v6;
} socket_address;

static int32_t set_int(int32_t fd, int level, int name, int value) {
  return or_errno(setsockopt(fd, level, name, &value, sizeof value));
}

// Returns a non-blocking socket bound to a numeric address. It does not listen yet.
EXPORT int32_t ps_kernel_bind(const char *host, int32_t port, int32_t v6_only, int32_t share) {
  struct addrinfo hints = {.ai_flags = AI_NUMERICHOST, .ai_socktype = SOCK_STREAM}, *found;
  if (getaddrinfo(host, NULL, &hints, &found) != 0) return -EINVAL;
  socket_address address;
  socklen_t length = found->ai_addrlen;
  memcpy(&address, found->ai_addr, length);
  freeaddrinfo(found);
  address.v4.sin_port = htons(port); // Both families keep the port in the same place.

  int32_t fd = socket(address.any.sa_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
  if (fd < 0) return -errno;
  set_int(fd, SOL_SOCKET, SO_REUSEADDR, 1);
  set_int(fd, SOL_SOCKET, SO_REUSEPORT, share);
  if (address.any.sa_family == AF_INET6) set_int(fd, IPPROTO_IPV6, IPV6_V6ONLY, v6_only);
  int32_t result = or_errno(bind(fd, &address.any, length));
  if (result == 0) return fd;
  close(fd);
  return result;
}

// The kernel cuts the backlog down to net.core.somaxconn.
EXPORT int32_t ps_kernel_listen(int32_t fd, int32_t share) {
  set_int(fd, SOL_SOCKET, SO_REUSEPORT, share);
  set_int(fd, IPPROTO_TCP, TCP_NODELAY, 1);
  return or_errno(listen(fd, INT_MAX));
}

EXPORT int32_t ps_kernel_local_port(int32_t fd) {
  socket_address address;
  socklen_t length = sizeof address;
  return getsockname(fd, &address.any, &length) < 0 ? -errno : ntohs(address.v4.sin_port);
}

EXPORT int32_t ps_kernel_set_congestion(int32_t fd, const char *name) {
  return or_errno(setsockopt(fd, IPPROTO_TCP, TCP_CONGESTION, name, strlen(name)));
}

EXPORT int32_t ps_kernel_limit_unsent(int32_t fd, int32_t bytes) {
  return set_int(fd, IPPROTO_TCP, TCP_NOTSENT_LOWAT, bytes);
}

EXPORT int32_t ps_kernel_limit_rate(int32_t fd, double bytes_per_second) {
  uint64_t rate = bytes_per_second < 0x1p63 ? (uint64_t)bytes_per_second : UINT64_MAX;
  return or_errno(setsockopt(fd, SOL_SOCKET, SO_MAX_PACING_RATE, &rate, sizeof rate));
}

// Sends the ACK that the kernel is holding back, if there is one.
EXPORT int32_t ps_kernel_acknowledge(int32_t fd) {
  return set_int(fd, IPPROTO_TCP, TCP_QUICKACK, 1);
}

// Keeps SYNs from a listener. Handshakes that have begun still finish. Newer kernels refuse the
// filter without CAP_NET_ADMIN. The listener is then bound to an interface that does not exist, so
// that SYNs no longer find it, and are refused at once.
EXPORT int32_t ps_kernel_ignore_syns(int32_t fd) {
  struct sock_filter steps[] = {
      BPF_STMT(BPF_LD | BPF_B | BPF_ABS, offsetof(struct tcphdr, th_flags)),
      BPF_JUMP(BPF_JMP | BPF_JSET | BPF_K, TH_SYN, 0, 1),
      BPF_STMT(BPF_RET | BPF_K, 0),
      BPF_STMT(BPF_RET | BPF_K, UINT32_MAX),
  };
  struct sock_fprog program = {sizeof steps / sizeof *steps, steps};
  if (setsockopt(fd, SOL_SOCKET, SO_ATTACH_FILTER, &program, sizeof program) == 0) return 0;
  return set_int(fd, SOL_SOCKET, SO_BINDTOIFINDEX, INT_MAX);
}

// Writes the client's address at `text`: at most INET6_ADDRSTRLEN bytes, ending in NUL.
EXPORT int32_t ps_kernel_accept(uint8_t *base, int32_t listener, int32_t text) {
  socket_address peer;
  socklen_t length = sizeof peer;
  int32_t fd = accept4(listener, &peer.any, &length, SOCK_NONBLOCK | SOCK_CLOEXEC);
  if (fd < 0) return -errno;
  char *out = (char *)base + text;
  if (peer.any.sa_family == AF_INET) {
    inet_ntop(AF_INET, &peer.v4.sin_addr, out, INET6_ADDRSTRLEN);
  } else if (IN6_IS_ADDR_V4MAPPED(&peer.v6.sin6_addr)) {
    inet_ntop(AF_INET, &peer.v6.sin6_addr.s6_addr[12], out, INET6_ADDRSTRLEN);
  } else {
    inet_ntop(AF_INET6, &peer.v6.sin6_addr, out, INET6_ADDRSTRLEN);
  }
  return fd;
}

EXPORT int32_t ps_kernel_receive(uint8_t *base, int32_t fd, int32_t buffer, int32_t bytes) {
  return or_errno(recv(fd, base + buffer, bytes, 0));
}

// `pieces` is a table of (offset, length) pairs.
EXPORT int32_t ps_kernel_send(uint8_t *base, int32_t fd, int32_t pieces, int32_t count,
                              int32_t more) {
  if (count > IOV_MAX) return -EMSGSIZE;
  const int32_t *table = (const int32_t *)(base + pieces);
  struct iovec vectors[IOV_MAX];
  for (int32_t i = 0; i < count; i++) {
    vectors[i] = (struct iovec){base + table[2 * i], table[2 * i + 1]};
  }
  struct msghdr message = {.msg_iov = vectors, .msg_iovlen = count};
  return or_errno(sendmsg(fd, &message, MSG_NOSIGNAL | (more ? MSG_MORE : 0)));
}

// Writes three words: the send buffer's size, how much of it is used, and the bytes not yet sent.
EXPORT int32_t ps_kernel_send_queue(uint8_t *base, int32_t fd, int32_t words) {
  int32_t *out = (int32_t *)(base + words);
  uint32_t memory[SK_MEMINFO_VARS];
  socklen_t length = sizeof memory;
  if (getsockopt(fd, SOL_SOCKET, SO_MEMINFO, memory, &length) < 0) return -errno;
  out[0] = memory[SK_MEMINFO_SNDBUF];
  out[1] = memory[SK_MEMINFO_WMEM_QUEUED];
  out[2] = 0;
  return out[1] == 0 ? 0 : or_errno(ioctl(fd, SIOCOUTQNSD, &out[2]));
}

// A result of 0 also asks the kernel for an EPOLLOUT event when that changes.
EXPORT int32_t ps_kernel_writable(int32_t fd) {
  struct pollfd entry = {.fd = fd, .events = POLLOUT};
  return poll(&entry, 1, 0) < 0 ? -errno : (entry.revents & POLLOUT) != 0;
}

// Bytes that the client has not acknowledged. A FIN counts as one.
EXPORT int32_t ps_kernel_undelivered(int32_t fd) {
  int bytes;
  return ioctl(fd, SIOCOUTQ, &bytes) < 0 ? -errno : bytes;
}

// Writes two words: the smoothed round trip in microseconds, and the segments retransmitted.
EXPORT int32_t ps_kernel_path(uint8_t *base, int32_t fd, int32_t words) {
  int32_t *out = (int32_t *)(base + words);
  struct tcp_info info = {0};
  socklen_t length = sizeof info;
  if (getsockopt(fd, IPPROTO_TCP, TCP_INFO, &info, &length) < 0) return -errno;
  out[0] = info.tcpi_rtt;
  out[1] = info.tcpi_total_retrans;
  return 0;
}

EXPORT int32_t ps_kernel_end_output(int32_t fd) { return or_errno(shutdown(fd, SHUT_WR)); }

// Stops listening, whoever else holds the descriptor.
EXPORT int32_t ps_kernel_end_listening(int32_t fd) { return or_errno(shutdown(fd, SHUT_RD)); }

EXPORT int32_t ps_kernel_reset_on_close(int32_t fd) {
  struct linger none = {.l_onoff = 1, .l_linger = 0};
  return or_errno(setsockopt(fd, SOL_SOCKET, SO_LINGER, &none, sizeof none));
}

EXPORT int32_t ps_kernel_epoll_open(void) { return or_errno(epoll_create1(EPOLL_CLOEXEC)); }

// Watches for the edges of `events`.
EXPORT int32_t ps_kernel_watch(int32_t epoll, int32_t fd, int32_t events) {
  struct epoll_event event = {.events = events | EPOLLET, .data.fd = fd};
  return or_errno(epoll_ctl(epoll, EPOLL_CTL_ADD, fd, &event));
}

EXPORT int32_t ps_kernel_unwatch(int32_t epoll, int32_t fd) {
  return or_errno(epoll_ctl(epoll, EPOLL_CTL_DEL, fd, NULL));
}

// Writes (descriptor, events) pairs, since the layout of epoll_event differs between processors.
EXPORT int32_t ps_kernel_events(uint8_t *base, int32_t epoll, int32_t pairs, int32_t capacity) {
  struct epoll_event events[MAX_EVENTS];
  int32_t *out = (int32_t *)(base + pairs);
  int32_t count =
      or_errno(epoll_wait(epoll, events, capacity < MAX_EVENTS ? capacity : MAX_EVENTS, 0));
  for (int32_t i = 0; i < count; i++) {
    out[2 * i] = events[i].data.fd;
    out[2 * i + 1] = events[i].events;
  }
  return count;
}
