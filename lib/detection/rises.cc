// SPDX-License-Identifier: GPL-3.0-or-later
#include <gnuradio/mmsync/rises.h>

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "detection/rises.cc"
#include <hwy/foreach_target.h>

#include "algebra/lanes-inl.h"
#include "algebra/parallel.h"

#include <memory>

HWY_BEFORE_NAMESPACE();
namespace gr::mmsync::HWY_NAMESPACE {

// Every sum is a tree of pairs, so its rounding does not depend on where a tile starts.
class RiseFinder {
public:
    static constexpr Index tile = 1024; //!< edges

    RiseFinder(const RisePlan& plan, const Samples& samples)
        : d_plan(plan), d_samples(samples), d_before(Index(1) << (plan.ratios.size() - 1)),
          d_width(skewed(tile + 2 * (d_before + plan.after + widest))),
          d_stretch(std::max<Index>(plan.piece, 1024)), d_padded(d_stretch), d_sums(d_stretch / 4),
          d_squares(d_stretch / 4), d_quiet(3 * d_width), d_loud(3 * d_width), d_least(tile),
          d_longest(tile) {}

    void find(Index first, Index count, std::vector<Rise>& found) {
        const size_t earlier = found.size();
        for (Index i = 0; i < d_samples.chains; i++) {
            piece_means(i, first - d_before * d_plan.piece, d_before + count + d_plan.after);
            d_loud = d_quiet;
            for (Index pieces = 1; pieces < d_plan.after; pieces *= 2)
                widen(d_loud, pieces, d_before + count + d_plan.after);
            std::fill(d_least.begin(), d_least.end(), HUGE_VALF);
            bool has_any = false;
            for (size_t k = 0; k < d_plan.ratios.size(); k++) {
                if (k)
                    widen(d_quiet, Index(1) << (k - 1), d_before + count);
                has_any |= compare(Index(1) << k, d_plan.ratios[k], count);
            }
            for (Index m = 0; has_any && m < count; m++)
                if (d_least[m] < HUGE_VALF)
                    found.push_back({first + m * d_plan.piece, i, d_least[m],
                                     Index(d_longest[m]) * d_plan.piece});
        }
        std::stable_sort(found.begin() + earlier, found.end(),
                         [](const Rise& a, const Rise& b) { return a.edge < b.edge; });
    }

private:
    // The rows of `d_quiet` get each piece's mean real part, imaginary part and power.
    void piece_means(Index chain, Index first, Index count) {
        const Index piece = d_plan.piece, outside = std::max<Index>(-first / piece, 0);
        for (Index done = outside; done < count; done += d_stretch / piece) {
            const Index pieces = std::min(d_stretch / piece, count - done);
            sum_fours(chain, first + done * piece, pieces * piece);
            for (Index left = pieces * piece / 8; left >= pieces; left /= 2)
                for (Index n = 0; n < left; n++) {
                    d_sums[n] = d_sums[2 * n] + d_sums[2 * n + 1];
                    d_squares[n] = d_squares[2 * n] + d_squares[2 * n + 1];
                }
            float* out = &d_quiet[done];
            const Vec<float> share = splat(1.0f / float(piece));
            for (Index n = 0, width = d_width; n < pieces; n += lanes<float>) {
                const Cx<float> mean = scale(load_interleaved(&d_sums[n]), share);
                const Cx<float> squares = load_interleaved(&d_squares[n]);
                store(mean.re, out + n), store(mean.im, out + width + n);
                store((squares.re + squares.im) * share, out + 2 * width + n);
            }
        }
        for (Index row = 0; row < 3; row++) // no power rises above that
            std::fill_n(&d_quiet[row * d_width], outside, row == 2 ? HUGE_VALF : 0.0f);
    }

    // Of each four samples, and of their parts' squares. A double holds one sample.
    void sum_fours(Index chain, Index first, Index count) {
        const cf32* samples = d_samples.chain(chain) + std::min(first, d_samples.length);
        if (first + round_up(count, 4 * widest) > d_samples.length) {
            std::fill(d_padded.begin(), d_padded.end(), cf32());
            std::copy_n(samples, Overlap(d_samples, first, count).to, d_padded.data());
            samples = d_padded.data();
        }
        float *sums = reinterpret_cast<float*>(d_sums.data()),
              *squares = reinterpret_cast<float*>(d_squares.data());
        for (Index n = 0; n < count / 2; n += lanes<float>) {
            const Fours x = load_fours(samples, n);
            store((x.a + x.b) + (x.c + x.d), sums + n);
            store(hn::MulAdd(x.a, x.a, x.b * x.b) + hn::MulAdd(x.c, x.c, x.d * x.d), squares + n);
        }
    }

    struct Fours {
        Vec<float> a, b, c, d;
    };

    // The four terms of the sums from float `n` on.
    static HWY_INLINE Fours load_fours(const cf32* samples, Index n) {
#if HWY_TARGET == HWY_SCALAR
        const float* p = reinterpret_cast<const float*>(samples + n / 2 * 4) + n % 2;
        return {load(p), load(p + 2), load(p + 4), load(p + 6)};
#else
        const Tag<float> floats;
        Vec<double> a, b, c, d;
        hn::LoadInterleaved4(Tag<double>(), reinterpret_cast<const double*>(samples + 2 * n), a, b,
                             c, d);
        return {hn::BitCast(floats, a), hn::BitCast(floats, b), hn::BitCast(floats, c),
                hn::BitCast(floats, d)};
#endif
    }

    // From the means over so many pieces to those over twice as many.
    void widen(Buffer<float>& means, Index pieces, Index count) const {
        for (float* row = means.data(); row < means.data() + 3 * d_width; row += d_width)
            for (Index m = 0; m < count; m += lanes<float>)
                store((load(row + m) + load(row + m + pieces)) * splat(0.5f), row + m);
    }

    bool compare(Index pieces, float ratio, Index count) {
        const float *quiet = &d_quiet[d_before - pieces], *loud = &d_loud[d_before];
        const Index width = d_width;
        bool has_any = false;
        for (Index m = 0; m < count; m += lanes<float>) {
            const Cx<float> dc{load(quiet + m), load(quiet + width + m)};
            const Cx<float> mean{load(loud + m), load(loud + width + m)};
            const Vec<float> own = add_power(dc, splat(0.0f));
            const Vec<float> before =
                hn::MulAdd(own, splat(rounding - 1), load(quiet + 2 * width + m));
            const Vec<float> after = hn::MulAdd(hn::MulAdd(mean.re, dc.re, mean.im * dc.im),
                                                splat(-2.0f), load(loud + 2 * width + m) + own);
            const auto risen = after > before * splat(ratio);
            if (hn::AllFalse(Tag<float>(), risen))
                continue;
            const Vec<float> least = load(&d_least[m]);
            store(hn::IfThenElse(risen, hn::Min(before, least), least), &d_least[m]);
            store(hn::IfThenElse(risen, splat(float(pieces)), load(&d_longest[m])), &d_longest[m]);
            has_any = true;
        }
        return has_any;
    }

    static constexpr float rounding = 1e-6f; // of the DC's power, that single precision leaves

    const RisePlan& d_plan;
    const Samples& d_samples;
    const Index d_before, d_width; //!< pieces
    const Index d_stretch;         //!< samples that are read at once
    Buffer<cf32> d_padded, d_sums, d_squares;
    Buffer<float> d_quiet, d_loud, d_least, d_longest;
};

std::vector<Rise> rise_lanes(const RisePlan& plan, const Samples& samples, Index first, Index count,
                             const Running& how) {
    constexpr Index tile = RiseFinder::tile, task = 16 * tile;
    std::vector<std::vector<Rise>> parts((count + task - 1) / task);
    in_parallel(Index(parts.size()), how, [&](const Checkpoint&) {
        return [&, finder = std::make_unique<RiseFinder>(plan, samples)](Index k) {
            for (Index done = k * task; done < std::min((k + 1) * task, count); done += tile)
                finder->find(first + done * plan.piece, std::min(tile, count - done), parts[k]);
        };
    });
    std::vector<Rise> found;
    for (const std::vector<Rise>& part : parts)
        found.insert(found.end(), part.begin(), part.end());
    return found;
}

} // namespace gr::mmsync::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace gr::mmsync {

HWY_EXPORT(rise_lanes);

std::vector<Rise> rises(const RisePlan& plan, const Samples& samples, Index first, Index count,
                        const Running& how) {
    return HWY_DYNAMIC_DISPATCH(rise_lanes)(plan, samples, first, count, how);
}

} // namespace gr::mmsync
#endif
