// SPDX-License-Identifier: GPL-3.0-or-later
#include <gnuradio/mmsync/walk.h>

#include <cmath>
#include <vector>

namespace gr::mmsync {

// A Kalman filter on the phases and on the regressor n alike. It runs backwards, so that it ends
// with the estimate of the first sample. The tries are the inner loop, which vectorises.
void fit_walks(const double* phase, const double* weight, Index length, const double* step_vars,
               Index tries, Walk* out, double* innovations) {
    constexpr double unknown = 1e8; // rad^2, of the walk before any sample
    constexpr Index between_logs = 8;
    std::vector<double> state(8 * tries), ramp_innovations(innovations ? length : 0);
    double* __restrict variance = state.data(), * __restrict level = variance + tries, * __restrict ramp = level + tries, * __restrict yy = ramp + tries, * __restrict xy = yy + tries, * __restrict xx = xy + tries, * __restrict product = xx + tries, * __restrict log_det = product + tries;
    for (Index k = 0; k < tries; k++) {
        variance[k] = unknown;
        ramp[k] = double(length - 1);
        product[k] = 1.0;
    }
    for (Index n = length - 1; n >= 0; n--) {
        if (innovations) {
            const double scale = 1.0 / std::sqrt(1.0 + (variance[0] + step_vars[0]) * weight[n]);
            innovations[n] = scale * (phase[n] - level[0]);
            ramp_innovations[n] = scale * (double(n) - ramp[0]);
        }
        for (Index k = 0; k < tries; k++) {
            const double before = variance[k] + step_vars[k], growth = 1.0 + before * weight[n];
            const double shrink = 1.0 / growth, precision = weight[n] * shrink;
            const double y = phase[n] - level[k], x = double(n) - ramp[k];
            level[k] += before * precision * y;
            ramp[k] += before * precision * x;
            variance[k] = before * shrink;
            yy[k] += precision * y * y;
            xy[k] += precision * x * y;
            xx[k] += precision * x * x;
            product[k] *= growth;
        }
        for (Index k = 0; k < tries && n % between_logs == 0; k++) {
            log_det[k] += std::log(product[k]);
            product[k] = 1.0;
        }
    }
    for (Index k = 0; k < tries; k++) {
        const double slope_var = 1.0 / (xx[k] + 1e-150), slope = xy[k] * slope_var;
        out[k] = {slope,
                  slope_var,
                  level[k] - slope * ramp[k],
                  variance[k] + ramp[k] * ramp[k] * slope_var,
                  yy[k] - slope * xy[k],
                  log_det[k] - std::log(slope_var)};
    }
    for (Index n = 0; innovations && n < length; n++)
        innovations[n] -= out[0].slope * ramp_innovations[n];
}

} // namespace gr::mmsync
