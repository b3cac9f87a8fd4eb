// SPDX-License-Identifier: GPL-3.0-or-later
#include <gnuradio/mmsync/glrt.h>

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "detection/glrt.cc"
#include <hwy/foreach_target.h>

#include "detection/colour-inl.h"
#include "detection/echoes-inl.h"
#include "detection/tones-inl.h"

HWY_BEFORE_NAMESPACE();
namespace gr::mmsync::HWY_NAMESPACE {

class LaneGlrt final : public Glrt {
public:
    LaneGlrt(const GlrtPlan& plan, const Stream& stream)
        : d_plan(plan), d_length(Index(plan.training.size())), d_grid(plan.grid),
          d_samples(stream.samples.length),
          d_band(plan.band.empty() ? 1.0 : double(plan.band.size()) / double(d_grid)),
          d_reader(stream), d_fit(plan, stream.samples.chains), d_colour(d_length, d_grid, d_band),
          d_forward(d_grid, Fft::forward), d_training(as_row(plan.training)),
          d_echoes(plan, stream.samples.chains, d_training),
          d_white(stream.samples.chains, d_length), d_phasors(1, d_length), d_row(1, d_length),
          d_matched(stream.samples.chains, d_length), d_beam_matched(1, d_length),
          d_cross(stream.samples.chains, d_grid), d_time(d_grid),
          d_training_spectrum(round_up(d_grid, widest)), d_spectrum(round_up(d_grid, widest)) {
        spectrum_of(d_training, d_training_spectrum);
    }

    GlrtResult operator()(Index start, double cfo, bool quick) override {
        d_at_onset =
            d_plan.tests[0].at_onset != d_plan.tests[0].critical && rises_out_of_quiet(start);
        const View view = view_at(start);
        GlrtResult result{};
        if (d_plan.has_rows()) {
            fit_rows(view, cfo, result);
        } else {
            fit_one_tap(view, cfo, result);
            finish_one_tap(cfo, result);
        }
        result.score = result.tap_score;
        result.tap_cfo = wrap_cfo(result.cfo);
        result.colour = 1.0;
        result.threshold = critical(d_plan.tests[0])[0];
        if (!(result.tap_score > 0.0))
            return result;
        run_tests(view, quick, result);
        result.cfo = wrap_cfo(result.cfo);
        if (!quick && !d_plan.has_rows()) {
            find_best_anywhere(result.tap_cfo, result);
            result.timing = timing();
        }
        return result;
    }

    std::pair<Index, double> climb(Index start, double cfo, Index reach) override {
        const auto score_at = [&](Index at) {
            GlrtResult result{};
            if (d_plan.has_rows())
                return fit_rows(view_at(at), cfo, result);
            fit_one_tap(view_at(at), cfo, result);
            return result.tap_score;
        };
        const auto is_whole = [&](Index at) { return at >= 0 && at + d_length <= d_samples; };
        std::pair<Index, double> best{start, score_at(start)};
        for (Index step : {1, -1}) {
            for (Index at = start + step; std::abs(at - start) <= reach; at += step) {
                const double score = is_whole(at) || !is_whole(start) ? score_at(at) : 0.0;
                if (score <= best.second)
                    break;
                best = {at, score};
            }
            if (best.first != start)
                break;
        }
        return best;
    }

    void statistics(Index start, double cfo, double* out) override {
        const View view = view_at(start);
        for (size_t k = 0; k < d_plan.tests.size(); k++) {
            d_fit.take(k, view.samples, view.first, cfo);
            *out++ = d_fit.statistic(k);
            *out++ = colour(k);
        }
    }

private:
    // Below this share of its threshold, a better CFO would not make a test pass.
    static constexpr double promising = 0.7;

    static Planar<double> as_row(const std::vector<cf64>& values) {
        Planar<double> row(1, Index(values.size()));
        deinterleave(values.data(), Index(values.size()), row.re(0), row.im(0));
        return row;
    }

    const std::vector<double>& critical(const TapTest& test) const {
        return d_at_onset ? test.at_onset : test.critical;
    }

    // The score does not depend on scale, so this is evidence of its own. The window's first third
    // must be loud already, which leaves few such windows at each burst.
    bool rises_out_of_quiet(Index start) {
        constexpr Index quiet = 48, guard = 8;
        constexpr double rise = 10.0;
        const Index third = d_length / 3;
        const View view = d_reader.view(start - quiet - guard, quiet + guard + third);
        const auto mean_power = [&](Index first, Index count) {
            Planar<double> part(view.samples.chains, count);
            gather(view.samples, view.first + first, count, part);
            double total = 0.0;
            for (Index i = 0; i < part.rows; i++)
                total += energy(part, i, count);
            return total / double(count);
        };
        return mean_power(quiet + guard, third) > rise * mean_power(0, quiet);
    }

    View view_at(Index start) {
        const Index room = d_echoes.room();
        const View view = d_reader.view(start - room, d_length + 2 * room);
        return {view.samples, view.first + room};
    }

    // The range's edges, around the centre's alias that lies nearest to `cfo`.
    std::pair<double, double> limits(double cfo) const {
        const double centre = cfo - wrap_cfo(cfo - d_plan.centre_cfo);
        return {centre - cfo_limit(d_plan.max_cfo), centre + cfo_limit(d_plan.max_cfo)};
    }

    // Leaves `d_white` as the whitened chains.
    void fit_one_tap(const View& view, double cfo, GlrtResult& result) {
        gather(view.samples, view.first, d_length, d_white);
        orthonormalise(d_white);
        for (Index i = 0; i < d_white.rows; i++)
            for (Index n = 0; n < d_white.width; n += lanes<double>)
                store(mul(load(d_white, i, n), conj(load(d_training, 0, n))), d_matched.rows, i, n);
        result.grid_score = std::min(d_matched.evaluate(cfo) / double(d_length), 1.0);
        const auto [low, high] = limits(cfo);
        if (cfo < low || cfo > high)
            d_matched.evaluate(cfo = std::clamp(cfo, low, high));
        const double reach = 0.75 / double(d_length);
        result.cfo = d_matched.climb(std::max(cfo - reach, low), std::min(cfo + reach, high));
        result.tap_score = std::min(d_matched.power() / double(d_length), 1.0);
    }

    // Returns the sum of the rows' scores, as the coarse search has it.
    double fit_rows(const View& view, double cfo, GlrtResult& result) {
        const auto [low, high] = limits(cfo);
        d_fit.take(0, view.samples, view.first, cfo = std::clamp(cfo, low, high));
        d_fit.statistic(0);
        result.grid_score = d_fit.score();
        result.cfo = refined(cfo);
        d_fit.turn(result.cfo - cfo);
        d_fit.statistic(0);
        result.tap_score = d_fit.score();
        return d_fit.summed_scores();
    }

    // The coarse search may have skipped the best bin. Takes the CFO out of `d_white`.
    void finish_one_tap(double asked, GlrtResult& result) {
        const double bins = std::rint((result.cfo - asked) * double(d_grid));
        if (bins != 0.0) {
            fill_phasors(-(asked + bins / double(d_grid)), d_phasors);
            const double power = sum_of(d_white.rows, [&](Index i) {
                return std::norm(inner(d_matched.rows, i, d_phasors, 0, d_length));
            });
            result.grid_score = std::clamp(power / double(d_length), result.grid_score, 1.0);
        }
        fill_phasors(result.cfo, d_phasors);
        for (Index i = 0; i < d_white.rows; i++)
            for (Index n = 0; n < d_white.width; n += lanes<double>)
                store(mul(load(d_white, i, n), load(d_phasors, 0, n)), d_white, i, n);
    }

    void run_tests(const View& view, bool quick, GlrtResult& result) {
        const double tap_cfo = result.cfo;
        const bool has_room = d_echoes.room() > 0;
        const bool screens = quick && has_room && d_plan.band.empty();
        if (has_room)
            d_echoes.take(d_white);
        const bool flat = has_room && !quick && d_echoes.is_flat(d_matched, result.tap_score);
        result.evidence = -HUGE_VAL;
        for (size_t k = 0; k < d_plan.tests.size(); k++) {
            const TapTest& test = d_plan.tests[k];
            if (result.margin >= 1.0 && (quick || (flat && test.taps > 1)))
                break;
            const Index busiest = d_echoes.busiest_centre(test), centre = busiest * d_plan.stride;
            if (screens && test.taps > 1 && !d_echoes.promises(k, busiest, critical(test)[0]))
                continue;
            const bool is_plain = k == 0 && d_plan.band.empty() && !d_plan.has_rows();
            if (is_plain)
                d_fit.take_white(d_white);
            else if (k == 0 || test.taps > 1) // all tests of one tap see the same samples
                d_fit.take(k, view.samples, view.first + centre, tap_cfo);
            double statistic = d_fit.statistic(k), cfo = tap_cfo;
            if (test.taps > 1 && statistic > promising * critical(test)[0]) {
                cfo = refined(cfo);
                d_fit.turn(cfo - tap_cfo);
                statistic = d_fit.statistic(k);
            }
            const double evidence = statistic * test.freedom - test.penalty;
            const bool chosen = evidence > result.evidence;
            if (chosen) {
                result.evidence = evidence;
                if (!quick || statistic >= critical(test)[0])
                    result.score = d_fit.score();
                result.cfo = cfo;
                result.test = double(k);
                result.centre = double(centre);
            }
            if (is_plain) // its law is exact on the grid
                statistic = -std::log(std::max(1.0 - result.grid_score, diagonal_loading));
            if (result.margin < 1.0)
                judge(k, statistic, chosen, result);
        }
    }

    static double at_colour(const std::vector<double>& thresholds, double colour) {
        const size_t below = std::min(size_t(std::log2(colour)), thresholds.size() - 2);
        const double above = colour / double(size_t(1) << below) - 1.0;
        return thresholds[below] + above * (thresholds[below + 1] - thresholds[below]);
    }

    void judge(size_t k, double statistic, bool chosen, GlrtResult& result) {
        const TapTest& test = d_plan.tests[k];
        const double colour = statistic >= critical(test)[0] ? this->colour(k) : 1.0;
        double threshold = at_colour(critical(test), colour);
        // A strong burst's own far echoes colour its beam, but not the next best. If that is white,
        // the colour adds only what it would on one chain.
        const auto with_others_at = [&](double others) {
            return at_colour(critical(test), others) + at_colour(test.one_chain, colour) -
                   at_colour(test.one_chain, others);
        };
        if (test.taps > 1 && statistic < threshold && statistic >= with_others_at(1.0)) {
            d_fit.drop_best_beam();
            threshold = with_others_at(std::min(this->colour(k), colour));
        }
        if (chosen || statistic >= threshold) {
            result.margin = statistic / threshold;
            result.threshold = threshold;
            result.colour = colour;
        }
    }

    // Of the last fit. A short window tells little of it, so it counts one standard error higher.
    double colour(size_t k) {
        const double share_left = 1.0 - d_fit.score();
        d_fit.form_beam();
        Planar<double>& residual = d_fit.beam();
        // Several taps can shape the training after a narrowband input, and leave a white residual.
        // The beam's own colour shows that, but a real channel's too; so a close fit excuses it.
        const bool shapes = d_plan.tests[k].taps > 1;
        const double absorbed =
            shapes ? (d_colour(residual, d_fit.fitted()) - 1.0) * share_left : 0.0;
        for (Index n = 0; n < residual.width; n += lanes<double>)
            store(sub(load(residual, 0, n), load(d_fit.fitted(), 0, n)), residual, 0, n);
        const double seen = std::max(d_colour(residual, d_fit.fitted()), 1.0 + absorbed);
        return seen + (seen - 1.0) * std::sqrt(seen / d_plan.tests[k].freedom);
    }

    // Echoes pull one tap's CFO aside; the last fit's whole signal is a better reference.
    double refined(double cfo) {
        d_fit.score(3);
        d_fit.form_beam();
        for (Index n = 0; n < d_row.width; n += lanes<double>)
            store(mul(load(d_fit.beam(), 0, n), conj(load(d_fit.fitted(), 0, n))),
                  d_beam_matched.rows, 0, n);
        const auto [low, high] = limits(cfo);
        const double reach = 0.5 / double(d_length);
        d_beam_matched.evaluate(0.0);
        return cfo +
               d_beam_matched.climb(std::max(-reach, low - cfo), std::min(reach, high - cfo), 1e-2);
    }

    void spectrum_of(const Planar<double>& rows, Buffer<cf32>& spectrum, Index row = 0) {
        interleave(rows.re(row), rows.im(row), d_length, d_time.data());
        d_forward(d_time.data(), spectrum.data());
    }

    // Where the score peaks between the samples, by band-limited interpolation.
    double timing() {
        const Index half = d_grid / 2;
        Planar<double>& cross = d_cross.rows;
        for (Index i = 0; i < d_white.rows; i++) {
            spectrum_of(d_white, d_spectrum, i);
            for (Index k = 0; k < d_grid; k += lanes<float>)
                store_interleaved(mul(load_interleaved(&d_spectrum[k]),
                                      conj(load_interleaved(&d_training_spectrum[k]))),
                                  &d_spectrum[k]);
            deinterleave(d_spectrum.data() + half, half, cross.re(i), cross.im(i));
            deinterleave(d_spectrum.data(), half, cross.re(i) + half, cross.im(i) + half);
        }
        const double sample = 1.0 / double(d_grid);
        d_cross.evaluate(0.0);
        return 0.0 - d_cross.climb(-sample, sample, 1e-2) / sample;
    }

    void find_best_anywhere(double cfo, GlrtResult& result) {
        const double unit = 1.0 / std::sqrt(d_matched.power());
        for (Index n = 0; n < d_white.width; n += lanes<double>) {
            Cx<double> beam = splat(cf64());
            for (Index i = 0; i < d_white.rows; i++)
                beam = mul_add(load(d_white, i, n), splat(unit * std::conj(d_matched.transform(i))),
                               beam);
            store(mul(beam, conj(load(d_training, 0, n))), d_row, 0, n);
        }
        spectrum_of(d_row, d_spectrum);
        const Index top = strongest(d_spectrum.data(), d_grid);
        result.whole_range_score = std::norm(d_spectrum[top]) / double(d_length);
        result.whole_range_cfo = wrap_cfo(cfo + double(top) / double(d_grid));
    }

    const GlrtPlan& d_plan;
    const Index d_length, d_grid, d_samples;
    const double d_band;
    ToneFreeReader d_reader;
    TapFit d_fit;
    Colour d_colour;
    const Fft d_forward;
    const Planar<double> d_training;
    Echoes d_echoes;
    Planar<double> d_white, d_phasors, d_row;
    Periodogram d_matched, d_beam_matched, d_cross;
    Buffer<cf32> d_time, d_training_spectrum, d_spectrum;
    bool d_at_onset = false;
};

std::unique_ptr<Glrt> make_glrt(const GlrtPlan& plan, const Stream& stream) {
    return std::make_unique<LaneGlrt>(plan, stream);
}

} // namespace gr::mmsync::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace gr::mmsync {

HWY_EXPORT(make_glrt);

std::unique_ptr<Glrt> Glrt::make(const GlrtPlan& plan, const Stream& stream) {
    return HWY_DYNAMIC_DISPATCH(make_glrt)(plan, stream);
}

} // namespace gr::mmsync
#endif
