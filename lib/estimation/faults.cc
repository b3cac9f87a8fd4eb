// SPDX-License-Identifier: GPL-3.0-or-later
// What a fit leaves that the model has no term for. It is a fault only if it is both significant
// and large enough to make a number wrong.
#include "estimation/frame.h"

namespace gr::mmsync {
namespace {

constexpr Index segments = 8;
constexpr double costly = 1.6; // the SNR without the fault, over that with it: 2 dB
// Of the signal. Less is part of any radio's error floor, however far above the noise it is.
constexpr double least_fault = 3e-3;
constexpr double notable_drift = 0.2; // radians between the chains over one training
constexpr double crowded = 0.25;      // of the degrees of freedom within the band
constexpr double certain = 3.0;       // deviations

// Whether the SNR would be much higher without so much of each chain's residual energy.
bool is_costly(const Model& m, const Reals& fault) {
    const Index chains = Index(fault.size());
    const auto snr = [&](Index i) { return m.signal[i] / m.left_over[i]; };
    const auto without = [&](Index i) {
        return m.signal[i] / std::max(m.left_over[i] - fault[i], 0.01 * m.left_over[i]);
    };
    return sum_of(chains, without) > costly * sum_of(chains, snr) &&
           sum(fault) > least_fault * sum(m.signal);
}

Reals segment_powers(const double* power, Index count) {
    return each_of(segments, [&](Index k) {
        const Index from = k * count / segments, to = (k + 1) * count / segments;
        return std::accumulate(power + from, power + to, 0.0) / double(to - from) + 1e-300;
    });
}

// Bartlett's test of equal variances along the training.
bool noise_changes(const Frame& frame, const Residual& residual) {
    const Matrix each = summed_products(residual.white(), residual.white());
    const Reals levels = segment_powers(each.re(0), each.columns());
    const double inequality = std::log(mean(levels)) - sum_of(segments, [&](Index k) {
                                                           return std::log(levels[k]);
                                                       }) / segments;
    return inequality * double(residual.chains() * residual.basis->freedom()) / frame.model.spread >
           frame.plan.segments_threshold;
}

// Each chain's energy in a slow change of its gain, or above its median stretch if that is more.
Reals unsteady_energy(const Model& m, const Residual& residual, const Matrix& modes) {
    const Reals slow =
        energies(inner(times_conj(residual.values, unit_rows(residual.signal)), modes));
    const Matrix powers = times_conj(residual.values, residual.values);
    const Index rows = powers.columns();
    return each_of(residual.chains(), [&](Index i) {
        return std::max(slow[i],
                        m.left_over[i] - double(rows) * median(segment_powers(powers.re(i), rows)));
    });
}

bool is_unsteady(const Frame& frame, const Residual& residual) {
    const Model& m = frame.model;
    const Columns& basis = *residual.basis;
    const Matrix modes = frame.plan.modes.some_columns(basis.first, basis.rows());
    const Matrix change = inner(times_conj(residual.white(), residual.unit_white_signal()), modes);
    const double energy = sum(energies(change));
    const bool drifts =
        energy > frame.plan.thresholds(basis.freedom()).drift * std::max(m.in_band, 1.0);
    // A change of phase moves the CFO too, which the error bar covers only if it is tracked.
    const bool turns = sum(energies(change - conj(change))) > 2.0 * energy;
    if (drifts && turns && !frame.plan.tracks())
        return true;
    return (drifts || noise_changes(frame, residual)) &&
           is_costly(m, unsteady_energy(m, residual, modes));
}

// If I and Q pass through different delays or filters, the image is no copy of the signal, but
// comes through taps of its own.
bool has_iq_skew(const Frame& frame, const Residual& residual) {
    const Model& m = frame.model;
    const TapBasis& taps = frame.plan.basis(std::max<Index>(m.taps, 3));
    const Matrix turn = frame.turn(taps), double_turn = times(turn, turn);
    const Matrix values =
        residual.values.some_columns(taps.first - residual.basis->first, taps.rows());
    const auto mirrored = [&](const Matrix& rows) {
        return energies(inner(conj(times(rows, double_turn)), taps.left));
    };
    if (!is_costly(m, mirrored(values)))
        return false;
    // A real-valued training without CFO is its own image, so the taps have the first claim.
    Reals image = mirrored(remainder(values, taps.left));
    const double rank = double(taps.rank()),
                 chance = (rank + 4.0 * std::sqrt(rank) + 6.0) * m.spread;
    for (size_t i = 0; i < image.size(); i++)
        image[i] -= (m.left_over[i] - image[i]) *
                    std::expm1(std::min(chance / double(taps.freedom()), 9.0));
    for (double& each : image)
        each = std::max(each, 0.0);
    return is_costly(m, image);
}

// A score test of each chain's own CFO, and the same for a change of the CFO that they share.
// Returns the radians by which some chain certainly drifts from the others over the training.
double measure_the_phase(const Frame& frame, const Residual& residual, Evidence& out) {
    const Model& m = frame.model;
    const Columns& basis = *residual.basis;
    const Index chains = residual.chains(), rows = basis.rows();
    const Matrix time = ramp(-0.5 * double(rows - 1), rows);
    const Matrix sloped = times(residual.signal, time), slopes = remainder(sloped, basis.left);
    const Matrix bends = remainder(times(sloped, time), basis.left);
    Matrix values = residual.values;
    if (!m.track.empty()) { // put back, to first order
        Matrix track(1, rows);
        std::copy_n(m.track.begin() + basis.first, rows, track.im(0));
        values = values + times(residual.signal, track);
    }
    const Reals precision = each_of(chains, [&](Index i) {
        return double(basis.freedom()) / (m.left_over[i] * std::max(m.in_band, 1.0));
    });
    const auto weighted = [&](const Complexes& products, bool imaginary) {
        return each_of(chains, [&](Index i) {
            return 2.0 * precision[i] * (imaginary ? products[i].imag() : products[i].real());
        });
    };
    const Reals information = weighted(paired(slopes, slopes), false);
    const Reals score = weighted(paired(values, slopes), true);
    const double total = sum(information) + tiny, common = sum(score) / total;
    out.cfo_var = 1.0 / (square(two_pi) * total);
    out.detuning = each_of(chains > 1 ? chains : 0, [&](Index i) {
        return (score[i] - common * information[i]) / std::sqrt(information[i] + tiny);
    });
    double drift = 0.0;
    for (Index i = 0; i < Index(out.detuning.size()); i++)
        drift = std::max(drift, (std::abs(out.detuning[i]) - certain) * double(rows) /
                                    std::sqrt(information[i] + tiny));

    const double shared = sum(weighted(paired(bends, slopes), false));
    const double own =
        std::abs(sum(weighted(paired(bends, bends), false)) - square(shared) / total) + tiny;
    const double to_cfo = double(rows) / two_pi;
    out.bend = to_cfo * (sum(weighted(paired(values, bends), true)) - shared * common) / own;
    out.bend_var = square(to_cfo) / own;
    return drift;
}

} // namespace

void check_fit(Frame& frame, const Residual& residual) {
    Model& m = frame.model;
    Evidence& seen = m.evidence;
    seen.cfo = m.cfo;
    seen.lateness =
        m.taps == 1 && can_tell_lateness(frame) ? std::optional(lateness(frame)) : std::nullopt;
    seen.is_crowded =
        double(m.chosen.size()) > crowded * frame.plan.band_share * double(frame.plan.length());
    seen.is_plain = m.is_plain();
    seen.signal = sum(m.signal) / double(residual.basis->rows());
    seen.noise = sum(m.left_over) / double(residual.basis->freedom());
    const double drift = measure_the_phase(frame, residual, seen);
    const double detuning =
        sum_of(Index(seen.detuning.size()), [&](Index i) { return square(seen.detuning[i]); });
    if (!has_room_for_tests(frame))
        m.flags = 0;
    else if (drift > notable_drift && detuning > 2.0 * frame.plan.slopes_threshold)
        m.flags = Flag::chain_cfo;
    else if (has_iq_skew(frame, residual))
        m.flags = Flag::iq_skew;
    else
        m.flags = is_unsteady(frame, residual) ? Flag::unsteady : 0;
}

} // namespace gr::mmsync
