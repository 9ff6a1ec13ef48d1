// From the server to the client.
//
// An offloaded frame counts as the wire-sized packets it stands for, and each meets its own fate.
// Neighbours that arrive in order within one tick stay one frame, which spares the client's core.
// The sender's transmit call has long returned, so it learns of a drop only from the ACKs.
#pragma once

#include "device.h"
#include "schedule.h"

// Holds the parts of a frame that will reach the client.
void enter_downlink(Schedule *schedule, const Frame *frame, int64_t now, int64_t tick_ns);

// Takes a part whose time has come.
void leave_downlink(Device *client, Frame *frame, int64_t now);
