// SPDX-License-Identifier: GPL-3.0-or-later
// The few columns that a frame needs, by forward selection. A ray between two samples then costs
// two or three in place of many taps, and the rows at the ends stay unless a neighbour spoils them.
#include "estimation/frame.h"

namespace gr::mmsync {
namespace {

constexpr double least_new_share = 1e-8; // of a column's energy; rounding swamps any less
constexpr Index patience = 2;        // steps that gain nothing, as some columns help only in pairs
constexpr double kept_freedom = 0.4; // of the rows
constexpr double plain_nats = 5.0;   // by which columns must beat the paper's model to replace it

// A least-squares fit that takes in one column at a time, from inner products alone.
class GrowingFit {
public:
    GrowingFit(const Matrix& rows, const Matrix& columns, const Matrix& overlap)
        : d_overlap(overlap), d_matched(inner(rows, columns)), d_scatter(scatter(rows)),
          d_whole(diagonal(overlap)), d_new(d_whole), d_floor(residual_floor(energies(rows))),
          d_freedom(rows.columns()), d_jointly(can_correlate(d_freedom / 2, rows.rows())) {
        whiten();
    }

    Index freedom() const { return d_freedom; }

    //! The share of the whitened residual that each column would explain.
    Reals shares() const {
        const Matrix white = d_whitener * d_matched, each = summed_products(white, white);
        return each_of(each.columns(), [&](Index d) {
            return d_new[d] > least_new_share * d_whole[d] ? each.re(0)[d] / d_new[d] : -1.0;
        });
    }

    //! Wilks' statistic, with Bartlett's correction, over the logarithm of its ratio.
    double scale() const {
        return double(d_freedom - 1) - (d_jointly ? 0.5 * double(d_scatter.rows() - 1) : 0.0);
    }

    //! Returns the nats that it gains.
    double take(Index column) {
        Matrix along = d_overlap.some_rows(column, 1);
        for (const Matrix& earlier : d_along)
            along = along - conj(earlier.some_columns(column, 1)) * earlier;
        const Reals to_unit = {1.0 / std::sqrt(d_new[column])};
        along = scaled(along, to_unit);
        const Matrix coordinate = scaled(d_matched.some_columns(column, 1), to_unit);
        d_matched = d_matched - coordinate * along;
        d_scatter = d_scatter - scatter(coordinate);
        for (Index d = 0; d < along.columns(); d++)
            d_new[d] -= power(along(0, d));
        d_along.push_back(std::move(along));
        const double before = d_misfit, factor = scale();
        d_freedom--;
        whiten();
        return factor * (before - d_misfit);
    }

private:
    void whiten() {
        d_whitener = whitener_of(loaded(d_scatter, d_floor),
                                 d_jointly ? d_freedom + 2 * d_scatter.rows() + 2 : 0);
        LogSum logs;
        for (double each : diagonal(d_whitener))
            logs.add(each);
        d_misfit = -2.0 * logs.value();
    }

    const Matrix& d_overlap;
    Matrix d_matched, d_scatter, d_whitener; //!< of the residual
    const Reals d_whole;
    Reals d_new; //!< each column's energy beside those that are taken
    const double d_floor;
    Index d_freedom;
    const bool d_jointly;
    double d_misfit = 0.0;
    std::vector<Matrix> d_along; //!< each orthonormal direction's products with the columns
};

Buffer<Index> forward_selection(const Frame& frame, GrowingFit fit, Index rays) {
    const ModelPlan& plan = frame.plan;
    const Model& m = frame.model;
    const Index least_freedom = std::max(Index(kept_freedom * double(fit.freedom())),
                                         plan.chains > 1 ? Index(8) : Index(4));
    const Reals first = fit.shares();
    Buffer<Index> taken = {m.taps > 1 ? place_of_highest({first.begin(), first.begin() + rays})
                                      : 0};
    fit.take(taken[0]);
    double gained = 0.0, most = m.taps > 1 ? 0.0 : plain_nats;
    Index kept = m.taps > 1;
    while (fit.freedom() > least_freedom &&
           Index(taken.size()) < std::max<Index>(kept, 1) + patience) {
        const Reals shares = fit.shares();
        const Index next = place_of_highest(shares);
        if (!(shares[next] > 0.0))
            break;
        taken.push_back(next);
        gained += fit.take(next) / m.redundancy - plan.column_threshold;
        if (gained > most) {
            most = gained;
            kept = Index(taken.size());
        }
    }
    taken.resize(kept);
    std::stable_partition(taken.begin(), taken.end(), [&](Index d) { return d >= rays; });
    return taken;
}

} // namespace

Buffer<Index> choose_columns(const Frame& frame) {
    const Model& m = frame.model;
    const Dictionary& all = frame.plan.dictionary(m.taps);
    const Matrix rows = frame.derotated(all.first, all.columns.columns());
    if (!m.is_filtered())
        return forward_selection(frame, GrowingFit(rows, all.columns, all.overlap), all.rays());
    const Matrix columns = prediction_errors(all.columns, m.predictors), overlap = scatter(columns);
    return forward_selection(
        frame, GrowingFit(prediction_errors(rows, m.predictors), columns, overlap), all.rays());
}

Columns orthonormal_columns(const Dictionary& dictionary, const Buffer<Index>& chosen) {
    const Index count = Index(chosen.size());
    Matrix overlap(count, count);
    Index ends = 0;
    for (Index k = 0; k < count; k++) {
        ends += chosen[k] >= dictionary.rays();
        for (Index j = 0; j <= k; j++)
            overlap.set(k, j, dictionary.overlap(chosen[k], chosen[j]));
    }
    const Matrix root = inverse_root(loaded(overlap, 0.0));
    const Matrix left = root * rows_of(dictionary.columns, chosen);
    const Matrix again = inverse_root(plus_identity(scatter(left), 1e-14)); // against rounding
    return {dictionary.first, again * left, ends, again * root};
}

} // namespace gr::mmsync
