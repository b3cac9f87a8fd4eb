// SPDX-License-Identifier: GPL-3.0-or-later
// A burst's two passes, and the attempts that it gets.
#include "algebra/interrupt_check.h"
#include "algebra/parallel.h"
#include "payload/stages.h"

namespace gr::mmsync {
namespace {

constexpr Index longest_start = 256;  // training symbols that are fitted with no phase noise
constexpr Index longest_piece = 4096; // symbols for one channel in the second pass
// Two channels must beat one by so many times what chance gives their further taps.
constexpr double split_proof = 2.0;
constexpr double clock_memory = 16384.0; // symbols
constexpr double most_clock_offset = 0.01;
// The payload's power is measured on its first symbols. A level that is off by the first ratio is
// worth an attempt, and points that are off by the second are the wrong ones.
constexpr Index level_symbols = 256;
constexpr double other_level = 1.2, wrong_level = 1.35;
constexpr double clearly_less = 0.9; // of an error

struct Attempt {
    Index longest_step; //!< symbols between two fits of the channel
    double memory;      //!< symbols over which the channel is taken to hold
    double clock_doubt; //!< the RMS offset that a clock is expected to have
    double level;       //!< the payload's power over the training's
};
constexpr Attempt steady{512, 2048.0, 3e-4, 1.0}, nimble{32, 64.0, 5e-3, 1.0};

bool differs(double ratio, double most) {
    return ratio > most || ratio * most < 1.0;
}

// The channel takes up the mean timing of the symbols that it was fitted to. So a later stretch's
// timing error tells only of the clock's rate, and those errors are independent.
class SymbolClock {
public:
    explicit SymbolClock(double doubt) : d_prior(1.0 / square(doubt)) {}

    double rate() const {
        return std::clamp(d_moment / (d_information + d_prior), -most_clock_offset,
                          most_clock_offset);
    }

    //! Symbols by which this one is late.
    double delay(double symbol) const { return d_delay + rate() * (symbol - d_middle); }

    //! A stretch that was read so late has turned out to be later still by `error`.
    void measure(Stretch s, double delay, double error, double variance) {
        const double lever = s.middle() - d_middle,
                     kept = std::exp(-double(s.count) / clock_memory);
        const double weight = lever / (variance * (1.0 + double(s.count) / d_count));
        d_moment = kept * d_moment + weight * (error + delay - d_delay);
        d_information = kept * d_information + weight * lever;
    }

    //! The channel has taken it in, beside `kept` of the earlier ones.
    void absorb(Stretch s, double delay, double kept) {
        d_count = kept * d_count + double(s.count);
        d_middle += (s.middle() - d_middle) * double(s.count) / d_count;
        d_delay += (delay - d_delay) * double(s.count) / d_count;
    }

private:
    const double d_prior;
    double d_count = 0.0, d_middle = 0.0, d_delay = 0.0, d_moment = 0.0, d_information = 0.0;
};

class Follower {
public:
    Follower(const PayloadPlan& plan, const Burst& burst, const Attempt& attempt)
        : d_plan(plan), d_burst(burst), d_attempt(attempt), d_chains(burst.samples.chains),
          d_known(Index(plan.training.size())), d_count(d_known + burst.symbols),
          d_reach(plan.filter.reach + burst.echoes),
          d_margin(equaliser_reach(plan.filter, d_reach)), d_design(plan.filter, d_margin),
          d_branches(plan.filter.branches * d_chains, d_count, d_margin),
          d_sent(1, d_count, d_reach), d_equalised(d_count), d_predicted(d_count),
          d_decided(d_count), d_carrier(d_known), d_clock(attempt.clock_doubt), d_read(-d_margin),
          d_summed(std::min(d_reach, d_known / 8)) {
        const Index length =
            std::min(Index(double(d_known) * plan.filter.sps), burst.samples.length);
        const Matrix start = Matrix::of(burst.samples.data + Index(burst.first), d_chains,
                                        std::min(length, burst.samples.length - Index(burst.first)),
                                        burst.samples.stride);
        d_gain = std::sqrt(double(length) / (sum(energies(start)) + 1e-70));
        for (Index k = 0; k < d_known; k++)
            d_decided[k] = plan.training[k] / float(std::sqrt(attempt.level));
    }

    Followed run(cf32* symbols) {
        follow();
        equalise_pieces(0, Index(d_pieces.size()));
        CarrierLoop carrier(d_known);
        const Buffer<Phase> phases = d_carrier.smoothed();
        for (Index k = 0; k < d_count; k += phase_block) {
            cf32 turned[phase_block];
            carrier.read(read_phase(k, phases[k / phase_block], d_noise[k / phase_block], turned));
        }
        const Buffer<Phase> final = carrier.smoothed();
        for (Index k = 0; k < d_count; k += phase_block)
            turn_back(&d_equalised[k], std::min(phase_block, d_count - k), final[k / phase_block],
                      &d_equalised[k]);
        std::copy(d_equalised.begin() + d_known, d_equalised.end(), symbols);
        const Constellation& points = d_plan.constellation;
        const double error = decision_error(points, symbols, d_burst.symbols);
        // The second pass has fitted the very symbols that it gives, and so can hide a slip.
        return {error,
                loses_lock(points, &d_predicted[d_known], d_burst.symbols, d_training_noise) ||
                    carrier.jumps(points.half_turn / 2) || has_wrong_points() ||
                    is_meaningless(points, error, d_burst.symbols, d_training_noise)};
    }

    //! The payload's power, at the gain that its training has set.
    double level() const {
        return level_of(channel_sums(d_branches, d_sent, first_of_payload(), 0), d_trained);
    }

private:
    // The first pass.
    void follow() {
        const Index start = d_known > longest_start ? longest_start : d_known;
        for (Index k = 0; k < start; k++)
            d_sent.set(0, k, d_decided[k]);
        read_up_to(start);
        absorb({0, start}, 0.0, first_profile(d_reach));
        d_channel = fit_channel(d_sums, d_chains, d_channel.profile);
        for (Index k = 0; k < d_count;) {
            const Equaliser equaliser = d_design(d_channel);
            const Index grown = k ? std::min(k / 2, d_attempt.longest_step) : start;
            const Stretch step{k, std::min(round_up(grown, phase_block), d_count - k)};
            if (k <= d_known)
                note_the_training(equaliser.noise);
            read_up_to(step.end() + std::max<Index>(equaliser.first + equaliser.taps.columns(), 0));
            const double delay =
                sum_of(step.count, [&](Index n) { return d_delays[k + n]; }) / double(step.count);
            equalise(d_branches, equaliser, step, &d_equalised[k]);
            decide_step(step, equaliser.noise, delay);
            if (k || step.end() == d_count)
                absorb(step, delay, d_channel.profile);
            k = step.end();
        }
        read_up_to(d_count + d_margin);
    }

    void note_the_training(double noise) {
        d_trained = d_channel;
        d_training_noise = noise;
        d_pull = phase_pull(d_plan.constellation, noise);
    }

    void read_up_to(Index end) {
        end = std::min(end, d_count + d_margin);
        if (end <= d_read)
            return;
        const double sps = d_plan.filter.sps, first = double(d_read);
        const double delay = d_clock.delay(first), rate = d_clock.rate();
        match(d_plan.filter, d_burst, d_gain, d_burst.first + sps * (first + delay),
              sps * (1.0 + rate), {d_read, end - d_read}, d_branches);
        for (Index k = std::max<Index>(d_read, 0); k < std::min(end, d_count); k++)
            d_delays.push_back(delay + rate * double(k - d_read));
        d_read = end;
    }

    // The newest symbols are left for later, as their successors reach into them.
    void absorb(Stretch step, double delay, const Reals& profile) {
        const Index end = std::max(step.end() - std::min(d_reach, step.end() / 8), d_summed + 1);
        const double kept = std::exp(-double(step.count) / d_attempt.memory);
        d_pieces.push_back({d_summed, end - d_summed});
        d_piece_sums.push_back(channel_sums(d_branches, d_sent, d_pieces.back(), d_reach));
        d_sums = joined(d_sums, d_piece_sums.back(), kept);
        d_channel = fit_channel(d_sums, d_chains, profile);
        d_clock.absorb(step, delay, kept);
        d_summed = end;
    }

    // Decides the block from symbol k on, and leaves it in `turned` without that phase.
    PhaseReading read_phase(Index k, Phase phase, double noise, cf32* turned) {
        const Index count = std::min(phase_block, d_count - k);
        const Index known = std::clamp<Index>(d_known - k, 0, count);
        cf32* decided = &d_decided[k];
        turn_back(&d_equalised[k], count, phase, turned);
        decide(d_plan.constellation, turned + known, count - known, decided + known);
        cf32 overlap = 0.0f;
        float energy = 1e-6f;
        for (Index n = 0; n < count; n++)
            overlap += turned[n] * std::conj(decided[n]), energy += power(decided[n]);
        const double weight = 1.0 / (energy * (known ? 1.0 : d_pull));
        return {phase.radians + overlap.imag() * weight, 0.5 * noise * energy * square(weight)};
    }

    // The timing error is Mueller and Muller's.
    void decide_step(Stretch step, double noise, double delay) {
        for (Index k = step.first; k < step.end(); k += phase_block) {
            const Phase expected = d_carrier.next();
            const double phase = d_carrier.read(read_phase(k, expected, noise, &d_predicted[k]));
            const Index count = std::min(phase_block, d_count - k);
            cf32 sent[phase_block];
            turn_back(&d_decided[k], count, {-phase, -expected.slope}, sent);
            for (Index n = 0; n < count; n++)
                d_sent.set(0, k + n, sent[n]);
        }
        float moment = 0.0f, energy = 1e-6f;
        for (Index k = step.first + 1; k + 1 < step.end(); k++) {
            const cf32 change = d_decided[k - 1] - d_decided[k + 1];
            moment += ((d_predicted[k] - d_decided[k]) * std::conj(change)).real();
            energy += power(change);
        }
        const double slope = d_plan.filter.slope;
        if (step.first)
            d_clock.measure(step, delay, moment / (slope * energy),
                            noise / (2.0 * square(slope) * energy));
    }

    Stretch first_of_payload() const { return {d_known, std::min(d_burst.symbols, level_symbols)}; }

    // The gain can settle where some of the points fit well, as QPSK does on 16-QAM's corners.
    bool has_wrong_points() const {
        const Stretch s = first_of_payload();
        const double used =
            sum_of(s.count, [&](Index n) { return power(d_decided[s.first + n]); }) /
            double(s.count);
        return differs(used, wrong_level) && differs(used / level(), wrong_level);
    }

    ChannelSums sums_of(Index first, Index end) const {
        ChannelSums sums;
        for (Index p = first; p < end; p++)
            sums = joined(sums, d_piece_sums[p]);
        return sums;
    }

    // The second pass. Pieces share a channel, unless their two halves fit far better with two.
    void equalise_pieces(Index first, Index end) {
        const Index from = first ? d_pieces[first].first : 0;
        const Index to = end < Index(d_pieces.size()) ? d_pieces[end].first : d_count;
        Index middle = first + 1;
        while (middle + 1 < end && 2 * d_pieces[middle].middle() < double(from + to))
            middle++;
        const auto split = [&] {
            equalise_pieces(first, middle);
            equalise_pieces(middle, end);
        };
        if (middle < end && to - from > longest_piece + d_attempt.longest_step)
            return split();
        const std::array halves{sums_of(first, middle), sums_of(middle, end)};
        const Channel whole = refitted(joined(halves[1], halves[0]));
        if (middle < end) {
            double gained = 0.0;
            for (const ChannelSums& half : halves)
                gained += misfit(half, whole, whole.whitener) -
                          misfit(half, fit_channel(half, d_chains, whole.profile), whole.whitener);
            if (gained > split_proof * double(d_chains * (2 * d_reach + 1)))
                return split();
        }
        const Equaliser equaliser = d_design(whole);
        equalise(d_branches, equaliser, {from, to - from}, &d_equalised[from]);
        d_noise.resize(round_up(to, phase_block) / phase_block, equaliser.noise);
    }

    // The first pass has left the profile of the burst's end.
    Channel refitted(const ChannelSums& sums) const {
        return fit_channel(sums, d_chains, fit_channel(sums, d_chains, d_channel.profile).profile);
    }

    const PayloadPlan& d_plan;
    const Burst& d_burst;
    const Attempt d_attempt;
    const Index d_chains, d_known, d_count; //!< the last two count symbols: the training's, and all
    const Index d_reach, d_margin;          //!< of the channel, and of the equaliser
    const WienerDesign d_design;
    SymbolRows d_branches, d_sent; //!< the decided symbols, with the carrier's phase
    Buffer<cf32> d_equalised, d_predicted, d_decided; //!< predicted is as the first pass had them
    CarrierLoop d_carrier;
    SymbolClock d_clock;
    Index d_read, d_summed; //!< the first symbols that are not yet so
    double d_gain, d_training_noise = 0.0, d_pull = 1.0;
    std::vector<Stretch> d_pieces;
    std::vector<ChannelSums> d_piece_sums;
    ChannelSums d_sums;
    Channel d_channel, d_trained; //!< the latest, and that at the training's end
    Reals d_delays;               //!< symbols by which each was read late
    Reals d_noise;                //!< in each block of the second pass
};

} // namespace

Followed follow_payload(const PayloadPlan& plan, const Burst& burst, cf32* symbols) {
    if (burst.symbols == 0)
        return {1.0, true};
    Follower usual(plan, burst, steady);
    Followed best = usual.run(symbols);
    const auto attempt = [&](const Attempt& how) {
        Buffer<cf32> others(burst.symbols);
        const Followed other = Follower(plan, burst, how).run(others.data());
        if (!other.lost && (best.lost || other.error < clearly_less * best.error)) {
            best = other;
            std::copy(others.begin(), others.end(), symbols);
        }
    };
    if (const double level = usual.level(); level > 0.01 && differs(level, other_level))
        attempt({steady.longest_step, steady.memory, steady.clock_doubt, level});
    if (best.lost)
        attempt(nimble);
    return best;
}

std::vector<Followed> follow_payloads(const PayloadPlan& plan, const std::vector<Burst>& bursts,
                                      cf32* symbols, const Running& how) {
    std::vector<Followed> followed(bursts.size());
    in_parallel(Index(bursts.size()), how, [&](const Checkpoint& checkpoint) {
        return [&, interrupt = InterruptCheck(checkpoint)](Index k) mutable {
            followed[k] = follow_payload(plan, bursts[k], symbols + k * plan.symbols);
            interrupt.worked(256 * bursts[k].samples.chains * plan.symbols);
        };
    });
    return followed;
}

} // namespace gr::mmsync
