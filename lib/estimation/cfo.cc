// SPDX-License-Identifier: GPL-3.0-or-later
// The CFO that a frame's taps fit best: Newton's method on the fitted energy, with the noise
// estimated anew at each step.
#include "estimation/frame.h"

namespace gr::mmsync {
namespace {

constexpr int most_steps = 12; // it needs two or three from within the main lobe
// Steps, in cycles over the training. After the last the error is below the bound even at 100 dB.
constexpr double last_step = 1e-7, last_rough_step = 0.03, largest_step = 0.25;
// Under common noise the weights do not move the peak, which is nearly symmetric: a small step
// leaves so many times its cube. The last may leave this share of the CFO's standard deviation.
constexpr double left_of_the_cube = 4.0, small_step = 0.05, negligible = 0.005;

} // namespace

double refine_cfo(Frame& frame, bool roughly) {
    Model& m = frame.model;
    const Prewhitened& white = frame.projected(frame.columns());
    const Index count = white.rows.columns(), chains = white.rows.rows();
    const Matrix offset = ramp(-0.5 * double(count - 1), count), whole = scatter(white.rows);
    const double length = double(frame.plan.length());
    double shift = 0.0, deviation = 1.0;
    for (int k = 0; k < most_steps; k++) {
        const Matrix derotated = k ? times(white.rows, phasors(-shift, 0, count)) : white.rows;
        const Matrix sloped = times(derotated, offset);
        const Matrix zeroth = k ? white.basis.fitted(derotated) : white.fitted;
        const Matrix first = white.basis.fitted(sloped);
        const Matrix second = white.basis.fitted(times(sloped, offset));
        const Matrix weights = noise_weights(residual_scatter(whole, zeroth), m.noise);
        const Matrix weighted = weights * zeroth;
        const Complexes slopes = paired(first, weighted);
        const double slope = sum_of(chains, [&](Index i) { return slopes[i].imag(); });
        const double bend = trace_product(second, weighted) - trace_product(first, weights * first);
        const double step = slope / (two_pi * std::max(bend, 1e-100));
        shift += std::clamp(step, -largest_step / length, largest_step / length);
        const double cycles = std::abs(step) * length;
        deviation = length / (two_pi * std::sqrt(2.0 * double(count) * bend));
        const double left = left_of_the_cube * cycles * cycles * cycles;
        const bool close = (m.noise == Noise::common || chains == 1) && cycles < small_step &&
                           left < negligible * deviation;
        if (close || !(cycles > (roughly ? last_rough_step : last_step)))
            break;
    }
    const double before = std::exchange(m.cfo, frame.plan.clip(m.cfo + shift));
    return 0.5 * square(wrap_cfo(m.cfo - before) * length / deviation);
}

} // namespace gr::mmsync
