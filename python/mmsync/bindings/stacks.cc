// SPDX-License-Identifier: GPL-3.0-or-later
// Sums over a stack's rows, for which NumPy would make several passes and temporary arrays.
#include "stack.h"

namespace gr::mmsync {
namespace {

// (frames, rows, pieces): the energy in each whole piece of so many samples.
Dense<double> energies_of(const Stack& a, Index piece) {
    require(piece > 0, "a piece needs samples");
    const Index count = a.columns / piece;
    const NewStack<double> out(a.frames, a.rows, count);
    for_each_frame(a.frames, [&](Index k) {
        for (Index p = 0; p < count; p++) {
            const Reals found = energies(a.part(k, p * piece, piece));
            for (Index i = 0; i < a.rows; i++)
                out.row(k, i)[p] = found[i];
        }
    });
    return out.array;
}

// a b^H, for each frame.
Dense<cf64> inner_products(const Stack& a, const Stack& b) {
    require(a.frames == b.frames && a.columns == b.columns, "the stacks do not fit each other");
    const NewStack<> out(a.frames, a.rows, b.rows);
    for_each_frame(a.frames, [&](Index k) { out.put(k, inner(a[k], b[k])); });
    return out.array;
}

// (frames, rows, shapes): the sum of a conj(b) conj(shape) along each row.
Dense<cf64> moments(const Stack& a, const Stack& b, const Dense<cf64>& shapes) {
    const Matrix table = to_matrix(shapes);
    require(a.pairs_with(b) && table.columns() == a.columns, "the stacks do not fit each other");
    const NewStack<> out(a.frames, a.rows, table.rows());
    for_each_frame(a.frames, [&](Index k) { out.put(k, inner(times_conj(a[k], b[k]), table)); });
    return out.array;
}

// (frames, 1, columns): the sum of a conj(b) over the rows.
Dense<cf64> column_sums(const Stack& a, const Stack& b) {
    require(a.pairs_with(b) && a.rows == b.rows, "the stacks do not fit each other");
    const NewStack<> out(a.frames, 1, a.columns);
    for_each_frame(a.frames, [&](Index k) { out.put(k, summed_products(a[k], b[k])); });
    return out.array;
}

// (frames, 1, lags): the sum over a frame's rows and n of a[n + k] conj(a[n]).
Dense<cf64> lags_of(const Stack& a, Index lags) {
    const NewStack<> out(a.frames, 1, lags);
    for_each_frame(a.frames,
                   [&](Index k) { std::copy_n(lag_sums(a[k], lags).begin(), lags, out.row(k)); });
    return out.array;
}

// Each frame's rows through its own taps (frames, 1, count), with zeros where they reach before.
Dense<cf64> filter_frames(const Stack& a, const Stack& taps) {
    require(taps.frames == a.frames && taps.rows == 1 && taps.columns > 0 &&
                taps.columns <= a.columns,
            "each frame needs taps, and no more than it has samples");
    const NewStack<> out(a.frames, a.rows, a.columns);
    for_each_frame(a.frames,
                   [&](Index k) { out.put(k, filtered(a[k], taps[k]), taps.columns - 1); });
    return out.array;
}

// (frames, 1, count): exp(j 2 pi f n), for n from `first`.
Dense<cf64> phasors_of(const Dense<double>& frequency, Index count, Index first) {
    const NewStack<> out(frequency.size(), 1, count);
    const double* each = frequency.data();
    for_each_frame(frequency.size(), [&](Index k) { out.put(k, phasors(each[k], first, count)); });
    return out.array;
}

// (frames, rows, 4): how many of a row's I and Q values are within that share of their highest, how
// many likewise of their lowest, and how many of its samples' powers; and that highest power.
Dense<double> extremes(const Stack& a, double share) {
    const NewStack<double> out(a.frames, a.rows, 4);
    for_each_frame(a.frames, [&](Index k) {
        const Matrix frame = a[k];
        for (Index i = 0; i < a.rows; i++)
            count_extremes(frame, i, share, out.row(k, i));
    });
    return out.array;
}

} // namespace

void bind_stacks(py::module_& m) {
    m.def("energies", &energies_of);
    m.def("inner", &inner_products);
    m.def("moments", &moments);
    m.def("column_sums", &column_sums);
    m.def("lag_sums", &lags_of);
    m.def("filtered", &filter_frames);
    m.def("phasors", &phasors_of);
    m.def("extremes", &extremes);
}

} // namespace gr::mmsync
