// SPDX-License-Identifier: GPL-3.0-or-later
#pragma once

#include <gnuradio/mmsync/types.h>

#include <vector>

namespace gr::mmsync {

//! Cache-aligned memory. Each thread reuses the small blocks that it has given back, as the work on
//! one frame makes hundreds of short-lived arrays.
void* take_memory(size_t bytes);
void give_back_memory(void* block, size_t bytes);

template <class T>
struct Recycling {
    using value_type = T;

    Recycling() = default;
    template <class U>
    Recycling(const Recycling<U>&) {}
    T* allocate(size_t n) { return static_cast<T*>(take_memory(n * sizeof(T))); }
    void deallocate(T* p, size_t n) { give_back_memory(p, n * sizeof(T)); }
    bool operator==(const Recycling&) const { return true; }
    bool operator!=(const Recycling&) const { return false; }
};

template <class T>
using Buffer = std::vector<T, Recycling<T>>;
using Reals = Buffer<double>;
using Complexes = Buffer<cf64>;

} // namespace gr::mmsync
