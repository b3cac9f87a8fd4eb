// SPDX-License-Identifier: GPL-3.0-or-later
#pragma once

#include <gnuradio/mmsync/types.h>

#include <cstdint>

namespace gr::mmsync {

//! CN(0, 1) samples by Box and Muller's method, each from 32 random bits of `level` and `turn`.
void box_muller(const int32_t* level, const int32_t* turn, Index count, cf32* out);

} // namespace gr::mmsync
