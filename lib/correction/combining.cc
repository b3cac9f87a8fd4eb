// SPDX-License-Identifier: GPL-3.0-or-later
// The filter that combines the chains into one stream of unit gain. Its tap m reads sample
// n + m - (length - 1) / 2. With one tap it is maximum-ratio combining.
#include "estimation/fields.h"

namespace gr::mmsync {
namespace {

constexpr double best_snr = 1e8; // beyond it the filter would only be inverting rounding error

// A positive definite matrix whose entry (a, b) is zero unless |a - b| < width.
class Banded {
public:
    Banded(Index size, Index width) : d_size(size), d_width(width), d_lower(size * width) {}

    cf64& operator()(Index a, Index b) { return d_lower[b * d_width + a - b]; } // for b <= a

    //! Column `wanted` of the inverse, by way of L D L^H, which overwrites the entries.
    Complexes inverse_column(Index wanted) {
        Complexes x(d_size);
        x[wanted] = 1.0;
        for (Index b = 0; b < d_size; b++) {
            cf64* column = &(*this)(b, b);
            const Index below = std::min(d_width, d_size - b);
            const double scale = 1.0 / std::max(column[0].real(), 1.0);
            for (Index k = 1; k < below; k++) {
                const cf64 factor = column[k] * scale;
                subtract(column + k, std::conj(factor), below - k, column + k * d_width);
                x[b + k] -= factor * x[b];
                column[k] = factor;
            }
            x[b] *= scale;
        }
        for (Index b = d_size; b-- > 0;)
            for (Index k = 1; k < std::min(d_width, d_size - b); k++)
                x[b] -= std::conj((*this)(b + k, b)) * x[b + k];
        return x;
    }

private:
    static void subtract(const cf64* __restrict from, cf64 factor, Index count,
                         cf64* __restrict out) {
        for (Index k = 0; k < count; k++)
            out[k] -= from[k] * factor;
    }

    const Index d_size, d_width;
    Complexes d_lower;
};

} // namespace

void equalise(const Matrix& response, const Matrix& precision, const TapBasis& basis,
              Description& out) {
    const Index taps = basis.taps, length = basis.filter_taps, symbols = length + taps - 1;
    const Index wanted = (length - 1) / 2 + taps / 2;
    const Matrix weighted = precision * response, pairs = adjoint(weighted) * response;

    // H^H R^-1 H, with H leading from the sent samples to those that the filter reads: each of the
    // filter's taps adds `pairs`, reversed, one step further down the diagonal.
    const auto pair = [&](Index a, Index b) {
        return a < taps && b >= 0 ? pairs(taps - 1 - a, taps - 1 - b) : 0.0;
    };
    Banded gram(symbols, taps);
    for (Index a = 0; a < symbols; a++)
        for (Index b = std::max<Index>(a - taps + 1, 0); b <= a; b++)
            gram(a, b) = (b ? gram(a - 1, b - 1) : 0.0) + pair(a, b) - pair(a - length, b - length);
    const double loading = 1.0 + gram(wanted, wanted).real() / best_snr;
    Banded system = gram;
    for (Index a = 0; a < symbols; a++)
        system(a, a) += loading;
    const Complexes solution = system.inverse_column(wanted);

    // From each sent sample to the output. Its gain and echoes are judged on the training's
    // spectrum, which may be far from white.
    const Matrix row = conj(Matrix::of(solution.data(), 1, symbols, 0));
    Matrix overall = scaled(row, {-loading});
    cf64 own = 0.0;
    for (Index a = std::max<Index>(wanted - taps + 1, 0); a < std::min(wanted + taps, symbols); a++)
        own += row(0, a) * (a >= wanted ? gram(a, wanted) : std::conj(gram(wanted, a)));
    overall.set(0, wanted, own);
    const Matrix heard = overall * basis.correlation;
    const cf64 gain = heard(0, wanted);
    const double signal = power(gain), echoes = paired(heard, overall)[0].real() - signal;
    const double noise = std::abs(paired(overall, row)[0].real());
    out.frame.combined_snr = signal / (noise + std::max(echoes, 0.0) + 1e-300);

    Matrix shifts(taps, length);
    const cf64 to_unit_gain = std::conj(gain) / (signal + 1e-300);
    for (Index d = 0; d < taps; d++)
        for (Index m = 0; m < length; m++)
            shifts.set(d, m, row(0, m + taps - 1 - d) * to_unit_gain);
    out.weights = conj(weighted) * shifts;
}

} // namespace gr::mmsync
