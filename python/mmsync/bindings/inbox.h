// SPDX-License-Identifier: GPL-3.0-or-later
// A sample of a port's messages, for a reader that must not hold up their sender.
#pragma once

#include <pmt/pmt.h>
#include <pybind11/complex.h>
#include <pybind11/stl.h>

#include <map>
#include <mutex>

namespace py = pybind11;

namespace {

// As `to_python` in blocks/tags.py, for the types that records hold; None for any other.
py::object to_python(const pmt::pmt_t& value) {
    if (pmt::is_integer(value))
        return py::int_(pmt::to_long(value));
    if (pmt::is_real(value))
        return py::float_(pmt::to_double(value));
    if (pmt::is_bool(value))
        return py::bool_(pmt::to_bool(value));
    if (pmt::is_symbol(value))
        return py::str(pmt::symbol_to_string(value));
    if (pmt::is_f64vector(value))
        return py::cast(pmt::f64vector_elements(value));
    if (pmt::is_c64vector(value))
        return py::cast(pmt::c64vector_elements(value));
    if (!pmt::is_vector(value))
        return py::none();
    py::list items;
    for (size_t k = 0; k < pmt::length(value); k++)
        items.append(to_python(pmt::vector_ref(value, k)));
    return items;
}

template <class Visit>
void for_each_field(pmt::pmt_t message, Visit visit) {
    for (; pmt::is_pair(message); message = pmt::cdr(message))
        if (const pmt::pmt_t item = pmt::car(message);
            pmt::is_pair(item) && pmt::is_symbol(pmt::car(item)))
            visit(pmt::car(item), pmt::cdr(item));
}

// Takes a port's messages without the GIL: it counts them and their flags, and keeps
// evenly spaced ones and the newest.
class Inbox {
public:
    explicit Inbox(size_t kept) : d_kept(kept) {}

    void put(const pmt::pmt_t& message) {
        static const pmt::pmt_t flags = pmt::intern("flags");
        const std::lock_guard<std::mutex> lock(d_mutex);
        std::vector<pmt::pmt_t>& kept = d_held.kept;
        if (d_held.count > 0 && (d_held.count - 1) % d_held.stride)
            kept.pop_back(); // it was there only as the newest
        if (kept.size() >= d_kept) {
            for (size_t k = 0; k < kept.size(); k += 2)
                kept[k / 2] = kept[k];
            kept.resize((kept.size() + 1) / 2);
            d_held.stride *= 2;
        }
        kept.push_back(message);
        d_held.count++;
        for_each_field(message, [&](const pmt::pmt_t& key, const pmt::pmt_t& words) {
            for (size_t k = 0; key == flags && pmt::is_vector(words) && k < pmt::length(words); k++)
                d_held.flags[pmt::write_string(pmt::vector_ref(words, k))]++;
        });
    }

    //! What has come since the last call.
    py::tuple take() {
        Held held;
        {
            const std::lock_guard<std::mutex> lock(d_mutex);
            std::swap(held, d_held);
        }
        py::list records;
        for (const pmt::pmt_t& message : held.kept) {
            py::dict fields;
            for_each_field(message, [&](const pmt::pmt_t& key, const pmt::pmt_t& value) {
                fields[to_python(key)] = to_python(value);
            });
            records.append(fields);
        }
        return py::make_tuple(held.count, held.flags, records);
    }

private:
    struct Held {
        size_t count = 0, stride = 1;
        std::map<std::string, size_t> flags;
        std::vector<pmt::pmt_t> kept;
    };

    const size_t d_kept;
    std::mutex d_mutex;
    Held d_held;
};

} // namespace
