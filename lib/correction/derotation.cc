// SPDX-License-Identifier: GPL-3.0-or-later
#include <gnuradio/mmsync/derotation.h>

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "correction/derotation.cc"
#include <hwy/foreach_target.h>

#include "algebra/planar_fft-inl.h"

#include <optional>

HWY_BEFORE_NAMESPACE();
namespace gr::mmsync::HWY_NAMESPACE {

// With one tap, the samples are read where they are.
HWY_INLINE Cx<float> combined(const Samples& samples, Index at, const cf32* weights) {
    Cx<float> sum = splat(cf32());
    for (Index i = 0; i < samples.chains; i++)
        sum = mul_add(load_interleaved(samples.chain(i) + at), splat(weights[i]), sum);
    return sum;
}

// Overlap-save: the sum of the chains' long filters, for one tile.
class FftFilter {
public:
    FftFilter(const cf32* weights, Index chains, Index taps)
        : d_size(correction_reach(taps)), d_fft(d_size), d_responses(chains, d_size),
          d_rows(chains, d_size), d_sum(2, d_size + run) {
        for (Index i = 0; i < chains; i++) {
            for (Index k = 0; k < taps; k++) {
                const cf32 weight = weights[i * taps + k] / float(d_size);
                d_rows.re(i)[k] = weight.real(), d_rows.im(i)[k] = weight.imag();
            }
            d_fft.backward(PlanarRow(d_rows, i), PlanarRow(d_responses, i));
        }
    }

    static bool is_faster(Index chains, Index taps) { return chains * taps > 11 * (chains + 1); }

    //! Output n is of the samples from `first` + n on.
    PlanarRow operator()(const Samples& samples, Index first) {
        const PlanarRow sum(d_sum, 0), out(d_sum, 1);
        const bool is_inside = first >= 0 && first + d_size <= samples.length;
        if (!is_inside)
            gather(samples, first, d_size, d_rows);
        std::fill_n(sum.re, 2 * d_sum.width, 0.0f);
        for (Index i = 0; i < samples.chains; i++) {
            // The transform reads in an order that the processor cannot foresee.
            for (Index n = first + d_size;
                 is_inside && n < std::min(first + 2 * d_size, samples.length); n += 8)
                __builtin_prefetch(samples.chain(i) + n);
            const auto add = [sum, response = PlanarRow(d_responses, i)](Cx<float> z, Index n)
                                 HWY_ATTR { sum(mul_add(z, response(n), sum(n)), n); };
            is_inside
                ? d_fft.forward(InterleavedRow{const_cast<cf32*>(samples.chain(i)) + first}, add)
                : d_fft.forward(PlanarRow(d_rows, i), add);
        }
        d_fft.backward(sum, out);
        return out;
    }

private:
    const Index d_size;
    PlanarFft d_fft;
    Planar<float> d_responses, d_rows, d_sum;
};

void correct_lanes(const Samples samples, const Correction& c, cf32* out) {
    const Index lead = (c.taps - 1) / 2;
    Buffer<cf32> weights(samples.chains * c.taps);
    const cf64 step = std::polar(1.0, -two_pi * c.cfo);
    cf64 turn = std::polar(1.0, two_pi * c.cfo * double(lead));
    for (Index k = 0; k < c.taps; k++, turn *= step)
        for (Index i = 0; i < samples.chains; i++)
            weights[i * c.taps + k] = cf32(c.weights[i * c.taps + k] * turn);
    std::optional<FftFilter> by_fft;
    if (FftFilter::is_faster(samples.chains, c.taps))
        by_fft.emplace(weights.data(), samples.chains, c.taps);

    // Each tile's phase comes afresh from the origin, so nothing drifts however long the run.
    const Index tile = by_fft ? correction_reach(c.taps) - c.taps + 1 : 256;
    Planar<double> exact(1, tile + run);
    fill_phasors(c.cfo, exact);
    Planar<float> phasors(1, exact.width), rows(by_fft ? 0 : samples.chains, tile + c.taps);
    std::copy_n(exact.re(0), 2 * exact.width, phasors.re(0));

    for (Index from = c.from; from < c.to;) {
        const Index into = ((from - c.origin) % tile + tile) % tile;
        const Index count = std::min(tile - into, c.to - from);
        const double cycles = c.cfo * double(from - into - c.origin);
        const Cx<float> anchor =
            splat(std::polar(1.0f, float(two_pi * (std::rint(cycles) - cycles))));
        const float *re = phasors.re(0) + into, *im = phasors.im(0) + into;
        const auto put = [&](Cx<float> sum, Index n) {
            sum = mul(sum, mul(anchor, {load(re + n), load(im + n)}));
            if (n + lanes<float> <= count)
                return store_interleaved(sum, out + n);
            cf32 last[lanes<float>];
            store_interleaved(sum, last);
            for (Index k = n; k < count; k++)
                out[k] = last[k - n];
        };
        if (by_fft) {
            const PlanarRow sums = (*by_fft)(samples, from - into - lead);
            for (Index n = 0; n < count; n += lanes<float>)
                put(sums(into + n), n);
        } else if (c.taps == 1 && from >= 0 &&
                   from + round_up(count, lanes<float>) <= samples.length) {
            for (Index n = 0; n < count; n += lanes<float>)
                put(combined(samples, from + n, weights.data()), n);
        } else {
            gather(samples, from - lead, count + c.taps - 1, rows);
            for (Index n = 0; n < count; n += run) {
                Cx<float> sums[run_vectors];
                filter_run(rows, n, weights.data(), c.taps, sums);
                for (Index v = 0; v < run_vectors; v++)
                    put(sums[v], n + v * lanes<float>);
            }
        }
        from += count;
        out += count;
    }
}

bool copy_lanes(const cf32* in, Index count, cf32* out) {
    const float* from = reinterpret_cast<const float*>(in);
    float* to = reinterpret_cast<float*>(out);
    Vec<float> poison = splat(0.0f); // x - x is 0 for finite x, and NaN otherwise
    Index n = 0;
    for (; n + lanes<float> <= 2 * count; n += lanes<float>) {
        const Vec<float> v = load(from + n);
        poison = hn::Or(poison, v - v);
        store(v, to + n);
    }
    bool finite = hn::AllTrue(Tag<float>(), poison == splat(0.0f));
    for (; n < 2 * count; n++)
        finite &= std::isfinite(to[n] = from[n]);
    return finite;
}

} // namespace gr::mmsync::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace gr::mmsync {

HWY_EXPORT(correct_lanes);
HWY_EXPORT(copy_lanes);

void correct(const Samples& samples, const Correction& correction, cf32* out) {
    HWY_DYNAMIC_DISPATCH(correct_lanes)(samples, correction, out);
}

bool copy_finite(const cf32* in, Index count, cf32* out) {
    return HWY_DYNAMIC_DISPATCH(copy_lanes)(in, count, out);
}

} // namespace gr::mmsync
#endif
