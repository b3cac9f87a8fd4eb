// SPDX-License-Identifier: GPL-3.0-or-later
// One burst on its way. follower.cc has the first pass, recovery.cc what that does where the
// symbols stop fitting, and second_pass.cc the rest.
#pragma once

#include "payload/stages.h"

#include <optional>

namespace gr::mmsync {

class Follower {
public:
    Follower(const PayloadPlan& plan, const Burst& burst);
    Followed run() {
        first_pass();
        return second_pass();
    }

private:
    static constexpr Index shortest_step = 16, longest_step = 512; //!< between fits of the channel
    static constexpr Index settling = 48; //!< symbols in which a payload finds its own gain

    struct Piece {
        Stretch symbols;
        ChannelSums sums;
        bool opens; //!< the noise has changed before it
    };
    struct Segment {
        Index end;
        Equaliser equaliser;
        double spent;
    };
    struct Gap {
        Stretch symbols;
        bool is_silent;
    };

    void first_pass();
    void read_up_to(Index end);
    void equalise_into(const Equaliser& equaliser, Stretch symbols, cf32* out);
    Decisions decisions() {
        return {d_turned.data(), d_expected.data(), d_doubt.data(), d_nearest.data()};
    }
    void put_sent(Stretch symbols, const cf32* sent);
    void learn_up_to(Index end);
    ChannelSums sums_over(Stretch symbols, const Equaliser& decided_behind) const;
    double memory_before(const ChannelSums& latest) const;
    void absorb(Stretch step, double delay);
    Channel fitted(const ChannelSums& sums, const Reals& profile) const {
        return fit_channel(sums, d_chains, profile, d_usual_noise);
    }

    Index recover(Stretch misfit);
    std::optional<Lock> lock_at(const cf32* equalised, Stretch window, double noise,
                                std::optional<Index> onset) const;
    Equaliser nulling(Stretch window, cf32* out);
    Reals nats_of_each(const cf32* equalised, Stretch symbols, Gain gain, double noise) const;
    Gap gap_between(Stretch symbols, const Reals& before, const Reals& after, double level) const;
    double turned_by(const Lock& lock, Stretch window) const;

    Followed second_pass();
    GainTracker::Smoothed smoothed_again(const Buffer<Gain>& gains);
    const Segment& segment_at(double symbol) const;
    double variety() const;
    double moved(const Buffer<Gain>& gains) const;
    Followed result(const GainTracker::Smoothed& smooth);
    ChannelSums sums_of(Index first, Index end) const;
    void equalise_pieces(Index first, Index end);

    const PayloadPlan& d_plan;
    const Burst& d_burst;
    const Index d_chains;
    Index d_count;                 //!< of symbols, with the training's
    const Index d_reach, d_margin; //!< of the channel, and of the equaliser
    const WienerDesign d_design;
    SymbolRows d_branches, d_sent; //!< the expected symbols, with their gain
    Buffer<cf32> d_equalised, d_turned, d_expected;
    Buffer<float> d_doubt;
    Buffer<uint16_t> d_nearest;
    GainTracker d_tracker;
    SymbolClock d_clock;
    Index d_read, d_summed, d_learnt = 0; //!< the first symbols that are not yet so
    double d_gain, d_usual_noise, d_training_noise = 0.0, d_unsure = 0.0, d_slips = 0.0,
                                  d_first_wander = 0.0;
    Equaliser d_equaliser;
    double d_noise = 0.0;                //!< that it is expected to leave
    Index d_longest_step = longest_step; //!< it shrinks while the channel moves
    double d_held_energy = 0.0;          //!< of its taps, once it has moved
    bool d_opens = false;                //!< for the next piece
    ChannelSums d_sums;
    Channel d_channel{};
    Reals d_delays; //!< symbols by which each was read late
    std::vector<Piece> d_pieces;
    std::vector<Gap> d_gaps;
    std::vector<Segment> d_segments;
};

} // namespace gr::mmsync
