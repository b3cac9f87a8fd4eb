// SPDX-License-Identifier: GPL-3.0-or-later
// What the bindings of the kernels share.
#pragma once

#include <gnuradio/mmsync/matrix.h>

#include <pybind11/complex.h>
#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

namespace py = pybind11;

namespace gr::mmsync {

template <class T>
using Dense = py::array_t<T, py::array::c_style | py::array::forcecast>;

inline void require(bool condition, const char* message) {
    if (!condition)
        throw py::value_error(message);
}

template <class T>
std::vector<T> to_vector(const Dense<T>& array) {
    return {array.data(), array.data() + array.size()};
}

//! A one-dimensional array is one row.
inline Matrix to_matrix(const Dense<cf64>& array) {
    require(array.ndim() == 1 || array.ndim() == 2, "a matrix has one or two dimensions");
    const Index columns = array.shape(array.ndim() - 1);
    return Matrix::of(array.data(), array.ndim() > 1 ? array.shape(0) : 1, columns, columns);
}

//! For a job that runs without the GIL; `checkpoint` must outlive it.
inline Running running(Index threads, const py::function& checkpoint) {
    return {threads, [&checkpoint] {
                py::gil_scoped_acquire locked;
                checkpoint();
            }};
}

// Fills C++ members from a Python object's attributes.
class Attributes {
public:
    explicit Attributes(const py::object& source) : d_source(source) {}

    template <class T>
    void operator()(const char* name, T& member) const {
        member = d_source.attr(name).cast<T>();
    }
    void operator()(const char* name, Matrix& member) const {
        member = to_matrix(d_source.attr(name).cast<Dense<cf64>>());
    }
    void operator()(const char* name, Reals& member) const {
        const auto values = d_source.attr(name).cast<Dense<double>>();
        member.assign(values.data(), values.data() + values.size());
    }
    template <class T>
    void operator()(const char* name, std::vector<T>& member) const {
        member = to_vector(d_source.attr(name).cast<Dense<T>>());
    }

private:
    const py::object d_source;
};

#define READ(target, member) read(#member, (target).member)

void bind_stacks(py::module_& m);
void bind_estimation(py::module_& m);
void bind_payload(py::module_& m);

} // namespace gr::mmsync
