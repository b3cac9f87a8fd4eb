// SPDX-License-Identifier: GPL-3.0-or-later
#include <gnuradio/mmsync/wiener_phase.h>

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "estimation/wiener_phase.cc"
#include <hwy/foreach_target.h>

#include "algebra/lanes-inl.h"

HWY_BEFORE_NAMESPACE();
namespace gr::mmsync::HWY_NAMESPACE {

// A Kalman filter on the phases and on the regressor n alike, with one try in each lane.
struct KalmanFilter {
    Vec<double> step_var, variance, level, ramp, yy, xy, xx;
    Vec<double> growth; // the product of what has not gone into the log-determinant yet
};

// It runs backwards, so that it ends with the estimate of the first sample.
void wiener_lanes(const double* phase, const double* weight, Index length, const double* step_vars,
                  Index tries, WienerFit* out, double* innovations) {
    constexpr double unknown = 1e8; // rad^2, of the phase before any sample
    constexpr double large = 1e100; // a product that a few more samples cannot take beyond range
    constexpr Index width = lanes<double>, between_checks = 8;
    const Vec<double> zero = splat(0.0), one = splat(1.0);
    Reals steps(step_vars, step_vars + tries), ramp_innovations(innovations ? length : 0);
    steps.resize(round_up(tries, width));
    Reals log_det(steps.size());
    Buffer<KalmanFilter> filters;
    for (Index k = 0; k < tries; k += width)
        filters.push_back({load(&steps[k]), splat(unknown), zero, splat(double(length - 1)), zero,
                           zero, zero, one});

    for (Index n = length - 1; n >= 0; n--) {
        if (innovations) {
            const KalmanFilter& f = filters[0];
            const double scale =
                1.0 / std::sqrt(1.0 + hn::GetLane(f.variance + f.step_var) * weight[n]);
            innovations[n] = scale * (phase[n] - hn::GetLane(f.level));
            ramp_innovations[n] = scale * (double(n) - hn::GetLane(f.ramp));
        }
        const Vec<double> w = splat(weight[n]), seen = splat(phase[n]), place = splat(double(n));
        for (KalmanFilter& f : filters) {
            const Vec<double> before = f.variance + f.step_var, growth = hn::MulAdd(before, w, one);
            const Vec<double> shrink = one / growth, y = seen - f.level, x = place - f.ramp;
            const Vec<double> weighted_y = w * shrink * y, weighted_x = w * shrink * x;
            f.level = hn::MulAdd(before, weighted_y, f.level);
            f.ramp = hn::MulAdd(before, weighted_x, f.ramp);
            f.variance = before * shrink;
            f.yy = hn::MulAdd(weighted_y, y, f.yy);
            f.xy = hn::MulAdd(weighted_x, y, f.xy);
            f.xx = hn::MulAdd(weighted_x, x, f.xx);
            f.growth = f.growth * growth;
        }
        for (Index k = 0; k < tries && n % between_checks == 0; k += width) {
            Vec<double>& growth = filters[k / width].growth;
            if (hn::AllTrue(Tag<double>(), growth < splat(large)))
                continue;
            double values[width];
            store(std::exchange(growth, one), values);
            for (Index l = 0; l < width; l++)
                log_det[k + l] += std::log(values[l]);
        }
    }
    for (Index k = 0; k < tries; k++) {
        const KalmanFilter& f = filters[k / width];
        double state[7][width];
        const Vec<double> parts[] = {f.variance, f.level, f.ramp, f.yy, f.xy, f.xx, f.growth};
        for (int part = 0; part < 7; part++)
            store(parts[part], state[part]);
        const Index l = k % width;
        const auto& [variance, level, ramp, yy, xy, xx, growth] = state;
        const double slope_var = 1.0 / (xx[l] + 1e-150), slope = xy[l] * slope_var;
        out[k] = {slope,
                  slope_var,
                  level[l] - slope * ramp[l],
                  variance[l] + ramp[l] * ramp[l] * slope_var,
                  yy[l] - slope * xy[l],
                  log_det[k] + std::log(growth[l] / slope_var)};
    }
    for (Index n = 0; innovations && n < length; n++)
        innovations[n] -= out[0].slope * ramp_innovations[n];
}

} // namespace gr::mmsync::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace gr::mmsync {

HWY_EXPORT(wiener_lanes);

void fit_wiener_phase(const double* phase, const double* weight, Index length,
                      const double* step_vars, Index tries, WienerFit* out, double* innovations) {
    HWY_DYNAMIC_DISPATCH(wiener_lanes)(phase, weight, length, step_vars, tries, out, innovations);
}

} // namespace gr::mmsync
#endif
