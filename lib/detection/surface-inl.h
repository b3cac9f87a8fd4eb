// SPDX-License-Identifier: GPL-3.0-or-later
// A block's scores over delay and CFO, and the windows that stand out in them.

// Highway includes this once for each instruction set, so the guard toggles.
#if defined(MMSYNC_SURFACE_INL_H) == defined(HWY_TARGET_TOGGLE)
#ifdef MMSYNC_SURFACE_INL_H
#undef MMSYNC_SURFACE_INL_H
#else
#define MMSYNC_SURFACE_INL_H
#endif

#include "algebra/lanes-inl.h"

#include <gnuradio/mmsync/coarse_search.h>

HWY_BEFORE_NAMESPACE();
namespace gr::mmsync::HWY_NAMESPACE {

//! The sums of 2 and 8 scores from each lane on, for a row that is walked from its end, where zeros
//! follow. Shifting the last step's sums in costs less than loads that straddle cache lines.
struct SlidingSums {
    Vec<float> own, pair, four;

    HWY_INLINE SlidingSums() : own(splat(0.0f)), pair(own), four(own) {}

#if HWY_TARGET == HWY_AVX3 || HWY_TARGET == HWY_AVX2
    HWY_INLINE Vec<float> step_back(const float* p) {
        return widened<4>(widened<2>(widened<1>(load(p), own), pair), four);
    }

    //! Adds to each lane the one `by` further on, and keeps `sums` as the next step's `following`.
    template <int by>
    static HWY_INLINE Vec<float> widened(Vec<float> sums, Vec<float>& following) {
#if HWY_TARGET == HWY_AVX3
        const __m512i later =
            _mm512_maskz_alignr_epi32(0xFFFF, __m512i(following.raw), __m512i(sums.raw), by);
#else
        const __m256i middle = __m256i(_mm256_permute2f128_ps(sums.raw, following.raw, 0x21));
        const __m256i later =
            by == 4 ? middle : _mm256_alignr_epi8(middle, __m256i(sums.raw), 4 * by);
#endif
        following = sums;
        return sums + Vec<float>{decltype(sums.raw)(later)};
    }
#else
    HWY_INLINE Vec<float> step_back(const float* p) {
        own = load(p), pair = own + load(p + 1), four = pair + (load(p + 2) + load(p + 3));
        return four + ((load(p + 4) + load(p + 5)) + (load(p + 6) + load(p + 7)));
    }
#endif
};

class Surface {
public:
    //! `most` is the largest count of windows, margins included. It holds up to so many bins.
    Surface(const SearchPlan& plan, Index most, Index bins)
        : d_plan(plan), d_width(skewed(most + widest)), d_scores((bins + 1) * d_width),
          d_weights(bins, 1.0f), d_discounts(bins, 1.0f), d_sums(bins + 1), d_single(d_width),
          d_gathered(d_width) {}

    //! From now on, row 0 is this bin's.
    void hold(Index first_bin, Index bins) { d_first_bin = first_bin, d_bins = bins; }
    Index first_bin() const { return d_first_bin; }
    Index bins() const { return d_bins; }

    //! The engines write each bin's scores here. One more row takes those that nobody wants.
    float* row(Index bin) { return d_scores.data() + place(bin); }
    int place(Index bin) const { return int(bin * d_width); }

    //! Adds the candidates among the `count` windows whose middle part, without the margins, starts
    //! at `first`. `noise` is white input's mean score. `best` follows the highest sum's window.
    void coarse(Index first, Index count, float noise, const Floors& floors,
                std::vector<Candidate>& found, std::pair<float, Candidate>& best) {
        const Index margin = d_plan.margin;
        for (Index b = 0; b < d_bins; b++)
            std::fill(row(b) + count, row(b) + round_up(count, widest) + widest, 0.0f);
        if (d_plan.band < 1.0)
            weigh_bins(count, noise, floors.single);
        d_plan.band < 1.0 ? find_highest<true>(count, floors) : find_highest<false>(count, floors);

        const auto placed = [&](Candidate cell) {
            cell.start = first + (cell.start - margin) * d_plan.stride + between(cell, count);
            return cell;
        };
        const auto add = [&](Candidate cell) { found.push_back(placed(cell)); };
        const auto inside = [&](Index at) { return at >= margin && at < count - margin; };
        for (Index group = 0; group < count; group += lanes<float>) {
            const Vec<float> gathered = load(&d_gathered[group]);
            const auto passing = hn::Or(load(&d_single[group]) >= splat(floors.single),
                                        gathered > splat(std::min(best.first, 1.0f)));
            if (hn::AllFalse(Tag<float>(), passing))
                continue;
            for (Index at = group; at < std::min(group + lanes<float>, count); at++) {
                if (d_single[at] >= floors.single && inside(at))
                    if (const Candidate cell = best_single(at); is_summit(cell, count))
                        add(cell);
                if (!(d_gathered[at] > std::min(best.first, 1.0f)) || !is_peak(at, count))
                    continue;
                const Candidate cell = best_gathered(at, floors);
                const bool listed = d_single[cell.start] >= floors.single &&
                                    std::abs(best_single(cell.start).bin - cell.bin) <= 1;
                if (inside(cell.start) && d_gathered[at] > 1.0f && !listed)
                    add(cell);
                if (inside(cell.start) && d_gathered[at] > best.first)
                    best = {d_gathered[at],
                            placed({cell.start, cell.bin, cell.score, Candidate::none})};
            }
        }
    }

private:
    static constexpr Index eight = 8;
    // A mean of fewer independent scores than this is too rough to weigh a bin by.
    static constexpr double least_averaged = 16.0;
    static constexpr float share_of_the_floor = 0.6f, share_of_the_band = 0.4f;
    // Beyond this, a bin's scores are rounding error.
    static constexpr float heaviest = 1e6f;

    // The mean is over the block's windows and a quarter of the band's width in CFO.
    void weigh_bins(Index count, float noise, float floor) {
        for (Index b = 0; b < d_bins; b++) {
            Vec<float> sum = splat(0.0f);
            for (Index at = 0; at < count; at += lanes<float>)
                sum = sum + load(row(b) + at);
            d_sums[b + 1] = d_sums[b] + total(sum);
        }
        // Where the mean is high, a single score must also stand out from it, though by less than
        // its floor: the burst lifts that mean, and cannot be further above it than its band
        // allows.
        const float leniency =
            std::max(1 / share_of_the_floor, floor / (share_of_the_band * float(d_plan.band)));
        const Index reach = Index(d_plan.band / d_plan.spacing / 8);
        const double bin = double(d_plan.training.size()) * d_plan.spacing;
        for (Index b = 0; b < d_bins; b++) {
            const Index low = std::max<Index>(b - reach, 0), high = std::min(b + reach + 1, d_bins);
            const double mean = (d_sums[high] - d_sums[low]) / double((high - low) * count);
            const double averaged =
                double(count) * d_plan.band * (1 + double(high - low - 1) * bin);
            const bool usable = averaged >= least_averaged && mean * heaviest > noise;
            d_weights[b] = usable ? float(noise / mean) : 1.0f;
            d_discounts[b] = std::min(d_weights[b] * leniency, 1.0f);
        }
    }

    // For each window, over the bins: its own score, and its sums as multiples of their floors.
    template <bool weighted>
    void find_highest(Index count, const Floors& floors) {
        constexpr Index together = lanes<float> > 8 ? 4 : 2; // bins, as far as the registers go
        std::fill(d_single.begin(), d_single.end(), 0.0f);
        std::fill(d_gathered.begin(), d_gathered.end(), 0.0f);
        Index b = 0;
        for (; b + together <= d_bins; b += together)
            raise_highest<weighted, together>(b, count, floors);
        for (; b < d_bins; b++)
            raise_highest<weighted, 1>(b, count, floors);
    }

    template <bool weighted, Index bins>
    void raise_highest(Index first, Index count, const Floors& floors) {
        const Index width = d_width;
        const float *scores = row(first), *weights = &d_weights[first],
                    *discounts = &d_discounts[first];
        float *singles = d_single.data(), *gathered = d_gathered.data();
        const Vec<float> per_pair = splat(1 / floors.pair), per_eight = splat(1 / floors.eight);
        SlidingSums sums[bins];
        for (Index at = round_up(count, lanes<float>); (at -= lanes<float>) >= 0;) {
            Vec<float> single = load(singles + at), pairs = splat(0.0f), eights = pairs;
            for (Index b = 0; b < bins; b++) {
                const Vec<float> sum = sums[b].step_back(scores + b * width + at);
                const Vec<float> own = sums[b].own, pair = sums[b].pair;
                single = hn::Max(single, weighted ? own * splat(discounts[b]) : own);
                pairs = hn::Max(pairs, weighted ? pair * splat(weights[b]) : pair);
                eights = hn::Max(eights, weighted ? sum * splat(weights[b]) : sum);
            }
            store(single, singles + at);
            store(hn::Max(load(gathered + at), hn::Max(pairs * per_pair, eights * per_eight)),
                  gathered + at);
        }
    }

    bool is_peak(Index at, Index count) const {
        const auto from = d_gathered.begin() + std::max<Index>(at - eight + 1, 0);
        const auto to = d_gathered.begin() + std::min(at + eight, count);
        return std::max_element(from, to) == d_gathered.begin() + at;
    }

    // Without a stride, every window counts as one.
    bool is_summit(const Candidate& cell, Index count) {
        const float* scores = row(cell.bin - d_first_bin);
        return d_plan.stride == 1 || (cell.score >= scores[std::max<Index>(cell.start - 1, 0)] &&
                                      cell.score >= scores[std::min(cell.start + 1, count - 1)]);
    }

    // Samples from a window to the peak between it and its neighbours.
    Index between(const Candidate& cell, Index count) {
        if (d_plan.stride == 1 || cell.start == 0 || cell.start + 1 == count)
            return 0;
        const float* at = row(cell.bin - d_first_bin) + cell.start;
        const double peak = parabola_peak(std::sqrt(at[-1]), std::sqrt(at[0]), std::sqrt(at[1]));
        return std::lround(std::clamp(peak, -0.5, 0.5) * double(d_plan.stride));
    }

    Candidate best_single(Index at) {
        Index b = 0;
        while (b + 1 < d_bins && row(b)[at] * d_discounts[b] != d_single[at])
            b++;
        return {at, d_first_bin + b, row(b)[at], Candidate::single};
    }

    // The strongest window within the highest sum that begins at `at`.
    Candidate best_gathered(Index at, const Floors& floors) {
        float highest = -1.0f;
        Index bin = 0, taps = 2;
        const float per_pair = 1 / floors.pair, per_eight = 1 / floors.eight;
        for (Index b = 0; b < d_bins; b++) {
            const float* p = row(b) + at;
            const float pair = (p[0] + p[1]) * per_pair;
            const float sum =
                (((p[0] + p[1]) + (p[2] + p[3])) + ((p[4] + p[5]) + (p[6] + p[7]))) * per_eight;
            if (const float level = d_weights[b] * std::max(pair, sum); level > highest) {
                highest = level;
                bin = b;
                taps = pair >= sum ? 2 : eight;
            }
        }
        const float* strongest = std::max_element(row(bin) + at, row(bin) + at + taps);
        return {strongest - row(bin), d_first_bin + bin, *strongest, Candidate::gathered};
    }

    const SearchPlan& d_plan;
    const Index d_width;
    Index d_first_bin = 0, d_bins = 0;
    Buffer<float> d_scores; //!< (bins, width)
    std::vector<float> d_weights, d_discounts;
    std::vector<double> d_sums;
    Buffer<float> d_single, d_gathered;
};

} // namespace gr::mmsync::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif
