// What following the host's network needs, on the main thread.
#include "link.h"

#include <linux/filter.h>
#include <linux/netlink.h>
#include <poll.h>
#include <sys/socket.h>
#include <unistd.h>

// Opens a socket that hears rtnetlink's `groups`. Reading it never blocks.
EXPORT int32_t ps_link_subscribe(uint32_t groups) {
  int fd = socket(AF_NETLINK, SOCK_RAW | SOCK_CLOEXEC | SOCK_NONBLOCK, NETLINK_ROUTE);
  if (fd < 0) return -errno;
  struct sockaddr_nl address = {.nl_family = AF_NETLINK, .nl_groups = groups};
  int32_t result = or_errno(bind(fd, (struct sockaddr *)&address, sizeof address));
  if (result == 0) return fd;
  close(fd);
  return result;
}

// Blocks until either descriptor is readable, or for `timeout_ms`. A negative one is ignored.
EXPORT int32_t ps_link_await(int32_t first, int32_t second, int32_t timeout_ms) {
  struct pollfd fds[] = {{.fd = first, .events = POLLIN}, {.fd = second, .events = POLLIN}};
  return or_errno(TEMP_FAILURE_RETRY(poll(fds, 2, timeout_ms)));
}

EXPORT int32_t ps_link_replace_filter(struct link_port *port, struct sock_filter *code,
                                      int32_t instructions) {
  struct sock_fprog program = {instructions, code};
  return or_errno(setsockopt(port->fd, SOL_SOCKET, SO_ATTACH_FILTER, &program, sizeof program));
}

EXPORT uint32_t ps_link_user(void) {
  return geteuid();
}
