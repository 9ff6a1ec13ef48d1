// Frames that wait for their time. Those due together keep their order.
#pragma once

#include "frame.h"

typedef struct {
  int64_t due_ns;
  uint64_t serial;
  Frame *frame;
} Held;

// A binary heap, earliest first.
typedef struct {
  Held *items;
  size_t count, room;
  uint64_t serial;
} Schedule;

// The schedule owns the frame until it is taken.
void hold(Schedule *schedule, Frame *frame, int64_t due_ns);
Held take_earliest(Schedule *schedule);

static inline int64_t next_due_ns(const Schedule *schedule) {
  return schedule->count ? schedule->items[0].due_ns : INT64_MAX;
}
