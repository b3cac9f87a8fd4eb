// SPDX-License-Identifier: GPL-3.0-or-later
// The search for a gain, where the symbols are too far from the predicted one to be decided.
#include "payload/stages.h"

namespace gr::mmsync {
namespace {

constexpr double proof_nats = 24.0;
constexpr Index shortest_proof = 32, longest_proof = 256;
constexpr double step_nats = 5.0;         // against any step, beside the choice among them
constexpr double most_slope_step = 0.12;  // radians a symbol
constexpr double level_deviations = 2.5;  // of the power of 64-QAM, which bound a step in level
constexpr double qam_deviation = 0.62;    // of one symbol's power
constexpr double coarsest_turn = 0.2;     // radians between the phases that are tried
constexpr double steady_deviations = 3.0; // that a search without a step covers
constexpr int most_on_a_side = 12, refinements = 3;

// The radians, or nepers, by which the outer points still decide rightly.
double resolution(const Slicer* slicer) {
    return slicer ? std::min(slicer->spacing / 3.0, coarsest_turn) : coarsest_turn;
}

class Search {
public:
    Search(const PayloadPlan& plan, const cf32* equalised, Stretch window, double noise)
        : d_plan(plan), d_equalised(equalised), d_window(window), d_noise(noise),
          slicer(slicer_within(plan, window)), fine(resolution(slicer)),
          fine_slope(2.0 * fine / double(window.count)),
          energy(
              sum_of(window.count, [&](Index n) { return power(equalised[window.first + n]); })) {}

    Match match(Gain gain, double noise) const {
        return match_points(d_plan, d_equalised, d_window, gain, noise);
    }

    //! Keeps the best, with what the grid's coarseness adds to the noise.
    void offer(Gain gain, double cost) {
        const double nats = match(gain, d_noise + gain.power() * square(fine) / 6.0).nats - cost;
        if (nats > best.nats || d_offers.empty())
            best = {gain, d_noise, nats, 0.0, cost, {}, {}, 0.0, 0.0};
        d_offers.emplace_back(nats, last_phase(gain));
    }

    //! Fisher's scoring, on the two halves of the window.
    void refine(bool slope_too) {
        const Index half = d_window.count / 2;
        const Stretch parts[] = {{d_window.first, half},
                                 {d_window.first + half, d_window.count - half}};
        for (int round = 0; round < refinements && half; round++) {
            Gain& gain = best.gain;
            const double noise =
                d_noise + gain.power() * square(fine) / 6.0 / double(1 + 3 * round);
            const Match a = match_points(d_plan, d_equalised, parts[0], gain, noise);
            const Match b = match_points(d_plan, d_equalised, parts[1], gain, noise);
            const auto step = [&](double score, double weight) {
                return std::clamp(score / (weight + 1e-9), -fine, fine);
            };
            gain.nepers += step(a.level_score + b.level_score, a.level_weight + b.level_weight);
            gain.phase.value +=
                step(a.phase_score + b.phase_score, a.phase_weight + b.phase_weight);
            if (slope_too)
                gain.phase.slope +=
                    (step(b.phase_score, b.phase_weight) - step(a.phase_score, a.phase_weight)) /
                    double(half);
        }
    }

    //! With the noise that it leaves, which may have risen.
    Lock weighed() const {
        Lock lock = best;
        const double count = double(d_window.count);
        Match m = match(lock.gain, lock.noise);
        for (int round = 0; round < refinements; round++) {
            lock.noise = std::max(d_noise, lock.gain.power() * m.soft_error / count);
            m = match(lock.gain, lock.noise);
        }
        double total = 0.0;
        for (const auto& [nats, phase] : d_offers) {
            const double odds = std::exp(nats - best.nats);
            total += odds;
            lock.slip +=
                slicer && std::abs(phase - last_phase(best.gain)) > slicer->half_turn ? odds : 0.0;
        }
        lock.slip /= total;
        lock.nats = m.nats - lock.cost;
        lock.rival =
            std::max(m.spun, gaussian_nats(d_window.count, energy, energy / count + 1e-30));
        return lock;
    }

private:
    const PayloadPlan& d_plan;
    const cf32* d_equalised;
    const Stretch d_window;
    const double d_noise;
    std::vector<std::pair<double, double>> d_offers; //!< their likelihoods and last phases

    double last_phase(Gain gain) const { return gain.at(double(d_window.end())).phase.value; }

public:
    const Slicer* const slicer;
    const double fine, fine_slope, energy;
    Lock best{};
};

int steps_within(double reach, double step) {
    return int(std::min(reach / step + 0.5, 1e3));
}

Lock after_a_jump(Search search, Gain expected, Index count, double noise, bool has_pilots) {
    const double level = 0.5 * std::log(std::max(search.energy / double(count) - noise, noise));
    const double spread = 0.5 * level_deviations * qam_deviation / std::sqrt(double(count));
    const double reach = has_pilots ? two_pi / 2 : search.slicer->half_turn;
    const int levels = steps_within(spread, search.fine), turns = steps_within(reach, search.fine);
    const double cost = step_nats + std::log((2 * levels + 1) * (2 * turns + 1));
    for (int a = -levels; a <= levels; a++)
        for (int b = -turns; b <= turns; b++) // of equals, the smallest jump
            search.offer(
                {expected.symbol, level + a * search.fine, expected.turned(b * search.fine).phase},
                cost + 0.1 * std::abs(b) * search.fine);
    search.refine(false);
    Lock lock = search.weighed();
    lock.jump = std::abs(lock.gain.phase.value - expected.phase.value);
    lock.phase_step = {square(lock.jump), 0.0};
    lock.level_step = {square(lock.gain.nepers - expected.nepers), 0.0};
    return lock;
}

Lock after_a_turn(Search search, Gain expected, Index onset, Index first) {
    const int slopes = steps_within(most_slope_step, search.fine_slope);
    const double latest = expected.symbol - double(first),
                 earliest = expected.symbol - double(onset);
    for (int a = -slopes; a <= slopes; a++) {
        const double slope = a * search.fine_slope;
        const int onsets = std::min(
            steps_within(std::abs(slope) * (earliest - latest), search.fine), most_on_a_side);
        for (int b = 0; b <= onsets; b++) {
            const double since = latest + (earliest - latest) * (b + 0.5) / (onsets + 1);
            search.offer(expected.turned(slope * since, slope),
                         step_nats + std::log((2 * slopes + 1) * (onsets + 1)));
        }
    }
    search.refine(true);
    Lock lock = search.weighed();
    const double slope = lock.gain.phase.slope - expected.phase.slope;
    lock.phase_step = {square(slope * gain_block), square(slope)};
    return lock;
}

} // namespace

Index proof_length(const Slicer& slicer, double noise) {
    const double length = proof_nats / at_noise(slicer, slicer.evidence, std::log(noise));
    return round_up(std::clamp(Index(std::min(length, 1e6)), shortest_proof, longest_proof),
                    gain_block);
}

Lock steady_lock(const PayloadPlan& plan, const cf32* equalised, Stretch window, Gain expected,
                 Doubt doubt, double noise) {
    Search search(plan, equalised, window, noise);
    // The doubt is that at the window's start, where most of it has come from the slope's.
    const double lever = expected.symbol - double(window.first);
    const auto steps = [&](double variance, double step) {
        return std::min(steps_within(steady_deviations * std::sqrt(variance), step),
                        most_on_a_side);
    };
    const double along = doubt.shared / doubt.slope;
    const double across = std::max(doubt.value - along * doubt.shared, 1e-12);
    const int turns = steps(across, search.fine), slopes = steps(doubt.slope, search.fine_slope);
    for (int a = -slopes; a <= slopes; a++)
        for (int b = -turns; b <= turns; b++) {
            const double slope = a * search.fine_slope, turn = b * search.fine;
            search.offer(expected.turned(turn + slope * (along + lever), slope),
                         0.5 * (square(turn) / across + square(slope) / doubt.slope));
        }
    Lock lock = search.weighed();
    lock.jump = 1.5 * std::sqrt(doubt.value); // a long gap may hide one
    return lock;
}

Lock stepped_lock(const PayloadPlan& plan, const cf32* equalised, Stretch window, Gain expected,
                  Index onset, double noise) {
    const Search search(plan, equalised, window, noise);
    const bool has_pilots = search.match(expected, noise).known > 0;
    const Lock jumped = after_a_jump(search, expected, window.count, noise, has_pilots);
    if (window.first - onset > longest_proof / 2)
        return jumped; // when the frequency changed is then anyone's guess
    const Lock turned = after_a_turn(search, expected, onset, window.first);
    return turned.nats > jumped.nats ? turned : jumped;
}

} // namespace gr::mmsync
