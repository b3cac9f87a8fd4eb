// SPDX-License-Identifier: GPL-3.0-or-later
// The work on every sample of a payload: the matched filter, the equaliser and the channel's sums.
#include "payload/stages.h"

#include <gnuradio/mmsync/derotation.h>

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "payload/branches.cc"
#include <hwy/foreach_target.h>

#include "algebra/lanes-inl.h"

HWY_BEFORE_NAMESPACE();
namespace gr::mmsync::HWY_NAMESPACE {

void match_lanes(const MatchedFilter& filter, const Burst& burst, double gain, double time,
                 double period, Stretch symbols, SymbolRows& branches) {
    const Index chains = burst.samples.chains, width = filter.width;
    const Index origin = Index(std::floor(time)), from = origin - width / 2 + 1;
    const Index count = Index(period * double(symbols.count)) + width + 2;
    Buffer<cf32> turned(count);
    Planar<float> row(1, count);
    const cf64 weight = gain;
    for (Index i = 0; i < chains; i++) {
        correct({burst.samples.chain(i), 1, burst.samples.length, 0},
                {from, from + count, Index(burst.first), burst.cfo, &weight, 1}, turned.data());
        deinterleave(turned.data(), count, row.re(0), row.im(0));
        for (Index b = 0; b < filter.branches; b++) {
            const double lead =
                time - double(origin) + period * double(b) / double(filter.branches);
            const Index at = branches.margin + symbols.first;
            float *re = branches.re(b * chains + i) + at, *im = branches.im(b * chains + i) + at;
            const float *in_re = row.re(0), *in_im = row.im(0), *table = filter.taps.data();
            const double phases = double(filter.phases);
            for (Index k = 0; k < symbols.count; k++) {
                const double place = lead + period * double(k);
                const Index n = Index(place);
                const float* taps = table + Index((place - double(n)) * phases + 0.5) * width;
                Cx<float> sum = splat(cf32());
                for (Index m = 0; m < width; m += lanes<float>) {
                    const Vec<float> tap = load(taps + m);
                    sum = {hn::MulAdd(load(in_re + n + m), tap, sum.re),
                           hn::MulAdd(load(in_im + n + m), tap, sum.im)};
                }
                const cf32 value = total(sum);
                re[k] = value.real(), im[k] = value.imag();
            }
        }
    }
}

void equalise_lanes(const SymbolRows& branches, const Equaliser& equaliser, Stretch symbols,
                    cf32* out) {
    const Index taps = equaliser.taps.columns();
    Buffer<cf32> weights(branches.rows * taps);
    for (Index r = 0; r < branches.rows; r++)
        interleave(equaliser.taps.re(r), equaliser.taps.im(r), taps, &weights[r * taps]);
    for (Index k = 0; k < symbols.count; k += run) {
        Cx<float> sums[run_vectors];
        cf32 values[run];
        filter_run(branches, branches.margin + symbols.first + equaliser.first + k, weights.data(),
                   taps, sums);
        for (Index v = 0; v < run_vectors; v++)
            store_interleaved(sums[v], values + v * lanes<float>);
        std::copy_n(values, std::min(run, symbols.count - k), out + k);
    }
}

ChannelSums sum_lanes(const SymbolRows& branches, const SymbolRows& sent, Stretch symbols,
                      Index reach) {
    const Index rows = branches.rows, taps = 2 * reach + 1;
    const Index earliest = symbols.first - reach;
    Planar<float> y(rows + 1, symbols.count); // the last row is the first of U
    for (Index r = 0; r <= rows; r++) {
        const SymbolRows& from = r < rows ? branches : sent;
        const Index row = r % rows, at = from.margin + (r < rows ? symbols.first : earliest);
        std::copy_n(from.re(row) + at, symbols.count, y.re(r));
        std::copy_n(from.im(row) + at, symbols.count, y.im(r));
    }
    ChannelSums sums{Matrix(rows, taps), Matrix(taps, taps), Matrix(rows, rows),
                     double(symbols.count)};
    Buffer<cf32> found(std::max(taps, rows));
    for (Index r = 0; r <= rows; r++) {
        inner_each(y, r, sent.re(0) + sent.margin + earliest, sent.width, 1, taps, found.data());
        for (Index m = 0; m < taps; m++)
            (r < rows ? sums.cross : sums.gram).set(r % rows, m, found[m]);
    }
    for (Index r = 0; r < rows; r++) {
        inner_each(y, r, y.re(0), y.width, 2 * y.width, r + 1, found.data());
        for (Index q = 0; q <= r; q++)
            sums.scatter.set(r, q, found[q]), sums.scatter.set(q, r, std::conj(found[q]));
    }
    // Down each diagonal, one product enters the sum and one leaves.
    const Index latest = earliest + symbols.count;
    for (Index a = 0; a < taps; a++) {
        const cf64 enters = a ? sent(0, latest + a - 1) : 0.0;
        const cf64 leaves = a ? sent(0, earliest + a - 1) : 0.0;
        for (Index b = a; b < taps; b++) {
            if (a)
                sums.gram.set(a, b,
                              sums.gram(a - 1, b - 1) +
                                  enters * std::conj(sent(0, latest + b - 1)) -
                                  leaves * std::conj(sent(0, earliest + b - 1)));
            sums.gram.set(b, a, std::conj(sums.gram(a, b)));
        }
    }
    return sums;
}

} // namespace gr::mmsync::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace gr::mmsync {

HWY_EXPORT(match_lanes);
HWY_EXPORT(equalise_lanes);
HWY_EXPORT(sum_lanes);

void match(const MatchedFilter& filter, const Burst& burst, double gain, double time, double period,
           Stretch symbols, SymbolRows& branches) {
    HWY_DYNAMIC_DISPATCH(match_lanes)(filter, burst, gain, time, period, symbols, branches);
}

void equalise(const SymbolRows& branches, const Equaliser& equaliser, Stretch symbols, cf32* out) {
    HWY_DYNAMIC_DISPATCH(equalise_lanes)(branches, equaliser, symbols, out);
}

ChannelSums channel_sums(const SymbolRows& branches, const SymbolRows& sent, Stretch symbols,
                         Index reach) {
    return HWY_DYNAMIC_DISPATCH(sum_lanes)(branches, sent, symbols, reach);
}

} // namespace gr::mmsync
#endif
