// SPDX-License-Identifier: GPL-3.0-or-later
// From a batch's arrays to the PMTs of its tags and messages.
#pragma once

#include <pmt/pmt.h>
#include <pybind11/complex.h>
#include <pybind11/numpy.h>
#include <pybind11/stl.h>

namespace py = pybind11;

namespace {

template <class T>
using Dense = py::array_t<T, py::array::c_style | py::array::forcecast>;

// A field's values for many frames: an array, or a list of strings, of tuples of strings, or of
// complex arrays. Made and destroyed with the GIL held; `value` needs no GIL.
class Column {
public:
    Column(const py::handle& name, const py::handle& values, size_t rows)
        : key(pmt::intern(name.cast<std::string>())) {
        if (py::len(values) != rows)
            throw py::value_error("the columns differ in length");
        if (!py::isinstance<py::list>(values)) {
            d_kind = values.cast<py::array>().dtype().kind();
            d_numbers = values.cast<Dense<double>>();
            d_width = rows ? d_numbers.size() / rows : 0;
            return;
        }
        for (const py::handle& item : values) {
            if (py::isinstance<py::str>(item))
                d_words.push_back(item.cast<std::string>());
            else if (py::isinstance<py::tuple>(item))
                d_word_lists.push_back(item.cast<std::vector<std::string>>());
            else
                d_vectors.push_back(item.cast<Dense<std::complex<double>>>());
        }
    }

    //! PMTs cost allocations, and many fields are steady.
    bool repeats(size_t row) const {
        if (row == 0 || !d_vectors.empty())
            return false;
        if (!d_words.empty())
            return d_words.at(row) == d_words[row - 1];
        if (!d_word_lists.empty())
            return d_word_lists.at(row) == d_word_lists[row - 1];
        return std::equal(numbers(row), numbers(row + 1), numbers(row - 1));
    }

    pmt::pmt_t value(size_t row) const {
        if (!d_words.empty())
            return pmt::intern(d_words.at(row));
        if (!d_word_lists.empty()) {
            const std::vector<std::string>& words = d_word_lists.at(row);
            const pmt::pmt_t symbols = pmt::make_vector(words.size(), pmt::PMT_NIL);
            for (size_t k = 0; k < words.size(); k++)
                pmt::vector_set(symbols, k, pmt::intern(words[k]));
            return symbols;
        }
        if (!d_vectors.empty())
            return pmt::init_c64vector(d_vectors.at(row).size(), d_vectors[row].data());
        if (d_numbers.ndim() > 1)
            return pmt::init_f64vector(d_width, numbers(row));
        if (d_kind == 'b')
            return pmt::from_bool(*numbers(row) != 0.0);
        if (d_kind == 'i')
            return pmt::from_long(static_cast<long>(*numbers(row)));
        return pmt::from_double(*numbers(row));
    }

    pmt::pmt_t key;

private:
    const double* numbers(size_t row) const { return d_numbers.data() + row * d_width; }

    char d_kind = 0;
    size_t d_width = 0;
    Dense<double> d_numbers;
    std::vector<std::string> d_words;
    std::vector<std::vector<std::string>> d_word_lists;
    std::vector<Dense<std::complex<double>>> d_vectors;
};

std::vector<Column> to_columns(const py::dict& fields, size_t rows) {
    std::vector<Column> columns;
    for (const auto& [name, values] : fields)
        columns.emplace_back(name, values, rows);
    return columns;
}

} // namespace
