// SPDX-License-Identifier: GPL-3.0-or-later
// The complex gain from block to block, and the alarm that it no longer fits.
#include "payload/stages.h"

namespace gr::mmsync {
namespace {

constexpr double alarm_nats = 12.0;
constexpr double risen_noise = 2.5; // times the expected one, which is a rival
constexpr double outlier = 3.0;     // times the noise: a block with more error counts for less
constexpr double restless = 0.06; // of the spacing: a phase that walks further in a block halves it
constexpr double slip_symbols = 64; // within which a slip is over
constexpr double jump_deviations = 5.0;
constexpr double slip_share = 1.4; // of `half_turn`, where a whole slip is 2

// Blocks end with the training, where a payload may have a level of its own.
Stretch block_at(const PayloadPlan& plan, Index k, Index end, Index count = gain_block) {
    return {k, std::min({k + count, end, k < plan.training ? plan.training : end}) - k};
}

} // namespace

double SlipAlarm::read(const Match& m, Stretch block, double noise) {
    if (!m.known)
        return 0.0;
    for (const int side : {0, 1}) {
        const double turn = side ? d_slip : -d_slip;
        auto& [nats, since] = d_sums[side];
        nats += 2.0 * (m.pilots * (std::polar(1.0, -turn) - 1.0)).real() / noise;
        if (nats <= 0.0) {
            nats = 0.0, since = block.end();
        } else if (nats > alarm_nats) {
            slipped += double(block.end() - since);
            restart(block.end());
            return turn;
        }
    }
    return 0.0;
}

void GainTracker::read(const Block& block, const Match& m, const Gain& gain, double noise) {
    const double shown = m.error / double(block.symbols.count), symbol = block.symbols.middle();
    const double variance = 0.5 * (shown > outlier * noise ? shown : noise);
    const auto reading = [&](double value, double score, double weight, Doubt step) {
        const double inverse = 1.0 / (weight + 1e-6), own = variance * inverse;
        const double most = 1.0 + 3.0 * std::sqrt(own); // no block says more than that
        return Reading{symbol, value + std::max(-most, std::min(score * inverse, most)), own, step};
    };
    d_phase.read(
        reading(gain.at(symbol).phase.value, m.phase_score, m.phase_weight, block.phase_step));
    d_level.read(reading(gain.nepers, m.level_score, m.level_weight, block.level_step));
}

Match GainTracker::decide(const cf32* equalised, Block block, const Gain& gain, double noise,
                          double doubt, const Decisions& out) {
    const double level = gain.power(), blurred = noise + level * doubt;
    const Match m = match_points(d_plan, equalised, block.symbols, gain, blurred, &out);
    block.evidence += m.nats - gaussian_nats(block.symbols.count, level * m.heard, level + noise);
    read(block, m, gain, noise / level);
    d_blocks.push_back(block);
    if (block.is_guided)
        return m;
    const Gain learnt = at(gain.symbol);
    const cf32 change(float(learnt.nepers - gain.nepers),
                      float(learnt.phase.value - gain.phase.value));
    for (Index k = block.symbols.first; k < block.symbols.end(); k++)
        out.sent[k] *= 1.0f + change * (1.0f + 0.5f * change);
    return m;
}

Stretch GainTracker::follow(const cf32* equalised, Stretch symbols, double noise,
                            const Decisions& out, Gain guide, Index guided) {
    d_phase.settle(), d_level.settle();
    const size_t first = d_blocks.size();
    const double log_noise = std::log(noise), log_risen = std::log(risen_noise);
    std::array<size_t, 4> onsets;
    onsets.fill(first);
    for (Index k = symbols.first; k < symbols.end();) {
        const bool is_restless =
            d_phase.walk() * gain_block > square(restless * d_plan.slicers[0]->spacing);
        const Stretch block = block_at(d_plan, k, symbols.end(), gain_block >> is_restless);
        const double turn = std::exchange(d_turn, 0.0);
        const Gain gain = (k < guided ? guide.at(block.middle()) : at(block.middle())).turned(turn);
        const double doubt = k < guided ? 0.0 : doubt_at(block.middle()).value;
        const Match m = decide(equalised, {block, {square(turn), 0.0}, {}, 0.0, k < guided}, gain,
                               noise, doubt, out);
        k = block.end();
        if (k <= d_plan.training) {
            onsets.fill(d_blocks.size());
            continue;
        }
        const double count = double(block.count), level = gain.power();
        if (k > guided)
            d_turn = d_slip_alarm.read(m, block, noise / level + doubt);
        const double rivals[] = {-d_blocks.back().evidence,
                                 -count * log_noise - level * m.heard / noise - m.nats, // silence
                                 m.spun - m.nats,
                                 m.error / (noise / level + doubt) * (1.0 - 1.0 / risen_noise) -
                                     count * log_risen};
        size_t onset = d_blocks.size();
        for (size_t r = 0; r < d_alarms.size(); r++) {
            if ((d_alarms[r] += rivals[r]) <= 0.0)
                d_alarms[r] = 0.0, onsets[r] = d_blocks.size();
            else if (!(d_alarms[r] < alarm_nats))
                onset = std::min(onset, onsets[r]);
        }
        if (onset < d_blocks.size()) {
            onset -= onset > first && d_blocks[onset - 1].symbols.first >= d_plan.training;
            const Index from = d_blocks[onset].symbols.first;
            d_phase.rewind(onset), d_level.rewind(onset), d_blocks.resize(onset);
            d_alarms = {}, d_turn = 0.0;
            d_slip_alarm.restart(k);
            return {from, k - from};
        }
    }
    return {symbols.end(), 0};
}

void GainTracker::follow_lock(const cf32* equalised, Stretch symbols, const Lock& lock,
                              const Decisions& out) {
    Block block{{symbols.first, 0}, lock.phase_step, lock.level_step, -lock.cost, true};
    while (block.symbols.end() < symbols.end()) {
        block.symbols = block_at(d_plan, block.symbols.end(), symbols.end());
        decide(equalised, block, lock.gain.at(block.symbols.middle()), lock.noise, 0.0, out);
        block = {block.symbols, {}, {}, 0.0, true};
    }
}

GainTracker::Smoothed GainTracker::smoothed() const {
    const Buffer<Trend::Smoothed> phases = d_phase.smoothed(), levels = d_level.smoothed();
    Smoothed out{Buffer<Gain>(d_blocks.size()), 0.0, 0.0, 0.0};
    for (size_t b = 0; b < d_blocks.size(); b++) {
        out.gains[b] = {d_blocks[b].symbols.middle(), bounded(levels[b].line.value),
                        phases[b].line};
        out.spent += 0.25 * (phases[b].weight + levels[b].weight);
        const Slicer* slicer = slicer_within(d_plan, d_blocks[b].symbols);
        if (!slicer || d_blocks[b].is_guided)
            continue;
        // Noise may pull the loop over, at Viterbi's rate; or the phase may outrun it in one block.
        const double doubt = phases[b].doubt, weight = phases[b].weight;
        const double pulled =
            2.0 * square(2.0 * slicer->half_turn / two_pi) / (doubt * (1.0 - weight));
        const double outrun = 0.5 * square(0.85 * slicer->half_turn) / doubt;
        if (std::min(pulled, outrun) < 20.0)
            out.slips += weight * (std::exp(-pulled) + 0.5 * std::exp(-outrun));
    }
    out.unsure = after_a_slip(phases);
    return out;
}

// A slip takes the phase to the next ambiguity, and leaves the frequency as it was. A jump may have
// been one too, and shows in full only between the readings on either side of its block.
double GainTracker::after_a_slip(const Buffer<Trend::Smoothed>& phases) const {
    const auto middle = [&](size_t b) { return d_blocks[b].symbols.middle(); };
    const auto beyond_the_slopes = [&](size_t a, size_t b, double moved) {
        const auto [slow, fast] = std::minmax(phases[a].line.slope, phases[b].line.slope);
        const double apart = middle(b) - middle(a);
        return std::max({moved - fast * apart, slow * apart - moved, 0.0});
    };
    const double half_turn = d_plan.slicers[0]->half_turn;
    const Reals jumps = each_of(Index(phases.size()), [&](size_t b) {
        return b < 2 ? 0.0
                     : square(beyond_the_slopes(b - 2, b, phases[b].heard - phases[b - 2].heard));
    });
    const double usual =
        sum_of(Index(jumps.size()),
               [&](Index b) { return std::min(jumps[b], square(doubtful_jump * half_turn)); }) /
        double(jumps.size());

    for (size_t b = 2, from = 0; b < phases.size(); b++) {
        const Stretch block = d_blocks[b].symbols;
        if (d_plan.slicer_of[block.first] < 0 || d_plan.slicer_of[block.end() - 1] < 0) {
            from = b;
            continue;
        }
        while (middle(b) - middle(from) > slip_symbols)
            from++;
        const double noise = std::max(phases[b].noise + phases[b - 2].noise, usual);
        if (jumps[b] >
                std::max(square(doubtful_jump * half_turn), square(jump_deviations) * noise) ||
            beyond_the_slopes(from, b, phases[b].line.value - phases[from].line.value) >
                slip_share * half_turn) {
            Index end = block.first;
            while (end < d_blocks.back().symbols.end() && d_plan.slicer_of[end] >= 0)
                end++;
            if (end - block.first > gain_block * 4 || end == d_blocks.back().symbols.end())
                return double(end - block.first);
        }
    }
    return 0.0;
}

} // namespace gr::mmsync
