// Preloaded, it makes a packet socket's device fail every frame that asks for segmentation, and
// every frame at all while the file $BROKEN exists.
#define _GNU_SOURCE
#include <errno.h>
#include <linux/virtio_net.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

static int is_large(const struct mmsghdr *message) {
  const struct virtio_net_hdr *request = message->msg_hdr.msg_iov->iov_base;
  return request->gso_type != VIRTIO_NET_HDR_GSO_NONE;
}

int sendmmsg(int fd, struct mmsghdr *messages, unsigned count, int flags) {
  if (access(getenv("BROKEN"), F_OK) == 0) {
    errno = EIO;
    return -1;
  }
  unsigned small = 0;
  while (small < count && !is_large(messages + small)) small++;
  if (small > 0) return syscall(SYS_sendmmsg, fd, messages, small, flags);
  errno = ENOMEM;
  return -1;
}
