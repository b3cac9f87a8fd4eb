// SPDX-License-Identifier: GPL-3.0-or-later
#pragma once

#include <cstddef>
#include <vector>

// Evenly spaced items of a stream of any length, and its newest: at most `most` in all.
template <class Item>
struct EvenSample {
    explicit EvenSample(size_t most) : most(most) {}

    void add(const Item& item) {
        if (count > 0 && (count - 1) % stride)
            items.pop_back(); // it was there only as the newest
        if (items.size() >= most) {
            for (size_t k = 0; k < items.size(); k += 2)
                items[k / 2] = items[k];
            items.resize((items.size() + 1) / 2);
            stride *= 2;
        }
        items.push_back(item);
        count++;
    }

    size_t most, count = 0, stride = 1;
    std::vector<Item> items;
};
