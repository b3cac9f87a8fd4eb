// SPDX-License-Identifier: GPL-3.0-or-later
#pragma once

#include <complex>
#include <cstddef>
#include <functional>

namespace gr::mmsync {

using Index = std::ptrdiff_t;
using cf32 = std::complex<float>;
using cf64 = std::complex<double>;

//! |z|^2. For doubles, some libraries' std::norm goes by way of the root.
template <class T>
T power(std::complex<T> z) {
    return z.real() * z.real() + z.imag() * z.imag();
}

//! Points of an FFT that has room for every lag.
constexpr Index grid_size(Index length) {
    Index size = 2;
    while (size < 2 * length)
        size *= 2;
    return size;
}

//! Called every few tens of milliseconds of a long job, which it can end by throwing.
using Checkpoint = std::function<void()>;

//! How to run a job. Its results are the same to the bit on any number of threads.
struct Running {
    Index threads = 1;
    Checkpoint checkpoint;
};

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
