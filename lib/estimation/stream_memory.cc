// SPDX-License-Identifier: GPL-3.0-or-later
#include "estimation/frame.h"

namespace gr::mmsync {
namespace {

constexpr size_t recent = 64;       // frames
constexpr double long_memory = 512; // frames, for the phase noise, of which each tells little
constexpr Index settling_samples = 512;
constexpr double significant = 12.0; // squared deviations of a mean: a chance of 1 in 2,000

// In nats. One frame may count for this much against any level, so that a collision cannot set it.
constexpr double most_say = 25.0;
constexpr double pooled_proof = 4.0; // that there is any phase noise; 1 clean frame in 400 has it
constexpr double slight_proof = 0.7; // enough to widen the error bars of a frame with echoes
constexpr double ruled_out = 12.0;
constexpr double clearly_more = 1.4; // of a level; 64 CFOs tell it no better

// A transmitter's own error repeats too, and may be all of the residual. So a repeating fault must
// be larger than that would make it: this many of one frame's error bars.
constexpr double beyond_the_floor = 3.0;

constexpr double far_worse = 4.0;       // in noise and in SNR
constexpr double best_partial_snr = 10; // a chance likeness leaves more than a tenth of the power

// A Wiener phase gives a frame's bend 3.6 times the variance that it gives its CFO. The columns can
// hide three quarters of the bend's.
constexpr double bend_over_cfo = 3.6 / 4;
constexpr double median_of_squares = 0.455; // of a normal variable

template <class Item>
void keep_recent(std::deque<Item>& items, const Item& item) {
    items.push_back(item);
    if (items.size() > recent)
        items.pop_front();
}

} // namespace

void RecentMean::add(double value) {
    const double kept = 1.0 - 1.0 / double(recent);
    d_count = kept * d_count + 1.0;
    d_sum = kept * d_sum + value;
    d_squares = kept * d_squares + square(value);
}

// By Wallace's approximation.
double RecentMean::if_significant() const {
    const double along = square(d_sum) / d_count, around = std::abs(d_squares - along) + 1e-300;
    return (d_count - 1.5) * std::log1p(along / around) > significant ? d_sum / d_count : 0.0;
}

// Where a frame's payload resembles the training, the rest of that payload is the fit's noise.
bool StreamMemory::is_partial(const Evidence& frame) const {
    return !frame.rises && frame.signal < best_partial_snr * frame.noise &&
           std::any_of(
               d_levels.begin(), d_levels.end(),
               [&](const Heard& other) {
                   return frame.noise > far_worse * other.noise &&
                          frame.noise < far_worse * (other.signal + other.noise) &&
                          other.signal * frame.noise > far_worse * frame.signal * other.noise;
               });
}

// The pooled level, unless the frame has far more of its own.
double StreamMemory::phase_noise(const Reals& nats) {
    if (nats.empty())
        return d_nats.empty() ? 0.0 : likeliest_level(d_nats, pooled_proof);
    d_nats.resize(nats.size());
    for (size_t k = 0; k < nats.size() && !frozen; k++)
        d_nats[k] = d_nats[k] * (1.0 - 1.0 / long_memory) + std::max(nats[k], -most_say);
    const double pooled = likeliest_level(d_nats, pooled_proof);
    const double own = likeliest_level(nats, own_phase_noise_proof);
    return own > pooled && nats_at(nats, pooled) < -own_phase_noise_proof ? own : pooled;
}

// By how much the CFOs vary beyond their bounds. Second differences leave a drift out. If that is
// more than the frames' bends allow, the CFO itself is changing.
double StreamMemory::cfo_scatter() const {
    const Index count = Index(d_cfos.size()) - 2;
    if (count < 3)
        return 0.0;
    const auto step = [&](Index k) { return wrap_cfo(d_cfos[k + 1].value - d_cfos[k].value); };
    const Reals squares =
        each_of(count, [&](Index k) { return square(step(k + 1) - step(k)) / 6; });
    const double most = square(4.0) * median(squares) / median_of_squares;
    const double seen = sum_of(count, [&](Index k) { return std::min(squares[k], most); });
    const double own = sum_of(count, [&](Index k) { return d_cfos[k + 1].variance; });
    const double excess = (seen - own) / double(count), chance = 2.0 / std::sqrt(double(count));
    const bool believed = seen > own * std::exp(2.5 * chance) &&
                          excess * bend_over_cfo < d_bend.mean_square() * (1.0 + chance);
    return believed ? excess : 0.0;
}

Judgement StreamMemory::hear(const Evidence& frame, Index length) {
    Judgement out;
    out.partial = is_partial(frame);
    keep_recent(d_levels, {frame.signal, frame.noise});
    out.settled = (d_samples += length) >= settling_samples;
    if (out.partial)
        return out;

    if (frame.lateness) {
        d_lateness.add(*frame.lateness);
        out.lateness = d_lateness.if_significant();
    }
    d_bend.add(frame.bend);
    if (const double bend = d_bend.if_significant();
        square(bend / beyond_the_floor) > frame.bend_var)
        out.bend = bend;
    const Index chains = Index(frame.detuning.size());
    d_detuning.resize(std::max<Index>(chains, d_detuning.size()));
    for (Index i = 0; i < chains; i++)
        d_detuning[i].add(frame.detuning[i]);
    out.detuned = sum_of(chains, [&](Index i) { return square(d_detuning[i].if_significant()); }) >
                  2.0 * double(chains + 1); // which a floor reaches on one link in fifty

    keep_recent(d_cfos, {frame.cfo, frame.cfo_var});
    const double scatter = frame.is_plain && !frame.nats.empty() ? 0.0 : cfo_scatter();
    const double from_scatter = std::sqrt(scatter / wiener_cfo_var(1.0, length));
    out.phase_noise = phase_noise(frame.nats);
    // A steady CFO shows phase noise long before the frames do, but only they can rule it out.
    const bool allowed =
        frame.nats.empty() || frame.is_crowded ||
        nats_at(d_nats, from_scatter) > d_nats[place_of_highest(d_nats)] - ruled_out;
    if (from_scatter > clearly_more * out.phase_noise && allowed)
        out.phase_noise = from_scatter;
    if (out.phase_noise == 0.0 && out.settled && !frame.nats.empty())
        out.unproven = likeliest_level(d_nats, slight_proof);
    return out;
}

} // namespace gr::mmsync
