// SPDX-License-Identifier: GPL-3.0-or-later
#pragma once

#include <gnuradio/mmsync/types.h>

namespace gr::mmsync {

//! Samples that are to be read without their DC and steady tones.
//!
//! The stream is cut into blocks at fixed sample numbers. Each block's tones are fitted to itself
//! and the block before it, so a reader must supply both, unless the stream starts or ends there.
struct Stream {
    Samples samples;
    Index origin; //!< the stream's number for the first of `samples`
    Index block;  //!< a power of two from 128; 0 leaves the tones in
    double share; //!< a tone goes if it holds this much of the quietest stretch's power
};

//! Copies `count` windows of `length` samples to `out`, (windows, chains, length).
void read_windows(const Stream& stream, const Index* starts, Index count, Index length, cf32* out);

} // namespace gr::mmsync
