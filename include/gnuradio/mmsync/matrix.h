// SPDX-License-Identifier: GPL-3.0-or-later
#pragma once

#include <gnuradio/mmsync/recycling.h>

#include <utility>

namespace gr::mmsync {

//! Complex doubles, for signals (chains, samples) and small matrices alike. Each row holds its
//! real parts and then its imaginary ones, both padded with zeros to whole vectors.
class Matrix {
public:
    static constexpr Index padding = 8; //!< and so many more values may be read after the last row

    Matrix() = default;
    Matrix(Index rows, Index columns); //!< zeros
    Matrix(const Matrix& other);
    Matrix(Matrix&& other) noexcept { swap(other); }
    Matrix& operator=(Matrix other) noexcept {
        swap(other);
        return *this;
    }
    ~Matrix() {
        if (d_data)
            give_back_memory(d_data, bytes());
    }

    //! The caller must write every entry, and the padding.
    static Matrix blank(Index rows, Index columns) {
        Matrix m;
        m.d_rows = rows;
        m.d_columns = columns;
        m.d_width = (columns + padding - 1) / padding * padding;
        m.d_data = static_cast<double*>(take_memory(m.bytes()));
        return m;
    }

    //! From interleaved values; `stride` is the items from one row to the next.
    static Matrix of(const cf32* values, Index rows, Index columns, Index stride);
    static Matrix of(const cf64* values, Index rows, Index columns, Index stride);
    static Matrix of(const Reals& row);

    Index rows() const { return d_rows; }
    Index columns() const { return d_columns; }
    Index width() const { return d_width; }
    double* re(Index i) { return d_data + 2 * i * d_width; }
    double* im(Index i) { return re(i) + d_width; }
    const double* re(Index i) const { return d_data + 2 * i * d_width; }
    const double* im(Index i) const { return re(i) + d_width; }
    cf64 operator()(Index i, Index j) const { return {re(i)[j], im(i)[j]}; }
    void set(Index i, Index j, cf64 z) {
        re(i)[j] = z.real();
        im(i)[j] = z.imag();
    }

    //! As interleaved values.
    void copy_row(Index i, cf64* out) const;
    //! Copies `from` to the rows from `i` on; it must have as many columns.
    void put_rows(Index i, const Matrix& from);
    //! Copies to row `i` as many columns as that has, from row `j` and column `first` of `from`.
    void put_row(Index i, const Matrix& from, Index j, Index first);
    Matrix some_rows(Index first, Index count) const;
    //! Columns beyond either end are zero.
    Matrix some_columns(Index first, Index count) const;

private:
    size_t bytes() const { return size_t(2 * d_rows * d_width + padding) * sizeof(double); }
    void swap(Matrix& other) noexcept {
        std::swap(d_rows, other.d_rows);
        std::swap(d_columns, other.d_columns);
        std::swap(d_width, other.d_width);
        std::swap(d_data, other.d_data);
    }

    Index d_rows = 0, d_columns = 0, d_width = 0;
    double* d_data = nullptr;
};

// Of whole rows, in SIMD. Where both are signals, `b` may have one row, which serves all of a's.

Matrix operator*(const Matrix& a, const Matrix& b); //!< b's rows beyond a's columns are ignored
Matrix inner(const Matrix& a, const Matrix& b);     //!< a b^H
Matrix scatter(const Matrix& a);                    //!< a a^H
Matrix operator+(const Matrix& a, const Matrix& b);
Matrix operator-(const Matrix& a, const Matrix& b);
Matrix times(const Matrix& a, const Matrix& b);      //!< entry by entry
Matrix times_conj(const Matrix& a, const Matrix& b); //!< likewise, with conj(b)
Matrix times_conj(const Matrix& a, const Matrix& b, Index first, Index count); //!< some columns
Matrix summed_products(const Matrix& a, const Matrix& b); //!< one row: the sum of times_conj's
Matrix conj(const Matrix& a);
Matrix scaled(const Matrix& a, const Reals& factors); //!< one factor for each row, or for all
Complexes paired(const Matrix& a, const Matrix& b);   //!< the diagonal of a b^H
Reals energies(const Matrix& a);                      //!< the diagonal of a a^H

//! One row for each group of so many: the first row's powers as its real parts, and the sum of the
//! others' as its imaginary ones.
Matrix first_and_other_powers(const Matrix& a, Index group);

//! Each row through the one row of `taps`: entry n is the sum of a[n + k] taps[k], where a has all.
Matrix filtered(const Matrix& a, const Matrix& taps);

//! Four values: how many of row i's real and imaginary parts are within that share of the highest,
//! how many likewise of the lowest, and how many of its powers; and that highest power.
void count_extremes(const Matrix& a, Index i, double share, double* out);

//! One row: exp(j 2 pi f n) for `count` values of n from `first`.
Matrix phasors(double f, Index first, Index count);

//! For each k < lags, the sum over the rows and n of a[n + k] conj(a[n]).
Complexes lag_sums(const Matrix& a, Index lags);

//! Each row's FFT of `size` points, good to single precision.
Matrix spectra(const Matrix& a, Index size);

// Of small matrices.

Matrix adjoint(const Matrix& a);
Reals diagonal(const Matrix& a); //!< the real parts
Matrix diagonal_matrix(const Reals& values);
Matrix plus_identity(Matrix a, double factor);
double trace_product(const Matrix& a, const Matrix& hermitian);

//! The inverse of the lower Cholesky factor. It reads a positive definite lower triangle.
Matrix inverse_root(const Matrix& a);
//! b a^-1, for a positive definite `a`.
Matrix solved(const Matrix& b, const Matrix& a);
//! The upper triangular U with U^H U = a.
Matrix cholesky(const Matrix& a);

} // namespace gr::mmsync
