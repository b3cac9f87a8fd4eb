// SPDX-License-Identifier: GPL-3.0-or-later
// One transform across all lanes, whose caller makes the inputs and takes the outputs as vectors.
// A filter then needs no pass of its own to multiply, to interleave or to square.

// Highway includes this once for each instruction set, so the guard toggles.
#if defined(MMSYNC_PLANAR_FFT_INL_H) == defined(HWY_TARGET_TOGGLE)
#ifdef MMSYNC_PLANAR_FFT_INL_H
#undef MMSYNC_PLANAR_FFT_INL_H
#else
#define MMSYNC_PLANAR_FFT_INL_H
#endif

#include "algebra/lane_fft-inl.h"

#include <cstring>
#include <map>
#include <mutex>

HWY_BEFORE_NAMESPACE();
namespace gr::mmsync::HWY_NAMESPACE {

//! Lane k of rows[l] goes to lane l of the vector at `out` + k * slot.
HWY_INLINE void store_transposed(const Vec<float>* rows, float* out) {
#if HWY_TARGET == HWY_SCALAR
    store(rows[0], out);
#else
    const Tag<float> d;
    Vec<float> turned[lanes<float>]; // four by four, within each 128 bits
    for (Index l = 0; l < lanes<float>; l += 4) {
        const Vec<float>*r = rows + l, a = hn::InterleaveLower(d, r[0], r[2]),
              b = hn::InterleaveLower(d, r[1], r[3]), c = hn::InterleaveUpper(d, r[0], r[2]),
              e = hn::InterleaveUpper(d, r[1], r[3]);
        turned[l] = hn::InterleaveLower(d, a, b), turned[l + 1] = hn::InterleaveUpper(d, a, b);
        turned[l + 2] = hn::InterleaveLower(d, c, e), turned[l + 3] = hn::InterleaveUpper(d, c, e);
    }
#if HWY_TARGET == HWY_AVX3 // where a store for each 128 bits would cost a quarter more
    const auto unzipped = [](Vec<float> a, Vec<float> b) HWY_ATTR {
        return std::pair(Vec<float>{_mm512_maskz_shuffle_f32x4(0xFFFF, a.raw, b.raw, 0x88)},
                         Vec<float>{_mm512_maskz_shuffle_f32x4(0xFFFF, a.raw, b.raw, 0xDD)});
    };
    for (Index k = 0; k < 4; k++, out += slot) {
        const auto low = unzipped(turned[k], turned[k + 4]),
                   high = unzipped(turned[k + 8], turned[k + 12]),
                   even = unzipped(low.first, high.first), odd = unzipped(low.second, high.second);
        store(even.first, out), store(odd.first, out + 4 * slot);
        store(even.second, out + 8 * slot), store(odd.second, out + 12 * slot);
    }
#else
    for (Index l = 0; l < lanes<float>; l++) {
        float parts[lanes<float>];
        store(turned[l], parts);
        for (Index k = 0; k < lanes<float>; k += 4)
            std::memcpy(out + (k + l % 4) * slot + l / 4 * 4, parts + k, 4 * sizeof(float));
    }
#endif
#endif
}

//! The plainest source and sink: a row whose real and imaginary parts lie apart.
struct PlanarRow {
    PlanarRow(Planar<float>& rows, Index row, Index first = 0)
        : re(rows.re(row) + first), im(rows.im(row) + first) {}

    HWY_INLINE Cx<float> operator()(Index n) const { return load_once(re + n, im + n); }
    HWY_INLINE void operator()(Cx<float> z, Index n) const {
        store(z.re, re + n), store(z.im, im + n);
    }

    float *re, *im;
};

//! Likewise for ordinary complex values.
struct InterleavedRow {
    HWY_INLINE Cx<float> operator()(Index n) const { return load_interleaved(values + n); }
    HWY_INLINE void operator()(Cx<float> z, Index n) const { store_interleaved(z, values + n); }

    cf32* values;
};

template <class A, class B>
struct Product {
    HWY_INLINE Cx<float> operator()(Index n) const { return mul(a(n), b(n)); }

    A a;
    B b;
};

//! Unnormalised. The first stage leaves lane l to transform bins l, l + lanes and so on.
class PlanarFft {
public:
    static constexpr bool can_do(Index size) {
        return size >= lanes<float> * lanes<float> && (size & (size - 1)) == 0;
    }

    explicit PlanarFft(Index size) : d_tables(Tables::of(size)), d_work(2 * size) {}

    //! Reads source(n), and calls sink(value, n), for each n at which a vector begins.
    template <class Source, class Sink>
    void forward(const Source& source, const Sink& sink) {
        first_stage(source);
        d_tables.rest(d_work.data(), 1,
                      [sink, places = d_tables.places.data()](Cx<float> z, Index position)
                          HWY_ATTR { sink(z, Index(places[position])); });
    }

    template <class Source, class Sink>
    void backward(const Source& source, const Sink& sink) {
        forward([source](Index n) HWY_ATTR { return swapped(source(n)); },
                [sink](Cx<float> z, Index n) HWY_ATTR { sink(swapped(z), n); });
    }

private:
    static constexpr Index width = lanes<float>;

    static constexpr Index reversed(Index k) {
        Index result = 0;
        for (Index bit = 1; bit < width; bit *= 2, k /= 2)
            result = 2 * result + k % 2;
        return result;
    }

    struct Tables {
        explicit Tables(Index size) : first(width), rest(size / width), twiddles(2 * size) {
            for (Index k = 0; k < size / width; k++) {
                places.push_back(int(rest.position(k) * width));
                for (Index l = 0; l < width; l++) {
                    const cf32 z(std::polar(1.0, -two_pi * double(k * l) / double(size)));
                    float* to = &twiddles[(k - k % width + l) * slot + k % width];
                    to[0] = z.real(), to[width] = z.imag();
                }
            }
        }

        static const Tables& of(Index size) {
            static std::mutex mutex;
            static auto& made = *new std::map<Index, Tables>();
            const std::lock_guard<std::mutex> lock(mutex);
            return made.try_emplace(size, size).first->second;
        }

        const LaneFft first, rest;
        Buffer<float> twiddles; //!< slots, in the order of their use
        std::vector<int> places;
    };

    static HWY_INLINE Cx<float> swapped(Cx<float> z) { return {z.im, z.re}; }

    template <class Source>
    HWY_NOINLINE void first_stage(const Source source) {
        const Index apart = Index(d_work.size()) / slot;
        const float* twiddles = d_tables.twiddles.data();
        float* out = d_work.data();
        for (Index n = 0; n < apart; n += width, twiddles += width * slot, out += width * slot) {
            HWY_ALIGN float x[width * slot];
            Vec<float> re[width], im[width];
            for (Index k = 0; k < width; k++)
                store_slot(source(n + k * apart), x, k);
            d_tables.first.unrolled<width>(x, [&](Cx<float> z, Index position) HWY_ATTR {
                const Index l = reversed(position);
                z = l ? mul(z, load_slot(twiddles, l)) : z;
                re[l] = z.re, im[l] = z.im;
            });
            store_transposed(re, out), store_transposed(im, out + width);
        }
    }

    const Tables& d_tables;
    Buffer<float> d_work;
};

} // namespace gr::mmsync::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif
