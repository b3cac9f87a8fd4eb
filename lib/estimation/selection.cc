// SPDX-License-Identifier: GPL-3.0-or-later
// Choosing taps and noise model: the simplest that no likelihood-ratio test rejects. Each statistic
// carries Bartlett's small-sample correction, and is Gamma distributed if the simpler model holds.
#include "estimation/frame.h"

namespace gr::mmsync {
namespace {

constexpr double narrow_band = 0.5; // of the sampled one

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

Index ladder_step(const Frame& frame) {
    const TapLadder& ladder = *frame.plan.ladder;
    const Model& m = frame.model;
    const Prewhitened white(frame.derotated(ladder.first, ladder.basis.columns()),
                            frame.filtered_basis(ladder.basis), m.predictors);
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
    return simple;
}

} // namespace

bool can_tell_lateness(const Frame& frame) {
    const ModelPlan& plan = frame.plan;
    return plan.ladder && plan.taps > 1 && plan.band_share == 1.0 && !frame.model.is_filtered();
}

// A score test in the best beam. It sees a far smaller fraction of a sample than whole taps do.
double lateness(const Frame& frame) {
    const Prewhitened& fit = frame.projected(frame.plan.basis(1));
    const Reals energy = energies(fit.rows), signal = energies(fit.fitted);
    const double floor = residual_floor(energy);
    const Matrix beam =
        adjoint(scaled(fit.fitted, each_of(fit.rows.rows(),
                                           [&](Index i) {
                                               return 1.0 /
                                                      (std::abs(energy[i] - signal[i]) + floor);
                                           }))) *
        fit.rows;
    const double whole = energies(beam)[0];
    const cf64 gain = paired(beam, frame.plan.training)[0] / std::sqrt(double(beam.columns()));
    const double late = (paired(beam, frame.plan.derivative)[0] * std::conj(gain)).real();
    const double left_over = std::abs(whole - power(gain)) + residual_floor({whole});
    return late * std::sqrt(2.0 * double(fit.freedom()) /
                            (frame.model.spread * power(gain) * left_over + 1e-300));
}

Index choose_taps(const Frame& frame) {
    const ModelPlan& plan = frame.plan;
    if (!plan.ladder)
        return plan.taps;
    const Index step = ladder_step(frame);
    const bool late = step == 0 && can_tell_lateness(frame) &&
                      square(lateness(frame)) > 2.0 * plan.timing_threshold;
    // Close taps can mimic a later echo through the training's stop band, but not equalise it.
    const bool further =
        step > 1 && plan.band_share < narrow_band && step + 1 < Index(plan.ladder->taps.size());
    return plan.ladder->taps[step + (late || further)];
}

Noise choose_noise(const Frame& frame) {
    const Index chains = frame.plan.chains;
    if (frame.plan.noise || chains == 1)
        return frame.plan.noise.value_or(Noise::common);
    const Prewhitened& white = frame.projected(frame.columns());
    const Index freedom = white.freedom();
    const Matrix residual = residual_scatter(scatter(white.rows), white.fitted);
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

} // namespace gr::mmsync
