// SPDX-License-Identifier: GPL-3.0-or-later
// The single-carrier symbols that follow a training. Behind the matched filter, each chain gives
// one branch for each of its samples in a symbol:
//
//     y_r[k] = sum_j g_rj a[k - j] s[k - j] + noise
//
// A first pass decides the symbols in turn, and follows the channel g, the complex gain a and the
// clock from them. A second one equalises with all that the first has learnt.
#pragma once

#include <gnuradio/mmsync/matrix.h>

#include <cstdint>

namespace gr::mmsync {

//! dsp/payload/slicer.py makes these.
struct Slicer {
    static constexpr Index listed = 8;
    std::vector<cf32> points; //!< unit mean power
    // For each cell of a square grid:
    std::vector<uint16_t> nearest; //!< (side, side, listed) points, the nearest first
    std::vector<float> margin;     //!< the least by which any other's squared distance is greater
    Index side;
    float extent;       //!< the grid spans so much on each side of 0
    double spacing;     //!< between the nearest two points
    double choice_nats; //!< the logarithm of their number
    double half_turn;   //!< radians: half of the least turn that maps the points onto themselves
    // For each variance of the noise from exp(first_noise) on, in steps of `noise_step` nepers:
    double first_noise, noise_step;
    Reals phase_share, level_share; //!< of the information that known symbols would give
    Reals evidence;                 //!< nats that a symbol gives against Gaussian noise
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

//! Ways in which a value may move; dsp/payload/motion.py makes these. Each member has one entry
//! for each way, and variances are for one symbol.
struct Motions {
    static constexpr Index most = 16;
    Reals value_walk, slope_walk, curve_walk;
    Reals first_slope, first_curve;
    Reals cost; //!< -2 ln of its prior
};

//! What all bursts of a batch share. The arrays run from the training's first symbol.
struct PayloadPlan {
    const MatchedFilter& filter;
    const Motions &phase, &level; //!< of the gain, in radians and in nepers
    std::vector<const Slicer*> slicers;
    const int8_t* slicer_of; //!< each symbol's, or -1 if it is known
    const cf32* known;
    const cf32* turns; //!< that each symbol is sent with; may be null
    Index training;
    bool ends_at_silence;
};

struct Burst {
    Samples samples;
    double first; //!< the sample at which the training's first symbol is read
    double cfo;
    double noise;  //!< its variance on a chain
    Index echoes;  //!< symbols on each side that its channel reaches over
    Index symbols; //!< to follow after the training
};

//! Of the symbols after the training.
struct Followed {
    std::vector<cf32> symbols;    //!< at unit gain; fewer than asked for if silence has ended them
    std::vector<float> variances; //!< of their errors
    double evidence;              //!< nats for the points, against Gaussian noise
    double error;                 //!< the mean squared distance from the nearest points
    double noise, training_noise; //!< mean variances, where the points were followed
    double unfaded_noise;         //!< likewise, without what a fall in the level has added
    double variety;               //!< the share of the points that is in use, but for runs of one
    double moved;              //!< nepers or radians, by which the gain starts off the training's
    double silent, unfollowed; //!< counts of symbols
    double unsure;             //!< symbols that a jump may have turned onto other points
    double slips;              //!< that the phase's noise is expected to have caused
};

Followed follow_payload(const PayloadPlan& plan, const Burst& burst);
std::vector<Followed> follow_payloads(const PayloadPlan& plan, const std::vector<Burst>& bursts,
                                      const Running& how);

} // namespace gr::mmsync
