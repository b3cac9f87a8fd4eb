// SPDX-License-Identifier: GPL-3.0-or-later
// Noise that is coloured in time: one prediction-error filter, for the data and the taps alike.
#include "estimation/frame.h"

namespace gr::mmsync {
namespace {

// A filtered frame needs a basis of its own. A long training's is costly, and gains little unless
// the noise is mostly beside the signal.
constexpr Index cheap_length = 512;

// The sum of the first lags' squared correlations, pooled over rows of unit energy.
double lag_power(const Matrix& unit, Index order) {
    const Complexes lags = lag_sums(unit, order + 1);
    return sum_of(order, [&](Index k) { return power(lags[k + 1]); }) / square(double(unit.rows()));
}

// `level` is the noise where the signal is, over its mean. So much white noise is added, so the
// filter lowers what is stronger, and does not chase a stop band that nothing real would have.
Matrix fit_predictors(const Matrix& values, double level, Index order) {
    const Matrix unit = unit_rows(values);
    const Index count = unit.columns() - order;
    Matrix products(order + 1, order + 1), shifts = Matrix::blank(order + 1, count);
    for (Index i = 0; i < unit.rows(); i++) {
        const Matrix chain = unit.some_rows(i, 1);
        for (Index k = 0; k <= order; k++)
            shifts.put_rows(k, chain.some_columns(k, count));
        products = products + scatter(shifts);
    }
    const Matrix root =
        inverse_root(plus_identity(scaled(products, {1.0 / double(unit.rows())}), level + 1e-9));
    return scaled(root, {1.0 / root.re(order)[order]});
}

} // namespace

double redundancy_of(const Matrix& values, Index order) {
    return 1.0 + 2.0 * lag_power(unit_rows(values), order);
}

// The first samples have fewer before them, and so take the lower orders.
Matrix prediction_errors(const Matrix& rows, const Matrix& predictors) {
    const Index order = predictors.rows() - 1;
    Complexes highest(order + 1);
    for (Index k = 0; k <= order; k++)
        highest[k] = predictors(order, k);
    Matrix errors = filtered(rows.some_columns(-order, rows.columns() + order), highest);
    const Matrix first = inner(rows.some_columns(0, order + 1), conj(predictors));
    for (Index i = 0; i < rows.rows(); i++)
        for (Index n = 0; n < order; n++)
            errors.set(i, n, first(i, n));
    return errors;
}

double level_in(const Matrix& values, const Reals& weights) {
    const Index count = values.columns(), size = Index(weights.size());
    const Matrix turn = phasors(1.0 / double(count + 1), 1, count);
    const Matrix taper =
        Matrix::of(each_of(count, [&](Index n) { return 0.5 - 0.5 * turn.re(0)[n]; }));
    const Reals spectrum = power_spectrum(times(unit_rows(values), taper), size);
    return sum_of(size, [&](Index k) { return spectrum[k] * weights[k]; }) /
           (sum(weights) * mean(spectrum) + 1e-300);
}

void fit_colour(Frame& frame, const Residual& residual) {
    const ModelPlan& plan = frame.plan;
    const Index order = plan.colour_order, samples = residual.chains() * residual.basis->freedom();
    Model& m = frame.model;
    const bool likely = plan.band_share < 1.0 && !m.chosen.empty();
    m.coloured = double(samples) * lag_power(residual.white(), order) >
                 (likely ? plan.likely_colour_threshold : plan.colour_threshold);
    m.in_band = m.redundancy = m.spread = 1.0;
    if (std::exchange(m.predictors, Matrix()).rows())
        frame.refilter();
    if (!m.coloured)
        return;
    m.spread = m.redundancy = redundancy_of(residual.values, order);
    m.in_band = level_in(residual.values, plan.spectrum);
    if (m.in_band >= mostly_beside && plan.length() > cheap_length)
        return;
    m.predictors = fit_predictors(residual.values, m.in_band, order);
    m.redundancy = redundancy_of(prediction_errors(residual.values, m.predictors), order);
    frame.refilter();
}

} // namespace gr::mmsync
