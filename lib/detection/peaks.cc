// SPDX-License-Identifier: GPL-3.0-or-later
// From the windows that passed the coarse search to one peak for each burst.
#include <gnuradio/mmsync/glrt.h>
#include <gnuradio/mmsync/matrix.h>

#include "algebra/numbers.h"
#include "algebra/interrupt_check.h"
#include "algebra/parallel.h"

namespace gr::mmsync {
namespace {

// Of its threshold. A window that passed the coarse search, and misses by more, was lifted by
// colour.
constexpr double clear_miss = 0.85;
constexpr double twin_share = 0.7; // of the best window's score
constexpr double dropped = -1.0;

// The score of a lone burst in a window that starts so much later; the best within a sample and
// half a bin.
double resemblance(const std::vector<cf64>& training, Index delay) {
    const Index length = Index(training.size());
    const Matrix whole = Matrix::of(training.data(), 1, length, 0);
    double best = 0.0;
    for (Index lag = delay - 1; lag <= delay + 1; lag++) {
        const Matrix heard = whole.some_columns(lag, length), matched = times_conj(heard, whole);
        for (double cycles : {-0.25, 0.0, 0.25})
            best = std::max(best,
                            power(paired(matched, phasors(cycles / double(length), 0, length))[0]) /
                                (double(length) * energies(heard)[0] + 1e-30));
    }
    return best;
}

// Accepts the best window, drops those that overlap it, and repeats.
//
// Only accepted windows drop others, so a strong burst's side peaks cannot hide a weak neighbour.
// Windows compete on their refined one-tap scores, since the grid's scalloping exceeds the
// differences along a Zadoff-Chu ridge; each is refined only if it could still win.
class PeakPicker {
public:
    PeakPicker(const GlrtPlan& plan, Glrt& glrt, const CoarseHit* windows, Index count,
               const PeakRules& rules)
        : d_plan(plan), d_length(Index(plan.training.size())), d_glrt(glrt),
          d_windows(windows, windows + count), d_count(count), d_rules(rules),
          d_refined(count, count == 1 && !rules.doubt),
          d_standing(
              each_of(count, [&](Index k) { return windows[k].score / rules.refined_share; })) {}

    std::vector<Verdict> run() {
        for (Index k; d_count && d_standing[k = place_of_highest(d_standing)] >= 0.0;) {
            if (!std::exchange(d_refined[k], 1))
                std::tie(d_windows[k].start, d_standing[k]) =
                    d_glrt.climb(d_windows[k].start, d_windows[k].cfo, d_rules.doubt);
            else if (test_windows(k))
                accept(k);
            else
                reject(k, d_verdicts.back().seen);
        }
        return std::move(d_verdicts);
    }

private:
    // Returns whether it holds a burst.
    bool test_windows(Index k) {
        const auto [start, cfo, score, single] = d_windows[k];
        // A weak one that has had no test yet is mostly noise, which the quick test shows.
        const bool doubtful = single && score < -std::expm1(-d_plan.tests[0].critical[0]);
        GlrtResult seen = d_glrt(start, cfo, doubtful);
        if (doubtful && seen.margin >= 1.0)
            seen = d_glrt(start, cfo);
        d_verdicts.push_back({start, seen, false});
        return seen.margin >= 1.0 && seen.score >= d_rules.min_score;
    }

    template <class Condition>
    void drop_around(Index k, Index reach, Condition condition) {
        for (Index step : {-1, 1})
            for (Index j = k + step;
                 j >= 0 && j < d_count && std::abs(d_windows[j].start - d_windows[k].start) < reach;
                 j += step)
                if (condition(d_windows[j]))
                    d_standing[j] = dropped;
        d_standing[k] = dropped;
    }

    bool same_cfo(double a, double b) const {
        return std::abs(wrap_cfo(a - b)) * double(d_length) < 0.5;
    }

    // Weaker windows with nearly the same samples have the same colour, and would fail too. One
    // that fails only `min_score` may be an alias, and says nothing of other CFOs.
    void reject(Index k, const GlrtResult& seen) {
        const bool coloured = seen.colour > 1.0 || seen.margin < clear_miss;
        drop_around(k, coloured ? d_length / 8 + 1 : 1, [&](const CoarseHit& other) {
            return other.single && other.score <= d_windows[k].score &&
                   (seen.margin < 1.0 || same_cfo(other.cfo, seen.cfo));
        });
    }

    // A late chain has the same burst about as strongly; then the earliest window counts. Among
    // echoes, which lie closer, the first ray is found later.
    void accept(Index k) {
        size_t winner = d_verdicts.size() - 1;
        const GlrtResult best = d_verdicts.back().seen;
        d_standing[k] = dropped;
        for (Index j = 0; j < k && !d_plan.has_rows(); j++) {
            const Index ahead = d_windows[k].start - d_windows[j].start;
            if (ahead > d_plan.tests.back().reach * d_plan.stride && ahead <= d_length / 2 &&
                same_cfo(d_windows[j].cfo, best.tap_cfo) &&
                d_standing[j] > twin_share * best.tap_score &&
                resemblance(d_plan.training, ahead) < twin_share / 2 && // or it is a side peak
                test_windows(j) && d_verdicts.back().seen.tap_score > twin_share * best.tap_score) {
                winner = d_verdicts.size() - 1;
                k = j;
            }
        }
        d_verdicts[winner].is_peak = true;
        drop_around(k, d_rules.spacing, [](const CoarseHit&) { return true; });
    }

    const GlrtPlan& d_plan;
    const Index d_length;
    Glrt& d_glrt;
    std::vector<CoarseHit> d_windows;
    const Index d_count;
    const PeakRules d_rules;
    Buffer<char> d_refined;
    Reals d_standing; //!< a ceiling until the window is refined
    std::vector<Verdict> d_verdicts;
};

} // namespace

std::vector<Verdict> choose_peaks(const GlrtPlan& plan, Glrt& glrt, const CoarseHit* windows,
                                  Index count, const PeakRules& rules) {
    return PeakPicker(plan, glrt, windows, count, rules).run();
}

void for_each_window(const GlrtPlan& plan, const Stream& stream, Index count, const Running& how,
                     const std::function<void(Glrt&, Index)>& work) {
    constexpr Index least_shared = 2048; // samples; fewer are not worth a thread's time
    const Index samples = stream.samples.chains * Index(plan.training.size());
    const Index group = least_shared / samples + 1;
    in_parallel((count + group - 1) / group, how, [&](const Checkpoint& checkpoint) {
        return [&, glrt = Glrt::make(plan, stream),
                interrupt = InterruptCheck(checkpoint)](Index task) mutable {
            for (Index k = task * group; k < std::min((task + 1) * group, count); k++)
                work(*glrt, k);
            interrupt.worked(256 * samples * group);
        };
    });
}

} // namespace gr::mmsync
