// SPDX-License-Identifier: GPL-3.0-or-later
// The search for long trainings and narrow CFO ranges: an overlap-save filter for each bin.

// Highway includes this once for each instruction set, so the guard toggles.
#if defined(MMSYNC_SEARCH_BANK_INL_H) == defined(HWY_TARGET_TOGGLE)
#ifdef MMSYNC_SEARCH_BANK_INL_H
#undef MMSYNC_SEARCH_BANK_INL_H
#else
#define MMSYNC_SEARCH_BANK_INL_H
#endif

#include "detection/cholesky-inl.h"
#include "algebra/fft.h"

#include "algebra/interrupt_check.h"
#include "detection/surface-inl.h"

HWY_BEFORE_NAMESPACE();
namespace gr::mmsync::HWY_NAMESPACE {

class BankSearch {
public:
    BankSearch(const SearchPlan& plan, Index chains, Index most, Surface& surface,
               InterruptCheck& interrupt)
        : d_plan(plan), d_surface(surface), d_interrupt(interrupt), d_chains(chains),
          d_size(plan.fft_size), d_forward(d_size, Fft::forward), d_backward(d_size, Fft::backward),
          d_cholesky(chains, Index(plan.training.size()), most, plan.bins > 1, interrupt),
          d_white(chains * slot), d_scratch(d_size), d_spectra(chains * d_size),
          d_outputs(chains * skewed(d_size)), d_filter(1, 2 * d_size) {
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

    void scan(const Samples& samples, Index first, Index count, bool adding) {
        transform(samples, first, count + Index(d_plan.training.size()) - 1);
        d_cholesky.restart(samples, first, count);
        for (Index b = 0; b < d_plan.bins; b++) {
            filter(d_plan.first_bin + b);
            score_bin(b, count, adding);
            d_interrupt.worked(d_chains * (8 * d_size + d_chains * count));
        }
    }

private:
    void transform(const Samples& samples, Index first, Index span) {
        const Overlap inside(samples, first, span);
        std::fill_n(d_scratch.begin(), inside.from, cf32());
        std::fill(d_scratch.begin() + inside.to, d_scratch.end(), cf32());
        for (Index i = 0; i < d_chains; i++) {
            if (inside.to > inside.from)
                std::copy_n(samples.chain(i) + first + inside.from, inside.to - inside.from,
                            d_scratch.data() + inside.from);
            d_forward(d_scratch.data(), d_spectra.data() + i * d_size);
        }
    }

    void filter(Index bin) {
        const Index size = d_size, shift = (-bin * (size / d_plan.grid)) & (size - 1);
        const float *re = d_filter.re(0) + shift, *im = d_filter.im(0) + shift;
        cf32* scratch = d_scratch.data();
        for (Index i = 0; i < d_chains; i++) {
            const cf32* spectrum = d_spectra.data() + i * size;
            for (Index k = 0; k < size; k += lanes<float>)
                store_interleaved(mul(load_interleaved(spectrum + k), {load(re + k), load(im + k)}),
                                  scratch + k);
            d_backward(scratch, d_outputs.data() + i * skewed(size));
        }
    }

    // Whitens each window's outputs by forward substitution.
    void score_bin(Index b, Index count, bool adding) {
        const Index chains = d_chains, size = skewed(d_size);
        const cf32* outputs = d_outputs.data();
        float *scores = d_surface.row(b), *white = d_white.data();
        if (UpdatedCholesky* factor = d_cholesky.one_by_one()) {
            for (Index at = 0; at < count; at++) {
                scores[at] = factor->next_score(outputs + at, size) + (adding ? scores[at] : 0.0f);
                d_interrupt.worked(8 * chains * chains);
            }
            return;
        }
        for (Index at = 0; at < count; at += lanes<float>) {
            const float* factors = d_cholesky(at);
            Vec<float> score = adding ? load(scores + at) : splat(0.0f);
            for (Index i = 0; i < chains; i++, factors += i * slot) {
                Cx<float> value = load_interleaved(outputs + i * size + at);
                for (Index j = 0; j < i; j++)
                    value = sub(value, mul(load_slot(factors, j), load_slot(white, j)));
                value = scale(value, load(factors + i * slot));
                store_slot(value, white, i);
                score = add_power(value, score);
            }
            store(score, scores + at);
        }
    }

    const SearchPlan& d_plan;
    Surface& d_surface;
    InterruptCheck& d_interrupt;
    const Index d_chains;
    const Index d_size;
    const Fft d_forward;
    const Fft d_backward;
    WindowFactors d_cholesky;
    Buffer<float> d_white;
    Buffer<cf32> d_scratch;
    Buffer<cf32> d_spectra;
    Buffer<cf32> d_outputs;
    Planar<float> d_filter;
};

} // namespace gr::mmsync::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif
