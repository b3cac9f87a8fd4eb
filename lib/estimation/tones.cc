// SPDX-License-Identifier: GPL-3.0-or-later
// DC and steady tones: each a frequency that the chains share, and an amplitude on each.
#include "estimation/frame.h"

namespace gr::mmsync {
namespace {

constexpr Index nearest_beside = 2, farthest_beside = 8; // resolution cells from a peak
constexpr double least_lasting = 0.25; // of a tone's power, once the echoes are fitted too

// The grid frequency of the most significant tone.
std::optional<double> strongest_tone(const Matrix& white, const ToneThresholds& limits) {
    const Index rows = white.columns(), size = grid_size(rows);
    Reals score = power_spectrum(white, size);
    const auto threshold = [&](Index bin) {
        return double(rows) * (bin ? limits.tone : limits.dc);
    };
    Index top = -1;
    for (Index bin = 0; bin < size; bin++)
        if (score[bin] > threshold(bin) && (top < 0 || score[bin] > score[top]))
            top = bin;
    if (top < 0)
        return {};
    // Coloured noise has high peaks too, but among high neighbours.
    Reals beside;
    for (Index cell = nearest_beside; cell <= farthest_beside; cell++)
        for (Index side : {-cell, cell})
            beside.push_back(
                score[(top + std::lrint(double(side * size) / double(rows))) & (size - 1)]);
    const double colour = std::max(median(beside) / (double(white.rows()) - 1.0 / 3), 1.0);
    if (score[top] > threshold(top) * colour)
        return double(top) / double(size) - (2 * top > size);
    return {};
}

Matrix whitened(const Matrix& values, double floor, Index freedom) {
    return whitener_of(loaded(scatter(values), floor), freedom) * values;
}

} // namespace

Matrix tone_rows(const Reals& frequencies, Index first, Index count) {
    Matrix rows = Matrix::blank(Index(frequencies.size()), count);
    for (Index k = 0; k < rows.rows(); k++)
        rows.put_rows(k, phasors(frequencies[k], first, count));
    return rows;
}

Matrix tone_basis(const Reals& frequencies, Index count) {
    const Matrix rows = tone_rows(frequencies, 0, count);
    return inverse_root(plus_identity(scatter(rows), 1e-9)) * rows;
}

Reals find_tones(const Matrix& values, double floor, Index freedom, const ToneThresholds& limits) {
    const Index rows = values.columns();
    Reals found;
    Matrix left = values, tones[most_tones];
    const auto refit = [&](size_t k) {
        if (tones[k].rows())
            left = left + tones[k];
        found[k] = peak_near(whitened(left, floor, freedom), found[k]);
        const Matrix tone = phasors(found[k], 0, rows);
        tones[k] = scaled(inner(left, tone), {1.0 / double(rows)}) * tone;
        left = left - tones[k];
    };
    while (Index(found.size()) < most_tones) {
        const std::optional<double> next = strongest_tone(whitened(left, floor, freedom), limits);
        if (!next)
            break;
        found.push_back(*next);
        refit(found.size() - 1);
        // Each tone leaks into the others, so all are refined again.
        for (size_t k = 0; found.size() > 1 && k < 2 * found.size(); k++)
            refit(k % found.size());
    }
    return found;
}

// Echoes of a training that has tones of its own, as Wi-Fi's has, leave those in one tap's
// residual. Fitted beside the taps, such a tone all but vanishes.
bool fit_tones_before_echoes(Frame& frame) {
    const Residual residual(frame, frame.plan.basis(1));
    const Columns &one = *residual.basis, &all = frame.basis();
    const std::optional<double> found = strongest_tone(times(residual.white(), frame.turn(one)),
                                                       frame.plan.thresholds(one.freedom()).tones);
    if (!found)
        return false;
    const auto power_beside = [&](const Columns& basis) {
        const Matrix tone =
            remainder(phasors(*found - frame.model.cfo, 0, basis.rows()), basis.left);
        return sum(energies(inner(frame.derotated(basis), tone))) /
               square(energies(tone)[0] + tiny);
    };
    return power_beside(all) > least_lasting * power_beside(one) && fit_tones(frame, residual);
}

bool fit_tones(Frame& frame, const Residual& residual) {
    Model& m = frame.model;
    const Columns& basis = *residual.basis;
    const ToneThresholds& limits = frame.plan.thresholds(basis.freedom()).tones;
    const bool had_tones = !m.tones.empty();
    const Matrix turn = frame.turn(basis);
    if (!had_tones && !strongest_tone(times(residual.white(), turn), limits))
        return false;
    Matrix values = times(residual.values, turn);
    if (had_tones)
        values = values + m.tone_gains * tone_rows(m.tones, basis.first, basis.rows());
    m.tones = find_tones(values, residual.floor, basis.freedom(), limits);

    // The amplitudes are fitted together with the taps, which therefore take none of them. Only a
    // tone that the taps span feels the load.
    const Matrix columns = times_conj(tone_rows(m.tones, basis.first, basis.rows()), turn);
    const Matrix beyond = remainder(columns, basis.left);
    const Matrix root = inverse_root(plus_identity(scatter(beyond), 1e-9 * double(basis.rows())));
    m.tone_gains = inner(times_conj(values, turn), root * beyond) * root;
    frame.clean();
    return true;
}

} // namespace gr::mmsync
