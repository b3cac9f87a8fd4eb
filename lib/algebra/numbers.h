// SPDX-License-Identifier: GPL-3.0-or-later
// Small functions of numbers, and of short lists of them.
#pragma once

#include <gnuradio/mmsync/recycling.h>

#include <algorithm>
#include <numeric>
#include <utility>

namespace gr::mmsync {

constexpr double two_pi = 6.283185307179586476925;

inline double square(double x) {
    return x * x;
}

inline double sum(const Reals& values) {
    return std::accumulate(values.begin(), values.end(), 0.0);
}

inline double mean(const Reals& values) {
    return sum(values) / double(values.size());
}

//! Of the first, if several are equal.
inline Index place_of_highest(const Reals& values) {
    return std::max_element(values.begin(), values.end()) - values.begin();
}

//! f(0), ..., f(count - 1).
template <class Function>
Reals each_of(Index count, Function f) {
    Reals values(count);
    for (Index k = 0; k < count; k++)
        values[k] = f(k);
    return values;
}

template <class Function>
double sum_of(Index count, Function f) {
    double total = 0.0;
    for (Index k = 0; k < count; k++)
        total += f(k);
    return total;
}

//! Of three evenly spaced values, in steps from the middle one.
inline double parabola_peak(double low, double top, double high, double least_bend = 1e-300) {
    return 0.5 * (high - low) / std::max(2.0 * top - low - high, least_bend);
}

//! Into [-0.5, 0.5).
inline double wrap_cfo(double f) {
    return f - std::floor(f + 0.5);
}

//! How far a CFO may go. The whole range is a circle, and so has no edge.
inline double cfo_limit(double max_cfo) {
    return max_cfo < 0.5 ? max_cfo : HUGE_VAL;
}

} // namespace gr::mmsync
