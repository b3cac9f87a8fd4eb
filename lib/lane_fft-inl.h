// SPDX-License-Identifier: GPL-3.0-or-later
// Power spectra with an independent transform in each lane, which needs no shuffles.

// Highway includes this once for each instruction set, so the guard toggles.
#if defined(MMSYNC_LANE_FFT_INL_H) == defined(HWY_TARGET_TOGGLE)
#ifdef MMSYNC_LANE_FFT_INL_H
#undef MMSYNC_LANE_FFT_INL_H
#else
#define MMSYNC_LANE_FFT_INL_H
#endif

#include "lanes-inl.h"

HWY_BEFORE_NAMESPACE();
namespace gr::mmsync::HWY_NAMESPACE {

class LaneFft {
public:
    explicit LaneFft(Index size) : d_size(size), d_twiddles(size) {
        for (Index k = 0; k < size; k++)
            d_twiddles[k] = cf32(std::polar(1.0, -two_pi * double(k) / double(size)));
    }

    //! Where `add_spectrum` puts bin k: at its bit-reversed position.
    Index position(Index k) const {
        Index reversed = 0;
        for (Index bit = 1; bit < d_size; bit *= 2, k /= 2)
            reversed = 2 * reversed + k % 2;
        return reversed;
    }

    //! Adds |FFT(x)|^2 to `power`, one vector a bin. The slots of x are overwritten.
    void add_spectrum(float* x, float* power) const { large(x, power, d_size, 1); }

private:
    struct Four {
        Cx<float> a, b, c, d;
    };

    // Two radix-2 stages at once, so that the outputs are bins 0, 2, 1 and 3.
    static HWY_INLINE Four butterfly(const float* x, Index k, Index quarter) {
        const Cx<float> x0 = load_slot(x, k), x1 = load_slot(x, k + quarter),
                        x2 = load_slot(x, k + 2 * quarter), x3 = load_slot(x, k + 3 * quarter);
        const Cx<float> s0 = add(x0, x2), s1 = add(x1, x3), d0 = sub(x0, x2), d1 = sub(x1, x3);
        return {add(s0, s1),
                sub(s0, s1),
                {d0.re + d1.im, d0.im - d1.re},
                {d0.re - d1.im, d0.im + d1.re}};
    }

    static HWY_INLINE void accumulate(Cx<float> z, float* power, Index k) {
        store(add_power(z, load(power + k * lanes<float>)), power + k * lanes<float>);
    }

    HWY_INLINE void pass(float* x, Index quarter, Index step) const {
        const cf32* twiddles = d_twiddles.data();
        for (Index k = 0; k < quarter; k++) {
            Four y = butterfly(x, k, quarter);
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

    template <Index size>
    HWY_INLINE void small(float* x, float* power, Index step) const {
        if constexpr (size == 1) {
            accumulate(load_slot(x, 0), power, 0);
        } else if constexpr (size == 2) {
            accumulate(add(load_slot(x, 0), load_slot(x, 1)), power, 0);
            accumulate(sub(load_slot(x, 0), load_slot(x, 1)), power, 1);
        } else if constexpr (size == 4) {
            const Four y = butterfly(x, 0, 1);
            accumulate(y.a, power, 0);
            accumulate(y.b, power, 1);
            accumulate(y.c, power, 2);
            accumulate(y.d, power, 3);
        } else {
            pass(x, size / 4, step);
            for (Index k = 0; k < size; k += size / 4)
                small<size / 4>(x + k * slot, power + k * lanes<float>, 4 * step);
        }
    }

    // Depth first, so that each part is finished while it is in the cache.
    void large(float* x, float* power, Index size, Index step) const {
        switch (size) {
        case 1:
            return small<1>(x, power, step);
        case 2:
            return small<2>(x, power, step);
        case 4:
            return small<4>(x, power, step);
        case 8:
            return small<8>(x, power, step);
        case 16:
            return small<16>(x, power, step);
        case 32:
            return small<32>(x, power, step);
        }
        pass(x, size / 4, step);
        for (Index k = 0; k < size; k += size / 4)
            large(x + k * slot, power + k * lanes<float>, size / 4, 4 * step);
    }

    const Index d_size;
    std::vector<cf32> d_twiddles;
};

} // namespace gr::mmsync::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif
