// SPDX-License-Identifier: GPL-3.0-or-later
// Checks of a fit, for what the model has no term for.
#include "estimation/frame.h"

namespace gr::mmsync {
namespace {

constexpr Index segments = 8;
// A long training makes the smallest change significant, so it must also be this much of the
// residual; and a stretch must be louder than the median by this much of one chain's noise.
constexpr double notable_share = 0.1, notably_louder = 4.0;

bool gain_drifts(const Frame& frame, const Residual& residual) {
    const Matrix demodulated = times_conj(residual.white(), residual.unit_white_signal());
    const double change =
        sum(energies(inner(demodulated, frame.plan.modes.some_columns(residual.basis->first,
                                                                      residual.basis->rows()))));
    return change / std::max(frame.model.in_band, 1.0) >
           std::max(frame.plan.thresholds(residual.basis->freedom()).drift, notable_share);
}

// Bartlett's test of equal variances along the training.
bool noise_changes(const Frame& frame, const Residual& residual) {
    const Matrix each = summed_products(residual.white(), residual.white());
    const double *power = each.re(0), chains = double(residual.chains());
    double energy = 0.0;
    const Reals levels = each_of(segments, [&](Index k) {
        const Index from = k * each.columns() / segments, to = (k + 1) * each.columns() / segments;
        const double part = std::accumulate(power + from, power + to, 0.0);
        energy += part;
        return part / double(to - from) + 1e-300;
    });
    // A dead chain, or a noiseless frame, leaves nothing but rounding.
    if (energy <= chains - 0.5 ||
        levels[place_of_highest(levels)] <= median(levels) * (1.0 + notably_louder / chains))
        return false;
    const double inequality = std::log(mean(levels)) - sum_of(segments, [&](Index k) {
                                                           return std::log(levels[k]);
                                                       }) / segments;
    return inequality * chains * double(residual.basis->freedom()) / frame.model.spread >
           frame.plan.segments_threshold;
}

// A score test of each chain's own CFO.
bool slopes_differ(const Frame& frame, const Residual& residual) {
    const Columns& basis = *residual.basis;
    const Index chains = residual.chains();
    const Matrix ramps =
        unit_rows(remainder(times(residual.signal, ramp(0.0, basis.rows())), basis.left));
    const Complexes matched = paired(residual.values, ramps);
    Matrix overlap =
        can_correlate(basis.freedom(), chains) ? scatter(ramps) : Matrix(chains, chains);
    for (Index i = 0; i < chains; i++)
        overlap.set(i, i, 1.0);
    Matrix covariance = times_conj(residual.loaded_scatter(), overlap);
    for (Index i = 0; i < chains; i++)
        std::fill_n(covariance.im(i), chains, 0.0);
    const Matrix slopes = Matrix::of(each_of(chains, [&](Index i) { return matched[i].imag(); }));
    const double score = energies(inner(slopes, inverse_root(covariance)))[0];
    return double(basis.freedom()) * score / std::max(frame.model.in_band, 1.0) >
           frame.plan.slopes_threshold;
}

} // namespace

int check_fit(const Frame& frame, const Residual& residual) {
    if (residual.chains() > 1 && slopes_differ(frame, residual))
        return Flag::chain_cfo;
    return gain_drifts(frame, residual) || noise_changes(frame, residual) ? Flag::unsteady : 0;
}

} // namespace gr::mmsync
