// SPDX-License-Identifier: GPL-3.0-or-later
// Choosing taps and noise model: the simplest that no likelihood-ratio test rejects. Each statistic
// carries Bartlett's small-sample correction, and is Gamma distributed if the simpler model holds.
#include "estimation/frame.h"

namespace gr::mmsync {
namespace {

// For each of some rising ranks: the log of the product of the energies that it leaves the chains.
Reals misfits(const Reals& energy, const Matrix& fitted, const Index* ranks, Index count) {
    const double floor = residual_floor(energy);
    Reals left = energy;
    return each_of(count, [&](Index step) {
        LogSum misfit;
        for (Index i = 0; i < fitted.rows(); i++) {
            for (Index k = step ? ranks[step - 1] : 0; k < ranks[step]; k++)
                left[i] -= power(fitted(i, k));
            misfit.add(std::max(left[i], 0.0) + floor);
        }
        return misfit.value();
    });
}

// Likewise the log of the determinant of what it leaves of their scatter.
Reals joint_misfits(Matrix left, const Matrix& fitted, const std::vector<Index>& ranks) {
    const double floor = residual_floor(diagonal(left));
    return each_of(Index(ranks.size()), [&](Index step) {
        for (Index k = step ? ranks[step - 1] : 0; k < ranks[step]; k++)
            for (Index i = 0; i < left.rows(); i++)
                for (Index j = 0; j <= i; j++)
                    left.set(i, j, left(i, j) - fitted(i, k) * std::conj(fitted(j, k)));
        return log_determinant(loaded(left, floor));
    });
}

Index choose_taps(const Frame& frame) {
    const TapLadder& ladder = *frame.plan.ladder;
    const Model& m = frame.model;
    const Prewhitened white(frame.derotated(ladder.first, ladder.basis.columns()), ladder.basis,
                            m.predictor);
    const Matrix& fitted = white.fitted;
    const Index steps = Index(ladder.taps.size()), chains = fitted.rows();
    const bool jointly = m.noise == Noise::correlated && can_correlate(white.freedom(), chains);
    const Reals misfit = jointly
                             ? joint_misfits(scatter(white.rows), fitted, ladder.ranks)
                             : misfits(energies(white.rows), fitted, ladder.ranks.data(), steps);

    const auto rejects = [&](Index simple, Index rich) {
        const Index extra = ladder.ranks[rich] - ladder.ranks[simple];
        const double scale = double(white.rows.columns() - ladder.ranks[rich]) +
                             0.5 * double(extra - (jointly ? chains : 1));
        return scale / m.redundancy * (misfit[simple] - misfit[rich]) >
               ladder.critical[simple * steps + rich];
    };
    Index simple = 0;
    for (Index rich = 1; rich < steps; rich++)
        if (rejects(simple, rich))
            rich = ++simple;
    return ladder.taps[simple];
}

Noise choose_noise(const Frame& frame, const Matrix& rows, const Matrix& fitted) {
    const Index chains = rows.rows(), freedom = rows.columns() - fitted.columns();
    if (chains == 1)
        return Noise::common;
    const Matrix residual = residual_scatter(scatter(rows), fitted);
    const Reals own = diagonal(residual);
    LogSum product;
    for (double each : own)
        product.add(each);
    const double log_product = product.value(), redundancy = frame.model.redundancy;

    if (can_correlate(freedom, chains)) {
        // The statistic's exact mean sets its scale, which stays right with many chains.
        const double expected = sum_of(
            chains - 1, [&](Index k) { return double(chains - 1 - k) / double(freedom - 1 - k); });
        const double scale = 0.5 * double(chains * (chains - 1)) / expected;
        if (scale * (log_product - log_determinant(residual)) / redundancy >
            frame.plan.dependent_threshold)
            return Noise::correlated;
    }
    const double scale =
        double(freedom) / (1.0 + double(chains + 1) / double(6 * chains * freedom));
    const double inequality = double(chains) * std::log(mean(own)) - log_product;
    return scale * inequality / redundancy > frame.plan.unequal_threshold ? Noise::per_chain
                                                                          : Noise::common;
}

bool needs_tails(const Matrix& rows, const Matrix& fitted, Index rank, const TapBasis& wider) {
    const Index ranks[] = {rank, wider.rank()}, extra = wider.rank() - rank;
    const Reals misfit = misfits(energies(rows), fitted, ranks, 2);
    return extra > 0 &&
           (double(wider.freedom()) + 0.5 * double(extra - 1)) * (misfit[0] - misfit[1]) >
               wider.tails_threshold;
}

} // namespace

void test_models(Frame& frame) {
    const ModelPlan& plan = frame.plan;
    Model& m = frame.model;
    m.taps = plan.ladder ? choose_taps(frame) : plan.taps;
    m.tails = false;
    m.noise = plan.noise.value_or(Noise::common);
    // Behind a filter, which drops the first rows, the tails' columns would not be determined.
    const bool tries_tails =
        plan.ladder && (m.taps > 1 || plan.band_share < 1.0) && !m.is_filtered();
    if (!plan.fits_terms() || (plan.chains == 1 && !tries_tails))
        return;
    const TapBasis& basis = plan.basis(m.taps, tries_tails);
    const Prewhitened& white = frame.projected(basis);
    const Matrix& fitted = white.fitted;
    const Index rank = Index(basis.singular.size());
    m.tails = tries_tails && needs_tails(white.rows, fitted, rank, basis);
    m.noise = choose_noise(frame, white.rows, m.tails ? fitted : fitted.some_columns(0, rank));
}

} // namespace gr::mmsync
