// The calls that every kind of port answers, and the descriptors that setting up a link needs.
#include "link.h"

#include <fcntl.h>
#include <linux/netlink.h>
#include <linux/sockios.h>
#include <net/if.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

struct link_port *link_new(int fd, size_t bytes) {
  if (fd < 0) return NULL;
  struct link_port *port = calloc(1, bytes);
  if (port == NULL) close(fd);
  else *port = (struct link_port){.fd = fd, .watch_fd = -1};
  return port;
}

EXPORT void ps_link_close(struct link_port *port) {
  if (port->map != NULL) munmap(port->map, port->map_bytes);
  if (port->watch_fd >= 0) close(port->watch_fd);
  close(port->fd);
  free(port);
}

int32_t link_abandon(struct link_port *port) {
  int32_t cause = -errno;
  ps_link_close(port);
  return cause;
}

void link_add_read(uint8_t *base, struct link_batch *batch, size_t header_bytes, size_t bytes) {
  const uint8_t vouched = VIRTIO_NET_HDR_F_NEEDS_CSUM | VIRTIO_NET_HDR_F_DATA_VALID;
  bool trusted = header_bytes > 0 && base[batch->next] & vouched;
  if (bytes < header_bytes || bytes > LINK_MAX_FRAME_BYTES) batch->lost++;
  else link_add(base, batch, header_bytes, bytes - header_bytes, trusted);
}

void link_note_drop(struct link_port *port, int32_t frame, int error) {
  if (link_is_full(error)) {
    port->refused |= 1ull << frame;
  } else {
    port->fault.send_errno = error;
    port->fault.failed_frames++;
  }
}

EXPORT int32_t ps_link_fd(struct link_port *port) { return port->fd; }

EXPORT int32_t ps_link_watch_fd(struct link_port *port) { return port->watch_fd; }

EXPORT int32_t ps_link_receive(struct link_port *port, uint8_t *base, int32_t batch) {
  return port->receive(port, base, (struct link_batch *)(base + batch));
}

static void load_frames(struct link_frames *frames, uint8_t *base, int32_t pieces, int32_t ends,
                        int32_t count) {
  const int32_t *piece = (const int32_t *)(base + pieces);
  frames->count = count;
  frames->starts[0] = 0;
  memcpy(frames->starts + 1, base + ends, count * sizeof(int32_t));
  for (int32_t i = 0; i < frames->starts[count]; i++) {
    frames->pieces[i] = (struct iovec){base + piece[2 * i], piece[2 * i + 1]};
  }
}

EXPORT int32_t ps_link_transmit(struct link_port *port, uint8_t *base, int32_t pieces, int32_t ends,
                                int32_t count) {
  struct link_frames frames;
  load_frames(&frames, base, pieces, ends, count);
  port->refused = 0;
  int32_t dropped = port->transmit(port, &frames);
  return port->fault.send_errno || port->fault.offload_errno ? dropped + LINK_FAULTED : dropped;
}

EXPORT void ps_link_take_fault(struct link_port *port, struct link_fault *out) {
  *out = port->fault;
  port->fault = (struct link_fault){0};
}

EXPORT int32_t ps_link_was_refused(struct link_port *port, int32_t frame) {
  return port->refused >> frame & 1;
}

EXPORT int32_t ps_link_backlog(struct link_port *port) {
  return port->backlog == NULL ? 0 : port->backlog(port);
}

// Writes the packets of one queued frame at `out`, each after `gap` bytes that end in its length
// as an int32. Returns the bytes used, and stops before a packet that does not fit.
EXPORT int32_t ps_link_segment(uint8_t *base, int32_t pieces, int32_t ends, int32_t frame,
                               int32_t out, int32_t out_bytes, int32_t gap) {
  struct link_frames frames;
  struct segmenter segmenter;
  load_frames(&frames, base, pieces, ends, frame + 1);
  segmenter_start(&segmenter, &frames, frame);
  int32_t used = 0, length;
  while ((length = segmenter_peek(&segmenter)) > 0 && used + gap + length <= out_bytes) {
    used += gap;
    memcpy(base + out + used - sizeof length, &length, sizeof length);
    segmenter_write(&segmenter, base + out + used);
    used += length;
  }
  return used;
}

// Holds a name in this network namespace until the descriptor is closed. It leaves no file.
EXPORT int32_t ps_link_claim(const char *name) {
  struct sockaddr_un address = {.sun_family = AF_UNIX};
  strncpy(address.sun_path + 1, name, sizeof address.sun_path - 2);
  int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
  if (fd < 0) return -errno;
  int32_t result = or_errno(bind(fd, (struct sockaddr *)&address, sizeof address));
  if (result == 0) return fd;
  close(fd);
  return result;
}

EXPORT int32_t ps_link_open_netlink(void) {
  return or_errno(socket(AF_NETLINK, SOCK_RAW | SOCK_CLOEXEC, NETLINK_ROUTE));
}

// Runs a command of linux/ethtool.h on an interface. The answer replaces the command.
EXPORT int32_t ps_link_ethtool(const char *name, void *command) {
  struct ifreq request = {.ifr_data = command};
  strncpy(request.ifr_name, name, IFNAMSIZ - 1);
  int fd = socket(AF_NETLINK, SOCK_RAW | SOCK_CLOEXEC, NETLINK_ROUTE);
  if (fd < 0) return -errno;
  int32_t result = or_errno(ioctl(fd, SIOCETHTOOL, &request));
  close(fd);
  return result;
}

EXPORT int32_t ps_link_open_netfilter(void) {
  return or_errno(socket(AF_NETLINK, SOCK_RAW | SOCK_CLOEXEC, NETLINK_NETFILTER));
}

EXPORT int32_t ps_link_open_capture(const char *path) {
  return or_errno(open(path, O_WRONLY | O_CREAT | O_TRUNC | O_APPEND | O_CLOEXEC, 0600));
}

EXPORT int32_t ps_link_read(int32_t fd, uint8_t *bytes, int32_t length) {
  return or_errno(TEMP_FAILURE_RETRY(read(fd, bytes, length)));
}

EXPORT int32_t ps_link_write(int32_t fd, const uint8_t *bytes, int32_t length) {
  return or_errno(TEMP_FAILURE_RETRY(write(fd, bytes, length)));
}
