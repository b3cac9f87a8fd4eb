// SPDX-License-Identifier: GPL-3.0-or-later
// The search for long or oversampled trainings, and narrow CFO ranges:
// an overlap-save filter for each bin.

// Highway includes this once for each instruction set, so the guard toggles.
#if defined(MMSYNC_SEARCH_BANK_INL_H) == defined(HWY_TARGET_TOGGLE)
#ifdef MMSYNC_SEARCH_BANK_INL_H
#undef MMSYNC_SEARCH_BANK_INL_H
#else
#define MMSYNC_SEARCH_BANK_INL_H
#endif

#include "detection/cholesky-inl.h"
#include "algebra/planar_fft-inl.h"

#include "algebra/interrupt_check.h"
#include "detection/surface-inl.h"

HWY_BEFORE_NAMESPACE();
namespace gr::mmsync::HWY_NAMESPACE {

class BankSearch {
public:
    BankSearch(const SearchPlan& plan, const std::vector<cf64>& training, Index chains, Index most,
               Surface& surface, InterruptCheck& interrupt)
        : d_plan(plan), d_surface(surface), d_interrupt(interrupt), d_chains(chains),
          d_size(plan.fft_size), d_kept(d_size / plan.stride), d_whole(d_size), d_part(d_kept),
          d_cholesky(chains, (Index(plan.training.size()) + plan.stride - 1) / plan.stride, most,
                     plan.bins > 1 || chains == 1, interrupt),
          d_white(chains * slot), d_scratch(d_size),
          d_in_band(plan.passband.empty() ? 0 : chains * skewed(d_kept)),
          d_outputs(chains, skewed(d_kept)), d_spectra(chains, skewed(d_size + d_kept)),
          d_filters(2, skewed(d_kept)) {
        const double gain = 1.0 / (double(d_size) * std::sqrt(double(plan.training.size())));
        for (size_t n = 0; n < training.size(); n++)
            d_scratch[n] = cf32(training[n] * gain);
        transform_scratch(0);
        const PlanarRow response(d_spectra, 0, plan.first_kept & (d_size - 1));
        std::copy_n(response.re, d_kept, d_filters.re(matched));
        std::transform(response.im, response.im + d_kept, d_filters.im(matched), std::negate());
        std::copy(plan.passband.begin(), plan.passband.end(), d_filters.re(passband));
    }

    void take(const Samples& samples, Index first, Index count) {
        transform(samples, first, count * d_plan.stride + Index(d_plan.training.size()) - 1);
        if (d_plan.passband.empty())
            d_cholesky.restart(samples, first, count);
    }

    void score(Index count, bool adding) {
        const Index first = d_surface.first_bin(), bins = d_surface.bins();
        const Index shared = d_plan.bins_to_a_band;
        for (Index b = 0; b < bins; b++) {
            if (!d_plan.passband.empty() && b % shared == 0) {
                for (Index i = 0; i < d_chains; i++)
                    d_part.backward(
                        filtered(i, passband, first + b + std::min(shared, bins - b) / 2),
                        InterleavedRow{&d_in_band[i * skewed(d_kept)]});
                d_cholesky.restart({d_in_band.data(), d_chains, d_kept, skewed(d_kept)}, 0, count);
            }
            d_chains == 1 ? score_one_chain(b, count, adding) : score_bin(b, count, adding);
            d_interrupt.worked(d_chains * (8 * d_kept + d_chains * count));
        }
    }

private:
    enum Filter { matched, passband };

    void transform(const Samples& samples, Index first, Index span) {
        const Overlap inside(samples, first, span);
        std::fill_n(d_scratch.begin(), inside.from, cf32());
        std::fill(d_scratch.begin() + inside.to, d_scratch.end(), cf32());
        for (Index i = 0; i < d_chains; i++) {
            if (inside.to > inside.from)
                std::copy_n(samples.chain(i) + first + inside.from, inside.to - inside.from,
                            d_scratch.data() + inside.from);
            transform_scratch(i);
        }
    }

    // Each spectrum runs on past its end, so that the kept bins are contiguous at any CFO.
    void transform_scratch(Index i) {
        const PlanarRow spectrum(d_spectra, i);
        d_whole.forward(InterleavedRow{d_scratch.data()}, spectrum);
        for (float* part : {spectrum.re, spectrum.im})
            std::copy_n(part, d_kept, part + d_size);
    }

    Product<PlanarRow, PlanarRow> filtered(Index i, Filter which, Index bin) {
        const Index step = std::lround(d_plan.spacing * double(d_size));
        return {{d_spectra, i, (d_plan.first_kept + bin * step) & (d_size - 1)},
                {d_filters, which}};
    }

    void score_one_chain(Index b, Index count, bool adding) {
        const float* gains = d_cholesky.all();
        float* scores = d_surface.row(b);
        d_part.backward(filtered(0, matched, d_surface.first_bin() + b),
                        [=](Cx<float> z, Index at) HWY_ATTR {
                            if (at < count)
                                store(add_power(scale(z, load(gains + 2 * at)),
                                                adding ? load(scores + at) : splat(0.0f)),
                                      scores + at);
                        });
    }

    // Whitens each window's outputs by forward substitution.
    void score_bin(Index b, Index count, bool adding) {
        for (Index i = 0; i < d_chains; i++)
            d_part.backward(filtered(i, matched, d_surface.first_bin() + b),
                            PlanarRow(d_outputs, i));
        const Index chains = d_chains, apart = 2 * d_outputs.width;
        const PlanarRow outputs(d_outputs, 0);
        float *scores = d_surface.row(b), *white = d_white.data();
        if (UpdatedCholesky* factor = d_cholesky.one_by_one()) {
            for (Index at = 0; at < count; at++) {
                scores[at] = factor->next_score(d_outputs, at) + (adding ? scores[at] : 0.0f);
                d_interrupt.worked(8 * chains * chains);
            }
            return;
        }
        for (Index at = 0; at < count; at += lanes<float>) {
            const float* factors = d_cholesky(at);
            Vec<float> score = adding ? load(scores + at) : splat(0.0f);
            for (Index i = 0; i < chains; i++, factors += i * slot) {
                Cx<float> value = outputs(i * apart + at);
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
    const Index d_size, d_kept;
    PlanarFft d_whole, d_part;
    WindowFactors d_cholesky;
    Buffer<float> d_white;
    Buffer<cf32> d_scratch, d_in_band;
    Planar<float> d_outputs, d_spectra, d_filters;
};

} // namespace gr::mmsync::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif
