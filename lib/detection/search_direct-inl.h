// SPDX-License-Identifier: GPL-3.0-or-later
// The search for short trainings or wide CFO ranges: consecutive delays fill the lanes.

// Highway includes this once for each instruction set, so the guard toggles.
#if defined(MMSYNC_SEARCH_DIRECT_INL_H) == defined(HWY_TARGET_TOGGLE)
#ifdef MMSYNC_SEARCH_DIRECT_INL_H
#undef MMSYNC_SEARCH_DIRECT_INL_H
#else
#define MMSYNC_SEARCH_DIRECT_INL_H
#endif

#include "detection/cholesky-inl.h"
#include "algebra/lane_fft-inl.h"

#include "algebra/interrupt_check.h"
#include "detection/surface-inl.h"

HWY_BEFORE_NAMESPACE();
namespace gr::mmsync::HWY_NAMESPACE {

//! Sums the pieces of each window times the training, whitens the sums, and transforms them. The
//! pieces fill at most half of the transform, so its first stage makes eight values of four.
class DirectSearch {
public:
    DirectSearch(const SearchPlan& plan, const std::vector<cf64>& training, Index chains,
                 Index most, Surface& surface, InterruptCheck& interrupt)
        : d_plan(plan), d_surface(surface), d_interrupt(interrupt), d_chains(chains),
          d_points(plan.grid / plan.piece), d_eighth(d_points / 8),
          d_samples(chains, most + plan.grid / 2 + widest),
          d_cholesky(chains, Index(plan.training.size()), most, false, interrupt), d_fft(d_eighth),

          d_white(d_points / 2 * chains * slot), d_spectrum(d_points * slot),
          d_power(d_points * lanes<float>), d_zeros(d_power.size()), d_in_power(d_points),
          d_in_surface(d_points, surface.place(plan.bins)) {
        const Index length = Index(plan.training.size());
        for (Index m = 0; m < d_eighth; m++) {
            for (Index n = m * plan.piece; n < (m + 1) * plan.piece; n++)
                for (Index k = n; k < plan.grid / 2; k += plan.grid / 8)
                    d_matched.emplace_back(
                        k < length ? std::conj(training[k]) / std::sqrt(double(length)) : 0.0);
            for (Index r = 0; r < 8; r++)
                d_twiddles.emplace_back(
                    std::polar(1.0, -two_pi * double(r * m) / double(d_points)));
        }
        for (Index k = 0; k < d_points; k++)
            d_in_power[k] = int(k * lanes<float>);
        for (Index b = 0; b < plan.bins; b++) {
            const Index k = (plan.first_bin + b) & (d_points - 1);
            d_positions.push_back(k % 8 * d_eighth + d_fft.position(k / 8));
            d_in_surface[d_positions.back()] = surface.place(b);
        }
    }

    void take(const Samples& samples, Index first, Index count) {
        const Index length = Index(d_plan.training.size());
        gather(samples, first, round_up(count, lanes<float>) + length, d_samples);
        d_cholesky.restart(samples, first, count);
    }

    void score(Index count, bool adding) {
        const Index length = Index(d_plan.training.size());
        for (Index at = 0; at < count; at += lanes<float>) {
            float* scores = d_surface.row(0) + at;
            for (Index b = 0; b < d_plan.bins && adding; b++)
                store(load(scores + d_surface.place(b)), &d_power[d_positions[b] * lanes<float>]);
            for (Index i = 0; i < d_chains; i++) {
                const float* so_far = i || adding ? d_power.data() : d_zeros.data();
                d_plan.piece == 1   ? begin_transform<1>(i, at)
                : d_plan.piece == 2 ? begin_transform<2>(i, at)
                                    : begin_transform<0>(i, at);
                d_fft(d_spectrum.data(), 8,
                      i + 1 < d_chains ? PowerSink{so_far, d_power.data(), d_in_power.data()}
                                       : PowerSink{so_far, scores, d_in_surface.data()});
                d_interrupt.worked(lanes<float> * (length + (4 + i) * d_points / 2));
            }
        }
    }

private:
    //! Output k's power is added to the vector from[k], and stored at `to` + places[k].
    struct PowerSink {
        const float* from;
        float* to;
        const int* places;

        HWY_INLINE void operator()(Cx<float> z, Index k) const {
            store(add_power(z, load(from + k * lanes<float>)), to + places[k]);
        }
    };

    template <Index known_piece> // or 0
    HWY_NOINLINE void begin_transform(Index i, Index at) {
        const float *re = d_samples.re(i) + at, *im = d_samples.im(i) + at;
        const float* factors = d_cholesky(at) + packed(i, 0) * slot;
        const cf32 *matched = d_matched.data(), *twiddles = d_twiddles.data();
        const Index piece = known_piece ? known_piece : d_plan.piece, apart = d_plan.grid / 8,
                    eighth = d_eighth;
        const bool last = i + 1 == d_chains;
        const Index white_step = 4 * (d_chains - 1) * slot;
        float *white = d_white.data(), *out = d_spectrum.data();
        for (Index m = 0; m < eighth; m++, white += white_step, out += slot, twiddles += 8) {
            Cx<float> z[4];
            for (Index q = 0; q < 4; q++)
                z[q] = mul(load_once(re + q * apart, im + q * apart), splat(*matched++));
            re++, im++;
            for (Index n = 1; n < piece; n++, re++, im++)
                for (Index q = 0; q < 4; q++)
                    z[q] =
                        mul_add(load_once(re + q * apart, im + q * apart), splat(*matched++), z[q]);

            for (Index j = 0; j < i; j++) {
                const Cx<float> factor = load_slot(factors, j);
                for (Index q = 0; q < 4; q++)
                    z[q] = mul_sub(factor, load_slot(white, 4 * j + q), z[q]);
            }
            const Vec<float> gain = load(factors + i * slot);
            for (Index q = 0; q < 4; q++)
                z[q] = scale(z[q], gain);
            for (Index q = 0; q < 4 && !last; q++)
                store_slot(z[q], white, 4 * i + q);

            const auto put = [&](Cx<float> value, Index r) {
                store_slot(r ? mul(value, splat(twiddles[r])) : value, out, r * eighth);
            };
            const Four even = butterfly(z[0], z[1], z[2], z[3]);
            put(even.a, 0), put(even.c, 2), put(even.b, 4), put(even.d, 6);
            const Four odd = odd_butterfly(z[0], z[1], z[2], z[3]);
            put(odd.a, 1), put(odd.c, 3), put(odd.b, 5), put(odd.d, 7);
        }
    }

    const SearchPlan& d_plan;
    Surface& d_surface;
    InterruptCheck& d_interrupt;
    const Index d_chains, d_points, d_eighth;
    Planar<float> d_samples;
    WindowFactors d_cholesky;
    LaneFft d_fft;
    Buffer<float> d_white, d_spectrum, d_power, d_zeros;
    std::vector<cf32> d_matched, d_twiddles;   //!< in the order of their use
    std::vector<int> d_in_power, d_in_surface; //!< where each output goes
    std::vector<Index> d_positions;            //!< each bin's output
};

} // namespace gr::mmsync::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif
