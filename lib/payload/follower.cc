// SPDX-License-Identifier: GPL-3.0-or-later
// A burst's first pass: equalise a step, decide it, and learn the channel and the clock from that.
#include "payload/follower.h"
#include "algebra/interrupt_check.h"
#include "algebra/parallel.h"

namespace gr::mmsync {
namespace {

constexpr Index longest_start = 256;      // training symbols that are fitted with no phase noise
constexpr Index step_after_a_change = 64; // symbols
constexpr double channel_memory = 2048.0, memory_at_a_change = 32.0;
constexpr double tolerated = 0.1; // of the noise, that an outdated channel may add
constexpr float loudest = 1e6f;   // of an equalised symbol, so that no sum overflows

} // namespace

Follower::Follower(const PayloadPlan& plan, const Burst& burst)
    : d_plan(plan), d_burst(burst), d_chains(burst.samples.chains),
      d_count(plan.training + burst.symbols), d_reach(plan.filter.reach + burst.echoes),
      d_margin(equaliser_reach(plan.filter, d_reach)), d_design(plan.filter, d_margin),
      d_branches(plan.filter.branches * d_chains, d_count, d_margin), d_sent(1, d_count, d_reach),
      d_equalised(d_count), d_turned(d_count), d_expected(d_count), d_doubt(d_count),
      d_nearest(d_count), d_tracker(plan), d_read(-d_margin),
      d_summed(std::min(d_reach, plan.training / 8)) {
    const Index length = std::min(Index(double(plan.training) * plan.filter.sps),
                                  burst.samples.length - Index(burst.first));
    const Matrix start =
        Matrix::of(burst.samples.data + Index(burst.first), d_chains, length, burst.samples.stride);
    d_gain = std::sqrt(double(length) / (sum(energies(start)) + 1e-70));
    d_usual_noise = std::clamp(burst.noise * square(d_gain) / plan.filter.sps, 1e-9, 1.0);
}

void Follower::first_pass() {
    const Index known = d_plan.training, start = std::min(known, longest_start);
    read_up_to(start);
    put_sent({0, start}, d_plan.known);
    d_channel.profile = first_profile(d_plan.filter, d_burst.echoes,
                                      1.0 / (d_usual_noise * double(d_chains)), known);
    absorb({0, start}, 0.0);
    if (d_burst.echoes || d_plan.filter.branches == 1) {
        d_channel = fitted(d_sums, d_channel.profile);
    } else { // the training's fit has found one ray, which takes far fewer symbols to learn
        const Matrix ray = one_ray(d_plan.filter, d_sums);
        const Reals beside = first_profile(d_plan.filter, 0, 0.0, known);
        d_channel = fit_channel(d_sums, d_chains, beside, d_usual_noise, &ray);
    }
    d_learnt = start;

    Gain guide{};
    Index guided = 0;
    for (Index k = 0; k < d_count;) {
        Index length = step_after_a_change;
        if (k <= d_learnt) {
            if (k != start)
                d_equaliser = d_design(d_channel);
            d_noise = d_equaliser.noise * (1.0 + d_channel.spent);
            length = Index(d_sums.count + double(k - d_summed)) / 2 + 1;
        }
        length = k ? round_up(std::min(length, d_longest_step), gain_block) : start;
        const Stretch step{k, std::min(length, (k < known ? known : d_count) - k)};
        if (k == known) {
            d_training_noise = d_equaliser.noise;
            d_first_wander = std::sqrt(d_tracker.doubt_at(double(k + settling)).value);
            // A short training in much noise leaves a frequency that only the payload can settle.
            const Slicer* slicer = slicer_within(d_plan, {k, d_count - k});
            const Stretch window{
                k, std::min(slicer ? proof_length(*slicer, d_noise) : 0, d_count - k)};
            if (slicer &&
                d_tracker.doubt_at(double(window.end())).value > square(slicer->half_turn / 4)) {
                equalise_into(d_equaliser, window, d_equalised.data());
                const Lock lock =
                    steady_lock(d_plan, d_equalised.data(), window, d_tracker.at(window.middle()),
                                d_tracker.doubt_at(double(k)), d_noise);
                guide = lock.gain, d_slips = lock.slip;
                guided = window.end();
            }
        }
        equalise_into(d_equaliser, step, d_equalised.data());
        const Stretch misfit =
            d_tracker.follow(d_equalised.data(), step, d_noise, decisions(), guide, guided);
        if (misfit.count)
            k = recover(misfit), guided = 0;
        else
            learn_up_to(k = step.end());
    }
    learn_up_to(d_count);
    read_up_to(d_count + d_margin);
}

void Follower::read_up_to(Index end) {
    end = std::min(end, d_plan.training + d_burst.symbols + d_margin);
    if (end <= d_read)
        return;
    const double sps = d_plan.filter.sps, first = double(d_read);
    const double delay = d_clock.delay(first), rate = d_clock.rate();
    match(d_plan.filter, d_burst, d_gain, d_burst.first + sps * (first + delay), sps * (1.0 + rate),
          {d_read, end - d_read}, d_branches);
    for (Index k = std::max<Index>(d_read, 0); k < end; k++)
        d_delays.push_back(delay + rate * double(k - d_read));
    d_read = end;
}

void Follower::equalise_into(const Equaliser& equaliser, Stretch symbols, cf32* out) {
    read_up_to(symbols.end() + std::max<Index>(equaliser.first + equaliser.taps.columns(), 0));
    equalise(d_branches, equaliser, symbols, out + symbols.first);
    for (Index k = symbols.first; k < symbols.end(); k++)
        if (!(power(out[k]) < loudest * loudest))
            out[k] = loudest;
}

void Follower::put_sent(Stretch symbols, const cf32* sent) {
    for (Index k = symbols.first; k < symbols.end(); k++)
        d_sent.set(0, k, sent ? sent[k] : 0.0f);
}

// The timing error is Mueller and Muller's.
void Follower::learn_up_to(Index end) {
    const Stretch step{d_learnt, end - d_learnt};
    if (step.count <= 0)
        return;
    put_sent(step, d_expected.data());
    float moment = 0.0f, energy = 1e-6f;
    for (Index k = step.first + 1; k + 1 < end; k++) {
        const cf32 change = d_expected[k - 1] - d_expected[k + 1];
        moment += ((d_equalised[k] - d_expected[k]) * std::conj(change)).real();
        energy += power(change);
    }
    const double slope = d_plan.filter.slope;
    const double delay =
        sum_of(step.count, [&](Index n) { return d_delays[step.first + n]; }) / double(step.count);
    d_clock.measure(step, delay, moment / (slope * energy),
                    d_noise / (2.0 * square(slope) * energy));
    absorb(step, delay);
    d_learnt = end;
}

ChannelSums Follower::sums_over(Stretch symbols, const Equaliser& decided_behind) const {
    ChannelSums sums = channel_sums(d_branches, d_sent, symbols, d_reach);
    const double doubt = sum_of(symbols.count, [&](Index n) { return d_doubt[symbols.first + n]; });
    if (doubt > 0.0)
        add_doubt(sums, decided_behind, doubt, (sums.gram.re(0)[0] + doubt) / sums.count);
    return sums;
}

// Symbols that the earlier ones may count for. While the channel moves, the steps so grow shorter.
double Follower::memory_before(const ChannelSums& latest) const {
    if (d_opens || d_sums.count < 2.0 * memory_at_a_change)
        return d_opens ? memory_at_a_change : HUGE_VAL;
    const double by_chance = 3.0 / std::sqrt(latest.count * double(d_chains));
    const bool has_moved =
        misfit(d_channel, latest) > 1.0 + d_channel.spent + by_chance + tolerated;
    return has_moved ? std::max(latest.count / 2.0, memory_at_a_change) : HUGE_VAL;
}

// The newest symbols are left for later, as their successors reach into them.
void Follower::absorb(Stretch step, double delay) {
    const Stretch piece{d_summed, step.end() - std::min(d_reach, step.end() / 8) - d_summed};
    if (piece.count <= 0)
        return;
    ChannelSums sums = sums_over(piece, d_equaliser);
    const double memory = memory_before(sums);
    const bool has_moved = memory < HUGE_VAL && !d_opens;
    d_longest_step = has_moved ? std::max(piece.count / 2, shortest_step)
                               : std::min(d_longest_step * 3 / 2, longest_step);
    if (has_moved && d_held_energy == 0.0)
        d_held_energy = sum(energies(d_channel.taps));
    double kept =
        std::min(memory / (d_sums.count + 1e-9), std::exp(-double(step.count) / channel_memory));
    if (d_held_energy > 0.0) // in a fade, the earlier and louder symbols would outweigh these
        kept /= std::clamp(d_channel.level * sums.count / (sums.gram.re(0)[0] + 1e-30), 1.0, 10.0);
    d_sums = joined(d_sums, sums, kept);
    d_pieces.push_back({piece, std::move(sums), std::exchange(d_opens, false)});
    d_channel = fitted(d_sums, d_channel.profile);
    // The channel and the gain share a factor. Where both move, it would drift if it were not held.
    if (d_held_energy > 0.0) {
        const double excess = (sum(energies(d_channel.taps)) + 1e-30) / d_held_energy;
        d_channel.taps = scaled(d_channel.taps, {1.0 / std::sqrt(excess)});
    }
    d_clock.absorb(step, delay, kept);
    d_summed = piece.end();
}

Followed follow_payload(const PayloadPlan& plan, const Burst& burst) {
    Followed out = burst.symbols ? Follower(plan, burst).run() : Followed{};
    const auto is_finite = [&](Index k) {
        return std::isfinite(power(out.symbols[k]) + out.variances[k]);
    };
    const Index count = Index(out.symbols.size());
    if (sum_of(count, is_finite) == double(count) &&
        std::isfinite(out.evidence + out.error + out.noise))
        return out;
    // Chains that differ by some 160 dB are beyond single precision.
    out = {};
    out.symbols.resize(count), out.variances.assign(count, HUGE_VALF), out.unsure = double(count);
    return out;
}

std::vector<Followed> follow_payloads(const PayloadPlan& plan, const std::vector<Burst>& bursts,
                                      const Running& how) {
    std::vector<Followed> followed(bursts.size());
    in_parallel(Index(bursts.size()), how, [&](const Checkpoint& checkpoint) {
        return [&, interrupt = InterruptCheck(checkpoint)](Index k) mutable {
            followed[k] = follow_payload(plan, bursts[k]);
            interrupt.worked(256 * bursts[k].samples.chains * bursts[k].symbols);
        };
    });
    return followed;
}

} // namespace gr::mmsync
