// SPDX-License-Identifier: GPL-3.0-or-later
#pragma once

#include <gnuradio/mmsync/matrix.h>

namespace gr::mmsync {

//! Fits a frame (chains, rows) with the orthonormal `basis` (taps, rows), and writes the power at
//! each delay that `to_profile` (taps, delays) leads to. Returns the residual's energy. Both are
//! weighted so that a jammer does not count.
double delay_profile(const Matrix& frame, double cfo, const Matrix& basis, const Matrix& to_profile,
                     double* profile);

} // namespace gr::mmsync
