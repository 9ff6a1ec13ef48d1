// Preloaded, it makes a packet socket's device fail every frame that asks for segmentation.
#define _GNU_SOURCE
#include <errno.h>
#include <linux/virtio_net.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

static int is_large(const struct mmsghdr *message) {
  const struct virtio_net_hdr *request = message->msg_hdr.msg_iov->iov_base;
  return request->gso_type != VIRTIO_NET_HDR_GSO_NONE;
}

int sendmmsg(int fd, struct mmsghdr *messages, unsigned count, int flags) {
  unsigned small = 0;
  while (small < count && !is_large(messages + small)) small++;
  if (small > 0) return syscall(SYS_sendmmsg, fd, messages, small, flags);
  errno = ENOMEM;
  return -1;
}
