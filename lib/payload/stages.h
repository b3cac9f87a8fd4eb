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
    double noise;   //!< the variance that it leaves, at unit gain
    Complexes lags; //!< that error's correlation, at 0, 1, ... symbols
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
    double level;    //!< the power of the symbols that it was fitted to
    double spent;    //!< the share of the symbols that the taps take up
};

//! Adds what soft decisions behind that equaliser have left in doubt: `doubt` is the sum of their
//! variances, and `level` the power of the symbols.
void add_doubt(ChannelSums& sums, const Equaliser& equaliser, double doubt, double level);

//! What the training's fit says of the taps: their power over the noise is `snr`, and beyond its
//! echoes they are too weak for so many symbols to show.
Reals first_profile(const MatchedFilter& filter, Index echoes, double snr, Index symbols);
//! The taps of one ray at the training's timing, with the gain that fits on each chain.
Matrix one_ray(const MatchedFilter& filter, const ChannelSums& sums);
//! `usual_noise` stands in as far as the taps leave too few symbols to measure it. With `expected`
//! taps, `profile` is of the difference from those.
Channel fit_channel(const ChannelSums& sums, Index chains, const Reals& profile, double usual_noise,
                    const Matrix* expected = nullptr);
//! What it leaves of these sums, over its noise.
double misfit(const Channel& channel, const ChannelSums& sums);
//! The same taps, with what they leave of these sums added to the noise.
Channel in_more_noise(const Channel& channel, const ChannelSums& sums);
//! The logarithm of the determinant of its noise's covariance.
double log_noise(const Channel& channel);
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

// clock.cc

// The channel takes up the mean timing of the symbols that it was fitted to. So a later stretch's
// timing error tells only of the clock's rate, and those errors are independent.
class SymbolClock {
public:
    double rate() const { return d_rate; }
    //! Symbols by which this one is late.
    double delay(double symbol) const { return d_delay + d_rate * (symbol - d_middle); }
    //! A stretch that was read so late has turned out to be later still by `error`.
    void measure(Stretch s, double delay, double error, double variance);
    //! The channel has taken it in, beside `kept` of the earlier ones.
    void absorb(Stretch s, double delay, double kept);

private:
    double d_count = 0.0, d_middle = 0.0, d_delay = 0.0, d_moment = 0.0, d_information = 0.0;
    double d_rate = 0.0;
};

// trend.cc

//! A value at some symbol, its change in each one, and the change of that.
struct Line {
    double value, slope, curve = 0.0;

    Line after(double t) const {
        return {value + t * (slope + 0.5 * t * curve), slope + t * curve, curve};
    }
};

struct Doubt {
    double value, slope; //!< variances
    double shared = 0.0; //!< their covariance
};

struct Reading {
    double symbol, value, variance;
    Doubt step; //!< of what may have happened just before it
};

//! Kalman filters of a value, its slope and its curvature, one for each motion. The likeliest
//! leads.
class Trend {
public:
    struct Filters {
        using Each = std::array<double, Motions::most>;
        Each value, slope, curve, vv, vs, vc, ss, sc, cc;
        Each cost, total; //!< -2 ln likelihood: of late, and throughout
        double symbol;
        Index leader;

        Line at(double when) const;
        void read(const Motions& motions, const Reading& reading);
        void vote();
    };

    explicit Trend(const Motions& motions);
    //! From now on it only keeps the readings, to smooth them by the motion that has won so far.
    void start_over() { d_readings.clear(), d_is_filtering = false; }
    Line at(double symbol) const { return d_now.at(symbol); }
    Doubt doubt_at(double symbol) const;
    double walk() const { return d_motions.value_walk[size_t(d_now.leader)]; }
    void read(const Reading& reading);
    //! Keeps the first `count` readings, which are no fewer than at the last `settle`.
    void rewind(size_t count);
    void settle() { d_settled = d_now, d_settled_count = d_readings.size(); }

    struct Smoothed {
        Line line;
        double heard, noise;  //!< that reading, and its variance
        double doubt, weight; //!< the filter's variance before that reading, and what it gave it
    };
    //! At each reading, given all of them, and the motion that was likeliest throughout.
    Buffer<Smoothed> smoothed() const;

private:
    const Motions& d_motions;
    Filters d_now{}, d_settled;
    size_t d_settled_count = 0;
    bool d_is_filtering = true;
    Buffer<Reading> d_readings;
};

// decisions.cc

//! The complex gain near a symbol.
struct Gain {
    double symbol, nepers;
    Line phase;

    Gain at(double other) const { return {other, nepers, phase.after(other - symbol)}; }
    Gain turned(double radians, double slope = 0.0) const {
        return {symbol, nepers, {phase.value + radians, phase.slope + slope, phase.curve}};
    }
    double power() const { return std::exp(2.0 * nepers); }
};

//! Sums over some symbols, at unit gain. Each is decided softly.
struct Match {
    double phase_score, phase_weight, level_score, level_weight; //!< times half the noise
    double error, soft_error; //!< from the nearest points, and as expected from the sent ones
    double heard, used;       //!< energies of the symbols, and of their points
    double nats;              //!< their likelihood before the gain is taken out, less ln(pi) each
    double spun;              //!< likewise, if half of the points were turned by `half_turn`
    Index known;
    cf64 pilots; //!< the known symbols' correlation with what was sent
};

//! Where each symbol's results go, if they are wanted.
struct Decisions {
    cf32* turned; //!< at unit gain
    cf32* sent;   //!< its expected point, with the gain
    float* doubt; //!< the variance of that
    uint16_t* nearest;
};

//! `noise` is the variance of `equalised`, which starts at the training as `out` does.
Match match_points(const PayloadPlan& plan, const cf32* equalised, Stretch symbols,
                   const Gain& gain, double noise, const Decisions* out = nullptr);
//! The likelihood of symbols of that energy, as Gaussian noise of that power.
inline double gaussian_nats(Index count, double energy, double power) {
    return -double(count) * std::log(power) - energy / power;
}
//! The slicer of the first symbol from there on that is not known; null if there is none.
const Slicer* slicer_within(const PayloadPlan& plan, Stretch symbols);
double at_noise(const Slicer& slicer, const Reals& table, double log_noise);

// acquisition.cc

//! A gain that was searched for over a stretch of symbols.
struct Lock {
    Gain gain;
    double noise;
    double nats, rival; //!< its likelihood with its prior, and that of no lock at all
    double cost;        //!< -ln of that prior
    Doubt phase_step, level_step;
    double jump; //!< radians, beyond what the phase may have wandered
    double slip; //!< the chance that another line, which ends on other points, is the true one
};

//! The symbols that it takes to prove a lock in that noise.
Index proof_length(const Slicer& slicer, double noise);
//! Within the doubt about `expected`.
Lock steady_lock(const PayloadPlan& plan, const cf32* equalised, Stretch window, Gain expected,
                 Doubt doubt, double noise);
//! After a step in gain and phase, or one in frequency since symbol `onset`.
Lock stepped_lock(const PayloadPlan& plan, const cf32* equalised, Stretch window, Gain expected,
                  Index onset, double noise);

// tracker.cc

constexpr Index gain_block = 8;       //!< symbols that give one reading of the gain
constexpr double doubtful_jump = 0.4; //!< of `half_turn`: it may as well have gone the other way

//! Watches the pilots for a phase that has slipped to the next ambiguity.
class SlipAlarm {
public:
    explicit SlipAlarm(const PayloadPlan& plan) : d_slip(2.0 * plan.slicers[0]->half_turn) {
        restart(plan.training);
    }
    //! The radians that undo a slip, once that is proven; or else 0. `noise` is at unit gain.
    double read(const Match& match, Stretch block, double noise);
    void restart(Index symbol) { d_sums.fill({0.0, symbol}); }

    double slipped = 0.0; //!< symbols

private:
    double d_slip;
    std::array<std::pair<double, Index>, 2> d_sums; //!< Page's, for each side, and their onsets
};

//! Follows the complex gain of equalised symbols, block by block.
class GainTracker {
public:
    struct Block {
        Stretch symbols;
        Doubt phase_step, level_step;
        double evidence;
        bool is_guided = false;
    };

    explicit GainTracker(const PayloadPlan& plan)
        : d_plan(plan), d_phase(plan.phase), d_level(plan.level), d_slip_alarm(plan) {}

    Gain at(double symbol) const {
        return {symbol, bounded(d_level.at(symbol).value), d_phase.at(symbol)};
    }
    Doubt doubt_at(double symbol) const { return d_phase.doubt_at(symbol); }
    const Buffer<Block>& blocks() const { return d_blocks; }

    //! Decides each block by its prediction, or up to `guided` by `guide`. If the symbols stop
    //! fitting, it gives back those from before the first misfit on, and returns them.
    Stretch follow(const cf32* equalised, Stretch symbols, double noise, const Decisions& out,
                   Gain guide, Index guided);
    //! Decides all by a lock, whose steps come first.
    void follow_lock(const cf32* equalised, Stretch symbols, const Lock& lock,
                     const Decisions& out);
    //! For a later pass, which then reads each block again.
    void start_over() { d_phase.start_over(), d_level.start_over(); }
    //! Takes a block that was matched at that gain.
    void read(const Block& block, const Match& match, const Gain& gain, double noise);

    struct Smoothed {
        Buffer<Gain> gains;  //!< of each block
        double slips, spent; //!< expected, and the degrees of freedom that the gains take
        double unsure;       //!< symbols after the phase has moved as a slip would move it
    };
    Smoothed smoothed() const;

private:
    // Far below the noise, no reading holds the level back.
    static double bounded(double nepers) { return std::clamp(nepers, -10.0, 10.0); }

    Match decide(const cf32* equalised, Block block, const Gain& gain, double noise, double doubt,
                 const Decisions& out);

    double after_a_slip(const Buffer<Trend::Smoothed>& phases) const;

    const PayloadPlan& d_plan;
    Trend d_phase, d_level;
    Buffer<Block> d_blocks;
    SlipAlarm d_slip_alarm;
    double d_turn = 0.0;              //!< for the next block
    std::array<double, 4> d_alarms{}; //!< Page's sums, for each rival
};

} // namespace gr::mmsync
