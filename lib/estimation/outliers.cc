// SPDX-License-Identifier: GPL-3.0-or-later
// Samples that lie far from the fit. Each gets a free value, which is to give its row no weight.
#include "estimation/frame.h"

namespace gr::mmsync {
namespace {

// Times a chain's typical residual power. Once a frame has one certain outlier, the others need
// only what noise reaches in one sample of a million.
constexpr double outlying = 14.0;
constexpr Index rarest = 8; // at most one row in so many; more are a fault of the whole frame
constexpr int passes = 3;   // each leaves the row's leverage of the error, which is about a tenth

// For each row: its power over the median's estimate of the mean, on the chain where that is most.
Reals prominence(const Matrix& powers, double floor) {
    const Index rows = powers.columns();
    Reals most(rows);
    for (Index i = 0; i < powers.rows(); i++) {
        const double* own = powers.re(i);
        const double typical = median({own, own + rows}) / std::log(2.0) + floor;
        for (Index n = 0; n < rows; n++)
            most[n] = std::max(most[n], own[n] / typical);
    }
    return most;
}

// Whether some chain's highest power is beyond chance, against the mean of the rows that stay.
bool is_certain(const Matrix& powers, const Buffer<Index>& rows, double freedom, double nats,
                double floor) {
    freedom -= double(rows.size());
    for (Index i = 0; i < powers.rows(); i++) {
        const double* own = powers.re(i);
        const double rest = std::accumulate(own, own + powers.columns(), 0.0) -
                            sum_of(Index(rows.size()), [&](Index k) { return own[rows[k]]; });
        const double highest = *std::max_element(own, own + powers.columns());
        if (freedom * std::log1p(highest / (std::abs(rest) + floor)) > nats)
            return true;
    }
    return false;
}

Buffer<Index> outlying_rows(const Frame& frame, const Matrix& values, const Residual& residual) {
    const Matrix powers = times_conj(values, values);
    const Index count = powers.columns();
    const Reals energy = energies(values);
    bool any = false; // a quick look, without the medians
    for (Index i = 0; i < powers.rows(); i++) {
        const double least = (energy[i] + residual.floor) * double(rarest - 1) / double(count);
        any |= std::any_of(powers.re(i), powers.re(i) + count, [&](double p) { return p > least; });
    }
    Buffer<Index> rows;
    const Reals each = any ? prominence(powers, residual.floor) : Reals();
    for (Index n = 0; n < Index(each.size()); n++)
        if (each[n] > outlying + std::log(double(powers.rows())))
            rows.push_back(n);
    std::sort(rows.begin(), rows.end(), [&](Index a, Index b) { return each[a] > each[b]; });
    rows.resize(
        std::min<Index>(rows.size(), std::min(count, 2 * residual.basis->freedom()) / rarest));
    if (!rows.empty() && !is_certain(powers, rows, double(residual.basis->freedom()),
                                     frame.plan.outlier_threshold, residual.floor * double(count)))
        rows.clear();
    return rows;
}

Matrix only_at(const Matrix& values, const Buffer<Index>& rows) {
    Matrix kept(values.rows(), values.columns());
    for (Index i = 0; i < values.rows(); i++)
        for (Index n : rows)
            kept.set(i, n, values(i, n));
    return kept;
}

} // namespace

bool fit_outliers(Frame& frame, const Residual& residual) {
    Model& m = frame.model;
    const Columns& basis = *residual.basis;
    const bool had_outliers = !m.outliers.empty();
    Matrix taken = had_outliers ? times_conj(m.clicks.some_columns(basis.first, basis.rows()),
                                             frame.turn(basis))
                                : Matrix(residual.chains(), basis.rows());
    Matrix values = residual.values + taken;
    Buffer<Index> rows = outlying_rows(frame, values, residual);
    if (rows.empty() && !had_outliers)
        return false;
    const Matrix whole = remainder(values, basis.left);
    taken = only_at(values, rows);
    for (int pass = 0; pass < passes; pass++)
        taken = taken + only_at(whole - remainder(taken, basis.left), rows);
    m.clicks = times(taken, frame.turn(basis)).some_columns(-basis.first, frame.plan.length());
    for (Index& n : rows)
        n += basis.first;
    m.outliers = std::move(rows);
    frame.clean();
    return true;
}

} // namespace gr::mmsync
