// SPDX-License-Identifier: GPL-3.0-or-later
// The symbols that follow a training. Behind the matched filter, each chain gives one branch for
// each of its samples in a symbol:
//
//     y_r[k] = sum_j g_rj s[k - j] exp(j theta[k - j]) + noise
//
// A first pass decides the symbols in turn, and follows g, theta and the clock from them. A second
// one equalises with all that the first has learnt.
#pragma once

#include <gnuradio/mmsync/matrix.h>

#include <cstdint>

namespace gr::mmsync {

//! dsp/payload/constellations.py makes these.
struct Constellation {
    std::vector<cf32> points;      //!< unit mean power
    std::vector<uint16_t> nearest; //!< (side, side): the point for each cell of a square grid
    Index side;
    float extent;     //!< the grid spans so much on each side of 0
    double half_turn; //!< radians: half of the least turn that maps the points onto themselves
    // For each of some rising variances of the noise:
    Reals noise;
    Reals contrast; //!< by how much the decision error grows if symbols are turned by half_turn
    Reals pull;     //!< the share of a small phase error that shows against the decided points
    //! The noise beyond which the decision error hardly grows, and that error.
    double most_noise, most_error;
};

//! dsp/payload/pulses.py makes these.
struct MatchedFilter {
    double sps;
    Index branches; //!< samples that it gives of each symbol: 2, or 1 at one sample a symbol
    Index phases, width;
    //! (phases + 1, width): row p is for p / phases of a sample after tap width / 2 - 1
    std::vector<float> taps;
    Reals noise_lags; //!< of white noise behind it, at each branch's delay from 0 on
    Index reach;      //!< symbols on each side over which a single ray spreads behind it
    double slope;     //!< by how much that ray's response falls in a symbol, at its first zero
};

struct PayloadPlan {
    Constellation constellation;
    MatchedFilter filter;
    std::vector<cf32> training; //!< its symbols, at unit mean power
    Index symbols;              //!< in a payload
};

struct Burst {
    Samples samples;
    double first; //!< the sample at which the training's first symbol is read
    double cfo;
    Index echoes;  //!< symbols on each side that its channel reaches over
    Index symbols; //!< of the payload that the stream holds
};

struct Followed {
    double error; //!< mean squared, from the decided points
    bool lost;
};

//! Writes `burst.symbols` symbols at unit gain.
Followed follow_payload(const PayloadPlan& plan, const Burst& burst, cf32* symbols);

//! Likewise for each burst; `symbols` is (bursts, plan.symbols).
std::vector<Followed> follow_payloads(const PayloadPlan& plan, const std::vector<Burst>& bursts,
                                      cf32* symbols, const Running& how);

} // namespace gr::mmsync
