// SPDX-License-Identifier: GPL-3.0-or-later
// The payload's part of gnuradio.mmsync._kernels.
#include "arrays.h"

#include <gnuradio/mmsync/ofdm.h>
#include <gnuradio/mmsync/payload.h>

namespace gr::mmsync {
namespace {

Slicer to_slicer(const py::object& source) {
    const Attributes read(source);
    Slicer s;
    READ(s, points), READ(s, nearest), READ(s, margin), READ(s, side), READ(s, extent);
    READ(s, spacing), READ(s, half_turn), READ(s, first_noise), READ(s, noise_step);
    READ(s, phase_share), READ(s, level_share), READ(s, evidence);
    s.choice_nats = std::log(double(s.points.size()));
    require(s.side > 0 && Index(s.margin.size()) == s.side * s.side &&
                s.nearest.size() == s.margin.size() * Slicer::listed &&
                *std::max_element(s.nearest.begin(), s.nearest.end()) < s.points.size() &&
                !s.evidence.empty() && !s.phase_share.empty() && !s.level_share.empty(),
            "the parts of a slicer do not fit each other");
    return s;
}

MatchedFilter to_filter(const py::object& source) {
    const Attributes read(source);
    MatchedFilter f;
    READ(f, sps), READ(f, branches), READ(f, phases), READ(f, width), READ(f, taps);
    READ(f, noise_lags), READ(f, reach), READ(f, slope);
    require(f.sps >= 1.0 && (f.branches == 1 || f.branches == 2) && f.phases > 0 && f.width > 0 &&
                f.width % 16 == 0 && Index(f.taps.size()) == (f.phases + 1) * f.width &&
                f.reach > 0,
            "the parts of a matched filter do not fit each other");
    return f;
}

Motions to_motions(const py::object& source) {
    const Attributes read(source);
    Motions m;
    READ(m, value_walk), READ(m, slope_walk), READ(m, curve_walk);
    READ(m, first_slope), READ(m, first_curve), READ(m, cost);
    for (const Reals* each :
         {&m.value_walk, &m.slope_walk, &m.curve_walk, &m.first_slope, &m.first_curve, &m.cost})
        require(Index(each->size()) == Motions::most, "there must be 16 motions");
    return m;
}

// For (bursts, chains, samples): each member of `Followed`, for all of them.
py::dict follow(const MatchedFilter& filter, const Motions& phase, const Motions& level,
                const std::vector<const Slicer*>& slicers, const Dense<int8_t>& slicer_of,
                const Dense<cf32>& known, const Dense<cf32>& turns, Index training,
                bool ends_at_silence, const Dense<cf32>& samples, const Dense<double>& firsts,
                const Dense<double>& cfos, const Dense<double>& noises, const Dense<Index>& echoes,
                const Dense<Index>& counts, Index threads, const py::function& checkpoint) {
    const Index count = firsts.size(), most = known.size();
    require(samples.ndim() == 3 && samples.shape(0) == count && samples.shape(1) > 0 &&
                cfos.size() == count && noises.size() == count && echoes.size() == count &&
                counts.size() == count,
            "each burst needs its samples, first symbol, CFO, noise, echoes and count");
    require(training > 0 && most >= training && slicer_of.size() == most &&
                (turns.size() == 0 || turns.size() == most) && !slicers.empty() &&
                *std::max_element(slicer_of.data(), slicer_of.data() + training) < 0 &&
                *std::max_element(slicer_of.data(), slicer_of.data() + most) <
                    Index(slicers.size()),
            "each symbol needs its value or its slicer");
    const PayloadPlan plan{filter,
                           phase,
                           level,
                           slicers,
                           slicer_of.data(),
                           known.data(),
                           turns.size() ? turns.data() : nullptr,
                           training,
                           ends_at_silence};
    const Index chains = samples.shape(1), length = samples.shape(2);
    std::vector<Burst> bursts;
    for (Index k = 0; k < count; k++) {
        const Burst burst{{samples.data() + k * chains * length, chains, length, length},
                          firsts.data()[k],
                          cfos.data()[k],
                          noises.data()[k],
                          echoes.data()[k],
                          counts.data()[k]};
        require(burst.first >= 0.0 && burst.first < double(length) && std::abs(burst.cfo) <= 1.0 &&
                    burst.echoes >= 0 && burst.symbols >= 0 && burst.symbols <= most - training,
                "a burst does not fit its samples or the plan");
        bursts.push_back(burst);
    }
    std::vector<Followed> followed;
    {
        py::gil_scoped_release unlocked;
        followed = follow_payloads(plan, bursts, running(threads, checkpoint));
    }
    py::list symbols, variances;
    for (const Followed& each : followed) {
        symbols.append(Dense<cf32>(each.symbols.size(), each.symbols.data()));
        variances.append(Dense<float>(each.variances.size(), each.variances.data()));
    }
    py::dict out(py::arg("symbols") = symbols, py::arg("variances") = variances);
    for (const auto& [name, member] : {std::pair("evidence", &Followed::evidence),
                                       {"error", &Followed::error},
                                       {"noise", &Followed::noise},
                                       {"training_noise", &Followed::training_noise},
                                       {"unfaded_noise", &Followed::unfaded_noise},
                                       {"variety", &Followed::variety},
                                       {"moved", &Followed::moved},
                                       {"silent", &Followed::silent},
                                       {"unfollowed", &Followed::unfollowed},
                                       {"unsure", &Followed::unsure},
                                       {"slips", &Followed::slips}}) {
        py::list column;
        for (const Followed& each : followed)
            column.append(each.*member);
        out[name] = column;
    }
    return out;
}

// For (streams, blocks, subcarriers): each output of `TrackedStream`, and the filters afterwards.
py::tuple track(const Slicer& slicer, const std::array<const Motions*, 3>& motions,
                const Dense<Index>& places, const Dense<cf32>& cells, const Dense<float>& variances,
                const Dense<cf32>& pilots, const Dense<Index>& counts, const Dense<double>& since,
                const Dense<double>& filters) {
    require(cells.ndim() == 3 && pilots.ndim() == 3, "the cells and the pilots need three axes");
    const Index streams = cells.shape(0), blocks = cells.shape(1), width = cells.shape(2);
    const Index known = pilots.shape(2), area = blocks * width;
    require(known < width && places.size() == width && variances.size() == streams * width &&
                pilots.size() == streams * blocks * known && counts.size() == streams &&
                since.size() == streams && filters.size() == streams * TrackedStream::state_size &&
                *std::min_element(places.data(), places.data() + width) == 0 &&
                std::all_of(
                    counts.data(), counts.data() + streams,
                    [&](Index n) { return n >= 0 && n <= blocks * (width - known); }),
            "the tracker's arrays do not fit each other");
    const std::vector<Index> shape{streams, blocks, width};
    Dense<cf32> symbols(shape), sent(shape);
    Dense<float> doubts(shape), errors(shape);
    Dense<uint16_t> nearest(shape);
    Dense<double> readings({streams, blocks, TrackedStream::readings_size});
    Dense<double> after(std::vector<Index>(filters.shape(), filters.shape() + filters.ndim()),
                        filters.data());
    {
        py::gil_scoped_release unlocked;
        const BlockPlan plan{slicer, motions, places.data(), width, known, blocks};
        for (Index s = 0; s < streams; s++)
            track_blocks(plan,
                         {cells.data() + s * area, variances.data() + s * width,
                          pilots.data() + s * blocks * known, counts.data()[s], since.data()[s],
                          after.mutable_data() + s * TrackedStream::state_size,
                          symbols.mutable_data() + s * area, sent.mutable_data() + s * area,
                          doubts.mutable_data() + s * area, errors.mutable_data() + s * area,
                          nearest.mutable_data() + s * area,
                          readings.mutable_data() + s * blocks * TrackedStream::readings_size});
    }
    return py::make_tuple(symbols, sent, doubts, errors, nearest, readings, after);
}

} // namespace

void bind_payload(py::module_& m) {
    py::class_<Slicer>(m, "Slicer", py::module_local()).def(py::init(&to_slicer));
    py::class_<MatchedFilter>(m, "MatchedFilter", py::module_local()).def(py::init(&to_filter));
    py::class_<Motions>(m, "Motions", py::module_local()).def(py::init(&to_motions));
    m.def("follow_payloads", &follow);
    m.def("track_blocks", &track);
}

} // namespace gr::mmsync
