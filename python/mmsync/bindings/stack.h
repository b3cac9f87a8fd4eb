// SPDX-License-Identifier: GPL-3.0-or-later
// Arrays (frames, rows, columns), which a kernel takes and gives one frame at a time.
#pragma once

#include "arrays.h"

namespace gr::mmsync {

// It is read in place if it is complex, and each row is contiguous.
class Stack {
public:
    Stack(const py::array& array) : d_array(array) {
        require(array.ndim() == 3, "a stack must be (frames, rows, columns)");
        frames = array.shape(0), rows = array.shape(1), columns = array.shape(2);
        d_single = array.dtype().is(py::dtype::of<cf32>());
        const Index item = array.itemsize();
        const bool usable = (d_single || array.dtype().is(py::dtype::of<cf64>())) &&
                            array.strides(2) == item && array.strides(1) % item == 0;
        if (!usable)
            d_array = Dense<cf64>(array), d_single = false;
        d_data = static_cast<const char*>(d_array.data());
        d_frame_bytes = d_array.strides(0), d_stride = d_array.strides(1) / d_array.itemsize();
    }

    Matrix operator[](Index k) const { return part(k, 0, columns); }
    Matrix part(Index k, Index first, Index count) const {
        const char* frame = d_data + k * d_frame_bytes;
        return d_single
                   ? Matrix::of(reinterpret_cast<const cf32*>(frame) + first, rows, count, d_stride)
                   : Matrix::of(reinterpret_cast<const cf64*>(frame) + first, rows, count,
                                d_stride);
    }
    // Whether `other` has a row for each of these, or one for all of a frame's.
    bool pairs_with(const Stack& other) const {
        return other.frames == frames && other.columns == columns &&
               (other.rows == rows || other.rows == 1);
    }

    Index frames, rows, columns;

private:
    py::array d_array;
    bool d_single;
    const char* d_data;
    Index d_frame_bytes, d_stride;
};

template <class T = cf64>
class NewStack {
public:
    NewStack(Index frames, Index rows, Index columns)
        : array({frames, rows, columns}), d_data(array.mutable_data()), d_rows(rows),
          d_columns(columns) {}

    T* row(Index k, Index i = 0) const { return d_data + (k * d_rows + i) * d_columns; }
    // With zeros in the other columns.
    void put(Index k, const Matrix& m, Index first = 0) const {
        for (Index i = 0; i < d_rows; i++) {
            std::fill_n(row(k, i), first, T());
            m.copy_row(i, row(k, i) + first);
            std::fill(row(k, i) + first + m.columns(), row(k, i + 1), T());
        }
    }

    Dense<T> array;

private:
    T* const d_data;
    const Index d_rows, d_columns;
};

// Without the GIL.
template <class Work>
void for_each_frame(Index frames, Work work) {
    py::gil_scoped_release unlocked;
    for (Index k = 0; k < frames; k++)
        work(k);
}

} // namespace gr::mmsync

namespace pybind11::detail {
template <>
struct type_caster<gr::mmsync::Stack> {
    static constexpr auto name = const_name("numpy.ndarray");
    template <class>
    using cast_op_type = const gr::mmsync::Stack&;

    bool load(handle source, bool) {
        if (isinstance<array>(source))
            stack.emplace(reinterpret_borrow<array>(source));
        return stack.has_value();
    }
    operator const gr::mmsync::Stack&() const { return *stack; }

    std::optional<gr::mmsync::Stack> stack;
};
} // namespace pybind11::detail
