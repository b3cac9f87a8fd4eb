// SPDX-License-Identifier: GPL-3.0-or-later
// A payload's carrier: its phase takes a random walk, and its frequency a far slower one.
#include "payload/stages.h"

namespace gr::mmsync {
namespace {

// The phase's variance in a block, from 1e-4 to 0.08 radians RMS a symbol.
constexpr double quietest_walk = 1e-8 * phase_block, walk_ratio = 6.76;
constexpr Index usual_level = 3;
// The frequency's walk does as much as the phase's over about 1,000 symbols.
constexpr double step_share = 1e-4;
constexpr double most_behind = 40.0; // of -2 ln likelihood, so that a level can take the lead again
constexpr size_t blocks_to_a_vote = 4; // on the leader, which takes logarithms
constexpr double jump_deviations = 5.5;

constexpr double walk_at(Index level) {
    return level ? walk_ratio * walk_at(level - 1) : quietest_walk;
}

struct Kalman {
    double phase, step, phase_var, cross_var, step_var;

    //! Returns the innovation and its variance.
    std::pair<double, double> update(PhaseReading reading) {
        const double variance = phase_var + reading.variance, weight = 1.0 / variance;
        const double innovation = reading.radians - phase;
        phase += phase_var * weight * innovation;
        step += cross_var * weight * innovation;
        step_var -= cross_var * cross_var * weight;
        cross_var *= reading.variance * weight;
        phase_var *= reading.variance * weight;
        return {innovation, variance};
    }

    Kalman predicted(double walk) const {
        return {phase + step, step, phase_var + 2.0 * cross_var + step_var + walk,
                cross_var + step_var, step_var + step_share * walk};
    }
};

} // namespace

CarrierLoop::CarrierLoop(Index training)
    : d_first_doubt(square(two_pi * phase_block / double(training))), d_leader(usual_level) {
    d_phase_var.fill(1.0);
    d_spread.fill(1.0);
    d_step_var.fill(d_first_doubt);
    for (Index k = 0; k < levels; k++)
        d_cost[k] = double(std::abs(k - usual_level));
}

double CarrierLoop::read(PhaseReading reading) {
    static const Each walks = [] {
        Each each;
        for (Index k = 0; k < levels; k++)
            each[k] = walk_at(k);
        return each;
    }();
    d_readings.push_back(reading);
    Each now;
    for (Index k = 0; k < levels; k++) {
        Kalman state{d_phase[k], d_step[k], d_phase_var[k], d_cross_var[k], d_step_var[k]};
        const auto [innovation, variance] = state.update(reading);
        now[k] = state.phase;
        d_cost[k] += square(innovation) / variance;
        d_spread[k] *= variance / reading.variance;
        state = state.predicted(walks[k]);
        d_phase[k] = state.phase, d_step[k] = state.step, d_phase_var[k] = state.phase_var;
        d_cross_var[k] = state.cross_var, d_step_var[k] = state.step_var;
    }
    if (d_readings.size() % blocks_to_a_vote == 0) {
        for (Index k = 0; k < levels; k++)
            d_cost[k] += std::log(std::exchange(d_spread[k], 1.0));
        d_leader = std::min_element(d_cost.begin(), d_cost.end()) - d_cost.begin();
        const double least = d_cost[d_leader];
        for (double& cost : d_cost)
            cost = std::min(cost - least, most_behind);
    }
    return now[d_leader];
}

// Rauch, Tung and Striebel's smoother.
Buffer<Phase> CarrierLoop::smoothed() const {
    const Index count = Index(d_readings.size());
    const double walk = walk_at(d_leader);
    Buffer<Kalman> states(count);
    Kalman state{0.0, 0.0, 1.0, 0.0, d_first_doubt};
    for (Index b = 0; b < count; b++) {
        state.update(d_readings[b]);
        state = (states[b] = state).predicted(walk);
    }
    for (Index b = count - 1; b-- > 0;) {
        Kalman& now = states[b];
        const Kalman then = now.predicted(walk);
        const double late = states[b + 1].phase - then.phase, fast = states[b + 1].step - then.step;
        const double scale = 1.0 / (then.phase_var * then.step_var - square(then.cross_var));
        const double of_phase = scale * (then.step_var * late - then.cross_var * fast);
        const double of_step = scale * (then.phase_var * fast - then.cross_var * late) + of_phase;
        now.phase += now.phase_var * of_phase + now.cross_var * of_step;
        now.step += now.cross_var * of_phase + now.step_var * of_step;
    }
    Buffer<Phase> phases(count);
    for (Index b = 0; b < count; b++) {
        const Index before = std::max<Index>(b - 1, 0), after = std::min(b + 1, count - 1);
        const double apart = double(std::max<Index>(after - before, 1) * phase_block);
        phases[b] = {states[b].phase, (states[after].phase - states[before].phase) / apart};
    }
    return phases;
}

// A jump within a block shows in full only between that block's neighbours.
bool CarrierLoop::jumps(double radians) const {
    const Index count = Index(d_readings.size()) - 2;
    const Reals steps = each_of(std::max<Index>(count, 0), [&](Index b) {
        return square(d_readings[b + 2].radians - d_readings[b].radians - 2.0 * d_step[d_leader]);
    });
    const double usual =
        sum_of(count, [&](Index b) { return std::min(steps[b], square(radians)); }) / double(count);
    for (Index b = 0; b < count; b++) {
        const double noise = d_readings[b + 2].variance + d_readings[b].variance;
        if (steps[b] > std::max(square(radians), square(jump_deviations) * std::max(noise, usual)))
            return true;
    }
    return false;
}

} // namespace gr::mmsync
