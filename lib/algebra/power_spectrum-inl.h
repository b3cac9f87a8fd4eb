// SPDX-License-Identifier: GPL-3.0-or-later
// The summed power of some rows' zero-padded transforms, in single precision.

// Highway includes this once for each instruction set, so the guard toggles.
#if defined(MMSYNC_POWER_SPECTRUM_INL_H) == defined(HWY_TARGET_TOGGLE)
#ifdef MMSYNC_POWER_SPECTRUM_INL_H
#undef MMSYNC_POWER_SPECTRUM_INL_H
#else
#define MMSYNC_POWER_SPECTRUM_INL_H
#endif

#include "algebra/fft.h"
#include "algebra/planar_fft-inl.h"

#include <optional>

HWY_BEFORE_NAMESPACE();
namespace gr::mmsync::HWY_NAMESPACE {

class PowerSpectrum {
public:
    explicit PowerSpectrum(Index size) : d_size(size), d_row(1, size), d_power(d_row.width) {
        if (PlanarFft::can_do(size))
            d_planar.emplace(size);
        else
            d_other.emplace(
                Other{{size, Fft::forward}, Buffer<cf32>(size), Buffer<cf32>(d_row.width)});
    }

    //! Of `count` rows of a Matrix or a Planar, all `length` long. `gain` must bring their
    //! amplitudes within a float's range.
    template <class Rows>
    const float* operator()(const Rows& rows, Index count, Index length, double gain) {
        const PlanarRow row(d_row, 0);
        float* sums = d_power.data();
        std::fill(d_power.begin(), d_power.end(), 0.0f);
        const auto add = [sums](Cx<float> z, Index k)
                             HWY_ATTR { store(add_power(z, load(sums + k)), sums + k); };
        for (Index i = 0; i < count; i++) {
            const double *re = rows.re(i), *im = rows.im(i);
            if (d_planar) {
                for (Index n = 0; n < length; n += lanes<double>) { // the padding is zero
                    store_as_floats(load(re + n) * splat(gain), row.re + n);
                    store_as_floats(load(im + n) * splat(gain), row.im + n);
                }
                d_planar->forward(row, add);
                continue;
            }
            auto& [fft, time, spectrum] = *d_other;
            interleave(re, im, length, time.data(), gain);
            fft(time.data(), spectrum.data());
            for (Index k = 0; k < d_size; k += lanes<float>)
                add(load_interleaved(&spectrum[k]), k);
        }
        return sums;
    }

private:
    struct Other {
        Fft fft;
        Buffer<cf32> time, spectrum;
    };

    const Index d_size;
    Planar<float> d_row;
    Buffer<float> d_power;
    std::optional<PlanarFft> d_planar;
    std::optional<Other> d_other;
};

} // namespace gr::mmsync::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif
