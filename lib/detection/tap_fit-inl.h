// SPDX-License-Identifier: GPL-3.0-or-later
// One window against one test's copies of the training: Wilks' statistic, and the best beam.

// Highway includes this once for each instruction set, so the guard toggles.
#if defined(MMSYNC_TAP_FIT_INL_H) == defined(HWY_TARGET_TOGGLE)
#ifdef MMSYNC_TAP_FIT_INL_H
#undef MMSYNC_TAP_FIT_INL_H
#else
#define MMSYNC_TAP_FIT_INL_H
#endif

#include "algebra/fft.h"
#include "algebra/lanes-inl.h"

#include <gnuradio/mmsync/glrt.h>

HWY_BEFORE_NAMESPACE();
namespace gr::mmsync::HWY_NAMESPACE {

//! -ln det(I - X^H X), for x as (chains, taps). `factor` is scratch.
inline double wilks(const Complexes& x, Index chains, Index taps, Complexes& factor) {
    factor.resize(taps * taps);
    // That of I - X X^H is the same, and the smaller of the two costs less.
    const bool by_taps = taps <= chains;
    const Index size = std::min(taps, chains), terms = std::max(taps, chains);
    const Index outer = by_taps ? 1 : taps, within = by_taps ? taps : 1;
    double determinant = 1.0;
    for (Index d = 0; d < size; d++)
        for (Index e = 0; e <= d; e++) {
            cf64 entry = d == e;
            for (Index k = 0; k < terms; k++)
                entry -= std::conj(x[d * outer + k * within]) * x[e * outer + k * within];
            for (Index k = 0; k < e; k++)
                entry -= factor[d * taps + k] * std::conj(factor[e * taps + k]);
            if (d == e) {
                const double pivot = std::max(entry.real(), diagonal_loading);
                determinant *= pivot;
                factor[d * taps + d] = 1.0 / std::sqrt(pivot);
            } else {
                factor[d * taps + e] = entry * factor[e * taps + e].real();
            }
        }
    return -std::log(determinant);
}

class TapFit {
public:
    TapFit(const GlrtPlan& plan, Index chains)
        : d_plan(plan), d_length(Index(plan.training.size())),
          d_width(plan.band.empty() ? d_length : Index(plan.band.size())),
          d_forward(plan.grid, Fft::forward), d_backward(plan.grid, Fft::backward),
          d_rows(chains, d_length), d_in_band(chains, Index(plan.band.size())),
          d_phasors(1, d_length), d_sum(1, d_width), d_beam(1, d_length), d_fitted(1, d_length),
          d_time(plan.grid), d_spectrum(plan.grid), d_steering(chains) {
        for (const TapTest& test : plan.tests) {
            Planar<double>& basis = d_bases.emplace_back(test.taps, d_width);
            for (Index d = 0; d < test.taps; d++)
                deinterleave(&test.basis[d * d_width], d_width, basis.re(d), basis.im(d));
        }
    }

    //! Takes the window at `first`, weighted as this test wants it and without this CFO.
    void take(size_t test, const Samples& samples, Index first, double cfo) {
        gather(samples, first, d_length, d_rows);
        fill_phasors(cfo, d_phasors);
        const double* window = d_plan.tests[test].window.data();
        for (double* part : {d_phasors.re(0), d_phasors.im(0)})
            std::transform(part, part + d_length, window, part, std::multiplies());
        apply_phasors();
        orthonormalise(d_rows); // first, as single precision cannot hold a jammer beside a signal
        cut_to_band();
    }

    //! For a test that weighs all samples alike: chains that are orthonormal already.
    void take_white(const Planar<double>& rows) {
        std::copy_n(rows.re(0), 2 * rows.rows * rows.width, d_rows.re(0));
    }

    //! Takes some more CFO out of the same window.
    void turn(double cfo) {
        fill_phasors(cfo, d_phasors);
        apply_phasors();
        cut_to_band();
    }

    //! Wilks', of the taken chains' coordinates in the test's basis.
    double statistic(size_t test) {
        const Planar<double>&y = taken(), &basis = d_bases[d_test = test];
        const Index taps = basis.rows;
        d_x.resize(y.rows * taps);
        for (Index i = 0; i < y.rows; i++)
            inner_each(y, i, basis.re(0), basis.width, 2 * basis.width, taps, &d_x[i * taps]);
        return wilks(d_x, y.rows, taps, d_factor);
    }

    //! The share of the best beam that the last statistic's taps explain, by power iteration on X.
    double score(int steps = 8) { // where it converges slowly, either beam will do
        const Index chains = d_rows.rows, taps = d_bases[d_test].rows;
        d_response.assign(taps, 0.0);
        const auto weaker = [](cf64 a, cf64 b) { return std::norm(a) < std::norm(b); };
        d_response[(std::max_element(d_x.begin(), d_x.end(), weaker) - d_x.begin()) % taps] = 1.0;
        double share = 0.0;
        for (int step = 0; step < (taps > 1 && chains > 1 ? steps : 1); step++) {
            double norm = 1e-300;
            for (Index i = 0; i < chains; i++) {
                d_steering[i] = 0.0;
                for (Index d = 0; d < taps; d++)
                    d_steering[i] += d_x[i * taps + d] * std::conj(d_response[d]);
                norm += std::norm(d_steering[i]);
            }
            std::fill(d_response.begin(), d_response.end(), 0.0);
            const double unit = 1.0 / std::sqrt(norm);
            for (Index i = 0; i < chains; i++) {
                d_steering[i] = std::conj(d_steering[i]) * unit;
                for (Index d = 0; d < taps; d++)
                    d_response[d] += d_steering[i] * d_x[i * taps + d];
            }
            share = 0.0;
            for (cf64 tap : d_response)
                share += std::norm(tap);
        }
        return std::min(share, 1.0);
    }

    //! Those of all beams.
    double summed_scores() const {
        return sum_of(Index(d_x.size()), [&](Index k) { return std::norm(d_x[k]); });
    }

    //! Forms that beam and its fitted signal, both in time. Call `score` first.
    void form_beam() {
        in_time(taken(), d_steering, d_beam);
        in_time(d_bases[d_test], d_response, d_fitted);
    }

    //! Makes the next `score` that of the second best beam.
    void drop_best_beam() {
        for (size_t i = 0; i < d_steering.size(); i++)
            for (size_t d = 0; d < d_response.size(); d++)
                d_x[i * d_response.size() + d] -= std::conj(d_steering[i]) * d_response[d];
    }

    Planar<double>& beam() { return d_beam; }
    const Planar<double>& fitted() const { return d_fitted; }

private:
    void apply_phasors() {
        const double *re = d_phasors.re(0), *im = d_phasors.im(0);
        for (Index i = 0, width = d_rows.width; i < d_rows.rows; i++) {
            double *row_re = d_rows.re(i), *row_im = d_rows.im(i);
            for (Index n = 0; n < width; n += lanes<double>) {
                const Cx<double> z =
                    mul<double>({load(row_re + n), load(row_im + n)}, {load(re + n), load(im + n)});
                store(z.re, row_re + n), store(z.im, row_im + n);
            }
        }
    }

    void cut_to_band() {
        if (d_plan.band.empty())
            return;
        std::fill(d_time.begin(), d_time.end(), cf32());
        for (Index i = 0; i < d_rows.rows; i++) {
            interleave(d_rows.re(i), d_rows.im(i), d_length, d_time.data());
            d_forward(d_time.data(), d_spectrum.data());
            for (Index k = 0; k < d_width; k++) {
                d_in_band.re(i)[k] = d_spectrum[d_plan.band[k]].real();
                d_in_band.im(i)[k] = d_spectrum[d_plan.band[k]].imag();
            }
        }
        orthonormalise(d_in_band);
    }

    const Planar<double>& taken() const { return d_plan.band.empty() ? d_rows : d_in_band; }

    void in_time(const Planar<double>& rows, const Complexes& weights, Planar<double>& out) {
        Planar<double>& sums = d_plan.band.empty() ? out : d_sum;
        for (Index n = 0; n < rows.width; n += lanes<double>) {
            Cx<double> sum = splat(cf64());
            for (Index i = 0; i < rows.rows; i++)
                sum = mul_add(load(rows, i, n), splat(weights[i]), sum);
            store(sum, sums, 0, n);
        }
        if (d_plan.band.empty())
            return;
        std::fill(d_spectrum.begin(), d_spectrum.end(), cf32());
        for (Index k = 0; k < d_width; k++)
            d_spectrum[d_plan.band[k]] = cf32(float(d_sum.re(0)[k]), float(d_sum.im(0)[k]));
        d_backward(d_spectrum.data(), d_time.data());
        deinterleave(d_time.data(), d_length, out.re(0), out.im(0));
    }

    const GlrtPlan& d_plan;
    const Index d_length, d_width;
    const Fft d_forward, d_backward;
    Planar<double> d_rows, d_in_band, d_phasors, d_sum, d_beam, d_fitted;
    std::vector<Planar<double>> d_bases;
    Buffer<cf32> d_time, d_spectrum;
    Complexes d_x, d_factor, d_steering, d_response;
    size_t d_test = 0;
};

} // namespace gr::mmsync::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif
