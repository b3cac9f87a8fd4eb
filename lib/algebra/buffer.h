// SPDX-License-Identifier: GPL-3.0-or-later
#pragma once

#include "algebra/numbers.h"

namespace gr::mmsync {

//! Floats in the widest vector. Rows are padded to it, so loops need no scalar tail.
constexpr Index widest = 16;

constexpr Index round_up(Index n, Index multiple) {
    return (n + multiple - 1) / multiple * multiple;
}

//! A width for rows that are read side by side. At a power of two they would share a cache set.
constexpr Index skewed(Index width) {
    return round_up(width, widest) | widest;
}

//! Complex rows with real and imaginary parts apart, zeroed and padded to whole vectors.
template <class T>
class Planar {
public:
    Planar(Index rows, Index length)
        : rows(rows), width(round_up(length, widest)), d_data(2 * rows * width) {}

    T* re(Index row) { return d_data.data() + 2 * row * width; }
    T* im(Index row) { return re(row) + width; }
    const T* re(Index row) const { return d_data.data() + 2 * row * width; }
    const T* im(Index row) const { return re(row) + width; }

    const Index rows;
    const Index width;

private:
    Buffer<T> d_data;
};

//! The part of [first, first + count) that lies inside the samples, counted from `first`.
struct Overlap {
    Overlap(const Samples& samples, Index first, Index count)
        : from(std::clamp<Index>(-first, 0, count)),
          to(std::clamp<Index>(samples.length - first, from, count)) {}
    const Index from;
    const Index to;
};

} // namespace gr::mmsync
