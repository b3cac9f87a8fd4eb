// SPDX-License-Identifier: GPL-3.0-or-later
#include <gnuradio/mmsync/coarse_search.h>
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
        : d_plan(plan), d_size(plan.size), d_chains(stream.samples.chains), d_reader(stream),
          d_fft(d_size), d_white(d_chains, span), d_phases(piece * d_chains, skewed(d_size + span)),
          d_filters(Index(plan.lags.size()), d_size), d_rows(2, skewed(d_size)), d_scores(d_size) {
        for (Index k = 0; k < d_filters.rows; k++)
            deinterleave(&plan.filters[k * d_size], d_size, d_filters.re(k), d_filters.im(k));
    }

    //! Of one block. It has at least the highest.
    std::vector<GatePeak> peaks(Index first, Index count, float threshold) {
        const Index windows = round_up(count, span), places = (windows + span) / piece;
        read(first - span / 2, round_up(windows + span + d_plan.length, span));
        std::fill(d_scores.begin(), d_scores.end(), 0.0f);
        for (Index k = 0; k < d_filters.rows; k++)
            correlate(d_plan.lags[k], {d_filters, k});

        const float* scores = d_scores.data();
        const auto peak_at = [&](Index m) { // the rays' middle is a piece after it
            return GatePeak{first + std::clamp((m + 1) * piece - span, Index(0), windows - span),
                            scores[m]};
        };
        std::vector<GatePeak> found;
        for (Index m = 0; m < places; m++)
            if (scores[m] > threshold &&
                std::max_element(scores + std::max<Index>(m - 2, 0),
                                 scores + std::min(m + 3, places)) == scores + m)
                found.push_back(peak_at(m));
        if (found.empty())
            return {peak_at(std::max_element(scores, scores + places) - scores)};
        return without_side_lobes(found);
    }

private:
    static constexpr Index piece = GatePlan::piece, span = GatePlan::span;
    static constexpr float side_lobe = 0.6f; // of the score of a burst that it overlaps

    // A burst is a peak with none higher within a training.
    std::vector<GatePeak> without_side_lobes(const std::vector<GatePeak>& peaks) const {
        const auto any_near = [&](Index k, Index reach, auto condition) {
            for (Index step : {-1, 1})
                for (Index j = k + step; j >= 0 && j < Index(peaks.size()) &&
                                         std::abs(peaks[j].first - peaks[k].first) <= reach;
                     j += step)
                    if (condition(j))
                        return true;
            return false;
        };
        const Reals bursts = each_of(Index(peaks.size()), [&](Index k) {
            const auto is_higher = [&](Index j) { return peaks[j].score > peaks[k].score; };
            return any_near(k, d_plan.length, is_higher) ? 0.0f : peaks[k].score;
        });
        std::vector<GatePeak> kept;
        for (Index k = 0; k < Index(peaks.size()); k++)
            if (!any_near(k, side_lobe_reach(d_plan.length) - span,
                          [&](Index j) { return side_lobe * bursts[j] > peaks[k].score; }))
                kept.push_back(peaks[k]);
        return kept;
    }

    // Row p of a chain's phases gets samples p, p + piece and so on.
    void read(Index first, Index count) {
        const View view = d_reader.view(first, count);
        for (Index n = 0; n < count; n += span) {
            gather(view.samples, view.first + n, span, d_white);
            orthonormalise(d_white);
            for (Index i = 0; i < d_chains; i++)
                for (Index part : {0, 1}) {
                    const double* from = d_white.re(i) + part * span;
                    float* to = d_phases.re(i * piece) + part * d_phases.width + n / piece;
                    for (Index m = 0, apart = 2 * d_phases.width; m < span / piece; m++)
                        for (Index p = 0; p < piece; p++)
                            to[p * apart + m] = float(from[m * piece + p]);
                }
        }
        for (Index row = 0; row < d_phases.rows; row++)
            for (float* part : {d_phases.re(row), d_phases.im(row)})
                std::fill(part + count / piece, part + d_phases.width, 0.0f);
    }

    void correlate(Index lag, const PlanarRow filter) {
        const Index size = d_size, width = d_phases.width;
        const PlanarRow products(d_rows, 0), spectrum(d_rows, 1);
        for (Index i = 0; i < d_chains; i++) {
            const float *early[piece], *late[piece];
            for (Index p = 0; p < piece; p++) {
                early[p] = d_phases.re(i * piece + p);
                late[p] = d_phases.re(i * piece + (p + lag) % piece) + (p + lag) / piece;
            }
            for (Index m = 0; m < size; m += lanes<float>) {
                Cx<float> sum = i ? products(m) : splat(cf32());
                for (Index p = 0; p < piece; p++)
                    sum = mul_conj_add(load_once(late[p] + m, late[p] + width + m),
                                       load_once(early[p] + m, early[p] + width + m), sum);
                products(sum, m);
            }
        }
        d_fft.forward(products, spectrum);
        d_fft.backward(Product<PlanarRow, PlanarRow>{spectrum, filter}, products);
        float* scores = d_scores.data();
        for (Index m = 0; m < size; m += lanes<float>)
            store(add_power(products(m), load(scores + m)), scores + m);
    }

    const GatePlan& d_plan;
    const Index d_size, d_chains;
    ToneFreeReader d_reader;
    PlanarFft d_fft;
    Planar<double> d_white;
    Planar<float> d_phases, d_filters, d_rows;
    Buffer<float> d_scores;
};

std::vector<GatePeak> gate_lanes(const GatePlan& plan, const Stream& stream, Index first,
                                 Index count, float threshold, const Running& how) {
    const Index block = plan.block();
    std::vector<std::vector<GatePeak>> blocks((count + block - 1) / block);
    in_parallel(Index(blocks.size()), how, [&](const Checkpoint& checkpoint) {
        return [&, gate = std::make_unique<Gate>(plan, stream),
                interrupt = InterruptCheck(checkpoint)](Index k) mutable {
            blocks[k] =
                gate->peaks(first + k * block, std::min(block, count - k * block), threshold);
            interrupt.worked(16 * plan.size * Index(plan.lags.size()) * stream.samples.chains);
        };
    });
    std::vector<GatePeak> found;
    GatePeak highest{first, 0.0f};
    for (const std::vector<GatePeak>& peaks : blocks)
        for (const GatePeak& peak : peaks) {
            highest = peak.score > highest.score ? peak : highest;
            if (peak.score > threshold)
                found.push_back(peak);
        }
    return found.empty() && count ? std::vector{highest} : found;
}

} // namespace gr::mmsync::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace gr::mmsync {

HWY_EXPORT(gate_lanes);

std::vector<GatePeak> gate_peaks(const GatePlan& plan, const Stream& stream, Index first,
                                 Index count, float threshold, const Running& how) {
    return HWY_DYNAMIC_DISPATCH(gate_lanes)(plan, stream, first, count, threshold, how);
}

} // namespace gr::mmsync
#endif
