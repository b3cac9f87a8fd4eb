// SPDX-License-Identifier: GPL-3.0-or-later
#pragma once

#include <gnuradio/mmsync/types.h>

#include <algorithm>
#include <new>
#include <vector>

namespace gr::mmsync {

constexpr double two_pi = 6.283185307179586476925;

//! Floats in the widest vector. Rows are padded to it, so loops need no scalar tail.
constexpr Index widest = 16;

constexpr Index round_up(Index n, Index multiple) {
    return (n + multiple - 1) / multiple * multiple;
}

template <class T>
struct CacheAligned {
    using value_type = T;
    static constexpr std::align_val_t alignment{64};

    CacheAligned() = default;
    template <class U>
    CacheAligned(const CacheAligned<U>&) {}
    T* allocate(size_t n) { return static_cast<T*>(::operator new(n * sizeof(T), alignment)); }
    void deallocate(T* p, size_t) { ::operator delete(p, alignment); }
    bool operator==(const CacheAligned&) const { return true; }
    bool operator!=(const CacheAligned&) const { return false; }
};

template <class T>
using Buffer = std::vector<T, CacheAligned<T>>;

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
