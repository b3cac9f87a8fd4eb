// SPDX-License-Identifier: GPL-3.0-or-later
// gnuradio.mmsync._kernels: shape checks around lib/, with the GIL released while it runs.
#include "arrays.h"
#include "even_sample.h"

#include <gnuradio/mmsync/arrival.h>
#include <gnuradio/mmsync/derotation.h>
#include <gnuradio/mmsync/gate.h>
#include <gnuradio/mmsync/glrt.h>
#include <gnuradio/mmsync/instruction_set.h>
#include <gnuradio/mmsync/noise.h>
#include <gnuradio/mmsync/coarse_search.h>
#include <gnuradio/mmsync/rises.h>

using namespace gr::mmsync;

namespace {

using Strided = py::array_t<cf32, 0>;
using Output = py::array_t<cf32, py::array::c_style>;

bool is_power_of_two(Index n) {
    return n > 0 && (n & (n - 1)) == 0;
}

Samples borrow(const Strided& array) {
    constexpr Index item = sizeof(cf32);
    require(array.ndim() == 2 && array.shape(0) > 0, "samples must be (chains, samples)");
    require((array.shape(1) < 2 || array.strides(1) == item) && array.strides(0) % item == 0,
            "each chain's samples must be contiguous");
    return {array.data(), array.shape(0), array.shape(1), array.strides(0) / item};
}

// Samples, with what a `Stream` adds to them: (samples, origin, block, share).
using StreamParts = std::tuple<Strided, Index, Index, double>;

Stream borrow(const StreamParts& parts) {
    const auto& [samples, origin, block, share] = parts;
    require(origin >= 0 && (block == 0 || (is_power_of_two(block) && block >= 128)),
            "tones are removed in blocks of a power of two, from 128");
    return {borrow(samples), origin, block, share};
}

void require_grid(Index grid, Index length) {
    require(length > 0 && is_power_of_two(grid) && grid >= 2 * length,
            "the grid must be a power of two, at least twice the training's length");
}

template <class T, class Item, class Member>
Dense<T> column_of(const std::vector<Item>& items, Member Item::* member) {
    Dense<T> column(items.size());
    std::transform(items.begin(), items.end(), column.mutable_data(),
                   [=](const Item& each) { return static_cast<T>(each.*member); });
    return column;
}

SearchPlan make_search_plan(const Dense<cf64>& training, const py::object& layout) {
    const Attributes read(layout);
    SearchPlan p;
    require(training.ndim() > 0, "the training must be (length) or (rows, length)");
    const Index length = training.shape(training.ndim() - 1);
    const cf64* first = training.data();
    p.training.assign(first, first + std::min<Index>(length, training.size()));
    for (const cf64* row = first + length; row < first + training.size(); row += length)
        p.further_rows.emplace_back(row, row + length);
    READ(p, grid), READ(p, spacing), READ(p, first_bin), READ(p, bins), READ(p, piece);
    READ(p, fft_size), READ(p, margin), READ(p, band), READ(p, stride), READ(p, first_kept);
    READ(p, passband), READ(p, bins_to_a_band);
    require_grid(p.grid, length);
    require(is_power_of_two(p.piece) && 8 * p.piece <= p.grid && p.bins > 0 &&
                p.bins * p.piece <= p.grid && p.spacing > 0.0,
            "the pieces are too long for the CFO bins");
    require(is_power_of_two(p.stride) && p.bins_to_a_band > 0 &&
                (p.passband.empty() ? p.stride == 1
                                    : Index(p.passband.size()) == p.fft_size / p.stride),
            "a stride must be a power of two, with a passband");
    require(p.fft_size
                ? is_power_of_two(p.fft_size) && p.fft_size >= std::max(p.grid, 256 * p.stride)
                : p.stride == 1,
            "the bank's FFT must be a power of two that covers the grid");
    require((p.margin == 0 || p.margin == 8) && p.band > 0.0 && p.band <= 1.0,
            "bad margin or band");
    return p;
}

TapTest make_test(const Dense<double>& window, const Dense<cf64>& basis, Index reach,
                  double freedom, double penalty, const Dense<double>& critical) {
    require(basis.ndim() == 2 && basis.shape(0) > 0 && reach >= 0 && critical.ndim() == 2 &&
                critical.shape(0) == 3 && critical.shape(1) > 1,
            "a test needs a basis (taps, width), and thresholds (3, colours)");
    const auto row = [&](Index k) {
        return std::vector<double>(critical.data(k), critical.data(k) + critical.shape(1));
    };
    return {to_vector(window), to_vector(basis), basis.shape(0), reach, freedom,
            penalty,           row(0),           row(1),         row(2)};
}

GlrtPlan make_glrt_plan(const Dense<cf64>& training, Index grid, const Dense<Index>& band,
                        const std::vector<TapTest>& tests, Index stride,
                        const std::array<double, 2>& flat, double centre_cfo, double max_cfo) {
    require_grid(grid, training.size());
    for (Index bin : to_vector(band))
        require(bin >= 0 && bin < grid, "the band must be bins of the grid");
    require(!tests.empty() && stride > 0, "a GLRT needs a test and a stride");
    const Index width = band.size() ? band.size() : training.size();
    for (const TapTest& test : tests)
        require(Index(test.window.size()) == training.size() &&
                    Index(test.basis.size()) == test.taps * width &&
                    test.reach <= tests.back().reach,
                "a test does not fit the training, or reaches further than the last");
    return {to_vector(training), grid, to_vector(band), tests, stride, flat, centre_cfo, max_cfo};
}

py::tuple search_spans(const SearchPlan& plan, const StreamParts& parts,
                       const std::vector<Index>& firsts, Index count,
                       const std::vector<Index>& repeats, const std::array<float, 3>& floors,
                       Index threads, const py::function& checkpoint) {
    const Stream stream = borrow(parts);
    require(count >= 0 && !repeats.empty(), "a search needs a count and a repeat");
    std::vector<Candidate> found;
    {
        py::gil_scoped_release unlocked;
        found = search(plan, stream, firsts, count, repeats, {floors[0], floors[1], floors[2]},
                       running(threads, checkpoint));
    }
    return py::make_tuple(
        column_of<Index>(found, &Candidate::start), column_of<Index>(found, &Candidate::bin),
        column_of<double>(found, &Candidate::score), column_of<uint8_t>(found, &Candidate::passed));
}

GatePlan make_gate_plan(Index length, const std::vector<Index>& lags, const Dense<cf32>& filters) {
    require(filters.ndim() == 2 && filters.shape(0) == Index(lags.size()) && length > 0 &&
                is_power_of_two(filters.shape(1)) &&
                filters.shape(1) >= std::max<Index>(length, 256),
            "a gate needs a filter for each lag, of a power of two that covers the training");
    for (Index lag : lags)
        require(lag > 0 && lag <= 2 * GatePlan::span, "a lag is too long for the gate");
    return {length, lags, filters.shape(1), to_vector(filters)};
}

py::tuple peaks_of_the_gate(const GatePlan& plan, const StreamParts& parts, Index first,
                            Index count, float threshold, Index threads,
                            const py::function& checkpoint) {
    const Stream stream = borrow(parts);
    require(count >= 0, "a gate needs a count");
    std::vector<GatePeak> found;
    {
        py::gil_scoped_release unlocked;
        found = gate_peaks(plan, stream, first, count, threshold, running(threads, checkpoint));
    }
    return py::make_tuple(column_of<Index>(found, &GatePeak::first),
                          column_of<double>(found, &GatePeak::score));
}

py::tuple rises_of(const std::tuple<Index, Index, std::vector<float>>& parts, const Strided& array,
                   Index first, Index count, Index threads) {
    const auto plan = std::apply([](auto... each) { return RisePlan{each...}; }, parts);
    const Samples samples = borrow(array);
    require(is_power_of_two(plan.piece) && plan.piece >= 4 && is_power_of_two(plan.after) &&
                !plan.ratios.empty() && plan.ratios.size() <= 8 && first >= 0 && count >= 0,
            "rises need pieces of a power of two, up to 8 ratios, and edges from sample 0 on");
    std::vector<Rise> found;
    {
        py::gil_scoped_release unlocked;
        found = rises(plan, samples, first, count, {threads, {}});
    }
    return py::make_tuple(
        column_of<Index>(found, &Rise::edge), column_of<Index>(found, &Rise::chain),
        column_of<double>(found, &Rise::quiet), column_of<Index>(found, &Rise::stretch));
}

constexpr Index glrt_fields = sizeof(GlrtResult) / sizeof(double);

Dense<double> test_windows(const GlrtPlan& plan, const StreamParts& parts,
                           const Dense<Index>& starts, const Dense<double>& cfos, bool quick,
                           Index threads, const py::function& checkpoint) {
    const Stream stream = borrow(parts);
    require(starts.size() == cfos.size(), "each start needs one CFO");
    Dense<double> table({Index(starts.size()), glrt_fields});
    auto* rows = reinterpret_cast<GlrtResult*>(table.mutable_data());
    {
        py::gil_scoped_release unlocked;
        for_each_window(
            plan, stream, starts.size(), running(threads, checkpoint),
            [&](Glrt& glrt, Index k) { rows[k] = glrt(starts.data()[k], cfos.data()[k], quick); });
    }
    return table;
}

Dense<double> window_statistics(const GlrtPlan& plan, const StreamParts& parts,
                                const Dense<Index>& starts, const Dense<double>& cfos,
                                Index threads, const py::function& checkpoint) {
    const Stream stream = borrow(parts);
    require(starts.size() == cfos.size(), "each start needs one CFO");
    const Index tests = Index(plan.tests.size());
    Dense<double> table({Index(starts.size()), tests, Index(2)});
    double* out = table.mutable_data();
    {
        py::gil_scoped_release unlocked;
        for_each_window(plan, stream, starts.size(), running(threads, checkpoint),
                        [&](Glrt& glrt, Index k) {
                            glrt.statistics(starts.data()[k], cfos.data()[k], out + 2 * tests * k);
                        });
    }
    return table;
}

Dense<Index> climb(const GlrtPlan& plan, const StreamParts& parts, const Dense<Index>& starts,
                   const Dense<double>& cfos, Index reach) {
    const Stream stream = borrow(parts);
    require(starts.size() == cfos.size(), "each start needs one CFO");
    Dense<Index> peaks(starts.size());
    Index* out = peaks.mutable_data();
    {
        py::gil_scoped_release unlocked;
        for_each_window(plan, stream, starts.size(), {}, [&](Glrt& glrt, Index k) {
            out[k] = glrt.climb(starts.data()[k], cfos.data()[k], reach).first;
        });
    }
    return peaks;
}

// Group k is the windows [edges[k], edges[k + 1]). Returns each verdict's start, row and is_peak.
py::tuple peaks(const GlrtPlan& plan, const StreamParts& parts, const Dense<Index>& starts,
                const Dense<double>& cfos, const Dense<double>& scores, const Dense<bool>& single,
                const std::vector<Index>& edges, Index spacing, double refined_share,
                double min_score, Index doubt, Index threads, const py::function& checkpoint) {
    const Stream stream = borrow(parts);
    const Index count = starts.size();
    require(cfos.size() == count && scores.size() == count && single.size() == count &&
                !edges.empty() && edges[0] >= 0 && edges.back() <= count &&
                std::is_sorted(edges.begin(), edges.end()) && spacing > 0,
            "the groups must lie within the windows");
    std::vector<CoarseHit> windows(edges.back());
    for (Index k = 0; k < edges.back(); k++)
        windows[k] = {starts.data()[k], cfos.data()[k], scores.data()[k], single.data()[k]};
    std::vector<std::vector<Verdict>> groups(edges.size() - 1);
    {
        py::gil_scoped_release unlocked;
        for_each_window(plan, stream, Index(groups.size()), running(threads, checkpoint),
                        [&](Glrt& glrt, Index k) {
                            groups[k] = choose_peaks(plan, glrt, windows.data() + edges[k],
                                                     edges[k + 1] - edges[k],
                                                     {spacing, refined_share, min_score, doubt});
                        });
    }
    Index total = 0, row = 0;
    for (const auto& group : groups)
        total += Index(group.size());
    Dense<Index> places(total);
    Dense<double> table({total, glrt_fields});
    Dense<bool> is_peak(total);
    for (const auto& group : groups)
        for (const Verdict& verdict : group) {
            *places.mutable_data(row) = verdict.start;
            std::memcpy(table.mutable_data(row), &verdict.seen, sizeof(GlrtResult));
            *is_peak.mutable_data(row++) = verdict.is_peak;
        }
    return py::make_tuple(places, table, is_peak);
}

// For (frames, chains, rows): the profiles (frames, delays), and what each fit leaves over.
py::tuple delay_profiles(const Dense<cf32>& frames, const Dense<double>& cfos,
                         const Dense<cf64>& basis, const Dense<cf64>& to_profile) {
    const Matrix taps = to_matrix(basis), delays = to_matrix(to_profile);
    require(frames.ndim() == 3 && frames.shape(0) == cfos.size() &&
                frames.shape(2) == taps.columns() && delays.rows() == taps.rows(),
            "the frames do not fit the basis");
    const Index count = frames.shape(0), chains = frames.shape(1), rows = taps.columns();
    Dense<double> profiles({count, delays.columns()}), left_over(count);
    double *profile = profiles.mutable_data(), *left = left_over.mutable_data();
    {
        py::gil_scoped_release unlocked;
        for (Index k = 0; k < count; k++) {
            const Matrix frame = Matrix::of(frames.data() + k * chains * rows, chains, rows, rows);
            left[k] =
                delay_profile(frame, cfos.data()[k], taps, delays, profile + k * delays.columns());
        }
    }
    return py::make_tuple(profiles, left_over);
}

Dense<cf32> windows(const StreamParts& parts, const Dense<Index>& starts, Index length) {
    const Stream stream = borrow(parts);
    require(length >= 0, "a window's length cannot be negative");
    Dense<cf32> frames({Index(starts.size()), stream.samples.chains, length});
    cf32* out = frames.mutable_data();
    {
        py::gil_scoped_release unlocked;
        read_windows(stream, starts.data(), starts.size(), length, out);
    }
    return frames;
}

// Correction k holds for samples [edges[k], edges[k + 1]); `out` starts at edges[0].
void correct_runs(const Strided& array, const std::vector<Index>& edges,
                  const Dense<Index>& origins, const Dense<double>& cfos,
                  const std::vector<Dense<cf64>>& weights, Output out) {
    const Samples samples = borrow(array);
    const Index runs = origins.size();
    require(Index(edges.size()) == runs + 1 && cfos.size() == runs && Index(weights.size()) == runs,
            "each run needs its edges, origin, CFO and weights");
    require(std::is_sorted(edges.begin(), edges.end()) && edges.back() - edges[0] == out.size(),
            "the runs must fill the output");
    for (const Dense<cf64>& w : weights)
        require(w.ndim() == 2 && w.shape(0) == samples.chains && w.shape(1) > 0,
                "weights must be (chains, taps)");
    cf32* target = out.mutable_data();
    py::gil_scoped_release unlocked;
    for (Index k = 0; k < runs; k++) {
        const Correction run{edges[k],       edges[k + 1],      origins.data()[k],
                             cfos.data()[k], weights[k].data(), weights[k].shape(1)};
        correct(samples, run, target + (edges[k] - edges[0]));
    }
}

// Copies each chain into its row of `out`, from column `at`.
bool append(const std::vector<Dense<cf32>>& chains, Output out, Index at) {
    require(out.ndim() == 2 && out.shape(0) == Index(chains.size()), "one row for each chain");
    for (const Dense<cf32>& chain : chains)
        require(at >= 0 && at + chain.size() <= out.shape(1), "the samples do not fit");
    cf32* row = out.mutable_data() + at;
    py::gil_scoped_release unlocked;
    bool finite = true;
    for (size_t i = 0; i < chains.size(); i++)
        finite &= copy_finite(chains[i].data(), chains[i].size(), row + i * out.shape(1));
    return finite;
}

Dense<cf32> normals(const Dense<int32_t>& level, const Dense<int32_t>& turn) {
    require(level.size() == turn.size(), "each sample needs a level and a turn");
    Dense<cf32> out(level.size());
    cf32* samples = out.mutable_data();
    {
        py::gil_scoped_release unlocked;
        box_muller(level.data(), turn.data(), level.size(), samples);
    }
    return out;
}

} // namespace

PYBIND11_MODULE(_kernels, m) {
#if PYBIND11_VERSION_MAJOR == 2 && PYBIND11_VERSION_MINOR < 12
    // It would misread NumPy 2's item sizes, and frames would be lost without a word.
    if (std::stoi(py::module_::import("numpy").attr("__version__").cast<std::string>()) >= 2) {
        throw py::import_error("gr-mmsync was built with a pybind11 before 2.12, which cannot work "
                               "with NumPy 2; upgrade pybind11, and build it again");
    }
#endif
    py::class_<SearchPlan>(m, "SearchPlan", py::module_local())
        .def(py::init(&make_search_plan))
        .def_property_readonly("block", &search_block);
    py::class_<GatePlan>(m, "GatePlan", py::module_local())
        .def(py::init(&make_gate_plan))
        .def_property_readonly("block", &GatePlan::block);
    py::class_<TapTest>(m, "TapTest", py::module_local()).def(py::init(&make_test));
    py::class_<GlrtPlan>(m, "GlrtPlan", py::module_local()).def(py::init(&make_glrt_plan));
    using Sample = EvenSample<py::object>;
    py::class_<Sample>(m, "EvenSample", py::module_local())
        .def(py::init<size_t>())
        .def("add", &Sample::add)
        .def_readonly("count", &Sample::count)
        .def_readonly("stride", &Sample::stride)
        .def_readonly("items", &Sample::items);
    m.def("search", &search_spans);
    m.def("test_windows", &test_windows);
    m.def("gate_peaks", &peaks_of_the_gate);
    m.def("rises", &rises_of);
    m.def("climb", &climb);
    m.def("peaks", &peaks);
    m.def("delay_profiles", &delay_profiles);
    m.def("statistics", &window_statistics);
    m.def("windows", &windows);
    bind_stacks(m);
    bind_estimation(m);
    bind_payload(m);
    m.def("correct", &correct_runs, py::arg(), py::arg(), py::arg(), py::arg(), py::arg(),
          py::arg().noconvert());
    m.def("correction_reach", &correction_reach);
    m.def("append", &append, py::arg(), py::arg().noconvert(), py::arg());
    m.def("box_muller", &normals);
    m.def("instruction_sets", &instruction_sets);
    m.def("use_instruction_set", &use_instruction_set);
}
