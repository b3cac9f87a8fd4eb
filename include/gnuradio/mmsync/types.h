// SPDX-License-Identifier: GPL-3.0-or-later
#pragma once

#include <complex>
#include <cstddef>

namespace gr::mmsync {

using Index = std::ptrdiff_t;
using cf32 = std::complex<float>;
using cf64 = std::complex<double>;

//! A borrowed (chains, length) array. Kernels read zeros outside [0, length).
struct Samples {
    const cf32* data;
    Index chains;
    Index length;
    Index stride; //!< items from one chain to the next

    const cf32* chain(Index i) const { return data + i * stride; }
};

//! Share of each chain's energy added to a covariance's diagonal, so that dead, duplicated
//! and noiseless chains still factorise. It caps what the score can tell apart at 100 dB.
constexpr double diagonal_loading = 1e-10;

} // namespace gr::mmsync
