// SPDX-License-Identifier: GPL-3.0-or-later
// A burst's second pass: equalise with all that the first has learnt, and smooth the gain.
#include "payload/follower.h"

namespace gr::mmsync {
namespace {

constexpr Index longest_segment = 4608; // symbols for one channel
constexpr double much_doubt =
    0.15;                     // of the noise, in the decisions: then the channel is fitted again
constexpr double stray = 3.0; // times a segment's noise: a block with more error has its own

} // namespace

ChannelSums Follower::sums_of(Index first, Index end) const {
    ChannelSums sums;
    for (Index p = first; p < end; p++)
        sums = joined(sums, d_pieces[p].sums);
    return sums;
}

// Pieces share a channel and its noise, unless their two parts fit far better with one each.
void Follower::equalise_pieces(Index first, Index end) {
    const Index from = first ? d_pieces[first].symbols.first : 0;
    const Index to = end < Index(d_pieces.size()) ? d_pieces[end].symbols.first : d_count;
    const auto remoteness = [&](Index p) {
        return std::pair(!d_pieces[p].opens, std::abs(2 * d_pieces[p].symbols.first - from - to));
    };
    Index middle = first + 1;
    for (Index p = middle + 1; p < end; p++)
        middle = remoteness(p) < remoteness(middle) ? p : middle;
    const auto split = [&] {
        equalise_pieces(first, middle);
        equalise_pieces(middle, end);
    };
    if (middle < end && to - from > longest_segment)
        return split();
    const std::array parts{sums_of(first, middle), sums_of(middle, end)};
    const ChannelSums all = joined(parts[1], parts[0]);
    // The first pass has left the profile of the burst's end.
    const Channel whole = fitted(all, fitted(all, d_channel.profile).profile);
    // The noise is estimated without bias, so chance alone gains nothing.
    const Index taps = 2 * d_reach + 1;
    if (middle < end && std::min(parts[0].count, parts[1].count) > double(taps)) {
        double gained = 0.0;
        for (const ChannelSums& part : parts)
            gained += part.count * (log_noise(whole) - log_noise(fitted(part, whole.profile)));
        if (gained > double(d_chains * taps))
            return split();
    }
    const Equaliser equaliser = d_design(whole);
    equalise_into(equaliser, {from, to - from}, d_equalised.data());
    d_segments.push_back({to, equaliser, whole.spent});
}

const Follower::Segment& Follower::segment_at(double symbol) const {
    return *std::partition_point(d_segments.begin(), d_segments.end() - 1,
                                 [&](const Segment& each) { return double(each.end) <= symbol; });
}

// It decides the symbols anew, by those gains.
GainTracker::Smoothed Follower::smoothed_again(const Buffer<Gain>& gains) {
    d_segments.clear();
    equalise_pieces(0, Index(d_pieces.size()));
    d_tracker.start_over();
    const Decisions written = decisions();
    for (size_t b = 0; b < gains.size(); b++) {
        const GainTracker::Block& block = d_tracker.blocks()[b];
        const double noise = segment_at(gains[b].symbol).equaliser.noise;
        d_tracker.read(
            block,
            match_points(d_plan, d_equalised.data(), block.symbols, gains[b], noise, &written),
            gains[b], noise / gains[b].power());
    }
    return d_tracker.smoothed();
}

Followed Follower::second_pass() {
    const GainTracker::Smoothed smooth = smoothed_again(d_tracker.smoothed().gains);
    const double doubt = sum_of(d_count, [&](Index k) { return d_doubt[k]; }) / double(d_count);
    if (doubt < much_doubt * d_segments.back().equaliser.noise)
        return result(smooth);
    for (const GainTracker::Block& block : d_tracker.blocks())
        put_sent(block.symbols, d_expected.data());
    for (Piece& piece : d_pieces)
        piece.sums = sums_over(piece.symbols, segment_at(piece.symbols.middle()).equaliser);
    return result(smoothed_again(smooth.gains));
}

double Follower::variety() const {
    Reals counts(d_plan.slicers[0]->points.size(), 0.0);
    for (Index k = d_plan.training; k < d_count; k++)
        if (d_plan.slicer_of[k] == 0 && d_nearest[k] != d_nearest[k - 1])
            counts[d_nearest[k]]++;
    const double all = sum(counts), points = double(counts.size());
    const double alike =
        sum_of(Index(points), [&](Index m) { return counts[m] * (counts[m] - 1.0); });
    return all < double(settling) ? 1.0 : all * (all - 1.0) / (points * alike + 1e-9);
}

double Follower::moved(const Buffer<Gain>& gains) const {
    const auto first_after = [&](Index k) {
        return std::partition_point(gains.begin(), gains.end() - 1,
                                    [&](const Gain& each) { return each.symbol < double(k); });
    };
    const Gain &then = *first_after(d_plan.training - gain_block),
               &now = *first_after(d_plan.training + settling);
    const double turned = std::abs(now.phase.value - then.at(now.symbol).phase.value);
    return std::hypot(now.nepers - then.nepers, std::max(turned - 3.0 * d_first_wander, 0.0));
}

Followed Follower::result(const GainTracker::Smoothed& smooth) {
    const Buffer<GainTracker::Block>& blocks = d_tracker.blocks();
    const auto segment_of = [&](size_t b) {
        return size_t(&segment_at(smooth.gains[b].symbol) - d_segments.data());
    };
    const Index known = d_plan.training;
    Followed out{};
    out.training_noise = d_training_noise, out.slips = d_slips + smooth.slips;
    const Decisions written = decisions();
    Reals errors(blocks.size()), levels(blocks.size());
    Reals energies(d_segments.size(), 0.0), counts(d_segments.size(), 1e-9);
    double followed = 1e-9, unknown = 1e-9;
    SlipAlarm pilots(d_plan);
    for (size_t b = 0; b < blocks.size(); b++) {
        const double count = double(blocks[b].symbols.count);
        const size_t s = segment_of(b);
        const double noise = d_segments[s].equaliser.noise;
        const Match m = match_points(d_plan, d_equalised.data(), blocks[b].symbols, smooth.gains[b],
                                     noise, &written);
        levels[b] = smooth.gains[b].power(), errors[b] = levels[b] * m.soft_error / count;
        energies[s] += count * std::min(errors[b], 2.0 * stray * noise);
        counts[s] += count;
        if (blocks[b].symbols.first >= known) {
            const double share = 1.0 - double(m.known) / count;
            followed += count, unknown += share * count;
            out.error += share * m.error;
            out.evidence += blocks[b].evidence;
            pilots.read(m, blocks[b].symbols, noise / levels[b]);
        }
    }
    out.unsure = std::max({d_unsure, smooth.unsure, pilots.slipped});
    out.error /= unknown, out.variety = variety(), out.moved = moved(smooth.gains);

    // A symbol's decision has been made without the part of its own noise that the fits take up.
    for (size_t b = 0; b < blocks.size(); b++) {
        const Stretch s = blocks[b].symbols;
        const double usual = energies[segment_of(b)] / counts[segment_of(b)];
        const double spent = d_segments[segment_of(b)].spent + smooth.spent / sum(counts);
        const double variance =
            (errors[b] > stray * usual ? errors[b] : usual) * (1.0 + 2.0 * spent) / levels[b];
        std::fill_n(&d_doubt[s.first], s.count, float(variance));
        const double share = s.first >= known ? double(s.count) / followed : 0.0;
        out.noise += share * variance,
            out.unfaded_noise += share * variance * std::min(levels[b], 1.0);
    }
    size_t before = 0;
    for (const Gap& gap : d_gaps) {
        const Stretch s = gap.symbols;
        while (before + 1 < blocks.size() && blocks[before + 1].symbols.first < s.first)
            before++;
        const Match m = match_points(d_plan, d_equalised.data(), s, smooth.gains[before],
                                     d_training_noise, &written);
        std::fill_n(&d_doubt[s.first], s.count, float(1.0 + m.heard / double(s.count)));
        (gap.is_silent ? out.silent : out.unfollowed) += double(s.count);
    }
    out.symbols.assign(d_turned.begin() + known, d_turned.begin() + d_count);
    out.variances.assign(d_doubt.begin() + known, d_doubt.begin() + d_count);
    return out;
}

} // namespace gr::mmsync
