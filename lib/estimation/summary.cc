// SPDX-License-Identifier: GPL-3.0-or-later
// What the terms beyond the taps add to a frame's fields.
#include "estimation/fields.h"

namespace gr::mmsync {
namespace {

constexpr double dc_width = 0.5;          // cycles over the training, within which a tone is DC
constexpr double steady_deviations = 3.0; // of its frequency, within which it is exactly that
constexpr double trusted_turn = 0.5; // radians RMS of drift, beyond which removing a tone adds one
constexpr double forever = 1e18;     // samples

// The variance of sum(conj(sensitivity) * noise), over what it would be for white noise.
double leftover_colour(const Matrix& sensitivity, const Matrix& values) {
    const Index size = 2 * values.columns();
    const double actual =
        energies(summed_products(spectra(values, size), spectra(sensitivity, size)))[0];
    return actual / (double(size) * trace_product(scatter(values), scatter(sensitivity)) + 1e-300);
}

double coloured_cfo_variance(const Prewhitened& white, Noise noise) {
    const Matrix& fitted = white.fitted;
    const Matrix precision =
        noise_precision(residual_scatter(scatter(white.rows), fitted), noise, white.freedom());
    const Matrix left = white.basis.left(), signal = fitted * left;
    const Matrix informative = remainder(times(signal, ramp(0.0, white.rows.columns())), left);
    return cfo_variance(fitted, trace_product(precision, scatter(informative)), precision) *
               leftover_colour(precision * informative, white.rows - signal) +
           1e-300;
}

// As a demodulator of that band sees it, which holds the phase for a whole symbol.
double band_snr_db(const Frame& frame, const Matrix& rows, double white_db) {
    const Model& m = frame.model;
    const double in_band =
        m.coloured ? level_in(remainder(rows, frame.columns().left), frame.plan.band) : 1.0;
    // The phase noise's mean square about its own straight line.
    const double wander = m.track.empty() ? 0.0 : square(m.level) * double(rows.columns()) / 15;
    return -decibels(in_band * std::pow(10.0, -white_db / 10) + wander);
}

void add_cleanup(const Model& m, double length, Description& out) {
    const Index chains = Index(out.chains.size());
    out.cleanup = Matrix(chains, 1 + 2 * most_tones);
    Complexes dc(chains);
    for (Index k = 0; k < Index(m.tones.size()); k++) {
        // A tone's frequency has the bound of a CFO; the mean noise stands in for each chain's.
        const double frequency = m.tones[k];
        const double snr = sum_of(chains, [&](Index i) { return power(m.tone_gains(i, k)); }) /
                           out.frame.noise_var;
        const double deviation =
            std::sqrt(6.0 / (length * length * length * snr + 1e-100)) / two_pi;
        const bool steady = std::abs(frequency) < steady_deviations * deviation;
        const cf64 to_middle = std::polar(1.0, 0.5 * two_pi * (length - 1) * frequency);
        const cf64 tone = steady ? cf64(0.0, forever)
                                 : cf64(frequency, length + trusted_turn / (two_pi * deviation));
        for (Index i = 0; i < chains; i++) {
            const cf64 gain = m.tone_gains(i, k);
            dc[i] += std::abs(frequency) * length < dc_width ? gain * to_middle : 0.0;
            out.cleanup.set(i, 1 + k, steady ? gain * to_middle : gain);
            out.cleanup.set(i, 1 + most_tones + k, tone);
        }
    }
    for (Index i = 0; i < chains; i++) {
        ChainFields& c = out.chains[i];
        out.cleanup.set(i, 0, m.image.empty() ? 0.0 : m.image[i]);
        c.dc_db = decibels(power(dc[i]) / (square(c.amplitude) + tiny));
        c.image_db = decibels(power(out.cleanup(i, 0)));
    }
}

} // namespace

Description describe(const Frame& frame) {
    const Model& m = frame.model;
    const Columns& basis = frame.columns();
    Matrix rows = frame.derotated(basis);
    Allowances allow{double(m.tones.size()) * (1.0 + 0.5 / double(rows.rows())) + !m.image.empty() +
                         double(m.outliers.size()),
                     {}};
    if (m.coloured) {
        const Prewhitened& white = frame.projected(basis);
        const double freedom = double(white.freedom());
        allow.cfo_var = coloured_cfo_variance(white, m.noise) * freedom / (freedom - allow.spent);
        // A receiver's filter leaves noise in about half of the band or less, and all of an
        // oversampled training's columns lie there. So each takes at least twice its share.
        if (frame.plan.band_share < 1.0 && m.in_band > mostly_beside)
            allow.spent += std::min(double(basis.rank()), 0.5 * (freedom - allow.spent));
        rows = white.coordinates() * basis.left + remainder(rows, basis.left);
    }
    Description out = describe_taps(frame, rows, allow);
    out.frame.phase_noise = m.level;
    out.frame.outliers = double(m.outliers.size());
    if (m.coloured || m.level > 0.0)
        out.frame.band_snr_db = band_snr_db(frame, rows, out.frame.band_snr_db);
    if (m.has_cleanup())
        add_cleanup(m, double(frame.plan.length()), out);
    return out;
}

void restore_chains(Description& kept, const Description& whole, const Buffer<Index>& delays) {
    const Index chains = Index(delays.size());
    double share = 1.0;
    for (Index i = 0; i < chains; i++) {
        ChainFields c = whole.chains[i];
        c.delay += double(delays[i] - delays[0]);
        ChainFields& own = kept.chains[i];
        if ((c.excluded = own.excluded)) {
            own = c;
            kept.response.put_rows(i, whole.response.some_rows(i, 1));
            share -= 1.0 / double(chains);
        }
        own.relative_phase = c.relative_phase;
        own.relative_phase_std = c.relative_phase_std;
        own.delay = c.delay;
    }
    FrameFields& f = kept.frame;
    for (double* each : {&f.noise_var, &f.noise_var_unbiased, &f.noise_var_std, &f.snr,
                         &f.snr_unbiased, &f.snr_std})
        *each /= share;
    for (double* each : {&f.snr_db, &f.snr_unbiased_db, &f.band_snr_db})
        *each -= decibels(share);
}

} // namespace gr::mmsync
