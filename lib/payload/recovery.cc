// SPDX-License-Identifier: GPL-3.0-or-later
// Where the symbols stop fitting, these compete by their likelihood: more noise, a step in the gain
// or the frequency, an interferer that the chains can null, and a gap that holds no symbols.
#include "payload/follower.h"

namespace gr::mmsync {
namespace {

constexpr double gap_nats = 16.0, end_nats = 12.0; // against a gap, and for the burst's end
constexpr double nulling_nats = 6.0;
constexpr double least_proof = 0.01; // nats a symbol; under a loud burst, any lock comes near to 0
constexpr double more_noise = 1.5;   // times the noise, from which the channel is learnt anew
constexpr Index nulling_symbols = 256, nulling_rounds = 3;
constexpr Index longest_stride = 512; // between two tries at a lock
constexpr Index clear_of_a_gap = 4;   // symbols, from which on the channel is fitted again

double proof(const std::optional<Lock>& lock) {
    return lock ? lock->nats - lock->rival : 0.0;
}

} // namespace

std::optional<Lock> Follower::lock_at(const cf32* equalised, Stretch window, double noise,
                                      std::optional<Index> onset) const {
    const Gain expected = d_tracker.at(window.middle());
    Lock lock = steady_lock(d_plan, equalised, window, expected,
                            d_tracker.doubt_at(double(window.first)), noise);
    // No step can win against a lock in the noise of before, nor be told in silence.
    const double heard =
        sum_of(window.count, [&](Index n) { return power(equalised[window.first + n]); });
    if (onset && (lock.noise > more_noise * noise || proof(lock) < end_nats) &&
        heard > more_noise * noise * double(window.count) && slicer_within(d_plan, window)) {
        Lock stepped = stepped_lock(d_plan, equalised, window, expected, *onset, noise);
        const double wander = 2.0 * std::sqrt(d_tracker.doubt_at(window.middle()).value);
        stepped.jump = std::max(stepped.jump - wander, lock.jump);
        if (stepped.nats > lock.nats)
            lock = stepped;
    }
    return proof(lock) > least_proof * double(window.count) ? std::optional(lock) : std::nullopt;
}

// It needs no decisions. First all that is heard counts as noise, and then what the equaliser's
// own output leaves over.
Equaliser Follower::nulling(Stretch window, cf32* out) {
    const Stretch inner{window.first, std::min(nulling_symbols, d_count - window.first)};
    const Stretch outer{d_learnt, std::min(inner.end() + d_reach, d_count) - d_learnt};
    const Index from = std::max(inner.first - d_reach, d_learnt);
    const Stretch near{from, outer.end() - from};
    read_up_to(outer.end());
    Equaliser equaliser;
    for (Index round = 0; round < nulling_rounds; round++) {
        const ChannelSums sums = channel_sums(d_branches, d_sent, inner, d_reach);
        equaliser = d_design(in_more_noise(d_channel, sums));
        equalise_into(equaliser, near, out);
        put_sent(near, round + 1 < nulling_rounds ? out : nullptr);
    }
    return equaliser;
}

Reals Follower::nats_of_each(const cf32* equalised, Stretch symbols, Gain gain,
                             double noise) const {
    return each_of(symbols.count, [&](Index n) {
        return match_points(d_plan, equalised, {symbols.first + n, 1}, gain, noise).nats;
    });
}

// `before` is for the first of those symbols, and `after` for the last.
Follower::Gap Follower::gap_between(Stretch symbols, const Reals& before, const Reals& after,
                                    double level) const {
    const auto heard = [&](Index n) { return power(d_equalised[symbols.first + n]); };
    const double loud =
        std::max(level + d_noise, sum_of(symbols.count, heard) / double(symbols.count));
    const Index first_after = symbols.count - Index(after.size());
    Gap gap{};
    double best = -HUGE_VAL;
    for (const bool is_silent : {true, false}) {
        // Each is the best likelihood of the symbols before n, if the last is of that kind.
        double locked = 0.0, within = -HUGE_VAL, rest = sum(after);
        for (Index n = 0, opened = 0; n <= symbols.count; n++) {
            if (locked - gap_nats > within)
                within = locked - gap_nats, opened = n;
            if (n >= first_after && std::max(locked, within) + rest >= best) {
                best = std::max(locked, within) + rest;
                const Index first = locked >= within ? n : opened;
                gap = {{symbols.first + first, n - first}, is_silent};
            }
            if (n == symbols.count)
                break;
            locked += n < Index(before.size()) ? before[n] : -HUGE_VAL;
            within += gaussian_nats(1, heard(n), is_silent ? d_noise : loud);
            rest -= n >= first_after ? after[n - first_after] : 0.0;
        }
    }
    return gap;
}

// Known symbols settle the phase. Without them, the smallest jump is only a guess.
double Follower::turned_by(const Lock& lock, Stretch window) const {
    const Slicer* slicer = slicer_within(d_plan, window);
    if (!slicer || lock.jump < doubtful_jump * slicer->half_turn)
        return 0.0;
    Index next = window.first, last = window.first;
    while (next < d_count && d_plan.slicer_of[next] >= 0)
        next++;
    while (lock.jump > slicer->half_turn && d_plan.slicer_of[last - 1] >= 0)
        last--;
    return 0.5 * double(window.first - last) +
           double(next < window.end() ? 0 : next - window.first);
}

// Returns the first symbol that is still to be followed.
Index Follower::recover(Stretch misfit) {
    const Index from = misfit.first;
    const Lock held{d_tracker.at(double(from)), d_noise, 0.0, 0.0, 0.0, {}, {}, 0.0, 0.0};
    const double level = held.gain.power();
    const Slicer* slicer = slicer_within(d_plan, {from, d_count - from});
    const Slicer& points = *(slicer ? slicer : d_plan.slicers[0]);
    Index length = proof_length(points, d_noise / level);
    std::optional<Lock> lock;
    std::optional<Equaliser> nulled;
    Stretch window{misfit.end(), 0};
    Index ready = from, loudest_end = from, stride = gain_block;
    double quiet = 0.0; // nats for silence since `loudest_end`

    for (;; window.first += stride, stride = std::min(stride + gain_block, longest_stride)) {
        const Stretch fresh{ready,
                            std::max<Index>(std::min(window.first + length, d_count) - ready, 0)};
        equalise_into(d_equaliser, fresh, d_equalised.data());
        for (; ready < std::min(fresh.end(), d_count); ready++) {
            const double heard = power(d_equalised[ready]);
            quiet += gaussian_nats(1, heard, d_noise) - gaussian_nats(1, heard, level + d_noise);
            if (quiet <= 0.0)
                quiet = 0.0, loudest_end = ready + 1;
            else if (quiet > end_nats && d_plan.ends_at_silence)
                d_count = loudest_end;
        }
        window = {std::min(window.first, d_count),
                  std::clamp<Index>(d_count - window.first, 0, length)};
        if (!window.count)
            break;
        lock = lock_at(d_equalised.data(), window, d_noise, from);
        if (d_chains > 1 && quiet < end_nats && (!lock || lock->noise > more_noise * d_noise)) {
            const Equaliser equaliser = nulling(window, d_turned.data());
            const auto other = lock_at(d_turned.data(), window, d_noise, std::nullopt);
            if (proof(other) > proof(lock) + nulling_nats)
                lock = other, nulled = equaliser;
        }
        // What passes for a step may be a stretch of other points, if the old phase then returns.
        if (lock && lock->phase_step.value > 0.0 && window.end() + length <= d_count) {
            const Stretch next{window.end(), length};
            equalise_into(d_equaliser, next, d_equalised.data());
            const auto later = lock_at(d_equalised.data(), next, d_noise, std::nullopt);
            if (proof(later) > proof(lock) && later->noise < lock->noise)
                lock.reset();
        }
        if (lock)
            break;
        // A weaker signal takes longer to prove.
        const double heard =
            sum_of(window.count, [&](Index n) { return power(d_equalised[window.first + n]); });
        const double left = heard / double(window.count) - d_noise;
        length = proof_length(points, d_noise / (left > d_noise ? std::min(left, level) : level));
    }

    const Stretch open{from, std::min(window.first, d_count) - from};
    const Index most = std::min(open.count, misfit.count + longest_stride);
    const Stretch latest{open.end() - (lock ? most : 0), lock ? most : 0};
    if (nulled)
        equalise_into(*nulled, latest, d_turned.data());
    Gap gap = gap_between(open, nats_of_each(d_equalised.data(), {from, most}, held.gain, d_noise),
                          lock ? nats_of_each(nulled ? d_turned.data() : d_equalised.data(), latest,
                                              lock->gain, lock->noise)
                               : Reals(),
                          level);
    d_tracker.follow_lock(d_equalised.data(), {from, gap.symbols.first - from}, held, decisions());
    learn_up_to(gap.symbols.first);
    if (!lock && d_plan.ends_at_silence && gap.is_silent)
        d_count = gap.symbols.first, gap.symbols.count = 0;
    if (gap.symbols.count) {
        d_gaps.push_back(gap);
        d_learnt = gap.symbols.end(), d_summed = d_learnt + clear_of_a_gap;
    }
    if (!lock)
        return d_count;

    const Stretch locked{gap.symbols.end(), window.end() - gap.symbols.end()};
    // Of the phases that fit after a step in frequency, one joins the earlier line.
    if (lock->phase_step.slope > 0.0 &&
        !match_points(d_plan, d_equalised.data(), window, held.gain, d_noise).known) {
        const double ambiguity = 2.0 * slicer->half_turn, at = gap.symbols.middle();
        const double apart = held.gain.at(at).phase.value - lock->gain.at(at).phase.value;
        lock->gain = lock->gain.turned(ambiguity * std::round(apart / ambiguity));
    }
    if (nulled)
        equalise_into(d_equaliser = *nulled, locked, d_equalised.data());
    d_tracker.follow_lock(d_equalised.data(), locked, *lock, decisions());
    d_opens |= nulled || lock->noise > more_noise * d_noise;
    d_unsure += turned_by(*lock, window);
    d_noise = lock->noise;
    return locked.end();
}

} // namespace gr::mmsync
