// One queue of a TAP device.
#include "link.h"

#include <fcntl.h>
#include <linux/if_tun.h>
#include <net/if.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

static int32_t tap_receive(struct link_port *port, uint8_t *base, struct link_batch *batch) {
  while (link_has_room(batch)) {
    ssize_t bytes = read(port->fd, base + batch->next, LINK_MAX_FRAME_BYTES);
    if (bytes < 0) return errno == EBADFD || errno == EFAULT ? -ENODEV : 0;
    link_add_read(base, batch, LINK_VIRTIO_BYTES, bytes);
  }
  return 0;
}

static int32_t tap_transmit(struct link_port *port, struct link_frames *frames) {
  int32_t dropped = 0;
  for (int32_t i = 0; i < frames->count; i++) {
    int32_t first = frames->starts[i];
    if (writev(port->fd, frames->pieces + first, frames->starts[i + 1] - first) >= 0) continue;
    link_note_drop(port, i, errno);
    dropped++;
  }
  return dropped;
}

// Adds a queue to the device `name`. A name with "%d" makes a new device, and is filled in.
// The device goes when its last queue is closed.
EXPORT int32_t ps_tap_open(char name[IFNAMSIZ], struct link_port **out) {
  struct link_port *port =
      link_new(open("/dev/net/tun", O_RDWR | O_NONBLOCK | O_CLOEXEC), sizeof *port);
  if (port == NULL) return -errno;
  struct ifreq request = {.ifr_flags = IFF_TAP | IFF_NO_PI | IFF_VNET_HDR | IFF_MULTI_QUEUE};
  memcpy(request.ifr_name, name, IFNAMSIZ);
  if (ioctl(port->fd, TUNSETIFF, &request) < 0 || ioctl(port->fd, TUNSETOFFLOAD, TUN_F_CSUM) < 0) {
    return link_abandon(port);
  }
  memcpy(name, request.ifr_name, IFNAMSIZ);
  port->receive = tap_receive;
  port->transmit = tap_transmit;
  *out = port;
  return 0;
}
