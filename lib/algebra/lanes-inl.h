// SPDX-License-Identifier: GPL-3.0-or-later
// Complex arithmetic on whole vectors.

// Highway includes this once for each instruction set, so the guard toggles.
#if defined(MMSYNC_LANES_INL_H) == defined(HWY_TARGET_TOGGLE)
#ifdef MMSYNC_LANES_INL_H
#undef MMSYNC_LANES_INL_H
#else
#define MMSYNC_LANES_INL_H
#endif

#include "algebra/buffer.h"

#include <hwy/highway.h>

HWY_BEFORE_NAMESPACE();
namespace gr::mmsync::HWY_NAMESPACE {

namespace hn = hwy::HWY_NAMESPACE;

template <class T>
using Tag = hn::CappedTag<T, 64 / sizeof(T)>;
template <class T>
using Vec = hn::Vec<Tag<T>>;
template <class T>
constexpr Index lanes = hn::MaxLanes(Tag<T>());

HWY_INLINE Vec<float> splat(float value) {
    return hn::Set(Tag<float>(), value);
}

HWY_INLINE Vec<double> splat(double value) {
    return hn::Set(Tag<double>(), value);
}

template <class T>
HWY_INLINE Vec<T> load(const T* p) {
    return hn::LoadU(Tag<T>(), p);
}

template <class T>
HWY_INLINE void store(Vec<T> v, T* p) {
    hn::StoreU(v, Tag<T>(), p);
}

HWY_INLINE double total(Vec<double> v) {
    return hn::GetLane(hn::SumOfLanes(Tag<double>(), v));
}

HWY_INLINE float total(Vec<float> v) {
    return hn::GetLane(hn::SumOfLanes(Tag<float>(), v));
}

HWY_INLINE float largest(Vec<float> v) {
    return hn::GetLane(hn::MaxOfLanes(Tag<float>(), v));
}

//! Each lane becomes the sum of itself and those before it.
HWY_INLINE Vec<double> running_sum(Vec<double> v) {
#if HWY_TARGET != HWY_SCALAR
    const Tag<double> d;
    const hn::RebindToSigned<Tag<double>> places;
    for (int shift = 1; shift < lanes<double>; shift *= 2) {
        const auto from = hn::And(hn::Iota(places, -shift), hn::Set(places, lanes<double> - 1));
        v = v + hn::IfThenZeroElse(hn::FirstN(d, shift),
                                   hn::TableLookupLanes(v, hn::IndicesFromVec(d, from)));
    }
#endif
    return v;
}

//! The last lane, in every lane.
HWY_INLINE Vec<double> last_lane(Vec<double> v) {
#if HWY_TARGET != HWY_SCALAR
    const auto last = hn::Set(hn::RebindToSigned<Tag<double>>(), lanes<double> - 1);
    v = hn::TableLookupLanes(v, hn::IndicesFromVec(Tag<double>(), last));
#endif
    return v;
}

HWY_INLINE void store_as_floats(Vec<double> v, float* p) {
    const hn::Rebind<float, Tag<double>> floats;
    hn::StoreU(hn::DemoteTo(floats, v), floats, p);
}

template <class T>
struct Cx {
    Vec<T> re;
    Vec<T> im;
};

template <class T>
HWY_INLINE Cx<T> splat(std::complex<T> z) {
    return {splat(z.real()), splat(z.imag())};
}

template <class T>
HWY_INLINE Cx<T> load(const Planar<T>& rows, Index row, Index n) {
    return {load(rows.re(row) + n), load(rows.im(row) + n)};
}

template <class T>
HWY_INLINE void store(Cx<T> z, Planar<T>& rows, Index row, Index n) {
    store(z.re, rows.re(row) + n);
    store(z.im, rows.im(row) + n);
}

//! A slot is one complex value for each lane: a vector of real parts, then one of imaginary parts.
constexpr Index slot = 2 * lanes<float>;

HWY_INLINE Cx<float> load_slot(const float* base, Index k) {
    return {load(base + k * slot), load(base + k * slot + lanes<float>)};
}

HWY_INLINE void store_slot(Cx<float> z, float* base, Index k) {
    store(z.re, base + k * slot);
    store(z.im, base + k * slot + lanes<float>);
}

//! For unaligned data that is used twice: GCC would otherwise load it anew for each use.
HWY_INLINE Cx<float> load_once(const float* re, const float* im) {
    Cx<float> z{load(re), load(im)};
#if HWY_TARGET == HWY_AVX3 || HWY_TARGET == HWY_AVX2
    asm("" : "+v"(z.re.raw), "+v"(z.im.raw));
#endif
    return z;
}

HWY_INLINE Cx<float> load_interleaved(const cf32* p) {
    Cx<float> z;
    hn::LoadInterleaved2(Tag<float>(), reinterpret_cast<const float*>(p), z.re, z.im);
    return z;
}

HWY_INLINE void store_interleaved(Cx<float> z, cf32* p) {
    hn::StoreInterleaved2(z.re, z.im, Tag<float>(), reinterpret_cast<float*>(p));
}

template <class T>
HWY_INLINE Cx<T> add(Cx<T> a, Cx<T> b) {
    return {a.re + b.re, a.im + b.im};
}

template <class T>
HWY_INLINE Cx<T> sub(Cx<T> a, Cx<T> b) {
    return {a.re - b.re, a.im - b.im};
}

template <class T>
HWY_INLINE Cx<T> scale(Cx<T> a, Vec<T> k) {
    return {a.re * k, a.im * k};
}

template <class T>
HWY_INLINE Cx<T> conj(Cx<T> a) {
    return {a.re, hn::Neg(a.im)};
}

template <class T>
HWY_INLINE Cx<T> mul(Cx<T> a, Cx<T> b) {
    return {hn::NegMulAdd(a.im, b.im, a.re * b.re), hn::MulAdd(a.im, b.re, a.re * b.im)};
}

//! c + a b
template <class T>
HWY_INLINE Cx<T> mul_add(Cx<T> a, Cx<T> b, Cx<T> c) {
    return {hn::NegMulAdd(a.im, b.im, hn::MulAdd(a.re, b.re, c.re)),
            hn::MulAdd(a.im, b.re, hn::MulAdd(a.re, b.im, c.im))};
}

//! a conj(b)
template <class T>
HWY_INLINE Cx<T> mul_conj(Cx<T> a, Cx<T> b) {
    return {hn::MulAdd(a.im, b.im, a.re * b.re), hn::NegMulAdd(a.re, b.im, a.im * b.re)};
}

//! c + a conj(b)
template <class T>
HWY_INLINE Cx<T> mul_conj_add(Cx<T> a, Cx<T> b, Cx<T> c) {
    return {hn::MulAdd(a.im, b.im, hn::MulAdd(a.re, b.re, c.re)),
            hn::NegMulAdd(a.re, b.im, hn::MulAdd(a.im, b.re, c.im))};
}

//! c - a b
template <class T>
HWY_INLINE Cx<T> mul_sub(Cx<T> a, Cx<T> b, Cx<T> c) {
    return {hn::MulAdd(a.im, b.im, hn::NegMulAdd(a.re, b.re, c.re)),
            hn::NegMulAdd(a.im, b.re, hn::NegMulAdd(a.re, b.im, c.im))};
}

//! c + |a|^2
template <class T>
HWY_INLINE Vec<T> add_power(Cx<T> a, Vec<T> c) {
    return hn::MulAdd(a.im, a.im, hn::MulAdd(a.re, a.re, c));
}

HWY_INLINE cf64 total(Cx<double> z) {
#if HWY_TARGET == HWY_AVX2 // the two sums share their shuffles
    const __m256d pairs = _mm256_hadd_pd(z.re.raw, z.im.raw);
    const __m128d both = _mm_add_pd(_mm256_castpd256_pd128(pairs), _mm256_extractf128_pd(pairs, 1));
    return {both[0], both[1]};
#elif HWY_TARGET == HWY_AVX3
    const hn::Half<Tag<double>> half;
    const hn::Half<decltype(half)> quarter;
    const auto pairs = hn::InterleaveLower(Tag<double>(), z.re, z.im) +
                       hn::InterleaveUpper(Tag<double>(), z.re, z.im);
    const auto fewer = hn::LowerHalf(half, pairs) + hn::UpperHalf(half, pairs);
    const auto both = hn::LowerHalf(quarter, fewer) + hn::UpperHalf(quarter, fewer);
    return {both.raw[0], both.raw[1]};
#else
    return {total(z.re), total(z.im)};
#endif
}

HWY_INLINE cf32 total(Cx<float> z) {
#if HWY_TARGET == HWY_AVX2
    const __m256 pairs = _mm256_hadd_ps(z.re.raw, z.im.raw);
    const __m128 fewer = _mm_add_ps(_mm256_castps256_ps128(pairs), _mm256_extractf128_ps(pairs, 1));
    const __m128 both = _mm_hadd_ps(fewer, fewer);
    return {both[0], both[1]};
#else
    return {total(z.re), total(z.im)};
#endif
}

//! Of the first `count` items of a row.
HWY_INLINE double energy(const Planar<double>& a, Index row, Index count) {
    Vec<double> sum = splat(0.0);
    Index n = 0;
    for (; n + lanes<double> <= count; n += lanes<double>)
        sum = sum + add_power(load(a, row, n), splat(0.0));
    double result = total(sum);
    for (; n < count; n++)
        result += square(a.re(row)[n]) + square(a.im(row)[n]);
    return result;
}

//! Sum of a conj(b) over the first `count` items of two rows.
HWY_INLINE cf64 inner(const Planar<double>& a, Index row_a, const Planar<double>& b, Index row_b,
                      Index count) {
    Cx<double> sum = splat(cf64());
    Index n = 0;
    for (; n + lanes<double> <= count; n += lanes<double>) // only the addition waits for the last
        sum = add(sum, mul_conj(load(a, row_a, n), load(b, row_b, n)));
    cf64 result = total(sum);
    for (; n < count; n++)
        result += cf64(a.re(row_a)[n], a.im(row_a)[n]) * cf64(b.re(row_b)[n], -b.im(row_b)[n]);
    return result;
}

//! Likewise over a whole row of `a`, for `count` other rows that lie `step` apart. Each of those
//! has its imaginary parts `gap` after its real ones. Several at a time share a's loads.
template <Index tile = 4, class T>
HWY_INLINE void inner_each(const Planar<T>& a, Index row, const T* others, Index gap, Index step,
                           Index count, std::complex<T>* out) {
    for (; count >= tile; count -= tile, others += tile * step) {
        Cx<T> sums[tile];
        std::fill_n(sums, tile, splat(std::complex<T>()));
        for (Index n = 0; n < a.width; n += lanes<T>)
            for (Index k = 0; k < tile; k++)
                sums[k] = mul_conj_add<T>(
                    load(a, row, n),
                    {load(others + k * step + n), load(others + k * step + gap + n)}, sums[k]);
        for (const Cx<T>& sum : sums)
            *out++ = total(sum);
    }
    if constexpr (tile > 1)
        inner_each<tile - 1>(a, row, others, gap, step, count, out);
}

constexpr Index run_vectors = 4, run = run_vectors * lanes<float>;

//! A run of outputs from `n` on: each row through its own `taps` weights, and all added up.
HWY_INLINE void filter_run(const Planar<float>& rows, Index n, const cf32* weights, Index taps,
                           Cx<float>* sums) {
    std::fill_n(sums, run_vectors, splat(cf32()));
    for (Index i = 0; i < rows.rows; i++) {
        const float *re = rows.re(i) + n, *im = rows.im(i) + n;
        for (Index k = 0; k < taps; k++, re++, im++) {
            const Cx<float> weight = splat(*weights++);
            for (Index v = 0; v < run_vectors; v++)
                sums[v] = mul_add(load_once(re + v * lanes<float>, im + v * lanes<float>), weight,
                                  sums[v]);
        }
    }
}

template <class T, class U>
HWY_INLINE void deinterleave(const std::complex<U>* in, Index count, T* HWY_RESTRICT re,
                             T* HWY_RESTRICT im) {
    const U* parts = reinterpret_cast<const U*>(in);
    for (Index n = 0; n < count; n++) {
        re[n] = static_cast<T>(parts[2 * n]);
        im[n] = static_cast<T>(parts[2 * n + 1]);
    }
}

template <class T>
HWY_INLINE void interleave(const T* re, const T* im, Index count, cf32* out, T gain = 1) {
    float* HWY_RESTRICT parts = reinterpret_cast<float*>(out);
    for (Index n = 0; n < count; n++) {
        parts[2 * n] = static_cast<float>(gain * re[n]);
        parts[2 * n + 1] = static_cast<float>(gain * im[n]);
    }
}

//! The first of the largest values. They may be read up to a whole vector.
inline Index strongest(const cf32* values, Index count) {
    const Tag<float> d;
    Vec<float> most = splat(-1.0f), where = splat(0.0f);
    for (Index k = 0; k < count; k += lanes<float>) {
        const Vec<float> own = add_power(load_interleaved(values + k), splat(0.0f));
        const auto better =
            hn::And(own > most, hn::FirstN(d, size_t(std::min(count - k, lanes<float>))));
        most = hn::IfThenElse(better, own, most);
        where = hn::IfThenElse(better, hn::Iota(d, float(k)), where);
    }
    const Vec<float> places =
        hn::IfThenElse(most == splat(largest(most)), where, splat(float(count - 1)));
    return Index(hn::GetLane(hn::MinOfLanes(d, places)));
}

//! Copies samples [first, first + count) of every chain to the start of `rows`.
template <class T>
void gather(const Samples& samples, Index first, Index count, Planar<T>& rows) {
    const Overlap inside(samples, first, count);
    for (Index i = 0; i < samples.chains; i++) {
        for (T* part : {rows.re(i), rows.im(i)}) {
            std::fill(part, part + inside.from, T(0));
            std::fill(part + inside.to, part + count, T(0));
        }
        if (inside.to > inside.from)
            deinterleave(samples.chain(i) + first + inside.from, inside.to - inside.from,
                         rows.re(i) + inside.from, rows.im(i) + inside.from);
    }
}

//! Gram-Schmidt on the rows: Cholesky whitening that never squares the condition number.
inline void orthonormalise(Planar<double>& y) {
    const Index width = y.width;
    const auto energy_of = [&](Index i) { return energy(y, i, width); };
    const Reals whole = each_of(y.rows, energy_of);
    Complexes overlaps(y.rows);
    for (Index j = 0; j < y.rows; j++) {
        const double pivot = (j ? energy_of(j) : whole[j]) + diagonal_loading * whole[j];
        const double gain = pivot > 0.0 ? 1.0 / std::sqrt(pivot) : 0.0;
        double* unit = y.re(j);
        inner_each(y, j, unit + 2 * width, width, 2 * width, y.rows - j - 1, overlaps.data());
        for (Index n = 0; n < 2 * width; n += lanes<double>)
            store(load(unit + n) * splat(gain), unit + n);
        for (Index i = j + 1; i < y.rows; i++) {
            const Cx<double> overlap = splat(gain * std::conj(overlaps[i - j - 1]));
            double* row = y.re(i);
            for (Index n = 0; n < width; n += lanes<double>) {
                const Cx<double> left =
                    mul_sub<double>({load(unit + n), load(unit + width + n)}, overlap,
                                    {load(row + n), load(row + width + n)});
                store(left.re, row + n), store(left.im, row + width + n);
            }
        }
    }
}

//! exp(-j 2 pi f n) for `count` values of n from `first`; `count` is whole vectors.
inline void fill_phasors(double f, Index first, Index count, double* re, double* im) {
    const cf64 turn = std::polar(1.0, -two_pi * f);
    cf64 value = first ? std::polar(1.0, -two_pi * f * double(first)) : 1.0, leap = turn;
    for (Index n = 0; n < lanes<double>; n++, value *= turn) {
        re[n] = value.real();
        im[n] = value.imag();
    }
    for (Index filled = 1; filled < lanes<double>; filled *= 2)
        leap *= leap;
    // Doubling keeps both the dependency chain and the rounding error logarithmic.
    for (Index filled = lanes<double>; filled < count; filled *= 2, leap *= leap)
        for (Index n = filled; n < std::min(2 * filled, count); n += lanes<double>) {
            const Cx<double> z = mul({load(re + n - filled), load(im + n - filled)}, splat(leap));
            store(z.re, re + n);
            store(z.im, im + n);
        }
}

inline void fill_phasors(double f, Planar<double>& row) {
    fill_phasors(f, 0, row.width, row.re(0), row.im(0));
}

} // namespace gr::mmsync::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif
