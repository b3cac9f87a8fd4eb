// SPDX-License-Identifier: GPL-3.0-or-later
#pragma once

#include <gnuradio/mmsync/types.h>

namespace gr::mmsync {

//! Generalised least squares for phase[n] = slope n + theta[n] + noise of variance 1 / weight[n],
//! where theta, a Wiener process, starts anywhere and takes Gaussian steps.
struct WienerFit {
    double slope;
    double slope_var;
    double first; //!< theta at n = 0
    double first_var;
    double misfit;  //!< the residual's weighted sum of squares
    double log_det; //!< with `misfit`, minus twice the restricted log-likelihood, plus a constant
};

//! Fits one series for each of `tries` step variances. If `innovations` is given, it receives the
//! first try's residual made white again, with the variance of the noise.
void fit_wiener_phase(const double* phase, const double* weight, Index length,
                      const double* step_vars, Index tries, WienerFit* out, double* innovations);

} // namespace gr::mmsync
