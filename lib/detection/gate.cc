// SPDX-License-Identifier: GPL-3.0-or-later
#include <gnuradio/mmsync/gate.h>

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "detection/gate.cc"
#include <hwy/foreach_target.h>

#include "algebra/interrupt_check.h"
#include "algebra/parallel.h"
#include "detection/tones-inl.h"

HWY_BEFORE_NAMESPACE();
namespace gr::mmsync::HWY_NAMESPACE {

class Gate {
public:
    Gate(const GatePlan& plan, const Stream& stream)
        : d_plan(plan), d_size(plan.size), d_reader(stream), d_forward(d_size, Fft::forward),
          d_backward(d_size, Fft::backward), d_samples(1, piece * d_size),
          d_phases(piece, skewed(d_size + span)), d_time(d_size), d_spectrum(d_size),
          d_scores(d_size) {}

    void score(Index first, Index spans, float* out) {
        read(first - span / 2, round_up((spans + 1) * span + d_plan.length, span));
        std::fill(d_scores.begin(), d_scores.end(), 0.0f);
        for (size_t k = 0; k < d_plan.lags.size(); k++)
            correlate(d_plan.lags[k], &d_plan.filters[k * d_size]);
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

    void correlate(Index lag, const cf32* filter) {
        const Index size = d_size, width = d_phases.width;
        const float *early[piece], *late[piece];
        for (Index p = 0; p < piece; p++)
            early[p] = d_phases.re(p), late[p] = d_phases.re((p + lag) % piece) + (p + lag) / piece;
        cf32 *time = d_time.data(), *spectrum = d_spectrum.data();
        for (Index m = 0; m < size; m += lanes<float>) {
            Cx<float> sum = splat(cf32());
            for (Index p = 0; p < piece; p++)
                sum = mul_conj_add(load_once(late[p] + m, late[p] + width + m),
                                   load_once(early[p] + m, early[p] + width + m), sum);
            store_interleaved(sum, time + m);
        }
        d_forward(time, spectrum);
        for (Index k = 0; k < size; k += lanes<float>)
            store_interleaved(mul(load_interleaved(spectrum + k), load_interleaved(filter + k)),
                              spectrum + k);
        d_backward(spectrum, time);
        float* scores = d_scores.data();
        for (Index m = 0; m < size; m += lanes<float>)
            store(add_power(load_interleaved(time + m), load(scores + m)), scores + m);
    }

    const GatePlan& d_plan;
    const Index d_size;
    ToneFreeReader d_reader;
    const Fft d_forward, d_backward;
    Planar<double> d_samples;
    Planar<float> d_phases;
    Buffer<cf32> d_time, d_spectrum;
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
