// SPDX-License-Identifier: GPL-3.0-or-later
// The few columns that a frame needs, by forward selection. A ray between two samples then costs
// two or three in place of many taps, and the rows at the ends stay unless a neighbour spoils them.
#include "estimation/frame.h"

namespace gr::mmsync {
namespace {

constexpr double least_new_share = 1e-8; // of a column's energy; rounding swamps any less
// Steps that may gain nothing, as some columns help only together. A neighbour's pulse takes
// several.
constexpr Index white_patience = 2, oversampled_patience = 8;
constexpr double most_columns = 0.6; // of the rows
// Of a frame's power. The neighbours' pulses are stronger, so the columns then need no further
// proof.
constexpr double faint_noise = 1e-3;
constexpr double few_symbols = 32.0;      // degrees of freedom within the band
constexpr double well_conditioned = 1e3;  // a basis from one pass is then good to about 1e-12
constexpr double least_independent = 3.0; // samples that a residual is taken to have
constexpr double plain_nats = 5.0; // by which columns must beat the paper's model to replace it

// A least-squares fit that takes in one column at a time, from inner products alone. It keeps its
// residual white across the chains, or just equal if they are many.
class GrowingFit {
public:
    //! Without the columns' `overlap`, it makes the few rows of that which it needs.
    GrowingFit(const Matrix& rows, const Matrix& columns, const Matrix* overlap)
        : d_columns(columns), d_overlap(overlap),
          d_whole(overlap ? diagonal(*overlap) : energies(columns)), d_new(d_whole),
          d_freedom(rows.columns()), d_jointly(can_correlate(d_freedom / 2, rows.rows())),
          d_along(Matrix::blank(std::min(d_freedom, columns.rows()), columns.rows())) {
        const Matrix whole = loaded(scatter(rows), residual_floor(energies(rows)));
        d_matched = inner(whitener_of(whole, d_freedom / 2) * rows, columns);
    }

    Index freedom() const { return d_freedom; }

    //! The share of the residual that each column would explain; 0 if it adds nothing new.
    Reals shares() const {
        const Matrix each = summed_products(d_matched, d_matched);
        return each_of(each.columns(), [&](Index d) {
            return d_new[d] > least_new_share * d_whole[d] ? each.re(0)[d] / d_new[d] : 0.0;
        });
    }

    //! Wilks' statistic, with Bartlett's correction, over the logarithm of its ratio.
    double scale() const {
        return double(d_freedom - 1) - (d_jointly ? 0.5 * double(d_matched.rows() - 1) : 0.0);
    }

    //! Returns by how much the logarithm of the residual's determinant falls.
    double take(Index column) {
        if (!(d_new[column] > least_new_share * d_whole[column]))
            return 0.0;
        const Reals to_unit = {1.0 / std::sqrt(d_new[column])};
        Matrix earlier(1, d_taken);
        for (Index k = 0; k < d_taken; k++)
            earlier.set(0, k, std::conj(d_along(k, column)));
        const Matrix overlap = d_overlap ? d_overlap->some_rows(column, 1)
                                         : inner(d_columns.some_rows(column, 1), d_columns);
        const Matrix along = scaled(overlap - earlier * d_along, to_unit);
        for (Index d = 0; d < along.columns(); d++)
            d_new[d] -= power(along(0, d));
        d_along.put_rows(d_taken++, along);
        d_freedom--;

        const Matrix taken = scaled(d_matched.some_columns(column, 1), to_unit);
        const Reals shares = energies(taken);
        const auto growth = [](double share) {
            return 1.0 / std::sqrt(std::max(1.0 - share, 1e-13));
        };
        if (d_jointly) { // only the beam of `taken` has shrunk
            const double share = sum(shares), factor = growth(share);
            const Matrix beam =
                scaled(adjoint(taken), {(factor - 1.0) / (share + tiny)}) * d_matched;
            d_matched = d_matched + taken * (beam - scaled(along, {factor}));
            return 2.0 * std::log(factor);
        }
        const Reals factors = each_of(taken.rows(), [&](Index i) { return growth(shares[i]); });
        d_matched = scaled(d_matched - taken * along, factors);
        return 2.0 * sum_of(taken.rows(), [&](Index i) { return std::log(factors[i]); });
    }

private:
    const Matrix& d_columns;
    const Matrix* d_overlap;
    const Reals d_whole;
    Reals d_new; //!< each column's energy beside those that are taken
    Index d_freedom, d_taken = 0;
    const bool d_jointly;
    Matrix d_along;   //!< each orthonormal direction's products with the columns
    Matrix d_matched; //!< likewise each chain's residual's
};

// Columns in the order of their worth.
struct Path {
    Buffer<Index> columns;
    Reals gains, freedoms; //!< in the log of the residual, and the degrees of freedom before it
    Index rows;
};

// How many to keep, if the noise has so many samples for each independent one.
Index best_length(const Path& path, const Frame& frame, double redundancy) {
    const bool may_be_plain = frame.model.taps == 1;
    double gained = 0.0, most = may_be_plain ? plain_nats : 0.0;
    Index kept = !may_be_plain;
    for (Index k = 1; k < Index(path.columns.size()); k++) {
        const double independent = path.freedoms[k] - double(path.rows) * (1.0 - 1.0 / redundancy);
        gained +=
            path.gains[k] * std::max(independent, least_independent) - frame.plan.column_threshold;
        if (gained > most) {
            most = gained;
            kept = k + 1;
        }
    }
    return kept;
}

Path forward_selection(const Frame& frame, GrowingFit fit, Index rays) {
    const ModelPlan& plan = frame.plan;
    const bool oversampled = plan.band_share < 1.0;
    Path path{{}, {}, {}, fit.freedom()};
    const auto take = [&](Index column) {
        path.columns.push_back(column);
        path.freedoms.push_back(fit.scale());
        path.gains.push_back(fit.take(column));
    };
    Reals shares = fit.shares();
    take(frame.model.taps > 1 ? place_of_highest({shares.begin(), shares.begin() + rays}) : 0);
    // Few symbols leave the rays room to mimic an error of the CFO, or a bend of the phase, so
    // these have columns meanwhile. They would also hide the carrier from the search for tones.
    const Index carrier = Index(shares.size()) - 3, slope = carrier + 1, bend = carrier + 2;
    const bool is_short = oversampled && plan.band_share * double(plan.length()) < few_symbols;
    if (is_short) {
        fit.take(slope);
        fit.take(bend);
    }
    const double most = std::min(most_columns, plan.band_share) * double(path.rows);
    const Index least_freedom =
        std::max(path.rows - Index(most), plan.chains > 1 ? Index(8) : Index(4));
    const Index patience = oversampled ? oversampled_patience : white_patience;
    while (fit.freedom() > least_freedom &&
           Index(path.columns.size()) <
               std::max<Index>(best_length(path, frame, 1.0), 1) + patience) {
        shares = fit.shares();
        shares[slope] = shares[bend] = 0.0;
        shares[carrier] *= is_short;
        const Index next = place_of_highest(shares);
        if (!(shares[next] > 0.0))
            break;
        take(next);
    }
    return path;
}

Buffer<Index> choose_from(const Frame& frame, const Matrix& rows, const Matrix& columns,
                          const Matrix* overlap, Index rays) {
    const Path path = forward_selection(frame, GrowingFit(rows, columns, overlap), rays);
    Buffer<Index> kept = path.columns;
    const bool oversampled = frame.plan.band_share < 1.0;
    kept.resize(best_length(path, frame, oversampled ? 1.0 : frame.model.redundancy));
    // A receiver's filter leaves the noise about as narrow as an oversampled training. A short one
    // shows that only once most columns are out.
    if (oversampled && !kept.empty()) {
        const Matrix taken = rows_of(columns, kept);
        const Matrix values = remainder(rows, inverse_root(loaded(scatter(taken), 0.0)) * taken);
        const double redundancy = redundancy_of(values, std::lrint(1.0 / frame.plan.band_share));
        const Index proven =
            best_length(path, frame, std::min(redundancy, 1.0 / frame.plan.band_share));
        if (sum(energies(values)) > faint_noise * sum(energies(rows)))
            kept.resize(std::min<Index>(kept.size(), proven));
    }
    std::stable_partition(kept.begin(), kept.end(), [&](Index d) { return d >= rays; });
    return kept;
}

} // namespace

Buffer<Index> choose_columns(const Frame& frame) {
    const Model& m = frame.model;
    const Dictionary& all = frame.plan.dictionary(m.taps);
    const Matrix rows = frame.derotated(all.first, all.columns.columns());
    if (!m.is_filtered())
        return choose_from(frame, rows, all.columns, &all.overlap, all.rays());
    const Matrix columns = prediction_errors(all.columns, m.predictors);
    return choose_from(frame, prediction_errors(rows, m.predictors), columns, nullptr, all.rays());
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
    const Matrix root = inverse_root(plus_identity(overlap, 1e-14));
    const Matrix left = root * rows_of(dictionary.columns, chosen);
    const Reals pivots = diagonal(root), whole = diagonal(overlap);
    if (sum_of(count, [&](Index k) { return square(pivots[k]) * whole[k]; }) < well_conditioned)
        return {dictionary.first, left, ends, root};
    const Matrix again = inverse_root(plus_identity(scatter(left), 1e-14)); // against rounding
    return {dictionary.first, again * left, ends, again * root};
}

} // namespace gr::mmsync
