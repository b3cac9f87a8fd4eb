// SPDX-License-Identifier: GPL-3.0-or-later
// Soft decisions, and how well they fit.
#include "payload/soft_point.h"
#include "payload/stages.h"

namespace gr::mmsync {
namespace {

// In less noise than this share of the spacing's square, spinning points show in the error itself.
constexpr double blurred = 0.04;
constexpr double least_share = 0.01;
constexpr double padding_nats = 4.0; // against a run of one point

cf32 phasor(double radians, float magnitude) {
    return std::polar(magnitude, float(two_pi * wrap_cfo(radians / two_pi)));
}

} // namespace

double at_noise(const Slicer& s, const Reals& table, double log_noise) {
    const double place = (log_noise - s.first_noise) / s.noise_step + 0.5;
    return table[size_t(std::max(0.0, std::min(place, double(table.size() - 1))))];
}

const Slicer* slicer_within(const PayloadPlan& plan, Stretch symbols) {
    for (Index k = symbols.first; k < symbols.end(); k++)
        if (plan.slicer_of[k] >= 0)
            return plan.slicers[plan.slicer_of[k]];
    return nullptr;
}

Match match_points(const PayloadPlan& plan, const cf32* equalised, Stretch symbols,
                   const Gain& gain, double heard_noise, const Decisions* out) {
    const float shrink = std::exp(-float(gain.nepers)), grow = 1.0f / (shrink * shrink);
    const float noise = float(heard_noise) / grow, inverse_noise = 1.0f / noise;
    const double log_heard_noise = std::log(float(heard_noise));
    const double log_noise = log_heard_noise - 2.0 * gain.nepers;
    const Line phase = gain.at(symbols.middle()).phase;
    cf32 back = phasor(0.5 * phase.slope * double(symbols.count - 1) - phase.value, shrink);
    const cf32 step = phasor(-phase.slope, 1.0f);
    Match m{};
    double odds = 1.0, spun_odds = 1.0;

    // A run of symbols shares its slicer, and is short enough for single precision.
    for (Index k = symbols.first; k < symbols.end();) {
        const int8_t which = plan.slicer_of[k];
        const Slicer* s = which < 0 ? nullptr : plan.slicers[which];
        const Index first = k, last = std::min(k + gain_block, symbols.end());
        const bool may_spin = s && noise > blurred * square(s->spacing);
        const cf32 half_turn = may_spin ? phasor(s->half_turn, 1.0f) : cf32();
        cf32 score = 0.0f;
        float heard = 0.0f, used = 0.0f, error = 0.0f, weight = 1.0f;
        int repeats = 0, before = -1;
        for (; k < last && plan.slicer_of[k] == which; k++, back *= step) {
            const cf32 turn = plan.turns ? back * std::conj(plan.turns[k]) : back;
            const cf32 z = equalised[k] * turn, known = plan.known[k];
            const Soft soft = s ? decided(*s, z, noise, inverse_noise)
                                : Soft{known, power(known), power(z - known), 1.0f, 0};
            score += z * std::conj(soft.mean) - soft.power;
            heard += power(z), used += soft.power, error += soft.error, weight *= soft.weight;
            repeats += std::exchange(before, soft.nearest) == soft.nearest;
            if (may_spin) {
                const Soft other = decided(*s, z * half_turn, noise, inverse_noise);
                const float nats = std::min((soft.error - other.error) * inverse_noise, 20.0f);
                spun_odds *= 0.5f + 0.5f * std::exp(nats) * other.weight / soft.weight;
            }
            if (out) {
                out->turned[k] = z, out->nearest[k] = uint16_t(soft.nearest);
                out->sent[k] = soft.mean * std::conj(turn) * grow;
                out->doubt[k] = (soft.power - power(soft.mean)) * grow;
            }
        }
        const auto share = [&](const Reals& table) {
            return std::max(at_noise(*s, table, log_noise), least_share);
        };
        m.phase_score += score.imag(), m.level_score += score.real();
        m.phase_weight += used * (s ? share(s->phase_share) : 1.0);
        m.level_weight += used * (s ? share(s->level_share) : 1.0);
        m.error += error, m.soft_error += std::max(heard - 2.0f * score.real() - used, error);
        m.heard += heard, m.used += used, m.known += s ? 0 : k - first;
        m.pilots += s ? 0.0f : score + used;
        if (s) {
            const double choice = s->choice_nats;
            m.nats -= choice * double(k - first);
            if (repeats == gain_block - 1)
                m.nats += std::max(choice * double(repeats) - padding_nats, 0.0);
        }
        odds *= weight;
        if (k == symbols.end() || odds > 1e100 || spun_odds > 1e100) {
            m.nats += odds > 1.0 ? std::log(std::exchange(odds, 1.0)) : 0.0;
            m.spun += spun_odds != 1.0 ? std::log(std::exchange(spun_odds, 1.0)) : 0.0;
        }
    }
    m.nats -= double(symbols.count) * log_heard_noise + m.error * inverse_noise;
    m.spun = m.spun != 0.0 ? m.spun + m.nats : -HUGE_VAL;
    return m;
}

} // namespace gr::mmsync
