// SPDX-License-Identifier: GPL-3.0-or-later
#include "estimation/frame.h"

namespace gr::mmsync {
namespace {

constexpr double least_residual = 1e-13; // of the mean chain energy: what a double can resolve
constexpr double own_loading = 1e-9;     // so that identical chains leave the scatter invertible

Matrix turned_by(const Reals& radians, Index first, Index count) {
    Matrix turn(1, count);
    for (Index n = 0; n < count; n++)
        turn.set(0, n, std::polar(1.0, radians[first + n]));
    return turn;
}

} // namespace

double ModelPlan::clip(double cfo) const {
    return wrap_cfo(centre_cfo + std::clamp(wrap_cfo(cfo - centre_cfo), -max_cfo, max_cfo));
}

bool ModelPlan::is_clipped(double cfo) const {
    return max_cfo > 0.0 && max_cfo < 0.5 &&
           std::abs(wrap_cfo(cfo - centre_cfo)) >= max_cfo * (1.0 - 1e-9);
}

Frame::Frame(const ModelPlan& plan, Matrix samples, Model start)
    : plan(plan), received(std::move(samples)), model(std::move(start)) {
    clean();
    rechoose();
}

void Frame::rechoose() {
    d_projected_at = {};
    d_filtered.remove_if([&](const FilteredBasis& each) { return &each.plain == &d_chosen.left; });
    if (!model.chosen.empty())
        d_chosen = orthonormal_columns(plan.dictionary(model.taps), model.chosen);
}

void Frame::refilter() {
    d_projected_at = {};
    d_filtered.clear();
}

void Frame::clean() {
    const Index length = received.columns();
    cleanings++;
    cleaned = model.tones.empty() ? received
                                  : received - model.tone_gains * tone_rows(model.tones, 0, length);
    for (Index i = 0; i < Index(model.image.size()); i++)
        for (Index n = 0; n < length; n++)
            cleaned.set(i, n, cleaned(i, n) - model.image[i] * std::conj(cleaned(i, n)));
    if (!model.outliers.empty())
        cleaned = cleaned - model.clicks;
    if (!model.track.empty())
        cleaned = times_conj(cleaned, turned_by(model.track, 0, length));
}

const Matrix& Frame::steady_turn() const {
    if (std::exchange(d_turn_cfo, model.cfo) != model.cfo)
        d_turn = phasors(model.cfo, 0, cleaned.columns());
    return d_turn;
}

Matrix Frame::derotated(Index first, Index count) const {
    return times_conj(cleaned, steady_turn(), first, count);
}

Matrix Frame::turn(const Columns& basis) const {
    const Matrix steady = steady_turn().some_columns(basis.first, basis.rows());
    return model.track.empty() ? steady
                               : times(steady, turned_by(model.track, basis.first, basis.rows()));
}

const Prewhitened& Frame::projected(const Columns& basis) const {
    auto now = std::tuple(&basis, model.cfo, cleanings);
    if (now != d_projected_at) {
        d_projected.emplace(derotated(basis), filtered_basis(basis.left), model.predictors);
        d_projected_at = std::move(now);
    }
    return *d_projected;
}

const FilteredBasis& Frame::filtered_basis(const Matrix& plain) const {
    for (const FilteredBasis& each : d_filtered)
        if (&each.plain == &plain)
            return each;
    return d_filtered.emplace_back(plain, model.predictors);
}

FilteredBasis::FilteredBasis(const Matrix& plain, const Matrix& predictors) : plain(plain) {
    if (predictors.rows()) {
        d_columns = prediction_errors(plain, predictors);
        d_to_plain = inverse_root(plus_identity(scatter(d_columns), 1e-12));
    }
}

Matrix FilteredBasis::fitted(const Matrix& rows) const {
    return is_filtered() ? inner(inner(rows, d_columns), d_to_plain) : inner(rows, plain);
}

Prewhitened::Prewhitened(Matrix derotated, const FilteredBasis& basis, const Matrix& predictors)
    : basis(basis),
      rows(basis.is_filtered() ? prediction_errors(derotated, predictors) : std::move(derotated)),
      fitted(basis.fitted(rows)) {}

Residual::Residual(const Frame& frame, const Columns& basis) : basis(&basis) {
    const Prewhitened& white = frame.projected(basis);
    values = frame.model.is_filtered() ? frame.derotated(basis) : white.rows;
    floor = residual_floor(energies(values));
    const Matrix fitted = white.coordinates();
    const Index rays = basis.rank() - basis.ends;
    signal = basis.ends
                 ? fitted.some_columns(basis.ends, rays) * basis.left.some_rows(basis.ends, rays)
                 : fitted * basis.left;
    values = values - signal;
    if (basis.ends)
        values = values - fitted.some_columns(0, basis.ends) * basis.left.some_rows(0, basis.ends);
}

Residual::Residual(const Residual& other, const Matrix& restored)
    : basis(other.basis), signal(other.signal), values(other.values + restored),
      floor(other.floor) {}

const Matrix& Residual::loaded_scatter() const {
    return d_scatter.rows() ? d_scatter : d_scatter = loaded(scatter(values), floor);
}

const Matrix& Residual::whitener() const {
    return d_whitener.rows() ? d_whitener
                             : d_whitener = whitener_of(loaded_scatter(), basis->freedom());
}

const Matrix& Residual::white() const {
    return d_white.rows() ? d_white : d_white = whitener() * values;
}

const Matrix& Residual::unit_white_signal() const {
    return d_white_signal.rows() ? d_white_signal : d_white_signal = unit_rows(whitener() * signal);
}

double residual_floor(const Reals& energy) {
    return least_residual * mean(energy) + tiny;
}

Matrix residual_scatter(const Matrix& whole, const Matrix& fitted) {
    return loaded(whole - scatter(fitted), residual_floor(diagonal(whole)));
}

Matrix loaded(Matrix scatter, double floor) {
    for (Index i = 0; i < scatter.rows(); i++)
        scatter.re(i)[i] += own_loading * std::abs(scatter.re(i)[i]) + floor;
    return scatter;
}

bool can_correlate(Index freedom, Index chains) {
    return chains > 1 && freedom >= 2 * chains + 2;
}

Matrix whitener_of(const Matrix& scatter, Index freedom) {
    if (can_correlate(freedom, scatter.rows()))
        return inverse_root(scatter);
    return diagonal_matrix(
        each_of(scatter.rows(), [&](Index i) { return 1.0 / std::sqrt(scatter.re(i)[i]); }));
}

Matrix noise_weights(const Matrix& residual, Noise noise) {
    if (noise == Noise::correlated)
        return scatter(adjoint(inverse_root(residual)));
    const Reals own = diagonal(residual);
    const double common = mean(own);
    return diagonal_matrix(each_of(residual.rows(), [&](Index i) {
        return 1.0 / (noise == Noise::common ? common : own[i]);
    }));
}

Matrix remainder(const Matrix& rows, const Matrix& left) {
    return rows - inner(rows, left) * left;
}

Matrix unit_rows(const Matrix& rows) {
    Reals factors = energies(rows);
    for (double& factor : factors)
        factor = 1.0 / std::sqrt(factor + 1e-300);
    return scaled(rows, factors);
}

Matrix ramp(double first, Index count) {
    Matrix row(1, count);
    for (int n = 0; n < int(count); n++)
        row.re(0)[n] = first + n;
    return row;
}

} // namespace gr::mmsync
