// SPDX-License-Identifier: GPL-3.0-or-later
// Deciding symbols, and whether those decisions mean anything.
#include "payload/stages.h"

namespace gr::mmsync {
namespace {

// The contrast's mean over its deviation. Below this, the carrier slips unseen.
constexpr double least_clarity = 0.22, clarity_deviations = 3.0;
constexpr double noise_doubt = 2.0;     // by which the training's noise may be off
constexpr double loss_nats = 11.0;      // beyond the count's log, for a stretch without contrast
constexpr double least_std_share = 0.5; // of the contrast: then one click is no such stretch
constexpr double least_pull = 0.3;
constexpr double near_the_most = 0.6; // of `most_error`

double at_noise(const Constellation& c, const Reals& table, double noise) {
    return table[std::lower_bound(c.noise.begin(), c.noise.end() - 1, noise) - c.noise.begin()];
}

Buffer<float> decision_errors(const Constellation& c, const cf32* symbols, Index count) {
    Buffer<cf32> decided(count);
    decide(c, symbols, count, decided.data());
    Buffer<float> errors(count);
    for (Index k = 0; k < count; k++)
        errors[k] = power(symbols[k] - decided[k]);
    return errors;
}

} // namespace

void turn_back(const cf32* symbols, Index count, Phase phase, cf32* out) {
    const cf32 middle = std::polar(1.0f, -float(two_pi * wrap_cfo(phase.radians / two_pi)));
    for (int k = 0; k < int(count); k++) {
        const float x = float(phase.slope) * (0.5f * float(phase_block - 1) - float(k));
        out[k] = symbols[k] * (middle * cf32(1.0f - 0.5f * x * x, x - x * x * x * (1.0f / 6)));
    }
}

void decide(const Constellation& c, const cf32* symbols, Index count, cf32* out) {
    const float middle = 0.5f * float(c.side), scale = middle / c.extent, last = float(c.side - 1);
    const auto cell = [=](float x) {
        return int(std::max(0.0f, std::min(x * scale + middle, last)));
    };
    const cf32* points = c.points.data();
    const uint16_t* nearest = c.nearest.data();
    for (Index k = 0, side = c.side; k < count; k++)
        out[k] = points[nearest[cell(symbols[k].real()) * side + cell(symbols[k].imag())]];
}

double phase_pull(const Constellation& c, double noise) {
    return std::clamp(at_noise(c, c.pull, noise), least_pull, 1.0);
}

double decision_error(const Constellation& c, const cf32* symbols, Index count) {
    const Buffer<float> errors = decision_errors(c, symbols, count);
    return std::accumulate(errors.begin(), errors.end(), 0.0) / double(count);
}

// Near its ceiling, the error is believed only as far as the training bears it out.
bool is_meaningless(const Constellation& c, double error, Index count, double noise) {
    return error / (1.0 + clarity_deviations / double(count)) > near_the_most * c.most_error &&
           (noise > c.most_noise ||
            (noise * square(noise_doubt) < error && count >= 2 * phase_block));
}

// Symbols that are followed lie nearer to the points than they do when turned half way to the next
// ambiguity. Noise, silence and a turning constellation show no such contrast, and a slip reverses
// it. A dense constellation's decision error alone would be small for all of these.
bool loses_lock(const Constellation& c, const cf32* symbols, Index count, double noise) {
    Buffer<cf32> turned(count);
    const cf32 turn = std::polar(1.0f, float(c.half_turn));
    std::transform(symbols, symbols + count, turned.begin(), [&](cf32 z) { return z * turn; });
    Buffer<float> contrast = decision_errors(c, turned.data(), count);
    const Buffer<float> own = decision_errors(c, symbols, count);
    const float most = float(4.0 * c.contrast[0]);
    double total = 0.0, squares = 0.0;
    for (Index k = 0; k < count; k++) {
        contrast[k] = std::max(-most, std::min(contrast[k] - own[k], most));
        total += contrast[k], squares += square(contrast[k]);
    }
    const double n = double(count), seen = total / n;
    const double usual = std::max(seen, at_noise(c, c.contrast, noise * noise_doubt));
    const double deviation =
        std::max(std::sqrt(std::max(squares / n - square(seen), 0.0)), least_std_share * usual);
    if (!(seen / deviation >= least_clarity - clarity_deviations / std::sqrt(n)))
        return true;

    // Page's test, for a stretch that has lost the contrast.
    const double weight = usual / square(deviation), proof = loss_nats + std::log(n);
    double nats = 0.0;
    return std::any_of(contrast.begin(), contrast.end(), [&](float each) {
        return (nats = std::max(nats + weight * (0.5 * usual - each), 0.0)) > proof;
    });
}

} // namespace gr::mmsync
