// SPDX-License-Identifier: GPL-3.0-or-later
// The estimator's part of gnuradio.mmsync._kernels.
#include "arrays.h"

#include <gnuradio/mmsync/one_tap.h>
#include <gnuradio/mmsync/model.h>
#include <gnuradio/mmsync/wiener_phase.h>

namespace gr::mmsync {
namespace {

ToneThresholds to_tone_thresholds(const py::object& pair) {
    const auto [dc, tone] = pair.cast<std::pair<double, double>>();
    return {dc, tone};
}

bool has_shape(const Matrix& m, Index rows, Index columns) {
    return m.rows() == rows && m.columns() == columns;
}

TapBasis to_basis(const py::object& source, Index length) {
    const Attributes read(source);
    TapBasis b;
    READ(b, taps), READ(b, first), READ(b, left), READ(b, singular), READ(b, right);
    READ(b, gram), READ(b, alignment), READ(b, correlation), READ(b, filter_taps);
    const Index spanned = Index(b.singular.size()), symbols = b.filter_taps + b.taps - 1;
    require(b.first >= 0 && b.first + b.rows() <= length && spanned > 0 && spanned == b.rank() &&
                has_shape(b.right, spanned, b.taps) && has_shape(b.gram, b.taps, b.taps) &&
                has_shape(b.alignment, 1, delay_steps * (4 * b.taps - 2) + 1) &&
                has_shape(b.correlation, symbols, symbols),
            "the parts of a basis do not fit each other");
    return b;
}

Dictionary to_dictionary(const py::object& source, Index length) {
    const Attributes read(source);
    Dictionary d;
    READ(d, first), READ(d, delays), READ(d, columns), READ(d, overlap), READ(d, pulses);
    const Index count = d.columns.rows();
    require(d.first >= 0 && d.first + d.columns.columns() <= length && d.rays() > 0 &&
                d.rays() <= count && d.pulses.rows() == d.rays() &&
                has_shape(d.overlap, count, count),
            "the parts of a dictionary do not fit each other");
    return d;
}

Thresholds to_thresholds(const py::object& source, Index) {
    const Attributes read(source);
    Thresholds t;
    READ(t, image), READ(t, drift);
    t.tones = to_tone_thresholds(source.attr("tones"));
    return t;
}

TapLadder to_ladder(const py::object& source, Index length) {
    const Attributes read(source);
    TapLadder l;
    READ(l, taps), READ(l, ranks), READ(l, first), READ(l, basis), READ(l, critical);
    require(!l.taps.empty() && l.ranks.size() == l.taps.size() &&
                l.ranks.back() == l.basis.rows() &&
                l.critical.size() == l.taps.size() * l.taps.size() &&
                l.first + l.basis.columns() <= length,
            "the parts of a ladder do not fit each other");
    return l;
}

std::unique_ptr<ModelPlan> make_plan(const py::object& source, const py::function& make_basis,
                                     const py::function& make_dictionary,
                                     const py::function& make_thresholds) {
    const Attributes read(source);
    auto plan = std::make_unique<ModelPlan>();
    ModelPlan& p = *plan;
    READ(p, training), READ(p, chains), READ(p, centre), READ(p, spread), READ(p, spectrum);
    READ(p, band), READ(p, band_share), READ(p, centre_cfo), READ(p, max_cfo), READ(p, pad);
    READ(p, refine), READ(p, flat), READ(p, taps), READ(p, phase_noise), READ(p, colour_order);
    READ(p, phase_block), READ(p, unequal_threshold);
    READ(p, dependent_threshold), READ(p, colour_threshold), READ(p, segments_threshold);
    READ(p, slopes_threshold), READ(p, column_threshold), READ(p, timing_threshold),
        READ(p, derivative), READ(p, likely_colour_threshold), READ(p, outlier_threshold),
        READ(p, modes);
    p.raw_tone_thresholds = to_tone_thresholds(source.attr("raw_tone_thresholds"));
    const Index length = p.length();
    require(length > 1 && p.chains > 0 && p.pad > 0 && p.phase_block > 0 &&
                Index(std::min(p.spectrum.size(), p.band.size())) >= length,
            "the plan does not fit its training");
    if (const auto noise = source.attr("noise").cast<std::optional<int>>())
        p.noise = Noise(*noise);
    if (!source.attr("ladder").is_none())
        p.ladder = to_ladder(source.attr("ladder"), length);
    const auto from_python = [length](const py::function& make, auto convert) {
        return [make, convert, length](Index key) {
            py::gil_scoped_acquire locked;
            return convert(make(key), length);
        };
    };
    p.basis.make = from_python(make_basis, to_basis);
    p.dictionary.make = from_python(make_dictionary, to_dictionary);
    p.thresholds.make = from_python(make_thresholds, to_thresholds);
    return plan;
}

void prepare_taps(const ModelPlan& plan, Index taps) {
    py::gil_scoped_release unlocked;
    plan.basis(taps);
    if (plan.ladder)
        plan.dictionary(taps);
}

// (frames, chains, width) for matrices that may be narrower, which go in the middle.
class Centred {
public:
    void allocate(Index frames, Index chains, Index width) {
        array = Dense<cf64>({frames, chains, width});
        d_data = array.mutable_data();
        d_chains = chains;
        d_width = width;
    }

    void put(Index frame, const Matrix& m) const {
        cf64* out = d_data + frame * d_chains * d_width;
        std::fill_n(out, d_chains * d_width, 0.0);
        for (Index i = 0; i < m.rows(); i++)
            for (Index n = 0; n < m.columns(); n++)
                out[i * d_width + (d_width - 1) / 2 - (m.columns() - 1) / 2 + n] = m(i, n);
    }

    Dense<cf64> array;

private:
    cf64* d_data = nullptr;
    Index d_chains = 0, d_width = 0;
};

// Writes a struct of doubles as column `at` of a (fields, count) table.
template <class Fields>
void put_fields(const Fields& fields, double* table, Index at, Index count) {
    std::array<double, sizeof(Fields) / sizeof(double)> values;
    std::memcpy(values.data(), &fields, sizeof(Fields));
    for (size_t k = 0; k < values.size(); k++)
        table[Index(k) * count + at] = values[k];
}

using Cfos = std::optional<Dense<double>>;

const double* each_cfo(const Cfos& cfos, Index count) {
    require(!cfos || cfos->size() == count, "each frame needs one CFO");
    for (Index k = 0; cfos && k < count; k++)
        require(std::abs(cfos->data()[k]) <= 1.0, "a CFO must be within [-1, 1]");
    return cfos ? cfos->data() : nullptr;
}

// The frames' fields (fields, frames), the chains' (fields, frames, chains), and the responses,
// weights and cleanups.
py::tuple estimate(const ModelPlan& plan, StreamMemory& memory, const py::array& samples,
                   Index before, Index after, const Cfos& near, const Cfos& cfo, Index threads,
                   const py::function& checkpoint) {
    const Index chains = plan.chains;
    require(samples.ndim() == 3 && samples.shape(1) == chains &&
                samples.shape(2) == before + plan.length() + after,
            "the samples must be (frames, chains, training length and surroundings)");
    require(after >= 0 && after <= before && (before == 0 || before >= 64), "bad surroundings");
    const Index count = samples.shape(0);
    const bool single = samples.dtype().is(py::dtype::of<cf32>());
    const py::array dense =
        single ? py::array(Dense<cf32>(samples)) : py::array(Dense<cf64>(samples));
    const Frames frames{single ? static_cast<const cf32*>(dense.data()) : nullptr,
                        single ? nullptr : static_cast<const cf64*>(dense.data()),
                        count,
                        before,
                        after,
                        each_cfo(near, count),
                        each_cfo(cfo, count)};

    Dense<double> of_frames({Index(sizeof(FrameFields) / sizeof(double)), count});
    Dense<double> of_chains({Index(sizeof(ChainFields) / sizeof(double)), count, chains});
    double *frame_table = of_frames.mutable_data(), *chain_table = of_chains.mutable_data();
    Centred response, weights, cleanup;
    const auto prepare = [&](Index taps, Index filter, bool cleans) {
        py::gil_scoped_acquire locked;
        response.allocate(count, chains, taps);
        weights.allocate(count, chains, filter);
        cleanup.allocate(count, chains, cleans ? 1 + 2 * most_tones : 0);
    };
    const auto take = [&](Index k, const Description& found) {
        put_fields(found.frame, frame_table, k, count);
        for (Index i = 0; i < chains; i++)
            put_fields(found.chains[i], chain_table, k * chains + i, count * chains);
        response.put(k, found.response);
        weights.put(k, found.weights);
        cleanup.put(k, found.cleanup);
    };
    {
        py::gil_scoped_release unlocked;
        estimate_frames(plan, frames, memory, running(threads, checkpoint), prepare, take);
    }
    return py::make_tuple(of_frames, of_chains, response.array, weights.array, cleanup.array);
}

py::tuple signal_of(const ModelPlan& plan, const Dense<cf64>& frame, double cfo) {
    const Matrix received = to_matrix(frame);
    require(has_shape(received, plan.chains, plan.length()) && std::abs(cfo) <= 1.0,
            "a frame must be (chains, training length), with a CFO within [-1, 1]");
    const FittedSignal found = fitted_signal(plan, received, cfo);
    Centred signal;
    signal.allocate(1, plan.chains, found.signal.columns());
    signal.put(0, found.signal);
    return py::make_tuple(signal.array[py::int_(0)], found.first, found.taps, found.cfo,
                          found.columns);
}

py::tuple fit(const Dense<cf64>& frames, const Dense<cf64>& training, double max_cfo, Index pad,
              bool refine, const Cfos& near) {
    require(frames.ndim() == 3 && frames.shape(2) == training.size() && training.size() > 1,
            "frames must be (frames, chains, training length)");
    require(pad > 0 && max_cfo >= 0.0, "pad must be positive, and max_cfo not negative");
    const Index count = frames.shape(0), chains = frames.shape(1), length = training.size();
    const double* starts = each_cfo(near, count);
    Dense<double> cfo(count), energy({count, chains});
    Dense<cf64> gain({count, chains});
    const auto fitter = FlatFitter::make(to_matrix(training), chains, pad, max_cfo, refine);
    for (Index k = 0; k < count; k++) {
        const FlatFit found = (*fitter)(Matrix::of(frames.data(k), chains, length, length),
                                        starts ? std::optional(starts[k]) : std::nullopt);
        *cfo.mutable_data(k) = found.cfo;
        std::copy(found.gain.begin(), found.gain.end(), gain.mutable_data(k));
        std::copy(found.energy.begin(), found.energy.end(), energy.mutable_data(k));
    }
    return py::make_tuple(cfo, gain, energy);
}

// (series, tries, the fields of WienerFit), and the innovations (series, length) if there is one
// try.
py::tuple fits(const Dense<double>& phase, const Dense<double>& weight,
               const Dense<double>& step_vars) {
    require(phase.ndim() == 2 && weight.ndim() == 2 && step_vars.ndim() == 2 &&
                weight.shape(0) == phase.shape(0) && weight.shape(1) == phase.shape(1) &&
                step_vars.shape(0) == phase.shape(0) && step_vars.shape(1) > 0,
            "phases and weights must be (series, length), and the steps (series, tries)");
    const Index count = phase.shape(0), length = phase.shape(1), tries = step_vars.shape(1);
    Dense<double> table({count, tries, Index(sizeof(WienerFit) / sizeof(double))});
    Dense<double> innovations({count, tries == 1 ? length : 0});
    auto* rows = reinterpret_cast<WienerFit*>(table.mutable_data());
    double* white = innovations.mutable_data();
    {
        py::gil_scoped_release unlocked;
        for (Index k = 0; k < count; k++)
            fit_wiener_phase(phase.data() + k * length, weight.data() + k * length, length,
                             step_vars.data() + k * tries, tries, rows + k * tries,
                             tries == 1 ? white + k * length : nullptr);
    }
    return py::make_tuple(table, innovations);
}

} // namespace

void bind_estimation(py::module_& m) {
    py::class_<ModelPlan>(m, "ModelPlan", py::module_local())
        .def(py::init(&make_plan))
        .def("prepare", &prepare_taps);
    py::class_<StreamMemory>(m, "StreamMemory", py::module_local())
        .def(py::init())
        .def_readwrite("frozen", &StreamMemory::frozen);
    m.def("estimate", &estimate);
    m.def("fitted_signal", &signal_of);
    m.def("fit", &fit);
    m.def("wiener_phase", &fits);
}

} // namespace gr::mmsync
