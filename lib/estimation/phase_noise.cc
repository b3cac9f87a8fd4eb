// SPDX-License-Identifier: GPL-3.0-or-later
// A Wiener phase that the chains share: its level, and what it does to a frame.
#include "estimation/frame.h"

#include <gnuradio/mmsync/wiener_phase.h>

namespace gr::mmsync {
namespace {

// The levels to try, in radians RMS a sample: none, and then from 2^-17 up in steps of 2^(2/3).
constexpr Index level_count = 27;
constexpr double lowest_octave = -17.0, octaves_a_step = 2.0 / 3;
const Reals levels = each_of(level_count, [](Index k) {
    return k ? std::exp2(lowest_octave + octaves_a_step * double(k - 1)) : 0.0;
});

constexpr Index least_blocks = 12; // of freedom

// The phase error in each block, and its inverse variance.
struct Phases {
    Reals phase, weight;
    Index count() const { return Index(phase.size()); }
};

// The scale comes from the error along the signal, which phase noise does not reach.
Phases observe(const Residual& residual, Noise noise, Index block) {
    const Matrix weighted = noise_weights(residual.loaded_scatter(), noise) * residual.signal;
    const Matrix own = summed_products(residual.signal, weighted);
    const Matrix error = summed_products(residual.values, weighted);
    const Index count = own.columns() / block;
    const auto in_blocks = [&](const double* values) {
        return each_of(count, [&](Index k) {
            return std::accumulate(values + k * block, values + (k + 1) * block, 0.0);
        });
    };
    Phases seen{in_blocks(error.im(0)), in_blocks(own.re(0))};
    const Reals lengthwise = in_blocks(error.re(0));
    // Taps beyond the first take up their share of a phase error, as they do of noise.
    const double gain = double(own.columns() - 1) / double(residual.basis->freedom());
    const double typical = mean(seen.weight), least = 1e-9 * typical + tiny;
    double along = 0.0;
    for (Index k = 0; k < count; k++) {
        const double scale = gain / (seen.weight[k] += least);
        seen.phase[k] *= scale;
        along += gain * scale * square(lengthwise[k]);
    }
    const double precision = 1.0 / (along / double(count - 1) + 1e-13 * (typical + least));
    for (double& weight : seen.weight)
        weight *= precision;
    return seen;
}

// Restricted, with the noise's own level fitted anew for each.
Reals likelihoods(const Phases& seen, Index block) {
    const double count = double(seen.count());
    const Reals steps =
        each_of(level_count, [&](Index k) { return double(block) * square(levels[k]); });
    WienerFit fits[level_count];
    fit_wiener_phase(seen.phase.data(), seen.weight.data(), seen.count(), steps.data(), level_count,
                     fits, nullptr);
    Reals nats = each_of(level_count, [&](Index k) {
        return -0.5 *
               (fits[k].log_det + (2 * count - 3) * std::log(count - 1 + std::abs(fits[k].misfit)));
    });
    const double best = nats[place_of_highest(nats)];
    for (double& each : nats)
        each -= best;
    return nats;
}

// A frame without its track looks like one that never had phase noise: it has the first sample's
// phase, and white noise of the thermal level, so every other estimate can be made as usual.
void follow(Frame& frame, const Phases& seen, double level, Index first) {
    const Index count = seen.count();
    const double block = double(frame.plan.phase_block), steps[] = {block * square(level), 0.0};
    const double middle = double(first) + 0.5 * (block - 1.0); // of the first block
    WienerFit fits[2];
    Reals white(count);
    fit_wiener_phase(seen.phase.data(), seen.weight.data(), count, steps, 2, fits, white.data());
    const double offset =
        sum_of(count, [&](Index k) { return white[k] * seen.weight[k]; }) / sum(seen.weight);
    const auto track = [&](Index k) {
        return seen.phase[k] - fits[0].first - fits[0].slope * double(k) - white[k] + offset;
    };

    Model& m = frame.model;
    m.cfo = frame.plan.clip(m.cfo + fits[0].slope / (two_pi * block));
    m.level = level;
    // Between the blocks' middles it is interpolated, and beyond them held.
    m.track = each_of(level > 0.0 ? frame.plan.length() : 0, [&](Index n) {
        const double place = std::clamp((double(n) - middle) / block, 0.0, double(count - 1));
        const Index k = std::min(Index(place), count - 2);
        return track(k) + (place - double(k)) * (track(k + 1) - track(k));
    });
    m.added_cfo_var = std::max(fits[0].slope_var - fits[1].slope_var, 0.0) / square(two_pi * block);
    m.added_phase_var =
        std::max(fits[0].first_var - fits[1].first_var, 0.0) + square(level) * middle;
    frame.clean();
}

} // namespace

void track_phase(Frame& frame, const Residual& residual, std::optional<double> level) {
    const Index block = frame.plan.phase_block, first = residual.basis->first;
    Model& m = frame.model;
    if (residual.basis->freedom() < least_blocks * block)
        return;
    Phases seen = observe(residual, m.noise, block);
    for (Index n = 0; !m.track.empty() && n < seen.count() * block; n++)
        seen.phase[n / block] += m.track[first + n] / double(block);
    if (!level && !(level = frame.plan.phase_noise))
        level = likeliest_level(m.evidence.nats = likelihoods(seen, block), own_phase_noise_proof);
    if (*level > 0.0 || m.level > 0.0)
        follow(frame, seen, *level, first);
}

double likeliest_level(const Reals& nats, double proof) {
    const Index top = place_of_highest(nats), best = std::clamp<Index>(top, 2, level_count - 2);
    if (!(nats[top] - nats[0] > proof))
        return 0.0;
    const double between = parabola_peak(nats[best - 1], nats[best], nats[best + 1], 1e-12);
    return levels[best] * std::exp2(octaves_a_step * std::clamp(between, -1.0, 1.0));
}

double nats_at(const Reals& nats, double level) {
    return nats[std::lower_bound(levels.begin(), levels.end() - 1, level) - levels.begin()];
}

} // namespace gr::mmsync
