// SPDX-License-Identifier: GPL-3.0-or-later
// A CFO to start from, where no detector has given one.
#include "estimation/frame.h"

namespace gr::mmsync {
namespace {

constexpr Index coarse_taps = 9; // enough to hold most of a channel while its CFO is still unknown
// Log-likelihood by which another CFO must beat the plain periodogram's to replace it.
constexpr double decisive = 12.0;
constexpr Index most_rows_by_lags = 128; // beyond it, an FFT for each chain and tap costs less

// Evens out the chains as far as the noise model allows.
Matrix balanced(const Matrix& y, const ModelPlan& plan) {
    if (plan.fits_terms() && can_correlate(y.columns() - 1, y.rows()))
        return inverse_root(residual_scatter(scatter(y), Matrix(y.rows(), 0))) * y;
    const Reals energy = energies(y);
    const double floor = residual_floor(energy);
    return scaled(y,
                  each_of(y.rows(), [&](Index i) { return 1.0 / std::sqrt(energy[i] + floor); }));
}

// Row k holds entries (n + k, n) of the projector onto the basis.
Matrix projector_lags(const Matrix& left) {
    Matrix lags = Matrix::blank(left.columns(), left.columns());
    for (Index k = 0; k < left.columns(); k++)
        lags.put_rows(k, summed_products(left.some_columns(k, left.columns()), left));
    return lags;
}

} // namespace

CoarseCfo::CoarseCfo(const ModelPlan& plan)
    : d_plan(plan),
      d_fitter(FlatFitter::make(times(plan.training, phasors(plan.centre_cfo, 0, plan.length())),
                                plan.chains, plan.pad, plan.max_cfo, plan.refine)) {}

FlatFit CoarseCfo::flat_fit(const Matrix& y, std::optional<double> near) {
    FlatFit fit = (*d_fitter)(y, near ? std::optional(wrap_cfo(*near - d_plan.centre_cfo)) : near);
    fit.cfo = wrap_cfo(fit.cfo + d_plan.centre_cfo);
    return fit;
}

// The grid CFO at which the taps fit the most energy, and that energy.
std::pair<double, double> CoarseCfo::coarse_cfo(const Matrix& y, const TapBasis& basis) {
    const Index size = 2 * grid_size(y.columns());
    const Matrix rows = y.some_columns(basis.first, basis.rows());
    Reals fitted(size);
    if (basis.rows() <= most_rows_by_lags) {
        if (!d_projector_lags.rows())
            d_projector_lags = projector_lags(basis.left);
        Complexes lags = lag_sums(rows, basis.rows(), &d_projector_lags);
        lags[0] /= 2.0;
        const Matrix half = spectra(Matrix::of(lags.data(), 1, basis.rows(), 0), size);
        fitted = each_of(size, [&](Index k) { return 2.0 * half.re(0)[k]; });
    }
    for (Index d = 0; d < basis.rank() && basis.rows() > most_rows_by_lags; d++) {
        const Reals part = power_spectrum(times_conj(rows, basis.left.some_rows(d, 1)), size);
        std::transform(part.begin(), part.end(), fitted.begin(), fitted.begin(), std::plus());
    }
    const double bin = 1.0 / double(size);
    for (Index k = 0; k < size && d_plan.max_cfo < 0.5; k++)
        if (std::abs(wrap_cfo(double(k) * bin - d_plan.centre_cfo)) > d_plan.max_cfo + 0.5 * bin)
            fitted[k] = -HUGE_VAL;
    const Index top = place_of_highest(fitted);
    return {d_plan.clip(double(top) * bin), fitted[top]};
}

double CoarseCfo::starting_cfo(Matrix y, std::optional<double> plain) {
    const ModelPlan& plan = d_plan;
    const double length = double(y.columns()), samples = length * double(y.rows());
    if (plan.fits_terms()) { // those tones that stand out even with the signal counted as noise
        const Reals tones =
            find_tones(y, residual_floor(energies(y)), y.columns(), plan.raw_tone_thresholds);
        if (!tones.empty()) {
            y = remainder(y, tone_basis(tones, y.columns()));
            plain.reset();
        }
    }
    double cfo = plain ? *plain : flat_fit(y).cfo;
    if (plan.noise != Noise::common)
        y = balanced(y, plan);
    const Reals energy = energies(y);
    const double total = sum(energy) + residual_floor(energy);

    const auto consider = [&](double other, double other_energy, const TapBasis& basis) {
        if (!(std::abs(other - cfo) * length > 0.5))
            return;
        const Matrix derotated = times(y.some_columns(basis.first, basis.rows()),
                                       phasors(-cfo, basis.first, basis.rows()));
        const double left_over = std::max(total - other_energy, 1e-12 * total) / samples;
        if (other_energy - sum(energies(inner(derotated, basis.left))) > decisive * left_over)
            cfo = other;
    };
    if (plan.noise != Noise::common) {
        const FlatFit fit = flat_fit(y);
        consider(fit.cfo, length * sum_of(y.rows(), [&](Index i) { return power(fit.gain[i]); }),
                 plan.basis(1));
    }
    if (plan.taps > 1) {
        const TapBasis& basis =
            plan.basis(plan.ladder ? std::min(plan.taps, coarse_taps) : plan.taps);
        const auto [other, fitted] = coarse_cfo(y, basis);
        // Extra taps fit noise too, most of all at their own best CFO.
        const double luck = std::sqrt(double(8 * basis.taps * y.rows())) * total / samples;
        consider(other, fitted - (plan.ladder ? luck : 0.0), basis);
    }
    return cfo;
}

} // namespace gr::mmsync
