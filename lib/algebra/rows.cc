// SPDX-License-Identifier: GPL-3.0-or-later
// The operations on a matrix's whole rows.
#include <gnuradio/mmsync/matrix.h>

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "algebra/rows.cc"
#include <hwy/foreach_target.h>

#include "algebra/fft.h"
#include "algebra/lanes-inl.h"

HWY_BEFORE_NAMESPACE();
namespace gr::mmsync::HWY_NAMESPACE {

constexpr Index step = lanes<double>;

HWY_INLINE Cx<double> load(const Matrix& m, Index i, Index n) {
    return {load(m.re(i) + n), load(m.im(i) + n)};
}

// Vector stores may alias anything, so a loop that stores must hold its rows' addresses itself.
struct Row {
    Row(const Matrix& m, Index i) : re(const_cast<double*>(m.re(i))), im(re + m.width()) {}
    HWY_INLINE Cx<double> operator[](Index n) const { return {load(re + n), load(im + n)}; }
    HWY_INLINE void put(Index n, Cx<double> z) const {
        store(z.re, re + n);
        store(z.im, im + n);
    }
    double *re, *im;
};

HWY_INLINE void clear_padding(Matrix& m) {
    for (Index n = m.columns(); n < m.width(); n++)
        for (Index i = 0; i < m.rows(); i++)
            m.re(i)[n] = m.im(i)[n] = 0.0;
}

template <class T>
HWY_INLINE Matrix copy_in(const std::complex<T>* values, Index rows, Index columns, Index stride) {
    Matrix out = Matrix::blank(rows, columns);
    for (Index i = 0; i < rows; i++)
        deinterleave(values + i * stride, columns, out.re(i), out.im(i));
    clear_padding(out);
    return out;
}

Matrix of_singles(const cf32* values, Index rows, Index columns, Index stride) {
    return copy_in(values, rows, columns, stride);
}

Matrix of_doubles(const cf64* values, Index rows, Index columns, Index stride) {
    return copy_in(values, rows, columns, stride);
}

void copy_out(const Matrix& m, Index i, cf64* out) {
    const double *HWY_RESTRICT re = m.re(i), *HWY_RESTRICT im = m.im(i);
    for (Index n = 0, count = m.columns(); n < count; n++)
        out[n] = {re[n], im[n]};
}

// A sum of products. Where few are in flight, the terms of b's two parts are summed apart, so that
// no addition waits for another.
template <bool apart>
struct Sum {
    HWY_INLINE Sum() : first(splat(cf64())), second(first) {}

    HWY_INLINE void add_product(Cx<double> a, Cx<double> b) {
        first = apart ? plus_scaled(a, b.re, first) : mul_add(a, b, first);
        second = apart ? plus_scaled(a, b.im, second) : second;
    }
    HWY_INLINE Cx<double> value() const {
        return apart ? Cx<double>{first.re - second.im, first.im + second.re} : first;
    }

    static HWY_INLINE Cx<double> plus_scaled(Cx<double> a, Vec<double> k, Cx<double> c) {
        return {hn::MulAdd(a.re, k, c.re), hn::MulAdd(a.im, k, c.im)};
    }

    Cx<double> first, second;
};

// Tiles of a few rows by a few vectors keep enough sums in flight to hide the adder's latency.
template <int rows, int vectors>
HWY_INLINE void product_tile(const Matrix& a, Index i, Index terms, const Matrix& b, Index n,
                             Matrix& out) {
    Sum<rows * vectors <= 2> sums[rows][vectors];
    for (Index k = 0; k < terms; k++)
        for (int r = 0; r < rows; r++)
            for (int v = 0; v < vectors; v++)
                sums[r][v].add_product(load(b, k, n + v * step), splat(a(i + r, k)));
    for (int r = 0; r < rows; r++) {
        const Row row(out, i + r);
        for (int v = 0; v < vectors; v++)
            row.put(n + v * step, sums[r][v].value());
    }
}

// Many factors are triangular, so the zeros that end their rows are skipped.
template <int rows>
HWY_INLINE void product_rows(const Matrix& a, Index i, const Matrix& b, Index from, Index to,
                             Matrix& out) {
    constexpr int vectors = step < Matrix::padding ? 2 : 1;
    Index terms = a.columns();
    const auto is_zero = [&](Index k) {
        for (int r = 0; r < rows; r++)
            if (a(i + r, k) != 0.0)
                return false;
        return true;
    };
    while (terms > 1 && is_zero(terms - 1))
        terms--;
    Index n = from;
    for (; step == Matrix::padding && n + 2 * step <= to; n += 2 * step)
        product_tile<rows, 2>(a, i, terms, b, n, out);
    for (; n < to; n += vectors * step)
        product_tile<rows, vectors>(a, i, terms, b, n, out);
}

Matrix product(const Matrix& a, const Matrix& b) {
    Matrix out = Matrix::blank(a.rows(), b.columns());
    constexpr Index cached = 64; // of b's columns
    for (Index from = 0; from < b.width(); from += cached) {
        const Index to = std::min(from + cached, b.width());
        Index i = 0;
        for (; step == Matrix::padding && i + 4 <= a.rows(); i += 4) // there are 32 registers
            product_rows<4>(a, i, b, from, to, out);
        for (; i + 2 <= a.rows(); i += 2)
            product_rows<2>(a, i, b, from, to, out);
        if (i < a.rows())
            product_rows<1>(a, i, b, from, to, out);
    }
    return out;
}

template <int left, int right>
HWY_INLINE void inner_tile(const Matrix& a, Index i, const Matrix& b, Index j, Matrix& out) {
    Cx<double> sums[left][right];
    for (auto& row : sums)
        for (Cx<double>& sum : row)
            sum = splat(cf64());
    for (Index n = 0; n < a.columns(); n += step)
        for (int p = 0; p < left; p++)
            for (int q = 0; q < right; q++)
                sums[p][q] = mul_conj_add(load(a, i + p, n), load(b, j + q, n), sums[p][q]);
    for (int p = 0; p < left; p++)
        for (int q = 0; q < right; q++)
            out.set(i + p, j + q, total(sums[p][q]));
}

template <int left, int right>
HWY_INLINE void inner_rows(const Matrix& a, Index i, const Matrix& b, Index stop, Matrix& out) {
    Index j = 0;
    for (; j + right <= stop; j += right)
        inner_tile<left, right>(a, i, b, j, out);
    for (; j < stop; j++)
        inner_tile<left, 1>(a, i, b, j, out);
}

Matrix inner_products(const Matrix& a, const Matrix& b, bool hermitian) {
    Matrix out(a.rows(), b.rows());
    Index i = 0;
    for (; i + 2 <= a.rows(); i += 2)
        inner_rows<2, 2>(a, i, b, hermitian ? i + 2 : b.rows(), out);
    if (i < a.rows())
        inner_rows<1, 3>(a, i, b, b.rows(), out);
    for (i = 0; hermitian && i < a.rows(); i++)
        for (Index j = 0; j < i; j++)
            out.set(j, i, std::conj(out(i, j)));
    return out;
}

enum Entrywise { plus, minus, by, by_conjugate, conjugate };

template <Entrywise how>
HWY_INLINE Matrix entrywise(const Matrix& a, const Matrix& b) {
    Matrix out = Matrix::blank(a.rows(), a.columns());
    const Index width = a.width();
    for (Index i = 0; i < a.rows(); i++) {
        const Row x(a, i), y(b, b.rows() > 1 ? i : 0), z(out, i);
        for (Index n = 0; n < width; n += step)
            z.put(n, how == plus           ? add(x[n], y[n])
                     : how == minus        ? sub(x[n], y[n])
                     : how == by           ? mul(x[n], y[n])
                     : how == by_conjugate ? mul_conj(x[n], y[n])
                                           : conj(x[n]));
    }
    return out;
}

Matrix sum_rows(const Matrix& a, const Matrix& b) {
    return entrywise<plus>(a, b);
}

Matrix subtract_rows(const Matrix& a, const Matrix& b) {
    return entrywise<minus>(a, b);
}

Matrix multiply_rows(const Matrix& a, const Matrix& b, bool conjugated) {
    return conjugated ? entrywise<by_conjugate>(a, b) : entrywise<by>(a, b);
}

Matrix multiply_part(const Matrix& a, const Matrix& b, Index first, Index count) {
    Matrix out = Matrix::blank(a.rows(), count);
    const Index width = out.width();
    for (Index i = 0; i < a.rows(); i++) {
        const Row x(a, i), y(b, b.rows() > 1 ? i : 0), z(out, i);
        for (Index n = 0; n < width; n += step)
            z.put(n, mul_conj(x[first + n], y[first + n]));
    }
    clear_padding(out);
    return out;
}

Matrix conjugate_rows(const Matrix& a) {
    return entrywise<conjugate>(a, a);
}

Matrix sum_products(const Matrix& a, const Matrix& b) {
    Matrix out = Matrix::blank(1, a.columns());
    const Row z(out, 0);
    for (Index n = 0; n < a.width(); n += step) {
        Cx<double> sum = splat(cf64());
        for (Index i = 0; i < a.rows(); i++)
            sum = mul_conj_add(load(a, i, n), load(b, i, n), sum);
        z.put(n, sum);
    }
    return out;
}

Matrix scale_rows(const Matrix& a, const Reals& factors) {
    Matrix out = Matrix::blank(a.rows(), a.columns());
    const Index width = a.width();
    for (Index i = 0; i < a.rows(); i++) {
        const Row x(a, i), z(out, i);
        const Vec<double> factor = splat(factors[factors.size() > 1 ? i : 0]);
        for (Index n = 0; n < width; n += step)
            z.put(n, scale(x[n], factor));
    }
    return out;
}

Complexes pair_rows(const Matrix& a, const Matrix& b) {
    Complexes out(a.rows());
    for (Index i = 0; i < a.rows(); i++) {
        Cx<double> sum = splat(cf64());
        for (Index n = 0; n < a.columns(); n += step)
            sum = add(sum, mul_conj(load(a, i, n), load(b, b.rows() > 1 ? i : 0, n)));
        out[i] = total(sum);
    }
    return out;
}

Reals row_energies(const Matrix& a) {
    Reals out(a.rows());
    for (Index i = 0; i < a.rows(); i++) {
        Vec<double> real = splat(0.0), imaginary = real;
        for (Index n = 0; n < a.columns(); n += step) {
            const Cx<double> z = load(a, i, n);
            real = hn::MulAdd(z.re, z.re, real);
            imaginary = hn::MulAdd(z.im, z.im, imaginary);
        }
        out[i] = total(real + imaginary);
    }
    return out;
}

Matrix group_powers(const Matrix& a, Index group) {
    Matrix out = Matrix::blank(a.rows() / group, a.columns());
    const Index width = a.width();
    for (Index g = 0; g < out.rows(); g++) {
        const Row z(out, g), first(a, g * group);
        for (Index n = 0; n < width; n += step) {
            Vec<double> others = splat(0.0);
            for (Index i = 1; i < group; i++)
                others = add_power(first[2 * i * width + n], others);
            z.put(n, {add_power(first[n], splat(0.0)), others});
        }
    }
    return out;
}

Matrix filter_rows(const Matrix& a, const Matrix& taps) {
    Matrix out = Matrix::blank(a.rows(), a.columns() - taps.columns() + 1);
    for (Index i = 0; i < a.rows(); i++) {
        const Row x(a, i), z(out, i);
        for (Index n = 0; n < out.width(); n += step) {
            Sum<true> sum;
            for (Index k = 0; k < taps.columns(); k++)
                sum.add_product(x[n + k], splat(taps(0, k)));
            z.put(n, sum.value());
        }
    }
    clear_padding(out);
    return out;
}

void extremes_of(const Matrix& a, Index i, double share, double* out) {
    const Tag<double> tag;
    Vec<double> high = splat(0.0), low = high, most = high;
    for (Index n = 0; n < a.width(); n += step) {
        const Cx<double> z = load(a, i, n);
        high = hn::Max(high, hn::Max(z.re, z.im)), low = hn::Min(low, hn::Min(z.re, z.im));
        most = hn::Max(most, add_power(z, splat(0.0)));
    }
    const Vec<double> near = splat(1.0 - share);
    high = hn::MaxOfLanes(tag, high) * near, low = hn::MinOfLanes(tag, low) * near;
    out[3] = hn::GetLane(hn::MaxOfLanes(tag, most));
    most = splat(out[3]) * near * near;
    size_t counts[3] = {};
    for (Index n = 0; n < a.width(); n += step) {
        const Cx<double> z = load(a, i, n);
        counts[0] += hn::CountTrue(tag, z.re > high) + hn::CountTrue(tag, z.im > high);
        counts[1] += hn::CountTrue(tag, z.re < low) + hn::CountTrue(tag, z.im < low);
        counts[2] += hn::CountTrue(tag, add_power(z, splat(0.0)) > most);
    }
    std::copy_n(counts, 3, out);
}

Matrix make_phasors(double f, Index first, Index count) {
    Matrix out = Matrix::blank(1, count);
    fill_phasors(-f, first, out.width(), out.re(0), out.im(0));
    clear_padding(out);
    return out;
}

Complexes sum_lags(const Matrix& a, Index lags) {
    const Matrix padded = a.some_columns(0, a.columns() + Matrix::padding);
    Complexes out(lags);
    for (Index k = 0; k < lags; k++) {
        Cx<double> sum = splat(cf64());
        for (Index n = 0; n + k < a.columns(); n += step) {
            Cx<double> term = mul_conj(load(padded, 0, n + k), load(padded, 0, n));
            for (Index i = 1; i < a.rows(); i++)
                term = mul_conj_add(load(padded, i, n + k), load(padded, i, n), term);
            sum = add(sum, term);
        }
        out[k] = total(sum);
    }
    return out;
}

Matrix row_spectra(const Matrix& a, Index size) {
    const double gain = std::sqrt(sum(row_energies(a)) + 1e-300); // into a float's range
    const Fft fft(size, Fft::forward);
    Buffer<cf32> time(size), spectrum(size);
    Matrix out(a.rows(), size);
    for (Index i = 0; i < a.rows(); i++) {
        interleave(a.re(i), a.im(i), a.columns(), time.data(), 1.0 / gain);
        fft(time.data(), spectrum.data());
        deinterleave(spectrum.data(), size, out.re(i), out.im(i));
    }
    return scale_rows(out, {gain});
}

Matrix upper_factor(const Matrix& a) {
    // Of a diagonal entry. Rounding can leave less than nothing of a row that the others explain.
    constexpr double least_pivot = 1e-16;
    Matrix u = a;
    const Index size = a.rows();
    for (Index i = 0; i < size; i++) {
        const Row row(u, i);
        const double pivot = std::max(row.re[i], least_pivot * std::abs(a.re(i)[i]) + 1e-300);
        const double inverse = 1.0 / std::sqrt(pivot);
        for (Index n = i / step * step; n < size; n += step)
            row.put(n, scale(row[n], splat(inverse)));
        std::fill_n(row.re, i, 0.0), std::fill_n(row.im, i + 1, 0.0);
        row.re[i] = pivot * inverse;
        for (Index k = i + 1; k < size; k++) {
            const Row later(u, k);
            const Cx<double> weight = splat(cf64(row.re[k], -row.im[k]));
            for (Index n = k / step * step; n < size; n += step)
                later.put(n, mul_sub(row[n], weight, later[n]));
        }
    }
    return u;
}

Matrix solve_rows(const Matrix& b, const Matrix& a) {
    const Matrix u = upper_factor(a);
    const Index size = a.rows();
    Matrix left = b, halfway(b.rows(), size), out(b.rows(), size);
    for (Index i = 0; i < size; i++) {
        const Row factor(u, i);
        const double inverse = 1.0 / factor.re[i];
        for (Index r = 0; r < b.rows(); r++) {
            const Row row(left, r);
            const cf64 entry = left(r, i) * inverse;
            halfway.set(r, i, entry);
            for (Index n = i / step * step; n < size; n += step)
                row.put(n, mul_sub(factor[n], splat(entry), row[n]));
        }
    }
    for (Index i = size; i-- > 0;)
        for (Index r = 0; r < b.rows(); r++) {
            Cx<double> later = splat(cf64());
            for (Index n = (size - 1) / step * step; n + step > i + 1; n -= step)
                later = mul_conj_add(load(out, r, n), load(u, i, n), later);
            out.set(r, i, (halfway(r, i) - total(later)) * (1.0 / u.re(i)[i]));
        }
    return out;
}

} // namespace gr::mmsync::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace gr::mmsync {

// Defines a function of matrix.h as the call of this processor's version of `lanes`.
#define DISPATCH(signature, lanes, ...)                                                            \
    signature {                                                                                    \
        return HWY_DYNAMIC_DISPATCH(lanes)(__VA_ARGS__);                                           \
    }
#define EXPORT(signature, lanes, ...)                                                              \
    HWY_EXPORT(lanes);                                                                             \
    DISPATCH(signature, lanes, __VA_ARGS__)

// clang-format off
EXPORT(Matrix Matrix::of(const cf32* p, Index r, Index c, Index s), of_singles, p, r, c, s)
EXPORT(Matrix Matrix::of(const cf64* p, Index r, Index c, Index s), of_doubles, p, r, c, s)
EXPORT(void Matrix::copy_row(Index i, cf64* out) const, copy_out, *this, i, out)
EXPORT(Matrix operator*(const Matrix& a, const Matrix& b), product, a, b)
EXPORT(Matrix inner(const Matrix& a, const Matrix& b), inner_products, a, b, false)
DISPATCH(Matrix scatter(const Matrix& a), inner_products, a, a, true)
EXPORT(Matrix operator+(const Matrix& a, const Matrix& b), sum_rows, a, b)
EXPORT(Matrix operator-(const Matrix& a, const Matrix& b), subtract_rows, a, b)
EXPORT(Matrix times(const Matrix& a, const Matrix& b), multiply_rows, a, b, false)
DISPATCH(Matrix times_conj(const Matrix& a, const Matrix& b), multiply_rows, a, b, true)
EXPORT(Matrix times_conj(const Matrix& a, const Matrix& b, Index first, Index count), multiply_part, a, b, first, count)
EXPORT(Matrix summed_products(const Matrix& a, const Matrix& b), sum_products, a, b)
EXPORT(Matrix conj(const Matrix& a), conjugate_rows, a)
EXPORT(Matrix scaled(const Matrix& a, const Reals& factors), scale_rows, a, factors)
EXPORT(Complexes paired(const Matrix& a, const Matrix& b), pair_rows, a, b)
EXPORT(Reals energies(const Matrix& a), row_energies, a)
EXPORT(Matrix first_and_other_powers(const Matrix& a, Index group), group_powers, a, group)
EXPORT(Matrix filtered(const Matrix& a, const Matrix& taps), filter_rows, a, taps)
EXPORT(void count_extremes(const Matrix& a, Index i, double share, double* out), extremes_of, a, i, share, out)
EXPORT(Matrix phasors(double f, Index first, Index count), make_phasors, f, first, count)
EXPORT(Complexes lag_sums(const Matrix& a, Index lags), sum_lags, a, lags)
EXPORT(Matrix spectra(const Matrix& a, Index size), row_spectra, a, size)
EXPORT(Matrix cholesky(const Matrix& a), upper_factor, a)
EXPORT(Matrix solved(const Matrix& b, const Matrix& a), solve_rows, b, a)
// clang-format on

} // namespace gr::mmsync
#endif
