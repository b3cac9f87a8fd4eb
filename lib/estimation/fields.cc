// SPDX-License-Identifier: GPL-3.0-or-later
#include "estimation/fields.h"

namespace gr::mmsync {
namespace {

// A direction of the taps is kept if its signal is this many times its noise for each tap, ...
constexpr double determined_snr = 10.0;
// ... unless its singular value is below this share of the largest: the training's stop band.
constexpr double stop_band = 0.03;
// Above this share it is always kept, as noise is then amplified by 10 dB at the most.
constexpr double pass_band = 0.3;
constexpr double least_signal_share = 0.25; // a frame in the noise at most doubles its CFO's bar
// Columns that are chosen by the noise too add this much to the variance, in simulations.
constexpr double cost_of_choosing = 1.08;
constexpr double least_ray_share = 0.25; // so a ray that is mostly at the ends cannot blow up

// Amplitudes, noise and SNR from each chain's fitted power and residual energy. `gain` is the noise
// that reaches the taps over its mean level, which differ if it is coloured.
Description power_fields(const ModelPlan& plan, const Reals& power, Reals residual, double rows,
                         double rank, Noise noise, double gain) {
    const Index count = Index(power.size());
    const bool common = noise == Noise::common;
    const double chains = double(count), pooled = common ? chains : 1.0;
    if (common)
        residual.assign(count, mean(residual));
    Description out;
    out.chains.resize(count);
    FrameFields& f = out.frame;
    for (Index i = 0; i < count; i++) {
        ChainFields& c = out.chains[i];
        c.noise_var = residual[i] / rows;
        f.snr += (c.snr = power[i] / c.noise_var) / chains;
    }
    // The CFO takes half a degree of freedom from the noise, shared as the chains inform it.
    const double cfo_freedom = plan.max_cfo > 0.0 ? 0.5 : 0.0;
    double noise_var_var = 0.0, snr_var = 0.0;
    for (Index i = 0; i < count; i++) {
        ChainFields& c = out.chains[i];
        const double cfo_share = c.snr * cfo_freedom / (chains * f.snr + tiny);
        const double freedom = pooled * (rows - rank) - (common ? cfo_freedom : cfo_share);
        const double unbiased = residual[i] * pooled / freedom;
        const double own_var = (2.0 * gain + c.snr / pooled) * c.snr / rows;
        c.snr_unbiased = (c.snr * (freedom - 1.0) / pooled - gain * (rank + cfo_share)) / rows;
        c.snr_std = std::sqrt(own_var);
        c.amplitude = std::sqrt(power[i]);
        c.amplitude_unbiased =
            std::sqrt(std::max(power[i] - gain * unbiased * (rank - 0.5 + cfo_share) / rows, 0.0));
        c.amplitude_std = std::sqrt(gain * c.noise_var / (2.0 * rows));
        c.dc_db = c.image_db = nothing_db;
        f.noise_var += c.noise_var;
        f.noise_var_unbiased += unbiased;
        f.snr_unbiased += c.snr_unbiased;
        noise_var_var += square(c.noise_var);
        snr_var += own_var;
    }
    f.noise_var /= chains;
    f.noise_var_unbiased /= chains;
    f.snr_unbiased /= chains;
    f.noise_var_std = std::sqrt(noise_var_var / rows) / chains;
    f.snr_std = common ? std::sqrt((2.0 * gain + f.snr) * f.snr / (rows * chains))
                       : std::sqrt(snr_var) / chains;
    f.snr_db = decibels(f.snr);
    f.snr_unbiased_db = decibels(f.snr_unbiased);
    f.band_snr_db = f.snr_unbiased_db - (plan.band_share < 1.0 ? decibels(plan.band_share) : 0.0);
    f.noise = double(noise);
    return out;
}

double variance_from(double information) {
    return 1.0 / std::max(2.0 * square(two_pi) * information, 1.0 / widest_cfo_var);
}

// Means over chains whose noise is correlated do not average down as far.
void correlated_error_bars(const Matrix& fitted, const Matrix& residual, double rows,
                           FrameFields& f) {
    const Index chains = fitted.rows();
    const Matrix signal = scatter(fitted);
    double snr_var = 0.0;
    for (Index i = 0; i < chains; i++)
        for (Index j = 0; j < chains; j++) {
            const double pair = std::sqrt(residual.re(i)[i]) * std::sqrt(residual.re(j)[j]);
            const cf64 correlation = residual(i, j) / pair;
            snr_var += 2.0 * (correlation * signal(j, i)).real() / pair +
                       signal.re(i)[i] / pair * power(correlation) * signal.re(j)[j] / pair;
        }
    f.snr_std = std::sqrt(std::max(snr_var, 0.0) / rows) / double(chains);
    f.noise_var_std = std::sqrt(sum(energies(residual)) / rows) / (rows * double(chains));
}

// (chains, directions): 1 / singular value where the training determines the taps, and 0 elsewhere.
// An oversampled training says next to nothing of the channel outside its band; taps that took that
// part in would be mostly amplified noise.
Matrix determined_directions(const TapBasis& basis, const Description& out, double gain) {
    Matrix inverse(Index(out.chains.size()), Index(basis.singular.size()));
    for (Index k = 0; k < inverse.columns(); k++) {
        const double value = basis.singular[k], share = value / basis.singular[0];
        const double least_snr = gain * determined_snr * double(basis.taps) / square(value);
        for (Index i = 0; i < inverse.rows(); i++)
            if (share > pass_band || (share > stop_band && out.chains[i].snr > least_snr))
                inverse.re(i)[k] = 1.0 / value;
    }
    return inverse;
}

Matrix in_pass_band(Matrix inverse, const TapBasis& basis) {
    for (Index k = 0; k < inverse.columns(); k++)
        for (Index i = 0; i < inverse.rows(); i++)
            inverse.re(i)[k] *= basis.singular[k] > pass_band * basis.singular[0];
    return inverse;
}

// The response, with its strongest tap standing in for what the training does not determine. An
// equaliser would else spend its taps on a stop band that is not the channel's.
Matrix filled_in(Matrix response, const Matrix& inverse, const Matrix& to_taps) {
    const Index taps = response.columns();
    for (Index i = 0; i < response.rows(); i++) {
        const double* known = inverse.re(i);
        if (inverse.columns() == taps && std::count(known, known + taps, 0.0) == 0)
            continue;
        const Index top =
            place_of_highest(each_of(taps, [&](Index d) { return power(response(i, d)); }));
        Matrix tap(1, inverse.columns());
        for (Index k = 0; k < inverse.columns(); k++)
            tap.set(0, k, known[k] > 0.0 ? std::conj(to_taps(k, top)) : 0.0);
        const Matrix seen = tap * to_taps;
        const cf64 gain = response(i, top) / (seen(0, top) + tiny);
        for (Index d = 0; d < taps; d++)
            response.set(i, d, response(i, d) + gain * (double(d == top) - seen(0, d)));
    }
    return response;
}

// For each of the signal's columns: the energy that a ray of unit gain has beside the neighbours'.
Reals ray_energies(const Frame& frame) {
    const Columns& columns = frame.columns();
    const Index rays = columns.rank() - columns.ends;
    if (frame.model.chosen.empty())
        return Reals(rays, double(columns.rows()));
    const Dictionary& dictionary = frame.plan.dictionary(frame.model.taps);
    const Matrix ends = columns.left.some_rows(0, columns.ends);
    return each_of(rays, [&](Index k) {
        const Matrix ray = dictionary.columns.some_rows(frame.model.chosen[columns.ends + k], 1);
        return std::max(energies(ray)[0] - energies(inner(ray, ends))[0],
                        least_ray_share * double(columns.rows()));
    });
}

} // namespace

Description describe_flat(const ModelPlan& plan, const FlatFit& fit) {
    const Index chains = plan.chains;
    const double length = double(plan.length()), floor = residual_floor(fit.energy);
    const Reals fitted = each_of(chains, [&](Index i) { return power(fit.gain[i]); });
    const auto left = [&](Index i) {
        return std::max(fit.energy[i] - length * fitted[i], 0.0) + floor;
    };
    Description out =
        power_fields(plan, fitted, each_of(chains, left), length, 1.0, Noise::common, 1.0);
    FrameFields& f = out.frame;
    f.taps = 1.0;
    f.cfo = fit.cfo;
    f.combined_snr = double(chains) * f.snr;
    const double cfo_var = plan.max_cfo > 0.0 ? variance_from(plan.spread * f.combined_snr) : 0.0;
    f.cfo_std = std::sqrt(cfo_var);

    out.response = Matrix(chains, 1);
    out.weights = Matrix(chains, 1);
    const double to_unit_gain = 1.0 / (sum(fitted) + tiny);
    const auto own_var = [&](Index i) { return 1.0 / (2.0 * length * out.chains[i].snr + tiny); };
    for (Index i = 0; i < chains; i++) {
        ChainFields& c = out.chains[i];
        c.phase = std::arg(fit.gain[i]);
        c.phase_std = phase_std(own_var(i) + square(two_pi * plan.centre) * cfo_var);
        // The CFO's error turns all chains alike, so it drops out between them.
        c.relative_phase = two_pi * wrap_cfo((c.phase - out.chains[0].phase) / two_pi);
        c.relative_phase_std = i ? phase_std(own_var(i) + own_var(0)) : 0.0;
        out.response.set(i, 0, fit.gain[i]);
        out.weights.set(i, 0, std::conj(fit.gain[i]) * to_unit_gain);
    }
    return out;
}

Matrix noise_precision(const Matrix& residual, Noise noise, Index whole_freedom) {
    const double chains = double(residual.rows()), freedom = double(whole_freedom) - 0.5 / chains;
    // An estimated covariance flatters its own inverse, and costs accuracy besides.
    const double scale = noise == Noise::correlated
                             ? (freedom - chains) * (freedom - chains + 1) / freedom
                             : freedom;
    return scaled(noise_weights(residual, noise), {scale});
}

double cfo_variance(const Matrix& fitted, double information, const Matrix& precision) {
    const double total = trace_product(precision, scatter(fitted));
    // The taps also fit some noise, which tells nothing of the CFO.
    const double signal_share = 1.0 - double(fitted.rows() * fitted.columns()) / (total + tiny);
    return variance_from(information * std::max(signal_share, least_signal_share));
}

Description describe_taps(const Frame& frame, const Matrix& derotated, const Allowances& allow) {
    const ModelPlan& plan = frame.plan;
    const Model& m = frame.model;
    const TapBasis& basis = frame.basis();
    const Columns& columns = frame.columns();
    const Index chains = derotated.rows(), rank = columns.rank() - columns.ends;
    const double freedom = double(columns.freedom()), rows = freedom + double(rank);
    const Matrix fitted = inner(derotated, columns.left);
    const Matrix residual =
        scaled(residual_scatter(scatter(derotated), fitted), {freedom / (freedom - allow.spent)});
    // A CFO error adds j 2 pi n times the signal. Only what the columns cannot absorb tells of it.
    const Matrix sloped = times(fitted * columns.left, ramp(double(columns.first), columns.rows()));
    const Matrix absorbed = inner(sloped, columns.left);
    Matrix informative = sloped - absorbed * columns.left;
    for (Index n : m.outliers)
        for (Index i = 0; i < chains && n >= columns.first && n < columns.first + columns.rows();
             i++)
            informative.set(i, n - columns.first, 0.0);
    const Matrix precision = noise_precision(residual, m.noise, columns.freedom());
    const double information =
        m.cfo_information ? m.cfo_information : trace_product(precision, scatter(informative));
    const double white_cfo_var = cfo_variance(fitted, information, precision);
    // The taps hear the same part of the spectrum as the CFO does.
    const double gain = allow.cfo_var.value_or(white_cfo_var) / white_cfo_var;
    const double cfo_var = plan.max_cfo > 0.0
                               ? gain * white_cfo_var * (m.chosen.empty() ? 1.0 : cost_of_choosing)
                               : 0.0;

    // Each column counts as if its ray had all the rows, but the noise in it only as it is.
    const Reals energy = ray_energies(frame);
    const Reals fitted_power = each_of(chains, [&](Index i) {
        const double noise = gain * residual.re(i)[i] / freedom;
        return std::max(sum_of(rank,
                               [&](Index k) {
                                   return (power(fitted(i, columns.ends + k)) - noise) / energy[k] +
                                          noise / rows;
                               }),
                        0.0);
    });
    Description out =
        power_fields(plan, fitted_power, diagonal(residual), rows, double(rank), m.noise, gain);
    Matrix covariance = scaled(residual, {1.0 / rows});
    if (m.noise == Noise::correlated)
        correlated_error_bars(fitted.some_columns(columns.ends, rank), residual, rows, out.frame);
    else
        covariance =
            diagonal_matrix(each_of(chains, [&](Index i) { return out.chains[i].noise_var; }));
    out.frame.noise_var_std *=
        std::pow((rows - 1.0) / freedom, 1.5); // as the unbiased value scatters
    covariance = scaled(covariance, {gain * rows / (rows - double(rank) - 0.5 / double(chains))});

    const Matrix inverse = determined_directions(basis, out, gain), to_taps = conj(basis.right);
    const Matrix to_basis =
        m.chosen.empty()
            ? diagonal_matrix(Reals(rank, 1.0))
            : inner(columns.left.some_columns(basis.first - columns.first, basis.rows()),
                    basis.left);
    const Matrix in_basis = fitted * to_basis;
    out.response = times(in_basis, inverse) * to_taps;
    // Outside the pass band a weak echo can make any tap the strongest, so phases are read within.
    const Matrix passing = in_pass_band(inverse, basis);
    const Matrix in_band = times(in_basis, passing) * to_taps;
    const Matrix moved = times(absorbed * to_basis, passing) * to_taps;
    const Matrix from_taps = adjoint(to_taps);
    for (Index i = 0; i < chains; i++) {
        const Index strongest =
            place_of_highest(each_of(basis.taps, [&](Index d) { return power(in_band(i, d)); }));
        const cf64 tap = in_band(i, strongest);
        const double tap_power = power(tap) + tiny;
        const Matrix reading = times(from_taps.some_rows(strongest, 1), passing.some_rows(i, 1));
        const double tap_var = covariance.re(i)[i] * energies(inner(reading, to_basis))[0];
        const double lever = (moved(i, strongest) * std::conj(tap)).real() / tap_power;
        const double variance =
            tap_var / (2.0 * tap_power) + m.added_phase_var + square(two_pi * lever) * cfo_var;
        out.chains[i].phase = std::arg(tap);
        out.chains[i].phase_std = phase_std(tap == 0.0 ? widest_phase_var : variance);
    }
    equalise(filled_in(out.response, inverse, to_taps), scaled(precision, {1.0 / gain}), basis,
             out);
    FrameFields& f = out.frame;
    f.flags = against_the_first(inverse, to_basis, basis, covariance, out) ? Flag::chain_delay : 0;
    f.taps = double(basis.taps);
    f.cfo = m.cfo;
    f.cfo_std =
        std::sqrt(std::min(cfo_var + (plan.max_cfo > 0.0 ? m.added_cfo_var : 0.0), widest_cfo_var));
    return out;
}

} // namespace gr::mmsync
