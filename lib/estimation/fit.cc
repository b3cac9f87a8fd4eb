// SPDX-License-Identifier: GPL-3.0-or-later
// The taps are fitted to the frame without the other terms, and those to what the taps leave, in
// turn.
#include "estimation/frame.h"

namespace gr::mmsync {
namespace {

constexpr int most_rounds = 6;
constexpr double settled_nats = 3.0;   // less than any test of the model asks for
constexpr double settled_share = 0.01; // of the residual's energy, by which a round may change it

void choose_the_rest(Frame& frame) {
    Model& m = frame.model;
    // An oversampled training's neighbours reach into it even without echoes.
    const bool chooses = frame.plan.ladder && (m.taps > 1 || frame.plan.band_share < 1.0);
    m.chosen = chooses ? choose_columns(frame) : Buffer<Index>();
    frame.rechoose();
    m.noise = choose_noise(frame);
}

void test_models(Frame& frame) {
    frame.model.taps = choose_taps(frame);
    choose_the_rest(frame);
}

// A wrong model biases the CFO, which blurs the tests; so they are repeated while it moves.
void refine_and_retest(Frame& frame) {
    for (int round = 1; !frame.model.is_plain(); round++) {
        if (refine_cfo(frame) < settled_nats || round == most_rounds)
            return;
        test_models(frame);
    }
}

void examine(Frame& frame, bool update_terms) {
    const ModelPlan& plan = frame.plan;
    const Columns& basis = frame.columns();
    Residual residual(frame, basis);
    if (update_terms && plan.fits_terms() && has_room_for_tests(frame)) {
        for (const auto term : {fit_outliers, fit_tones, fit_image})
            if (term(frame, residual))
                residual = Residual(frame, basis);
        if (plan.colour_order)
            fit_colour(frame, residual);
    }
    if (update_terms && plan.tracks())
        track_phase(frame, residual, {});
    Model& m = frame.model;
    m.left_over = energies(residual.values);
    for (double& each : m.left_over)
        each += residual.floor;
    m.signal = energies(residual.signal);
    if (plan.fits_terms())
        check_fit(frame, residual);
}

} // namespace

bool has_room_for_tests(const Frame& frame) {
    return frame.columns().freedom() >= 2 * frame.plan.modes.rows() + frame.plan.colour_order;
}

Model fit_model(const ModelPlan& plan, Matrix received, double cfo) {
    Frame frame(plan, std::move(received), Model());
    Model& m = frame.model;
    m.cfo = cfo;
    m.taps = choose_taps(frame);
    // The taps could take a tone for echoes, so tones come first where there are several.
    if (plan.fits_terms() && m.taps > 1 && fit_tones_before_echoes(frame))
        m.taps = choose_taps(frame);
    if (m.taps > 1) { // echoes pull one tap's CFO aside
        m.noise = choose_noise(frame);
        refine_cfo(frame, true);
        m.taps = choose_taps(frame);
    }
    choose_the_rest(frame);
    refine_and_retest(frame);

    const Index untouched = frame.cleanings;
    for (int round = 0; round < most_rounds && (plan.fits_terms() || plan.tracks()); round++) {
        const Matrix before = frame.cleaned;
        const bool was_coloured = m.coloured;
        if (round) {
            test_models(frame);
            refine_and_retest(frame);
        }
        examine(frame, true);
        const bool moving = frame.cleanings > untouched && sum(energies(frame.cleaned - before)) >
                                                               settled_share * sum(m.left_over);
        // A new predictor changes no sample, but the fit, and so needs two more rounds.
        if (!moving && m.coloured == was_coloured && !(m.is_filtered() && round < 2))
            break;
    }
    if (m.has_terms() && m.level == 0.0 && (frame.cleanings > untouched || m.coloured))
        refine_cfo(frame);
    return std::move(m);
}

FittedSignal fitted_signal(const ModelPlan& plan, const Matrix& received, double cfo) {
    const double near = CoarseCfo(plan).flat_fit(received, cfo).cfo;
    const Frame frame(plan, received, fit_model(plan, received, near));
    const Columns& basis = frame.columns();
    const Matrix steady = frame.derotated(basis) - Residual(frame, basis).values;
    return {times(steady, frame.turn(basis)), basis.first, frame.model.taps, frame.model.cfo,
            basis.rank()};
}

void leave_the_grid(Frame& frame, double lateness) {
    Model& m = frame.model;
    m.taps = 3;
    m.chosen = {0, lateness < 0.0 ? 1 : 2};
    frame.rechoose();
    if (m.level == 0.0)
        refine_cfo(frame);
}

// Until the stream has settled, the level only widens the error bars, and the phase noise counts as
// noise.
void set_phase_noise(Frame& frame, const Judgement& judged) {
    if (judged.phase_noise != frame.model.level)
        track_phase(frame, Residual(frame, frame.columns()), judged.phase_noise);
    if (!judged.settled && frame.model.level > 0.0) {
        frame.model.track.clear();
        frame.clean();
        refine_cfo(frame);
    }
    examine(frame, false);
}

} // namespace gr::mmsync
