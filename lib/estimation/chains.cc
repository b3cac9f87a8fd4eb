// SPDX-License-Identifier: GPL-3.0-or-later
// Chains that would mislead the others: those that clip, are out of step, or have I and Q swapped.
#include "estimation/frame.h"

namespace gr::mmsync {
namespace {

constexpr double same_value = 1e-6; // relative; scaling a clipped chain rounds its rail
constexpr Index least_on_rail = 4;  // samples
constexpr Index pile_up = 3; // times those on the next level, which quantised samples also share
constexpr double offset_nats = 14.0; // over the count of places tried: once in a million
constexpr double offset_ratio = 3.0; // times the energy that a chain has where the others do

// Whether the highest of the values, times `sign`, is a rail. The zeros that pad them are none.
bool piles_up(const double* values, Index count, double sign, double tolerance) {
    double tops[4] = {}; // several, so that none waits for another
    for (Index n = 0; n < count; n += 4)
        for (Index k = 0; k < 4; k++)
            tops[k] = std::max(tops[k], values[n + k] * sign);
    const double top = *std::max_element(tops, tops + 4), rail = top * (1.0 - tolerance);
    const auto value = [&](Index n) { return values[n] * sign; };
    Index on_rail = 0, on_next = 0;
    for (Index n = 0; n < count; n++)
        on_rail += value(n) >= rail;
    if (on_rail < least_on_rail || top == 0.0)
        return false;
    double second = 0.0;
    for (Index n = 0; n < count; n++)
        second = value(n) < rail ? std::max(second, value(n)) : second;
    for (Index n = 0; n < count; n++)
        on_next += value(n) < rail && value(n) >= second - tolerance * top && second > 0.0;
    return on_rail >= pile_up * on_next;
}

} // namespace

Buffer<Index> clipped_chains(const Matrix& y) {
    const Matrix powers = times_conj(y, y);
    Buffer<Index> clipped;
    for (Index i = 0; i < y.rows(); i++)
        if (piles_up(y.re(i), 2 * y.width(), 1.0, same_value) ||
            piles_up(y.re(i), 2 * y.width(), -1.0, same_value) ||
            piles_up(powers.re(i), y.width(), 1.0, 2 * same_value))
            clipped.push_back(i);
    return clipped;
}

ChainOffset chain_offset(const ModelPlan& plan, const Matrix& chain, const Matrix& around,
                         double cfo, double own) {
    const Index length = plan.length(), reach = (around.columns() - length) / 2;
    const double colour = plan.band_share == 1.0 ? 1.0 : 2.0 / plan.band_share;
    const double chance = colour * (offset_nats + std::log(2.0 * double(length))) / double(length);
    // Near 1, a score's logarithm is what noise makes exponential.
    const double least = std::max(-std::expm1(-chance), offset_ratio * own);

    // The transform of a cross-spectrum's conjugate is the correlation's conjugate.
    const Index size = grid_size(around.columns()) / 2;
    const Matrix turned = times(plan.training, phasors(cfo, 0, length));
    const Matrix wanted = spectra(turned, size);
    Reals running(around.columns() + 1);
    for (Index n = 0; n < around.columns(); n++)
        running[n + 1] = running[n] + power(around(0, n));
    const auto scores_in = [&](const Matrix& samples) {
        const Reals matched = power_spectrum(times_conj(wanted, spectra(samples, size)), size);
        return each_of(2 * reach + 1, [&](Index k) {
            const double energy = running[k + length] - running[k] + 1e-9 * running.back() + 1e-290;
            return matched[k] / square(double(size)) / (double(length) * energy);
        });
    };
    const Reals scores = scores_in(around), swapped = scores_in(conj(around));
    const Index best = place_of_highest(scores), best_swapped = place_of_highest(swapped);
    if (swapped[best_swapped] > std::max(least, scores[best] * offset_ratio))
        return {Flag::swapped_iq, 0};
    if (scores[best] > least && best != reach)
        return {Flag::chain_delay, best - reach};
    const FlatFit fit = (*FlatFitter::make(plan.training, 1, 2, 0.5, true))(unit_rows(chain), {});
    return {double(length) * power(fit.gain[0]) > least ? Flag::chain_cfo : 0, 0};
}

} // namespace gr::mmsync
