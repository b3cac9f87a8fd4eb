// SPDX-License-Identifier: GPL-3.0-or-later
// The search for short trainings or wide CFO ranges: consecutive delays fill the lanes.

// Highway includes this once for each instruction set, so the guard toggles.
#if defined(MMSYNC_SEARCH_DIRECT_INL_H) == defined(HWY_TARGET_TOGGLE)
#ifdef MMSYNC_SEARCH_DIRECT_INL_H
#undef MMSYNC_SEARCH_DIRECT_INL_H
#else
#define MMSYNC_SEARCH_DIRECT_INL_H
#endif

#include "whitening-inl.h"
#include "lane_fft-inl.h"

#include "pacer.h"
#include "surface-inl.h"

HWY_BEFORE_NAMESPACE();
namespace gr::mmsync::HWY_NAMESPACE {

class DirectSearch {
public:
    DirectSearch(const SearchPlan& plan, Index chains, Index most, Pacer& pacer)
        : d_plan(plan), d_pacer(pacer), d_chains(chains), d_length(Index(plan.training.size())),
          d_half(plan.grid / plan.piece / 2), d_pieces((d_length + plan.piece - 1) / plan.piece),
          d_samples(chains, most + d_length + widest), d_cholesky(chains, d_length, most),
          d_fft(d_half), d_factors(d_cholesky.factor_size()), d_white(d_pieces * chains * slot),
          d_spectrum(2 * d_half * slot), d_power(2 * d_half * lanes<float>) {
        for (cf64 t : plan.training)
            d_matched.emplace_back(std::conj(t) / std::sqrt(double(d_length)));
        for (Index m = 0; m < d_pieces; m++)
            d_half_bin.emplace_back(std::polar(1.0, -two_pi * double(m) / double(2 * d_half)));
        for (Index b = 0; b < plan.bins; b++) {
            const Index k = (plan.first_bin + b) & (2 * d_half - 1);
            d_position.push_back((k % 2 * d_half + d_fft.position(k / 2)) * lanes<float>);
        }
    }

    void scan(const Samples& samples, Index first, Index count, Surface& surface, bool adding) {
        gather(samples, first, round_up(count, lanes<float>) + d_length, d_samples);
        d_cholesky.restart(samples, first, count);
        for (Index at = 0; at < count; at += lanes<float>) {
            d_cholesky.next(d_factors.data());
            std::fill(d_power.begin(), d_power.end(), 0.0f);
            for (Index i = 0; i < d_chains; i++) {
                add_chain(i, at);
                d_pacer.worked(lanes<float> * (d_length + (4 + i) * d_half + d_chains * d_chains));
            }
            for (Index b = 0; b < d_plan.bins; b++)
                surface.put(b, at, load(d_power.data() + d_position[b]), adding);
        }
    }

private:
    // Even and odd bins are two transforms of half the size, which skips the zero padding.
    HWY_INLINE void add_chain(Index i, Index at) {
        float* even = d_spectrum.data();
        float* odd = even + d_half * slot;
        const float* re = d_samples.re(i) + at;
        const float* im = d_samples.im(i) + at;
        const float* factors = d_factors.data();
        const cf32* matched = d_matched.data();
        const cf32* half_bin = d_half_bin.data();
        const Index piece = d_plan.piece, length = d_length, chains = d_chains, pieces = d_pieces;
        float* white = d_white.data();
        for (Index m = 0, n = 0; m < pieces; m++, white += chains * slot) {
            Cx<float> sum = mul(load_once(re + n, im + n), splat(matched[n]));
            const Index end = std::min(n + piece, length);
            if (++n < end) {
                Cx<float> other = mul(load_once(re + n, im + n), splat(matched[n]));
                for (n++; n + 1 < end; n += 2) { // two sums hide the adder's latency
                    sum = mul_add(load_once(re + n, im + n), splat(matched[n]), sum);
                    other =
                        mul_add(load_once(re + n + 1, im + n + 1), splat(matched[n + 1]), other);
                }
                for (; n < end; n++)
                    sum = mul_add(load_once(re + n, im + n), splat(matched[n]), sum);
                sum = add(sum, other);
            }
            sum = whiten(sum, i, factors, white);
            if (i + 1 < chains)
                store_slot(sum, white, i);
            store_slot(sum, even, m);
            store_slot(mul(sum, splat(half_bin[m])), odd, m);
        }
        for (Index m = pieces; m < d_half; m++) {
            store_slot(splat(cf32()), even, m);
            store_slot(splat(cf32()), odd, m);
        }
        d_fft.add_spectrum(even, d_power.data());
        d_fft.add_spectrum(odd, d_power.data() + d_half * lanes<float>);
    }

    const SearchPlan& d_plan;
    Pacer& d_pacer;
    const Index d_chains;
    const Index d_length;
    const Index d_half;
    const Index d_pieces;
    Planar<float> d_samples;
    SlidingCholesky d_cholesky;
    LaneFft d_fft;
    Buffer<float> d_factors;
    Buffer<float> d_white;
    Buffer<float> d_spectrum;
    Buffer<float> d_power;
    std::vector<cf32> d_matched;
    std::vector<cf32> d_half_bin;
    std::vector<Index> d_position;
};

} // namespace gr::mmsync::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif
