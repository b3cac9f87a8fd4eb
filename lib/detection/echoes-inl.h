// SPDX-License-Identifier: GPL-3.0-or-later
// A window's correlations with the training at nearby delays, and what they tell before a test
// with several taps is run.

// Highway includes this once for each instruction set, so the guard toggles.
#if defined(MMSYNC_ECHOES_INL_H) == defined(HWY_TARGET_TOGGLE)
#ifdef MMSYNC_ECHOES_INL_H
#undef MMSYNC_ECHOES_INL_H
#else
#define MMSYNC_ECHOES_INL_H
#endif

#include "algebra/periodogram-inl.h"
#include "detection/tap_fit-inl.h"

#include <gnuradio/mmsync/matrix.h>

HWY_BEFORE_NAMESPACE();
namespace gr::mmsync::HWY_NAMESPACE {

class Echoes {
public:
    //! `training` is one row, without padding.
    Echoes(const GlrtPlan& plan, Index chains, const Planar<double>& training)
        : d_plan(plan), d_chains(chains), d_length(Index(plan.training.size())),
          d_reach(2 * plan.tests.back().reach), d_lags(2 * d_reach + 1),
          d_padded(1, d_length + 2 * room() + widest), d_sidelobes(d_lags),
          d_correlations(chains * d_lags), d_profile(d_lags), d_undone(plan.tests.size()) {
        deinterleave(plan.training.data(), d_length, d_padded.re(0) + room(),
                     d_padded.im(0) + room());
        correlate(training, 0, d_sidelobes.data());
        for (cf64& each : d_sidelobes)
            each /= double(d_length);
    }

    //! Samples to each side at which echoes are looked for.
    Index room() const { return d_reach * d_plan.stride; }

    //! `white` are orthonormal chains without their CFO.
    void take(const Planar<double>& white) {
        std::fill(d_profile.begin(), d_profile.end(), 0.0);
        for (Index i = 0; i < d_chains; i++) {
            correlate(white, i, &d_correlations[i * d_lags]);
            for (Index d = 0; d < d_lags; d++)
                d_profile[d] += std::norm(d_correlations[i * d_lags + d]);
        }
    }

    //! Less the one tap's own side lobes, and against what that tap leaves over, each delay's score
    //! is exponential on each chain if there is no echo.
    bool is_flat(const Periodogram& one_tap, double tap_score) const {
        double all_chains = 0.0, in_the_beam = 0.0;
        for (Index d = 0; d < d_lags; d++) {
            cf64 in_beam = 0.0;
            for (Index i = 0; i < d_chains; i++) {
                const cf64 own = one_tap.transform(i);
                const cf64 echo = d_correlations[i * d_lags + d] - own * d_sidelobes[d];
                all_chains += std::norm(echo);
                in_beam += echo * std::conj(own);
            }
            in_the_beam += std::norm(in_beam) / one_tap.power();
        }
        const double best_beam = in_the_beam / std::max(1.0 - tap_score, diagonal_loading);
        return best_beam < d_plan.flat[0] && all_chains - in_the_beam + best_beam < d_plan.flat[1];
    }

    //! In strides from the window.
    Index busiest_centre(const TapTest& test) const {
        Index best = 0;
        double most = -1.0;
        for (Index centre = -test.reach; centre <= test.reach && test.reach; centre++) {
            const auto first = d_profile.begin() + d_reach + centre - test.reach;
            if (const double sum = std::accumulate(first, first + 2 * test.reach + 1, 0.0);
                sum > most) {
                most = sum;
                best = centre;
            }
        }
        return best;
    }

    //! Whether that test might reach `critical`, by its statistic on this window as
    //! it is: not moved or trimmed, and at one tap's CFO. That costs a tenth as much.
    bool promises(size_t k, Index centre, double critical) {
        const TapTest& test = d_plan.tests[k];
        const Index half = std::max<Index>(test.reach, 1), taps = 2 * half + 1;
        const Matrix& undone = overlap_undone(k, taps);
        d_x.resize(d_chains * taps);
        for (Index i = 0; i < d_chains; i++) {
            const cf64* x = &d_correlations[i * d_lags + d_reach + centre - half];
            for (Index d = 0; d < taps; d++) {
                cf64 sum = 0.0;
                for (Index e = 0; e <= d; e++)
                    sum += x[e] * std::conj(undone(d, e));
                d_x[i * taps + d] = sum;
            }
        }
        // The best beam shows only this much of its share, however strong the burst is.
        const double shown = least_shown * (1.0 - double(taps) / double(d_length));
        const double others = double((d_chains - 1) * (taps - 1)) / test.freedom;
        const double needed = others - std::log1p(shown * std::expm1(others - critical));
        return wilks(d_x, d_chains, taps, d_factor) > std::min(needed, least_promise * critical);
    }

private:
    static constexpr double least_shown = 0.85;
    // Of the threshold. Noise that has passed the coarse search reaches it one time in twenty.
    static constexpr double least_promise = 0.68;
    static constexpr double ridge = 1e-3;

    // Of a row with the training, delayed by each count of strides.
    void correlate(const Planar<double>& rows, Index row, cf64* out) const {
        inner_each(rows, row, d_padded.re(0) + 2 * room(), d_padded.width, -d_plan.stride, d_lags,
                   out);
    }

    const Matrix& overlap_undone(size_t k, Index taps) {
        if (d_undone[k].rows() == 0) {
            Matrix overlap(taps, taps);
            for (Index d = 0; d < taps; d++)
                for (Index e = 0; e <= d; e++)
                    overlap.set(d, e, double(d_length) * d_sidelobes[d_reach + e - d]);
            d_undone[k] = inverse_root(plus_identity(overlap, ridge * double(d_length)));
        }
        return d_undone[k];
    }

    const GlrtPlan& d_plan;
    const Index d_chains, d_length, d_reach, d_lags;
    Planar<double> d_padded;
    Complexes d_sidelobes, d_correlations, d_x, d_factor;
    Reals d_profile;
    std::vector<Matrix> d_undone;
};

} // namespace gr::mmsync::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif
