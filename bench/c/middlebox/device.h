// A network device, read and written in batches through a packet socket.
#pragma once

#include "frame.h"

#define MAX_WAITING 512

typedef struct {
  int fd;
  Frame *waiting[MAX_WAITING];
  size_t waiting_count;
  uint64_t dropped;
} Device;

// One that is not `listening` only sends.
void open_device(Device *device, const char *name, bool listening);

// Shows `visit` the TCP frames that have arrived, and gives their number.
size_t receive_frames(Device *device, void visit(Frame *frame));

// Takes a frame, which leaves by the next `flush_frames`.
void send_frame(Device *device, Frame *frame);

// Frames that the device has no room for wait for the next call.
void flush_frames(Device *device);

// Frames lost so far, in either direction, for want of room.
uint64_t dropped_frames(Device *device);
