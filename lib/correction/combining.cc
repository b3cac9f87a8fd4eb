// SPDX-License-Identifier: GPL-3.0-or-later
#include <gnuradio/mmsync/combining.h>

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "correction/combining.cc"
#include <hwy/foreach_target.h>

#include "algebra/lanes-inl.h"

HWY_BEFORE_NAMESPACE();
namespace gr::mmsync::HWY_NAMESPACE {

// Column `wanted` of the inverse of a positive definite band matrix plus `loading` times the
// identity, by way of L D L^H. Row b of `band` holds its entries from (b, b) down, and then zeros.
Complexes banded_inverse_column(Matrix band, Index width, double loading, Index wanted) {
    const Index size = band.rows();
    Complexes x(size);
    x[wanted] = 1.0;
    for (Index b = 0; b < size; b++) {
        const double *re = band.re(b), *im = band.im(b);
        const Index below = std::min(width, size - b);
        const double scale = 1.0 / std::max(re[0] + loading, 1.0);
        for (Index k = 1; k < below; k++) {
            const Cx<double> factor = splat(cf64(re[k], -im[k]) * scale);
            double *to_re = band.re(b + k), *to_im = band.im(b + k);
            for (Index n = 0; n < below - k; n += lanes<double>) {
                const Cx<double> z = mul_sub({load(re + k + n), load(im + k + n)}, factor,
                                             {load(to_re + n), load(to_im + n)});
                store(z.re, to_re + n), store(z.im, to_im + n);
            }
        }
        x[b] *= scale;
        for (Index k = 1; b >= wanted && k < below; k++)
            x[b + k] -= band(b, k) * x[b];
        band.re(b)[0] = scale;
    }
    for (Index b = size; b-- > 0;) {
        cf64 later = 0.0;
        for (Index k = std::min(width, size - b); --k > 0;)
            later += std::conj(band(b, k)) * x[b + k];
        x[b] -= later * band.re(b)[0];
    }
    return x;
}

CombiningFilter mmse_filter(const Matrix& response, const Matrix& weighted,
                            const Matrix& correlation) {
    constexpr double best_snr = 1e8; // beyond it the filter would only be inverting rounding error
    const Index taps = response.columns(), symbols = correlation.rows();
    const Index length = symbols - taps + 1;
    const Index wanted = (length - 1) / 2 + taps / 2;
    const Matrix pairs = adjoint(weighted) * response;

    // H^H R^-1 H, with H leading from the sent samples to those that the filter reads: each of the
    // filter's taps adds `pairs`, reversed, one step further down the diagonal.
    Matrix gram(symbols, taps + Matrix::padding);
    for (Index b = 0; b < symbols; b++) {
        if (b)
            gram.put_row(b, gram, b - 1, 0);
        for (const auto& [step, sign] : {std::pair(b, 1.0), std::pair(b - length, -1.0)})
            for (Index k = 0; step >= 0 && step + k < taps; k++)
                gram.set(b, k, gram(b, k) + sign * pairs(taps - 1 - step - k, taps - 1 - step));
    }
    const double loading = 1.0 + gram(wanted, 0).real() / best_snr;
    const Complexes solution = banded_inverse_column(gram, taps, loading, wanted);

    // From each sent sample to the output. Its gain and echoes are judged on the training's
    // spectrum, which may be far from white.
    const Matrix row = conj(Matrix::of(solution.data(), 1, symbols, 0));
    Matrix overall = scaled(row, {-loading});
    cf64 own = 0.0;
    for (Index a = std::max<Index>(wanted - taps + 1, 0); a < std::min(wanted + taps, symbols); a++)
        own +=
            row(0, a) * (a >= wanted ? gram(wanted, a - wanted) : std::conj(gram(a, wanted - a)));
    overall.set(0, wanted, own);
    const Matrix heard = overall * correlation;
    const cf64 gain = heard(0, wanted);
    const double signal = power(gain), echoes = paired(heard, overall)[0].real() - signal;
    const double noise = std::abs(paired(overall, row)[0].real());

    Matrix shifts(taps, length);
    const cf64 to_unit_gain = std::conj(gain) / (signal + 1e-300);
    const Matrix at_unit_gain = Matrix::of(&to_unit_gain, 1, 1, 0) * row;
    for (Index d = 0; d < taps; d++)
        shifts.put_row(d, at_unit_gain, 0, taps - 1 - d);
    return {conj(weighted) * shifts, signal / (noise + std::max(echoes, 0.0) + 1e-300)};
}

} // namespace gr::mmsync::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace gr::mmsync {

HWY_EXPORT(mmse_filter);

CombiningFilter combining_filter(const Matrix& response, const Matrix& weighted,
                                 const Matrix& correlation) {
    return HWY_DYNAMIC_DISPATCH(mmse_filter)(response, weighted, correlation);
}

} // namespace gr::mmsync
#endif
