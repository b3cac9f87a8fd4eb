// SPDX-License-Identifier: GPL-3.0-or-later
// The search for long trainings and narrow CFO ranges: an overlap-save filter for each bin.

// Highway includes this once for each instruction set, so the guard toggles.
#if defined(MMSYNC_SEARCH_BANK_INL_H) == defined(HWY_TARGET_TOGGLE)
#ifdef MMSYNC_SEARCH_BANK_INL_H
#undef MMSYNC_SEARCH_BANK_INL_H
#else
#define MMSYNC_SEARCH_BANK_INL_H
#endif

#include "whitening-inl.h"
#include "fft.h"

#include "pacer.h"
#include "surface-inl.h"

HWY_BEFORE_NAMESPACE();
namespace gr::mmsync::HWY_NAMESPACE {

class BankSearch {
public:
    BankSearch(const SearchPlan& plan, Index chains, Index most, Pacer& pacer)
        : d_plan(plan), d_pacer(pacer), d_chains(chains), d_size(plan.fft_size),
          d_forward(d_size, Fft::forward), d_backward(d_size, Fft::backward),
          d_cholesky(chains, Index(plan.training.size()), most),
          d_factors(round_up(most, widest) / lanes<float> * d_cholesky.factor_size()),
          d_white(chains * slot), d_scratch(d_size), d_spectra(chains * d_size),
          d_outputs(chains * d_size), d_filter(1, 2 * d_size) {
        const double gain = 1.0 / (double(d_size) * std::sqrt(double(plan.training.size())));
        for (size_t n = 0; n < plan.training.size(); n++)
            d_scratch[n] = cf32(plan.training[n] * gain);
        d_forward(d_scratch.data(), d_spectra.data());
        // Stored twice over, so that the shift by any CFO bin is one contiguous run.
        for (Index k = 0; k < 2 * d_size; k++) {
            d_filter.re(0)[k] = d_spectra[k & (d_size - 1)].real();
            d_filter.im(0)[k] = -d_spectra[k & (d_size - 1)].imag();
        }
    }

    void scan(const Samples& samples, Index first, Index count, Surface& surface, bool adding) {
        transform(samples, first, count + Index(d_plan.training.size()) - 1);
        d_cholesky.restart(samples, first, count);
        for (Index at = 0; at < count; at += lanes<float>) {
            d_cholesky.next(factors(at));
            d_pacer.worked(lanes<float> * d_chains * d_chains * d_chains);
        }
        for (Index b = 0; b < d_plan.bins; b++) {
            filter(d_plan.first_bin + b);
            score_bin(b, count, surface, adding);
            d_pacer.worked(d_chains * (8 * d_size + d_chains * count));
        }
    }

private:
    float* factors(Index at) {
        return d_factors.data() + at / lanes<float> * d_cholesky.factor_size();
    }

    void transform(const Samples& samples, Index first, Index span) {
        const Overlap inside(samples, first, span);
        std::fill(d_scratch.begin(), d_scratch.end(), cf32());
        for (Index i = 0; i < d_chains; i++) {
            if (inside.to > inside.from)
                std::copy_n(samples.chain(i) + first + inside.from, inside.to - inside.from,
                            d_scratch.data() + inside.from);
            d_forward(d_scratch.data(), d_spectra.data() + i * d_size);
        }
    }

    void filter(Index bin) {
        const Index shift = (-bin * (d_size / d_plan.grid)) & (d_size - 1);
        for (Index i = 0; i < d_chains; i++) {
            const cf32* spectrum = d_spectra.data() + i * d_size;
            for (Index k = 0; k < d_size; k += lanes<float>)
                store_interleaved(mul(load_interleaved(spectrum + k), load(d_filter, 0, shift + k)),
                                  d_scratch.data() + k);
            d_backward(d_scratch.data(), d_outputs.data() + i * d_size);
        }
    }

    void score_bin(Index b, Index count, Surface& surface, bool adding) {
        for (Index at = 0; at < count; at += lanes<float>) {
            Vec<float> score = splat(0.0f);
            for (Index i = 0; i < d_chains; i++) {
                const Cx<float> white = whiten(load_interleaved(d_outputs.data() + i * d_size + at),
                                               i, factors(at), d_white.data());
                store_slot(white, d_white.data(), i);
                score = add_power(white, score);
            }
            surface.put(b, at, score, adding);
        }
    }

    const SearchPlan& d_plan;
    Pacer& d_pacer;
    const Index d_chains;
    const Index d_size;
    const Fft d_forward;
    const Fft d_backward;
    SlidingCholesky d_cholesky;
    Buffer<float> d_factors;
    Buffer<float> d_white;
    Buffer<cf32> d_scratch;
    Buffer<cf32> d_spectra;
    Buffer<cf32> d_outputs;
    Planar<float> d_filter;
};

} // namespace gr::mmsync::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif
