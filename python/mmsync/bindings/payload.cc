// SPDX-License-Identifier: GPL-3.0-or-later
// The payload's part of gnuradio.mmsync._kernels.
#include "arrays.h"

#include <gnuradio/mmsync/payload.h>

namespace gr::mmsync {
namespace {

Constellation to_constellation(const py::object& source) {
    const Attributes read(source);
    Constellation c;
    READ(c, points), READ(c, nearest), READ(c, side), READ(c, extent), READ(c, half_turn);
    READ(c, noise), READ(c, contrast), READ(c, pull), READ(c, most_noise), READ(c, most_error);
    require(c.side > 0 && Index(c.nearest.size()) == c.side * c.side &&
                *std::max_element(c.nearest.begin(), c.nearest.end()) < c.points.size() &&
                !c.noise.empty() && c.contrast.size() == c.noise.size() &&
                c.pull.size() == c.noise.size(),
            "the parts of a constellation do not fit each other");
    return c;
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

PayloadPlan make_payload_plan(const py::object& constellation, const py::object& filter,
                              const Dense<cf32>& training, Index symbols) {
    require(training.size() > 0 && symbols > 0, "a burst needs a training and a payload");
    return {to_constellation(constellation), to_filter(filter), to_vector(training), symbols};
}

// For (bursts, chains, samples): the symbols (bursts, payload), their errors, and which are lost.
py::tuple follow(const PayloadPlan& plan, const Dense<cf32>& samples, const Dense<double>& firsts,
                 const Dense<double>& cfos, const Dense<Index>& echoes, const Dense<Index>& counts,
                 Index threads, const py::function& checkpoint) {
    const Index count = firsts.size();
    require(samples.ndim() == 3 && samples.shape(0) == count && samples.shape(1) > 0 &&
                cfos.size() == count && echoes.size() == count && counts.size() == count,
            "each burst needs its samples, first symbol, CFO, echoes and count");
    const Index chains = samples.shape(1), length = samples.shape(2);
    std::vector<Burst> bursts;
    for (Index k = 0; k < count; k++) {
        const Burst burst{{samples.data() + k * chains * length, chains, length, length},
                          firsts.data()[k],
                          cfos.data()[k],
                          echoes.data()[k],
                          counts.data()[k]};
        require(burst.first >= 0.0 && burst.first < double(length) && std::abs(burst.cfo) <= 1.0 &&
                    burst.echoes >= 0 && burst.symbols >= 0 && burst.symbols <= plan.symbols,
                "a burst does not fit its samples or the plan");
        bursts.push_back(burst);
    }
    Dense<cf32> symbols({count, plan.symbols});
    cf32* out = symbols.mutable_data();
    std::vector<Followed> followed;
    {
        py::gil_scoped_release unlocked;
        std::fill_n(out, count * plan.symbols, cf32());
        followed = follow_payloads(plan, bursts, out, running(threads, checkpoint));
    }
    Dense<double> errors(count);
    Dense<bool> lost(count);
    for (Index k = 0; k < count; k++)
        std::tie(*errors.mutable_data(k), *lost.mutable_data(k)) =
            std::tie(followed[k].error, followed[k].lost);
    return py::make_tuple(symbols, errors, lost);
}

} // namespace

void bind_payload(py::module_& m) {
    py::class_<PayloadPlan>(m, "PayloadPlan", py::module_local()).def(py::init(&make_payload_plan));
    m.def("follow_payloads", &follow);
}

} // namespace gr::mmsync
