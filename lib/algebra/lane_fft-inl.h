// SPDX-License-Identifier: GPL-3.0-or-later
// An independent transform in each lane, which needs no shuffles.

// Highway includes this once for each instruction set, so the guard toggles.
#if defined(MMSYNC_LANE_FFT_INL_H) == defined(HWY_TARGET_TOGGLE)
#ifdef MMSYNC_LANE_FFT_INL_H
#undef MMSYNC_LANE_FFT_INL_H
#else
#define MMSYNC_LANE_FFT_INL_H
#endif

#include "algebra/lanes-inl.h"

HWY_BEFORE_NAMESPACE();
namespace gr::mmsync::HWY_NAMESPACE {

//! Two radix-2 stages at once, so that the outputs are bins 0, 2, 1 and 3.
struct Four {
    Cx<float> a, b, c, d;
};

HWY_INLINE Four butterfly(Cx<float> x0, Cx<float> x1, Cx<float> x2, Cx<float> x3) {
    const Cx<float> s0 = add(x0, x2), s1 = add(x1, x3), d0 = sub(x0, x2), d1 = sub(x1, x3);
    return {
        add(s0, s1), sub(s0, s1), {d0.re + d1.im, d0.im - d1.re}, {d0.re - d1.im, d0.im + d1.re}};
}

//! The outputs of `butterfly` for inputs that are first turned back by 0 to 3 eighths of a cycle.
HWY_INLINE Four odd_butterfly(Cx<float> x0, Cx<float> x1, Cx<float> x2, Cx<float> x3) {
    const Vec<float> half = splat(0.70710678f);
    const Cx<float> s0{x0.re + x2.im, x0.im - x2.re}, d0{x0.re - x2.im, x0.im + x2.re};
    const Cx<float> p{x1.re + x3.im, x1.im - x3.re}, q{x1.re - x3.im, x1.im + x3.re};
    const Cx<float> s1{p.re + p.im, p.im - p.re}, d1{q.im - q.re, q.re + q.im};
    return {{hn::MulAdd(s1.re, half, s0.re), hn::MulAdd(s1.im, half, s0.im)},
            {hn::NegMulAdd(s1.re, half, s0.re), hn::NegMulAdd(s1.im, half, s0.im)},
            {hn::MulAdd(d1.re, half, d0.re), hn::NegMulAdd(d1.im, half, d0.im)},
            {hn::NegMulAdd(d1.re, half, d0.re), hn::MulAdd(d1.im, half, d0.im)}};
}

class LaneFft {
public:
    explicit LaneFft(Index size) : d_size(size), d_twiddles(size) {
        for (Index k = 0; k < size; k++)
            d_twiddles[k] = cf32(std::polar(1.0, -two_pi * double(k) / double(size)));
    }

    //! Bin k is the output at its bit-reversed position.
    Index position(Index k) const {
        Index reversed = 0;
        for (Index bit = 1; bit < d_size; bit *= 2, k /= 2)
            reversed = 2 * reversed + k % 2;
        return reversed;
    }

    //! Calls sink(value, position) for `count` transforms that follow each other. The slots of x
    //! are overwritten.
    template <class Sink>
    void operator()(float* x, Index count, const Sink& sink) const {
        large(x, count, sink, 0, d_size, 1);
    }

    //! Likewise for one of up to 16 points, which may stay in the registers.
    template <Index size, class Sink>
    HWY_INLINE void unrolled(float* x, const Sink& sink) const {
        small<size>(x, 1, sink, 0, 1);
    }

private:
    static HWY_INLINE Four four_at(const float* x, Index k, Index quarter) {
        return butterfly(load_slot(x, k), load_slot(x, k + quarter), load_slot(x, k + 2 * quarter),
                         load_slot(x, k + 3 * quarter));
    }

    HWY_INLINE void pass(float* x, Index quarter, Index step) const {
        const cf32* twiddles = d_twiddles.data();
        for (Index k = 0; k < quarter; k++) {
            Four y = four_at(x, k, quarter);
            if (k > 0) {
                y.b = mul(y.b, splat(twiddles[2 * k * step]));
                y.c = mul(y.c, splat(twiddles[k * step]));
                y.d = mul(y.d, splat(twiddles[3 * k * step]));
            }
            store_slot(y.a, x, k);
            store_slot(y.b, x, k + quarter);
            store_slot(y.c, x, k + 2 * quarter);
            store_slot(y.d, x, k + 3 * quarter);
        }
    }

    template <Index size, class Sink>
    HWY_INLINE void small(float* x, Index count, const Sink& sink, Index at, Index step) const {
        for (; count--; x += size * slot, at += size) {
            const auto sum = [&](Index k) {
                return add(load_slot(x, k), load_slot(x, k + size / 2));
            };
            const auto gap = [&](Index k) {
                return sub(load_slot(x, k), load_slot(x, k + size / 2));
            };
            if constexpr (size == 1) {
                sink(load_slot(x, 0), at);
            } else if constexpr (size == 2) {
                sink(sum(0), at), sink(gap(0), at + 1);
            } else if constexpr (size == 4) {
                put(four_at(x, 0, 1), sink, at);
            } else if constexpr (size == 8) {
                put(butterfly(sum(0), sum(1), sum(2), sum(3)), sink, at);
                put(odd_butterfly(gap(0), gap(1), gap(2), gap(3)), sink, at + 4);
            } else {
                pass(x, size / 4, step);
                small<size / 4>(x, 4, sink, at, 4 * step);
            }
        }
    }

    template <class Sink>
    static HWY_INLINE void put(const Four& y, const Sink& sink, Index at) {
        sink(y.a, at), sink(y.b, at + 1), sink(y.c, at + 2), sink(y.d, at + 3);
    }

    // Depth first, so that each part is finished while it is in the cache. The sink is a copy, as
    // its pointers would otherwise be read anew after each store.
    template <class Sink>
    void large(float* x, Index count, const Sink& given, Index at, Index size, Index step) const {
        const Sink sink = given;
        switch (size) {
        case 1:
            return small<1>(x, count, sink, at, step);
        case 2:
            return small<2>(x, count, sink, at, step);
        case 4:
            return small<4>(x, count, sink, at, step);
        case 8:
            return small<8>(x, count, sink, at, step);
        case 16:
            return small<16>(x, count, sink, at, step);
        }
        for (; count--; x += size * slot, at += size) {
            pass(x, size / 4, step);
            large(x, 4, given, at, size / 4, 4 * step);
        }
    }

    const Index d_size;
    std::vector<cf32> d_twiddles;
};

} // namespace gr::mmsync::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif
