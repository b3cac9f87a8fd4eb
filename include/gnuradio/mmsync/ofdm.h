// SPDX-License-Identifier: GPL-3.0-or-later
// The loop over an OFDM stream's blocks; dsp/payload/ofdm/tracking.py has its model. Behind the
// equaliser, with x running from -1 to 1 across the band,
//
//     cell[m, k] = exp(level[m] + j phase[m] + j tilt[m] x[k]) symbol[m, k] + noise
//
// Each block is decided at the prediction of those three, and then corrects it.
#pragma once

#include <gnuradio/mmsync/payload.h>

#include <array>

namespace gr::mmsync {

struct BlockPlan {
    const Slicer& slicer;
    std::array<const Motions*, 3> motions; //!< of the level, the phase and the tilt, for one block
    const Index* places;                   //!< of the subcarriers, from the lowest; pilots last
    Index width, pilots, blocks;
};

struct TrackedStream {
    static constexpr Index state_size = 3 * 10 * Motions::most, readings_size = 4;

    const cf32* cells;      //!< (blocks, width)
    const float* variances; //!< of each subcarrier's noise
    const cf32* pilots;     //!< (blocks, pilots)
    Index count;            //!< of the data symbols; the last block may have fewer than the others
    double since;           //!< blocks from the filters' last reading to the first one here
    //! In and out: (3, 10, motions), the members of `Trend::Filters` up to `cost`
    double* filters;

    // Each is (blocks, width), with zeros beyond `count`.
    cf32* symbols; //!< at unit gain
    cf32* sent;    //!< the expected points, with the gain
    float* doubts; //!< the variances of those
    float* errors; //!< the squared distances from the nearest points, at unit gain
    uint16_t* nearest;
    //! (blocks, 4): the level; the phase less its prediction; 1 if the pilots have shown a jump;
    //! and the logarithm of the product of the data's `Soft::weight`
    double* readings;
};

void track_blocks(const BlockPlan& plan, const TrackedStream& stream);

} // namespace gr::mmsync
