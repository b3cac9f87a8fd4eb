// SPDX-License-Identifier: GPL-3.0-or-later
#pragma once

#include <gnuradio/mmsync/types.h>

namespace gr::mmsync {

//! A correction that holds for the samples [from, to).
struct Correction {
    Index from;
    Index to;
    Index origin; //!< the sample at which the CFO's phase is zero
    double cfo;
    const cf64* weights; //!< (chains, taps); tap k reads sample n + k - (taps - 1) / 2
    Index taps;
};

//! Samples on each side of a correction that its rounding may depend on: the size of its FFTs.
constexpr Index correction_reach(Index taps) {
    return taps > 11 ? grid_size(2 * taps < 128 ? 128 : 2 * taps) : taps / 2;
}

//! Removes the CFO, filters each chain by its weights and sums them into out[0 .. to - from).
void correct(const Samples& samples, const Correction& correction, cf32* out);

//! Copies `count` samples; returns whether every one was finite.
bool copy_finite(const cf32* in, Index count, cf32* out);

} // namespace gr::mmsync
