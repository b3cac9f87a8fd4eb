// SPDX-License-Identifier: GPL-3.0-or-later
// The exact covariance of a sliding window, factorised with one window in each lane.

// Highway includes this once for each instruction set, so the guard toggles.
#if defined(MMSYNC_WHITENING_INL_H) == defined(HWY_TARGET_TOGGLE)
#ifdef MMSYNC_WHITENING_INL_H
#undef MMSYNC_WHITENING_INL_H
#else
#define MMSYNC_WHITENING_INL_H
#endif

#include "lanes-inl.h"

#include <utility>

HWY_BEFORE_NAMESPACE();
namespace gr::mmsync::HWY_NAMESPACE {

//! Where entry (i, j <= i) of a lower triangle is stored.
constexpr Index packed(Index i, Index j) {
    return i * (i + 1) / 2 + j;
}

class SlidingCholesky {
public:
    SlidingCholesky(Index chains, Index length, Index block)
        : d_chains(chains), d_length(length), d_samples(chains, block + length + widest),
          d_running(packed(chains, 0)), d_matrix(packed(chains, 0), lanes<float>),
          d_strongest(chains) {}

    //! Floats that one call of `next` writes.
    Index factor_size() const { return packed(d_chains, 0) * slot; }

    //! Restarts at the window that begins at `first`, to go on for `count` windows.
    void restart(const Samples& samples, Index first, Index count) {
        const Index span = round_up(count, lanes<float>) + d_length;
        gather(samples, first, span, d_samples);
        for (Index i = 0; i < d_chains; i++) {
            for (Index j = 0; j <= i; j++)
                d_running[packed(i, j)] = inner(d_samples, i, d_samples, j, d_length);
            d_strongest[i] = inner(d_samples, i, d_samples, i, span).real();
        }
        d_at = 0;
    }

    //! Writes the Cholesky factors of the next lanes of windows as slots, each diagonal inverted.
    HWY_INLINE void next(float* factors) {
        for (Index i = 0; i < d_chains; i++) {
            for (Index j = 0; j < i; j++)
                slide<false>(i, j);
            slide<true>(i, i);
        }
        d_at += lanes<float>;
        for (Index l = 0; l < lanes<float>; l += lanes<double>)
            factorise(l);
        for (Index k = 0; k < packed(d_chains, 0); k++)
            for (Index l = 0; l < lanes<float>; l++) {
                factors[k * slot + l] = static_cast<float>(d_matrix.re(k)[l]);
                factors[k * slot + lanes<float> + l] = static_cast<float>(d_matrix.im(k)[l]);
            }
    }

private:
    // Sliding sums and FFTs leave rounding error behind a strong signal; this much of the
    // block's energy on the diagonal keeps that error from scoring in the silence after it.
    static constexpr double rounding_floor = 1e-13;
    static constexpr double silence = 1e-70;

    template <bool diagonal>
    HWY_INLINE void slide(Index i, Index j) {
        double* re = d_matrix.re(packed(i, j));
        double* im = d_matrix.im(packed(i, j));
        for (Index l = 0; l < lanes<float>; l += lanes<double>) {
            const Index out = d_at + l, in = out + d_length;
            const Cx<double> entering = mul(load(d_samples, i, in), conj(load(d_samples, j, in)));
            const Cx<double> change =
                mul_sub(load(d_samples, i, out), conj(load(d_samples, j, out)), entering);
            store(change.re, re + l);
            if (!diagonal)
                store(change.im, im + l);
        }
        double sum_re = d_running[packed(i, j)].real(), sum_im = d_running[packed(i, j)].imag();
        for (Index l = 0; l < lanes<float>; l++) {
            sum_re += std::exchange(re[l], sum_re);
            if (!diagonal)
                sum_im += std::exchange(im[l], sum_im);
        }
        d_running[packed(i, j)] = {sum_re, sum_im};
    }

    HWY_INLINE void factorise(Index l) {
        for (Index i = 0; i < d_chains; i++) {
            Vec<double> explained = splat(0.0);
            for (Index j = 0; j < i; j++) {
                Cx<double> entry = load(d_matrix, packed(i, j), l);
                for (Index k = 0; k < j; k++)
                    entry = mul_sub(load(d_matrix, packed(i, k), l),
                                    conj(load(d_matrix, packed(j, k), l)), entry);
                entry = scale(entry, load(d_matrix.re(packed(j, j)) + l));
                store(entry, d_matrix, packed(i, j), l);
                explained = add_power(entry, explained);
            }
            double* diagonal = d_matrix.re(packed(i, i)) + l;
            const Vec<double> energy = hn::Max(load(diagonal), splat(0.0));
            const Vec<double> loading = hn::MulAdd(
                energy, splat(diagonal_loading), splat(rounding_floor * d_strongest[i] + silence));
            const Vec<double> pivot = hn::Max(energy - explained, splat(0.0)) + loading;
            store(splat(1.0) / hn::Sqrt(pivot), diagonal);
        }
    }

    const Index d_chains;
    const Index d_length;
    Planar<double> d_samples;
    std::vector<cf64> d_running;
    Planar<double> d_matrix;
    std::vector<double> d_strongest;
    Index d_at = 0;
};

//! Chain i's step of the forward substitution; `earlier` holds the chains before it as slots.
HWY_INLINE Cx<float> whiten(Cx<float> value, Index i, const float* factors, const float* earlier) {
    for (Index j = 0; j < i; j++)
        value = mul_sub(load_slot(factors, packed(i, j)), load_slot(earlier, j), value);
    return scale(value, load(factors + packed(i, i) * slot));
}

} // namespace gr::mmsync::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif
