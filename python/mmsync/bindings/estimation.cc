// SPDX-License-Identifier: GPL-3.0-or-later
// The fit's inner loops, as a part of gnuradio.mmsync._kernels. All run without the GIL.
#include "stack.h"

#include <gnuradio/mmsync/combining.h>
#include <gnuradio/mmsync/one_tap.h>
#include <gnuradio/mmsync/wiener_phase.h>

#include <map>

namespace gr::mmsync {
namespace {

// Matrices that are made as they are needed, and never change afterwards.
class Tables {
public:
    explicit Tables(Index count) : d_matrices(count) {}

    void set(Index k, const Dense<cf64>& matrix) {
        require(k >= 0 && k < Index(d_matrices.size()) && !d_matrices[k].rows(), "no free table");
        d_matrices[k] = to_matrix(matrix);
    }
    const Matrix& operator[](Index k) const {
        require(k >= 0 && k < Index(d_matrices.size()) && d_matrices[k].rows(), "no such table");
        return d_matrices[k];
    }

private:
    std::vector<Matrix> d_matrices;
};

// Each frame's rows times its own table, padded to `width`. Columns beyond the table are ignored.
Dense<cf64> products(const Tables& tables, const Stack& rows, const Dense<Index>& which,
                     Index width) {
    require(which.size() == rows.frames, "each frame needs one table");
    const NewStack<> out(rows.frames, rows.rows, width);
    for_each_frame(rows.frames, [&](Index k) {
        const Matrix& table = tables[which.data()[k]];
        require(table.rows() <= rows.columns && table.columns() <= width, "a table does not fit");
        out.put(k, rows.part(k, 0, table.rows()) * table);
    });
    return out.array;
}

// With z = rows analysis: the coordinates z beside + signature (combiner z) (main - beside), and
// those times synthesis. `shares` is (frames, 2, size), of main and beside; `signature` is
// (frames, chains, 1), and `combiner` is (frames, 1, chains).
py::tuple shrink(const Tables& analysis, const Tables& synthesis, const Stack& rows,
                 const Dense<Index>& which, const Dense<double>& shares, const Stack& signature,
                 const Stack& combiner) {
    require(which.size() == rows.frames && shares.ndim() == 3 && shares.shape(0) == rows.frames &&
                shares.shape(1) == 2 && signature.frames == rows.frames &&
                signature.rows == rows.rows && signature.columns == 1 &&
                combiner.frames == rows.frames && combiner.rows == 1 &&
                combiner.columns == rows.rows,
            "each frame needs a table, shares, a signature and a combiner");
    const Index size = shares.shape(2);
    const NewStack<> coordinates(rows.frames, rows.rows, size);
    const NewStack<> fitted(rows.frames, rows.rows, rows.columns);
    for_each_frame(rows.frames, [&](Index k) {
        const Matrix &to = analysis[which.data()[k]], &from = synthesis[which.data()[k]];
        const Index rank = to.columns();
        require(to.rows() == rows.columns && rank <= size && from.rows() == rank &&
                    from.columns() == rows.columns,
                "a table does not fit");
        const double *main = shares.data() + 2 * k * size, *beside = main + size;
        const Matrix z = rows[k] * to, least = Matrix::of(Reals(beside, beside + rank));
        const Matrix more = Matrix::of(Reals(main, main + rank)) - least;
        const Matrix kept = times(z, least) + signature[k] * times(combiner[k] * z, more);
        coordinates.put(k, kept);
        fitted.put(k, kept * from);
    });
    return py::make_tuple(coordinates.array, fitted.array);
}

// The chains after a reflection that makes the first of them that beam, which has unit norm.
Matrix with_beam_first(const Matrix& chains, Matrix beam) {
    if (chains.rows() == 1)
        return chains;
    const double first = std::abs(beam(0, 0));
    beam.set(0, 0, beam(0, 0) + (first > 0.0 ? beam(0, 0) / first : 1.0));
    return chains - scaled(adjoint(beam), {2.0 / energies(beam)[0]}) * (beam * chains);
}

// |rows analysis|^2 shares, for candidates (count, frames): (levels, parts, count, frames). The
// first part is of the frame's combiner, and with several chains a second is of all that is
// orthogonal to it. A negative candidate gives zeros.
Dense<double> explained(const Tables& analysis, const Tables& shares, const Stack& rows,
                        const Stack& combiner, const Dense<Index>& candidates, Index levels) {
    require(candidates.ndim() == 2 && candidates.shape(1) == rows.frames &&
                combiner.frames == rows.frames && combiner.rows == 1 &&
                combiner.columns == rows.rows,
            "each frame needs a combiner and its candidates");
    const Index all = candidates.size(), chains = rows.rows, parts = std::min<Index>(chains, 2);
    Dense<double> result({levels, parts, candidates.shape(0), rows.frames});
    double* out = result.mutable_data();
    std::fill_n(out, parts * levels * all, 0.0);
    // The frames of a tile share each table's way into the cache.
    const Index tile = std::max<Index>(4000 / (chains * rows.columns), 16 / chains + 1);
    for_each_frame((rows.frames + tile - 1) / tile, [&](Index t) {
        const Index first = t * tile, count = std::min(tile, rows.frames - first);
        std::vector<Matrix> frames;
        std::map<Index, std::vector<Index>> places; // by candidate
        for (Index k = first; k < first + count; k++) {
            frames.push_back(with_beam_first(rows[k], combiner[k]));
            for (Index at = k; at < all; at += rows.frames)
                if (candidates.data()[at] >= 0)
                    places[candidates.data()[at]].push_back(at);
        }
        for (const auto& [own, some] : places) {
            require(analysis[own].rows() == rows.columns && shares[own].columns() == levels &&
                        shares[own].rows() == analysis[own].columns(),
                    "a table does not fit");
            Matrix joined = Matrix::blank(Index(some.size()) * chains, rows.columns);
            for (size_t k = 0; k < some.size(); k++)
                joined.put_rows(k * chains, frames[some[k] % rows.frames - first]);
            const Matrix sums =
                first_and_other_powers(joined * analysis[own], chains) * shares[own];
            for (Index level = 0; level < levels; level++)
                for (size_t k = 0; k < some.size(); k++) {
                    out[parts * level * all + some[k]] = sums.re(k)[level];
                    if (parts > 1)
                        out[(2 * level + 1) * all + some[k]] = sums.im(k)[level];
                }
        }
    });
    return result;
}

// Responses and weights are centred, and padded with zeros. `correlations` has a table for each
// count of taps.
py::tuple combining_filters(const Stack& response, const Stack& weighted, const Dense<Index>& taps,
                            const Tables& correlations, Index width) {
    require(response.pairs_with(weighted) && weighted.rows == response.rows &&
                taps.size() == response.frames,
            "each frame needs its taps, and two responses of one shape");
    const NewStack<> weights(response.frames, response.rows, width);
    Dense<double> snr(response.frames);
    double* snrs = snr.mutable_data();
    for_each_frame(response.frames, [&](Index k) {
        const Index count = taps.data()[k], length = correlations[count].rows() - count + 1;
        require(count > 0 && count <= response.columns && length >= count && length <= width,
                "a filter does not fit");
        const Index first = (response.columns - 1) / 2 - (count - 1) / 2;
        const CombiningFilter found = combining_filter(
            response.part(k, first, count), weighted.part(k, first, count), correlations[count]);
        weights.put(k, found.weights, (width - 1) / 2 - (length - 1) / 2);
        snrs[k] = found.snr;
    });
    return py::make_tuple(weights.array, snr);
}

py::tuple fit(const Stack& in, const Dense<cf64>& training, double max_cfo, Index pad, bool refine,
              const std::optional<Dense<double>>& near) {
    require(in.columns == training.size() && in.columns > 1,
            "frames must be (frames, chains, training length)");
    require(pad > 0 && max_cfo >= 0.0, "pad must be positive, and max_cfo not negative");
    require(!near || near->size() == in.frames, "each frame needs one CFO");
    for (Index k = 0; near && k < in.frames; k++)
        require(std::abs(near->data()[k]) <= 1.0, "a CFO must be within [-1, 1]");
    Dense<double> cfo(in.frames), energy({in.frames, in.rows});
    Dense<cf64> gain({in.frames, in.rows});
    double *cfos = cfo.mutable_data(), *energies = energy.mutable_data();
    cf64* gains = gain.mutable_data();
    const auto fitter = FlatFitter::make(to_matrix(training), in.rows, pad, max_cfo, refine);
    for_each_frame(in.frames, [&](Index k) {
        const FlatFit found =
            (*fitter)(in[k], near ? std::optional(near->data()[k]) : std::nullopt);
        cfos[k] = found.cfo;
        std::copy(found.gain.begin(), found.gain.end(), gains + k * in.rows);
        std::copy(found.energy.begin(), found.energy.end(), energies + k * in.rows);
    });
    return py::make_tuple(cfo, gain, energy);
}

// (series, tries, the fields of WienerFit), and the first try's innovations (series, length) if
// there are at most two.
py::tuple fits(const Dense<double>& phase, const Dense<double>& weight,
               const Dense<double>& step_vars) {
    require(phase.ndim() == 2 && weight.ndim() == 2 && step_vars.ndim() == 2 &&
                weight.shape(0) == phase.shape(0) && weight.shape(1) == phase.shape(1) &&
                step_vars.shape(0) == phase.shape(0) && step_vars.shape(1) > 0,
            "phases and weights must be (series, length), and the steps (series, tries)");
    const Index count = phase.shape(0), length = phase.shape(1), tries = step_vars.shape(1);
    Dense<double> table({count, tries, Index(sizeof(WienerFit) / sizeof(double))});
    Dense<double> innovations({count, tries <= 2 ? length : 0});
    auto* rows = reinterpret_cast<WienerFit*>(table.mutable_data());
    double* white = innovations.mutable_data();
    {
        py::gil_scoped_release unlocked;
        for (Index k = 0; k < count; k++)
            fit_wiener_phase(phase.data() + k * length, weight.data() + k * length, length,
                             step_vars.data() + k * tries, tries, rows + k * tries,
                             tries <= 2 ? white + k * length : nullptr);
    }
    return py::make_tuple(table, innovations);
}

} // namespace

void bind_estimation(py::module_& m) {
    py::class_<Tables>(m, "Tables", py::module_local())
        .def(py::init<Index>())
        .def("__setitem__", &Tables::set)
        .def("products", &products);
    m.def("explained", &explained);
    m.def("shrink", &shrink);
    m.def("combining_filters", &combining_filters);
    m.def("fit", &fit);
    m.def("wiener_phase", &fits);
}

} // namespace gr::mmsync
