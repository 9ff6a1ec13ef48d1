// From the client to the server. The whole of a path's delay is spent in this direction.
//
// The client answers a coalesced frame with one ACK, where a wire would have drawn one for every
// two packets. Such an ACK is divided again here. Checksums are offloaded, so fields can be changed.
#pragma once

#include "schedule.h"

void enter_uplink(Schedule *schedule, Frame *frame, int64_t now);
