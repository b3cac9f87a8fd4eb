// SPDX-License-Identifier: GPL-3.0-or-later
#include <gnuradio/mmsync/recycling.h>

#include <new>
#include <utility>

namespace gr::mmsync {
namespace {

constexpr std::align_val_t cache_line{64};
constexpr int smallest_log = 6, largest_log = 16; // of a block's bytes

#ifdef __SANITIZE_ADDRESS__
constexpr size_t largest_kept = 0; // so that the sanitizer sees each block's true size and life
#else
constexpr size_t largest_kept = size_t(1) << largest_log;
#endif

constexpr int most_kept = 64; // blocks of each size

// A list that runs through the spare blocks themselves.
struct Shelf {
    void* top;
    int count;

    void* pop() {
        count--;
        return std::exchange(top, *static_cast<void**>(top));
    }
};

// Without a destructor, which would cost a check at each use.
thread_local Shelf shelves[largest_log + 1];

struct Sweeper {
    ~Sweeper() {
        for (Shelf& shelf : shelves) {
            while (shelf.top)
                ::operator delete(shelf.pop(), cache_line);
            shelf.count = most_kept;
        }
    }
};

int size_log(size_t bytes) {
    return 64 - __builtin_clzll((bytes - 1) | ((1 << smallest_log) - 1));
}

} // namespace

void* take_memory(size_t bytes) {
    if (bytes - 1 >= largest_kept)
        return ::operator new(bytes, cache_line);
    Shelf& shelf = shelves[size_log(bytes)];
    if (shelf.top)
        return shelf.pop();
    thread_local Sweeper sweeper;
    return ::operator new(size_t(1) << size_log(bytes), cache_line);
}

void give_back_memory(void* block, size_t bytes) {
    Shelf* shelf = bytes - 1 < largest_kept ? &shelves[size_log(bytes)] : nullptr;
    if (!shelf || shelf->count >= most_kept)
        return ::operator delete(block, cache_line);
    *static_cast<void**>(block) = std::exchange(shelf->top, block);
    shelf->count++;
}

} // namespace gr::mmsync
