// SPDX-License-Identifier: GPL-3.0-or-later
#include <gnuradio/mmsync/gate.h>

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "detection/gate.cc"
#include <hwy/foreach_target.h>

#include "algebra/interrupt_check.h"
#include "algebra/parallel.h"
#include "algebra/planar_fft-inl.h"
#include "detection/tones-inl.h"

HWY_BEFORE_NAMESPACE();
namespace gr::mmsync::HWY_NAMESPACE {

class Gate {
public:
    Gate(const GatePlan& plan, const Stream& stream)
        : d_plan(plan), d_size(plan.size), d_reader(stream), d_fft(d_size),
          d_samples(1, piece * d_size), d_phases(piece, skewed(d_size + span)),
          d_filters(Index(plan.lags.size()), d_size), d_rows(2, skewed(d_size)), d_scores(d_size) {
        for (Index k = 0; k < d_filters.rows; k++)
            deinterleave(&plan.filters[k * d_size], d_size, d_filters.re(k), d_filters.im(k));
    }

    void score(Index first, Index spans, float* out) {
        read(first - span / 2, round_up((spans + 1) * span + d_plan.length, span));
        std::fill(d_scores.begin(), d_scores.end(), 0.0f);
        for (Index k = 0; k < d_filters.rows; k++)
            correlate(d_plan.lags[k], {d_filters, k});
        for (Index s = 0; s < spans; s++)
            out[s] =
                *std::max_element(&d_scores[s * span / piece], &d_scores[(s + 2) * span / piece]);
    }

private:
    static constexpr Index piece = GatePlan::piece, span = GatePlan::span;

    // Row p of the phases gets samples p, p + piece and so on.
    void read(Index first, Index count) {
        const View view = d_reader.view(first, count);
        gather(view.samples, view.first, count, d_samples);
        std::fill_n(d_phases.re(0), 2 * piece * d_phases.width, 0.0f);
        for (Index n = 0; n < count; n += span) {
            Vec<double> energy = splat(0.0);
            for (Index k = n; k < n + span; k += lanes<double>)
                energy = add_power(load(d_samples, 0, k), energy);
            const double gain = std::sqrt(double(span) / (total(energy) + 1e-200));
            for (Index p = 0; p < piece; p++)
                for (Index m = n / piece; m < (n + span) / piece; m++) {
                    d_phases.re(p)[m] = float(gain * d_samples.re(0)[m * piece + p]);
                    d_phases.im(p)[m] = float(gain * d_samples.im(0)[m * piece + p]);
                }
        }
    }

    void correlate(Index lag, const PlanarRow filter) {
        const Index size = d_size, width = d_phases.width;
        const float *early[piece], *late[piece];
        for (Index p = 0; p < piece; p++)
            early[p] = d_phases.re(p), late[p] = d_phases.re((p + lag) % piece) + (p + lag) / piece;
        const PlanarRow products(d_rows, 0), spectrum(d_rows, 1);
        for (Index m = 0; m < size; m += lanes<float>) {
            Cx<float> sum = splat(cf32());
            for (Index p = 0; p < piece; p++)
                sum = mul_conj_add(load_once(late[p] + m, late[p] + width + m),
                                   load_once(early[p] + m, early[p] + width + m), sum);
            products(sum, m);
        }
        d_fft.forward(products, spectrum);
        d_fft.backward(Product<PlanarRow, PlanarRow>{spectrum, filter}, products);
        float* scores = d_scores.data();
        for (Index m = 0; m < size; m += lanes<float>)
            store(add_power(products(m), load(scores + m)), scores + m);
    }

    const GatePlan& d_plan;
    const Index d_size;
    ToneFreeReader d_reader;
    PlanarFft d_fft;
    Planar<double> d_samples;
    Planar<float> d_phases, d_filters, d_rows;
    Buffer<float> d_scores;
};

std::vector<float> gate_lanes(const GatePlan& plan, const Stream& stream, Index first, Index spans,
                              const Running& how) {
    const Index each = plan.block() / GatePlan::span;
    std::vector<float> scores(spans);
    in_parallel((spans + each - 1) / each, how, [&](const Checkpoint& checkpoint) {
        return [&, gate = std::make_unique<Gate>(plan, stream),
                interrupt = InterruptCheck(checkpoint)](Index task) mutable {
            gate->score(first + task * plan.block(), std::min(each, spans - task * each),
                        &scores[task * each]);
            interrupt.worked(16 * plan.size * Index(plan.lags.size()));
        };
    });
    return scores;
}

} // namespace gr::mmsync::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace gr::mmsync {

HWY_EXPORT(gate_lanes);

std::vector<float> gate_scores(const GatePlan& plan, const Stream& stream, Index first, Index spans,
                               const Running& how) {
    return HWY_DYNAMIC_DISPATCH(gate_lanes)(plan, stream, first, spans, how);
}

} // namespace gr::mmsync
#endif
