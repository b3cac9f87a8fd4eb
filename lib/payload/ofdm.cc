// SPDX-License-Identifier: GPL-3.0-or-later
// Decides an OFDM stream block by block, and follows its level, phase and tilt.
#include "payload/soft_point.h"
#include "payload/stages.h"

#include <gnuradio/mmsync/ofdm.h>

namespace gr::mmsync {
namespace {

using Triple = std::array<double, 3>; // level, phase and tilt
using Filters = std::array<Trend::Filters, 3>;

// A squared error of the gain that changes few decisions: of the spacing's square, or of the noise.
constexpr double harmless_of_spacing = 0.01, harmless_of_noise = 0.2;
constexpr double plausible_cost = 5.0;   // -2 ln likelihood, by which a motion may trail the leader
constexpr double suspect_nats = 6.0;     // for a jump, from the pilots alone
constexpr double jump_nats = 8.0;        // against one
constexpr double faintest_pilots = 0.04; // of their power; below it the burst has ended
constexpr double widest_step = 0.35, widest_level = 10.0, fewest_share = 0.03;
// A block's phase is searched for if its error is so many times the last one's, and so much of the
// spacing's square; in steps of so much of the spacing, up to so many radians.
constexpr double risen = 2.0, blurred_block = 0.07, search_step = 0.35, widest_search = 0.45;
constexpr int most_steps = 10;

std::array<Trend::Filters::Each*, 10> members(Trend::Filters& f) {
    return {&f.value, &f.slope, &f.curve, &f.vv, &f.vs, &f.vc, &f.ss, &f.sc, &f.cc, &f.cost};
}

double widest_doubt(const Trend::Filters& f, const Motions& motions, double when) {
    const double t = when - f.symbol;
    double widest = 0.0;
    for (Index k = 0; k < Motions::most; k++)
        if (f.cost[k] < plausible_cost)
            widest = std::max(widest,
                              f.vv[k] + t * (2.0 * f.vs[k] + t * f.ss[k] + motions.value_walk[k]));
    return widest;
}

class BlockTracker {
public:
    BlockTracker(const BlockPlan& plan, const TrackedStream& stream)
        : d_plan(plan), d_stream(stream), d_data(plan.width - plan.pilots),
          d_span(*std::max_element(plan.places, plan.places + plan.width)),
          d_half(std::max(0.5 * double(d_span), 1.0)), d_ramp(d_span + 1), d_carriers(plan.width),
          d_soft(plan.width) {
        double precision = 0.0;
        for (Index k = 0; k < plan.width; k++) {
            Carrier& c = d_carriers[k];
            c.x = float((double(plan.places[k]) - 0.5 * double(d_span)) / d_half);
            c.noise = stream.variances[k], c.precision = 1.0f / c.noise;
            c.shares = k < d_data ? shares_at(c.noise) : std::pair(1.0f, 1.0f);
            precision += c.precision;
        }
        d_harmless = std::max(harmless_of_spacing * square(std::min(plan.slicer.spacing, 1.5)),
                              harmless_of_noise * double(plan.width) / precision);
        d_blurred = blurred_block * square(plan.slicer.spacing) * precision / double(plan.width);
    }

    void run() {
        Filters& now = d_now->filters;
        double* state = d_stream.filters;
        for (Trend::Filters& f : now) {
            for (auto* each : members(f))
                std::copy_n(std::exchange(state, state + Motions::most), Motions::most,
                            each->begin());
            f.symbol = -d_stream.since, f.vote();
        }
        for (d_block = 0; d_block < d_plan.blocks; d_block++) {
            d_used = std::clamp(d_stream.count - d_block * d_data, Index(0), d_data);
            clear_unused();
            if (d_used)
                follow();
        }
        state = d_stream.filters;
        for (Trend::Filters& f : d_now->filters)
            for (auto* each : members(f))
                state = std::copy(each->begin(), each->end(), state);
    }

private:
    struct Carrier {
        float x, noise, precision;
        std::pair<float, float> shares; //!< of known symbols' information: on the level, the phase
    };
    //! Weighted by the precisions. The tilt's are the phase's, times x and its square.
    struct Sums {
        float level_score, level_weight, phase_score, phase_weight;
        float tilt_score, tilt_shared, tilt_weight;
        float misfit; //!< the mean squared error over the noise
        double log_weight;
    };
    struct Settled {
        Filters filters;
        Triple gain;
        double nats, log_weight, misfit;
    };

    std::pair<float, float> shares_at(float noise) const {
        const Slicer& s = d_plan.slicer;
        const double log_noise = std::log(noise);
        return {std::max(at_noise(s, s.level_share, log_noise), fewest_share),
                std::max(at_noise(s, s.phase_share, log_noise), fewest_share)};
    }

    const cf32* cells() const { return d_stream.cells + d_block * d_plan.width; }
    cf32 pilot(Index k) const { return d_stream.pilots[d_block * d_plan.pilots + k - d_data]; }
    cf32 back(Index k) const { return d_ramp[d_plan.places[k]]; }
    Index next(Index k) const { return k + 1 == d_used ? d_data : k + 1; }

    //! Makes `back` undo that gain.
    void turn_by(const Triple& gain) {
        const double step = -gain[2] / d_half;
        const double first = wrap_cfo((-gain[1] - 0.5 * step * double(d_span)) / two_pi);
        cf64 turn = std::polar(std::exp(-float(gain[0])), float(two_pi * first));
        const cf64 once = std::polar(1.0, step), twice = once * once;
        for (Index n = 0; n <= d_span; n += 2, turn *= twice) {
            d_ramp[n] = cf32(turn);
            d_ramp[std::min(n + 1, d_span)] = cf32(n < d_span ? turn * once : turn);
        }
    }

    //! While the gain is in `doubt`, that counts as noise, so the inner points lead the way.
    Sums decide(const Triple& gain, const Triple* doubt) {
        turn_by(gain);
        const float grow = std::exp(2.0f * float(gain[0])), shrink = 1.0f / grow;
        Sums s{};
        double weight = 1.0;
        for (Index k = 0; k < d_plan.width; k = next(k)) {
            Carrier c = d_carriers[k];
            const cf32 z = cells()[k] * back(k);
            c.noise *= shrink, c.precision *= grow;
            if (doubt && k < d_data) {
                c.noise += power(z) * float((*doubt)[0] + (*doubt)[1] + (*doubt)[2] * c.x * c.x);
                c.precision = 1.0f / c.noise, c.shares = shares_at(c.noise);
            }
            const Soft soft = d_soft[k] =
                k < d_data ? decided(d_plan.slicer, z, c.noise, c.precision)
                           : Soft{pilot(k), power(pilot(k)), power(z - pilot(k)), 1.0f, 0};
            const cf32 score = (z * std::conj(soft.mean) - soft.power) * c.precision;
            const float known = soft.power * c.precision, turning = known * c.shares.second;
            s.level_score += score.real(), s.level_weight += known * c.shares.first;
            s.phase_score += score.imag(), s.phase_weight += turning;
            s.tilt_score += score.imag() * c.x, s.tilt_shared += turning * c.x;
            s.tilt_weight += turning * c.x * c.x, s.misfit += soft.error * c.precision;
            if ((weight *= soft.weight) > 1e100)
                s.log_weight += std::log(std::exchange(weight, 1.0));
        }
        s.log_weight += weight > 1.0 ? std::log(weight) : 0.0,
            s.misfit /= float(d_used + d_plan.pilots);
        return s;
    }

    //! Fisher's scoring from `gain` on, with the filters as the prior, and a `jump` before the
    //! block.
    void settle(const Filters& before, Triple gain, Triple doubt, const Triple& jump,
                Settled& out) {
        const double when = double(d_block);
        for (int step = 1;; step++) {
            const bool is_rough = doubt[0] + doubt[1] + doubt[2] > d_harmless && step < most_steps;
            const Sums s = decide(gain, is_rough ? &doubt : nullptr);
            const double noise = 0.5 * std::max(s.misfit, 1.0f);
            Triple moved{};
            const auto read = [&](int which, double score, double weight) {
                weight = std::max(weight, 1e-9);
                const double heard = std::clamp(score / weight, -widest_step, widest_step);
                Trend::Filters& f = out.filters[which] = before[which];
                f.read(*d_plan.motions[which],
                       {when, gain[which] + heard, noise / weight, {jump[which], 0.0}});
                moved[which] = f.value[f.leader] - gain[which];
            };
            const double centre = s.tilt_shared / (s.phase_weight + 1e-9);
            read(0, s.level_score, s.level_weight);
            read(2, s.tilt_score - centre * s.phase_score, s.tilt_weight - centre * s.tilt_shared);
            read(1, s.phase_score - s.tilt_shared * moved[2], s.phase_weight);
            for (int which = 0; which < 3; which++) {
                gain[which] += moved[which];
                doubt[which] = std::max(0.3 * doubt[which], 0.5 * square(moved[which]));
            }
            gain[0] = std::clamp(gain[0], -widest_level, widest_level);
            const double distance = square(moved[0]) + square(moved[1]) + square(moved[2]);
            if (step == most_steps || (!is_rough && distance < d_harmless)) {
                const double misfit = s.misfit < 1.0f ? s.misfit : 1.0 + std::log(s.misfit);
                out.gain = gain, out.log_weight = s.log_weight, out.misfit = s.misfit;
                out.nats = s.log_weight - double(d_used + d_plan.pilots) * misfit;
                return;
            }
        }
    }

    //! What the pilots alone say of the gain that is left after `turn_by`, and its variance.
    std::pair<cf64, double> by_the_pilots(double level) const {
        cf64 match = 0.0;
        double weight = 1e-30;
        for (Index k = d_data; k < d_plan.width; k++) {
            match += cells()[k] * back(k) * std::conj(pilot(k)) * d_carriers[k].precision;
            weight += power(pilot(k)) * d_carriers[k].precision;
        }
        return {match / weight, std::exp(-2.0 * level) / weight};
    }

    //! Dense points hold a phase that is off by a few times their spacing, so others are tried.
    void search_phase(const Filters& now, const Triple& expected, Triple doubt, Settled& best) {
        const double step = search_step * d_plan.slicer.spacing, least = best.nats + jump_nats;
        const int steps = int(std::min(widest_search / step, 8.0));
        if (!steps)
            return;
        Settled other;
        doubt[1] = square(step) / 8.0;
        for (int k = -steps; k <= steps; k++) {
            const Triple gain{expected[0], expected[1] + k * step, expected[2]};
            settle(now, gain, doubt, {0.0, square(k * step), 0.0}, other);
            if (other.nats > std::max(least, best.nats))
                best = other;
        }
        decide(best.gain, nullptr);
    }

    void follow() {
        const Filters& now = d_now->filters;
        Triple expected, doubt;
        for (int which = 0; which < 3; which++) {
            expected[which] = now[which].at(double(d_block)).value;
            doubt[which] = widest_doubt(now[which], *d_plan.motions[which], double(d_block));
        }
        expected[0] = std::clamp(expected[0], -widest_level, widest_level);
        Settled& best = *d_next;
        settle(now, expected, doubt, {}, best);
        if (best.misfit > risen * std::max(d_now->misfit, 1.0) && best.misfit > d_blurred)
            search_phase(now, expected, doubt, best);
        turn_by(best.gain);
        write(best, expected, false);
        const auto [left, variance] = by_the_pilots(best.gain[0]);
        const double error = std::norm(left - 1.0);
        if (std::norm(left) > faintest_pilots &&
            error > std::max(suspect_nats * variance, d_harmless)) {
            const cf64 step = std::log(left);
            const Triple gain{best.gain[0] + step.real(), best.gain[1] + step.imag(), expected[2]};
            const Triple jump{square(gain[0] - expected[0]), square(gain[1] - expected[1]), 0.0};
            Settled other;
            settle(now, gain, {variance / 2, variance / 2, doubt[2]}, jump, other);
            if (other.nats > best.nats + jump_nats)
                turn_by((best = other).gain), write(best, expected, true);
        }
        std::swap(d_now, d_next);
    }

    //! After `turn_by`.
    void write(const Settled& found, const Triple& expected, bool has_jumped) {
        const Index first = d_block * d_plan.width;
        const float grow = std::exp(2.0f * float(found.gain[0]));
        for (Index k = 0; k < d_plan.width; k = next(k)) {
            const Soft& soft = d_soft[k];
            const cf32 z = d_stream.symbols[first + k] = cells()[k] * back(k);
            d_stream.sent[first + k] = soft.mean * std::conj(back(k)) * grow;
            d_stream.doubts[first + k] = std::max(soft.power - power(soft.mean), 0.0f) * grow;
            d_stream.errors[first + k] =
                power(z - (k < d_data ? d_plan.slicer.points[soft.nearest] : soft.mean));
            d_stream.nearest[first + k] = uint16_t(soft.nearest);
        }
        const double readings[] = {found.gain[0], found.gain[1] - expected[1], double(has_jumped),
                                   found.log_weight};
        std::copy_n(readings, TrackedStream::readings_size,
                    d_stream.readings + d_block * TrackedStream::readings_size);
    }

    void clear_unused() const {
        const Index first = d_block * d_plan.width + d_used;
        const Index count = (d_used ? d_data : d_plan.width) - d_used;
        for (cf32* each : {d_stream.symbols, d_stream.sent})
            std::fill_n(each + first, count, 0.0f);
        for (float* each : {d_stream.doubts, d_stream.errors})
            std::fill_n(each + first, count, 0.0f);
        std::fill_n(d_stream.nearest + first, count, 0);
        std::fill_n(d_stream.readings + d_block * TrackedStream::readings_size,
                    TrackedStream::readings_size, 0.0);
    }

    const BlockPlan& d_plan;
    const TrackedStream& d_stream;
    const Index d_data, d_span;
    const double d_half;
    std::vector<cf32> d_ramp;
    std::vector<Carrier> d_carriers;
    std::vector<Soft> d_soft;
    std::array<Settled, 2> d_settled{};
    Settled *d_now = &d_settled[0], *d_next = &d_settled[1];
    double d_harmless, d_blurred;  //!< the second as a misfit
    Index d_block = 0, d_used = 0; //!< and its data symbols
};

} // namespace

void track_blocks(const BlockPlan& plan, const TrackedStream& stream) {
    BlockTracker(plan, stream).run();
}

} // namespace gr::mmsync
