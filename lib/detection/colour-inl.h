// SPDX-License-Identifier: GPL-3.0-or-later
// How far a residual gathers where the fitted signal does, in frequency and in time.

// Highway includes this once for each instruction set, so the guard toggles.
#if defined(MMSYNC_COLOUR_INL_H) == defined(HWY_TARGET_TOGGLE)
#ifdef MMSYNC_COLOUR_INL_H
#undef MMSYNC_COLOUR_INL_H
#else
#define MMSYNC_COLOUR_INL_H
#endif

#include "algebra/fft.h"
#include "algebra/lanes-inl.h"

HWY_BEFORE_NAMESPACE();
namespace gr::mmsync::HWY_NAMESPACE {

//! The variance of the two's correlation over what it would be if the residual were white.
class Colour {
public:
    //! `band` is the share of the spectrum that both have been filtered to.
    Colour(Index length, Index grid, double band)
        : d_length(length), d_band(band), d_segments(segments_of(length)),
          d_whole(grid, Fft::forward), d_part(grid / d_segments, Fft::forward), d_grid(grid),
          d_time(grid), d_spectrum(grid), d_lags(grid), d_fitted_lags(grid) {}

    double operator()(const Planar<double>& residual, const Planar<double>& fitted) {
        double weighted = 0.0, residual_energy = 0.0, fitted_energy = 0.0, in_segments = 0.0;
        for (Index k = 0; k < d_segments; k++) {
            const Index first = k * d_length / d_segments, stop = (k + 1) * d_length / d_segments;
            double left = 0.0, signal = 0.0;
            for (Index n = first; n < stop; n++) {
                const double a = power(residual, n), b = power(fitted, n);
                left += a;
                signal += b;
                weighted += a * b;
            }
            residual_energy += left;
            fitted_energy += signal;
            if (d_segments > 1)
                in_segments +=
                    left * signal / double(stop - first) *
                    overlap(residual, fitted, first, stop - first, d_part, d_grid / d_segments);
        }
        if (!(residual_energy > nothing_left * fitted_energy && fitted_energy > 0.0))
            return 1.0;
        const double white = residual_energy * fitted_energy / double(d_length);
        const double in_frequency =
            d_band * overlap(residual, fitted, 0, d_length, d_whole, d_grid);
        // A chirp meets a narrowband burst at one time and frequency, which neither axis shows.
        return std::max(std::max(in_frequency, 1.0) * std::max(weighted / white, 1.0),
                        d_band * in_segments / white);
    }

private:
    // A lag counts when its squared correlation is this many times its variance on white input,
    // which that passes once in 400.
    static constexpr double significant_lag = 6.0;
    static constexpr double nothing_left = 1e-12; // single precision's rounding

    static Index segments_of(Index length) {
        Index segments = 1;
        while (segments < 8 && length / segments >= 256)
            segments *= 2;
        return segments;
    }

    static double power(const Planar<double>& row, Index n) {
        return row.re(0)[n] * row.re(0)[n] + row.im(0)[n] * row.im(0)[n];
    }

    // `lags` becomes the conjugate autocorrelation, up to a scale.
    void correlate(const Planar<double>& row, Index first, Index count, const Fft& fft, Index size,
                   Buffer<cf32>& lags) {
        interleave(row.re(0) + first, row.im(0) + first, count, d_time.data());
        std::fill(d_time.begin() + count, d_time.begin() + size, cf32());
        fft(d_time.data(), d_spectrum.data());
        for (Index k = 0; k < size; k++)
            d_time[k] = std::norm(d_spectrum[k]);
        fft(d_time.data(), lags.data());
    }

    double overlap(const Planar<double>& residual, const Planar<double>& fitted, Index first,
                   Index count, const Fft& fft, Index size) {
        correlate(residual, first, count, fft, size, d_lags);
        correlate(fitted, first, count, fft, size, d_fitted_lags);
        const double energy = d_lags[0].real(), both = energy * d_fitted_lags[0].real();
        if (!(both > 0.0))
            return 1.0;
        const double least = significant_lag / (double(count) * d_band) * energy * energy;
        double sum = 0.0;
        for (Index k = 1; k < std::min(count, size / 2); k++)
            if (std::norm(cf64(d_lags[k])) > least)
                sum += (d_lags[k] * std::conj(d_fitted_lags[k])).real();
        return 1.0 + 2.0 * sum / both;
    }

    const Index d_length;
    const double d_band;
    const Index d_segments;
    const Fft d_whole, d_part;
    const Index d_grid;
    Buffer<cf32> d_time, d_spectrum, d_lags, d_fitted_lags;
};

} // namespace gr::mmsync::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif
