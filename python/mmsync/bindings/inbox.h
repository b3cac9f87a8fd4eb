// SPDX-License-Identifier: GPL-3.0-or-later
// A sample of a port's messages, for a reader that must not hold up their sender.
#pragma once

#include "even_sample.h"

#include <pmt/pmt.h>
#include <pybind11/stl.h>

#include <map>
#include <mutex>

namespace py = pybind11;

namespace {

// Takes a port's messages without the GIL: it counts them and their flags, and keeps a sample.
class Inbox {
public:
    explicit Inbox(size_t kept) : d_messages(kept) {}

    void put(const pmt::pmt_t& message) {
        static const pmt::pmt_t flags = pmt::intern("flags");
        const bool is_pdu = pmt::is_pair(message) && pmt::is_uniform_vector(pmt::cdr(message));
        if (!is_pdu && !pmt::is_dict(message))
            return;
        const pmt::pmt_t words =
            is_pdu ? pmt::PMT_NIL : pmt::dict_ref(message, flags, pmt::PMT_NIL);
        const std::lock_guard<std::mutex> lock(d_mutex);
        d_messages.add(message);
        for (size_t k = 0; pmt::is_vector(words) && k < pmt::length(words); k++)
            d_flags[pmt::write_string(pmt::vector_ref(words, k))]++;
    }

    //! What has come since the last call: the count, the flags' counts, and serialised messages.
    py::tuple take() {
        EvenSample<pmt::pmt_t> messages(d_messages.most);
        std::map<std::string, size_t> flags;
        {
            const std::lock_guard<std::mutex> lock(d_mutex);
            std::swap(messages, d_messages);
            std::swap(flags, d_flags);
        }
        py::list serialised;
        for (const pmt::pmt_t& message : messages.items)
            serialised.append(py::bytes(pmt::serialize_str(message)));
        return py::make_tuple(messages.count, flags, serialised);
    }

private:
    std::mutex d_mutex;
    EvenSample<pmt::pmt_t> d_messages;
    std::map<std::string, size_t> d_flags;
};

} // namespace
