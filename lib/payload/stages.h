// SPDX-License-Identifier: GPL-3.0-or-later
// The stages that follow a payload. Each has its file.
#pragma once

#include "algebra/buffer.h"

#include <gnuradio/mmsync/payload.h>

#include <array>

namespace gr::mmsync {

// branches.cc

//! Rows with a value for each symbol, which may also be read `margin` before and after those.
struct SymbolRows : Planar<float> {
    SymbolRows(Index rows, Index symbols, Index margin)
        : Planar(rows, symbols + 2 * margin + 5 * widest), margin(margin) {}

    cf64 operator()(Index row, Index k) const { return {re(row)[margin + k], im(row)[margin + k]}; }
    void set(Index row, Index k, cf32 z) {
        re(row)[margin + k] = z.real(), im(row)[margin + k] = z.imag();
    }
    const Index margin;
};

//! Symbols [first, first + count).
struct Stretch {
    Index first, count;

    Index end() const { return first + count; }
    double middle() const { return double(first) + 0.5 * double(count - 1); }
};

//! Takes out the CFO, and reads the matched filter from sample `time` on, `period` samples to a
//! symbol. Row `branch * chains + chain` gets the result, times `gain`.
void match(const MatchedFilter& filter, const Burst& burst, double gain, double time, double period,
           Stretch symbols, SymbolRows& branches);

struct Equaliser {
    Matrix taps; //!< (branches, some): tap c reads symbol k + first + c
    Index first;
    double noise; //!< the variance that it leaves, at unit gain
};

void equalise(const SymbolRows& branches, const Equaliser& equaliser, Stretch symbols, cf32* out);

//! The normal equations of the channel over some symbols. With y the branches and U the sent
//! symbols, from `reach` earlier to `reach` later:
struct ChannelSums {
    Matrix cross;   //!< y U^H
    Matrix gram;    //!< U U^H
    Matrix scatter; //!< y y^H
    double count = 0.0;
};

ChannelSums channel_sums(const SymbolRows& branches, const SymbolRows& sent, Stretch symbols,
                         Index reach);

// channel.cc

//! `earlier` counts for `kept` of what it did.
ChannelSums joined(const ChannelSums& earlier, const ChannelSums& later, double kept = 1.0);

struct Channel {
    Matrix taps;     //!< (branches, 2 reach + 1), the latest ray first
    Matrix whitener; //!< (chains, chains), of the noise
    Reals profile;   //!< each tap's expected power over that noise
};

//! What is known of the taps before any are fitted.
Reals first_profile(Index reach);
Channel fit_channel(const ChannelSums& sums, Index chains, const Reals& profile);
//! The energy that the channel leaves over, whitened by `whitener`, for each branch of a chain.
double misfit(const ChannelSums& sums, const Channel& channel, const Matrix& whitener);
//! The power of the symbols behind these sums, if they have come through that channel.
double level_of(const ChannelSums& sums, const Channel& channel);
//! Symbols on each side that an equaliser may read.
Index equaliser_reach(const MatchedFilter& filter, Index channel_reach);

class WienerDesign {
public:
    WienerDesign(const MatchedFilter& filter, Index reach);
    Equaliser operator()(const Channel& channel) const;

private:
    const Index d_branches, d_reach, d_size;
    Matrix d_inverse_noise; //!< one row, over the spectrum
};

// carrier.cc

constexpr Index phase_block = 8; //!< symbols that give one phase

//! At a block's middle, and for each symbol on from there.
struct Phase {
    double radians, slope;
};

struct PhaseReading {
    double radians, variance;
};

//! Kalman filters of phase and frequency, one for each level of phase noise. The likeliest leads.
class CarrierLoop {
public:
    //! Its first frequency is in doubt by a cycle over so many symbols.
    explicit CarrierLoop(Index training);
    Phase next() const { return {d_phase[d_leader], d_step[d_leader] / phase_block}; }
    //! Takes the next block's reading, and gives that block's phase.
    double read(PhaseReading reading);
    //! Each block's phase, given all the readings.
    Buffer<Phase> smoothed() const;
    //! Whether a step between readings is beyond both their noise and so many radians.
    bool jumps(double radians) const;

private:
    static constexpr Index levels = 8;
    using Each = std::array<double, levels>;
    const double d_first_doubt;
    Each d_phase{}, d_step{}; //!< predicted; a step is over one block
    Each d_phase_var, d_cross_var{}, d_step_var;
    Each d_cost, d_spread; //!< -2 ln likelihood, and a product whose logarithm it still lacks
    Index d_leader;
    Buffer<PhaseReading> d_readings;
};

// decisions.cc

//! Turns a block's symbols back by the phase.
void turn_back(const cf32* symbols, Index count, Phase phase, cf32* out);
void decide(const Constellation& constellation, const cf32* symbols, Index count, cf32* out);
double decision_error(const Constellation& constellation, const cf32* symbols, Index count);
//! In these, `noise` is the variance that the training has shown.
double phase_pull(const Constellation& constellation, double noise);
bool is_meaningless(const Constellation& constellation, double error, Index count, double noise);
bool loses_lock(const Constellation& constellation, const cf32* symbols, Index count, double noise);

} // namespace gr::mmsync
