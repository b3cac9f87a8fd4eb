// SPDX-License-Identifier: GPL-3.0-or-later
// Matrices' storage, and the algebra of small ones.
#include <gnuradio/mmsync/matrix.h>

#include <algorithm>

namespace gr::mmsync {

Matrix::Matrix(Index rows, Index columns) : Matrix(blank(rows, columns)) {
    std::fill_n(d_data, 2 * d_rows * d_width, 0.0);
}

Matrix::Matrix(const Matrix& other) : Matrix(blank(other.d_rows, other.d_columns)) {
    put_rows(0, other);
}

Matrix Matrix::of(const Reals& row) {
    Matrix out(1, Index(row.size()));
    std::copy(row.begin(), row.end(), out.re(0));
    return out;
}

void Matrix::put_rows(Index i, const Matrix& from) {
    std::copy_n(from.re(0), 2 * from.d_rows * d_width, re(i));
}

void Matrix::put_row(Index i, const Matrix& from, Index j, Index first) {
    std::copy_n(from.re(j) + first, d_columns, re(i));
    std::copy_n(from.im(j) + first, d_columns, im(i));
}

Matrix Matrix::some_rows(Index first, Index count) const {
    Matrix out = blank(count, d_columns);
    std::copy_n(re(first), 2 * count * d_width, out.re(0));
    return out;
}

Matrix Matrix::some_columns(Index first, Index count) const {
    Matrix out(d_rows, count);
    const Index from = std::max<Index>(first, 0), to = std::min(first + count, d_columns);
    for (Index part = 0; part < 2 * d_rows && from < to; part++)
        std::copy_n(d_data + part * d_width + from, to - from,
                    out.d_data + part * out.d_width + from - first);
    return out;
}

Matrix adjoint(const Matrix& a) {
    Matrix out(a.columns(), a.rows());
    for (Index i = 0; i < a.rows(); i++)
        for (Index j = 0; j < a.columns(); j++)
            out.set(j, i, std::conj(a(i, j)));
    return out;
}

Reals diagonal(const Matrix& a) {
    Reals values(a.rows());
    for (Index i = 0; i < a.rows(); i++)
        values[i] = a.re(i)[i];
    return values;
}

Matrix diagonal_matrix(const Reals& values) {
    Matrix out(Index(values.size()), Index(values.size()));
    for (Index i = 0; i < out.rows(); i++)
        out.re(i)[i] = values[i];
    return out;
}

Matrix plus_identity(Matrix a, double factor) {
    for (Index i = 0; i < a.rows(); i++)
        a.re(i)[i] += factor;
    return a;
}

double trace_product(const Matrix& a, const Matrix& hermitian) {
    double sum = 0.0;
    for (cf64 entry : paired(a, hermitian))
        sum += entry.real();
    return sum;
}

Matrix inverse_root(const Matrix& a) {
    const Index size = a.rows();
    const Matrix upper = cholesky(adjoint(a));
    Matrix inverse(size, size);
    for (Index i = 0; i < size; i++) {
        const double scale = inverse.re(i)[i] = 1.0 / upper.re(i)[i];
        for (Index j = 0; j < i; j++) {
            cf64 entry = 0.0;
            for (Index k = j; k < i; k++)
                entry -= std::conj(upper(k, i)) * inverse(k, j);
            inverse.set(i, j, entry * scale);
        }
    }
    return inverse;
}

} // namespace gr::mmsync
