// SPDX-License-Identifier: GPL-3.0-or-later
#include <gnuradio/mmsync/correct.h>

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "correct.cc"
#include <hwy/foreach_target.h>

#include "lanes-inl.h"

HWY_BEFORE_NAMESPACE();
namespace gr::mmsync::HWY_NAMESPACE {

// Each tile's phase comes afresh from the origin, so nothing drifts however long the run.
constexpr Index tile = 256;

void correct_lanes(const Samples& samples, const Correction& c, cf32* out) {
    const Index lead = (c.taps - 1) / 2;
    Planar<double> exact(1, tile + widest);
    fill_phasors(c.cfo, exact);
    Planar<float> phasors(1, exact.width);
    std::copy_n(exact.re(0), 2 * exact.width, phasors.re(0));
    std::vector<cf32> weights(samples.chains * c.taps);
    for (Index k = 0; k < c.taps; k++) {
        const cf64 turn = std::polar(1.0, -two_pi * c.cfo * double(k - lead));
        for (Index i = 0; i < samples.chains; i++)
            weights[i * c.taps + k] = cf32(c.weights[i * c.taps + k] * turn);
    }

    Buffer<cf32> padded;
    for (Index from = c.from; from < c.to;) {
        const Index into = ((from - c.origin) % tile + tile) % tile;
        const Index count = std::min(tile - into, c.to - from);
        const double cycles = c.cfo * double(from - into - c.origin);
        const Cx<float> anchor =
            splat(cf32(std::polar(1.0, two_pi * (std::floor(cycles) - cycles))));

        const Index span = round_up(count, lanes<float>) + c.taps - 1;
        const Overlap inside(samples, from - lead, span);
        const bool whole = inside.to - inside.from == span;
        if (!whole) {
            padded.assign(samples.chains * span, cf32());
            for (Index i = 0; i < samples.chains && inside.to > inside.from; i++)
                std::copy_n(samples.chain(i) + from - lead + inside.from, inside.to - inside.from,
                            padded.data() + i * span + inside.from);
        }
        const cf32* in = whole ? samples.data + from - lead : padded.data();
        const Index stride = whole ? samples.stride : span;

        for (Index n = 0; n < count; n += lanes<float>) {
            Cx<float> sum = splat(cf32());
            for (Index i = 0; i < samples.chains; i++)
                for (Index k = 0; k < c.taps; k++)
                    sum = mul_add(load_interleaved(in + i * stride + n + k),
                                  splat(weights[i * c.taps + k]), sum);
            sum = mul(sum, mul(anchor, load(phasors, 0, into + n)));
            if (n + lanes<float> <= count) {
                store_interleaved(sum, out + n);
            } else {
                cf32 last[lanes<float>];
                store_interleaved(sum, last);
                std::copy_n(last, count - n, out + n);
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
