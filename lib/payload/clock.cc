// SPDX-License-Identifier: GPL-3.0-or-later
// The symbol clock's rate, from timing errors.
#include "payload/stages.h"

namespace gr::mmsync {
namespace {

constexpr double clock_memory = 16384.0; // symbols
constexpr double most_clock_offset = 0.01;
// RMS offsets: of a crystal, and of a rate that was rounded; and the prior odds of the second.
constexpr double crystal = 3e-4, rounded = 5e-3, rounded_odds = 0.03;

} // namespace

void SymbolClock::measure(Stretch s, double delay, double error, double variance) {
    const double lever = s.middle() - d_middle, kept = std::exp(-double(s.count) / clock_memory);
    const double weight = lever / (variance * (1.0 + double(s.count) / d_count));
    if (!std::isfinite(weight * error))
        return;
    d_moment = kept * d_moment + weight * (error + delay - d_delay);
    d_information = kept * d_information + weight * lever;
    const double narrow = 1.0 / (d_information + 1.0 / square(crystal));
    const double wide = 1.0 / (d_information + 1.0 / square(rounded));
    const double against = std::sqrt(narrow / wide) * rounded / crystal / rounded_odds *
                           std::exp(0.5 * square(d_moment) * (narrow - wide));
    d_rate = std::clamp(d_moment * (wide + against * narrow) / (1.0 + against), -most_clock_offset,
                        most_clock_offset);
}

void SymbolClock::absorb(Stretch s, double delay, double kept) {
    d_count = kept * d_count + double(s.count);
    d_middle += (s.middle() - d_middle) * double(s.count) / d_count;
    d_delay += (delay - d_delay) * double(s.count) / d_count;
}

} // namespace gr::mmsync
