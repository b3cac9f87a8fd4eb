// SPDX-License-Identifier: GPL-3.0-or-later
#include <gnuradio/mmsync/coarse_search.h>

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "detection/coarse_search.cc"
#include <hwy/foreach_target.h>

#include "detection/tones-inl.h"
#include "algebra/parallel.h"
#include "detection/search_bank-inl.h"
#include "detection/search_direct-inl.h"

#include <deque>

HWY_BEFORE_NAMESPACE();
namespace gr::mmsync::HWY_NAMESPACE {

// What some blocks of a span hold, and the window of theirs that came closest to a floor.
struct Scanned {
    std::vector<Candidate> found;
    std::pair<float, Candidate> best{0.0f, {}};
};

// Most likely the stronger window is a frame, and then the sums around it need no test.
void mark_side_lobes(Candidate* cells, Index count, Index reach) {
    const auto is_beside = [&](Index k, Index step) {
        for (Index j = k; j >= 0 && j < count && std::abs(cells[j].start - cells[k].start) < reach;
             j += step)
            if (cells[j].passed == Candidate::single && cells[j].score > cells[k].score)
                return true;
        return false;
    };
    for (Index k = 0; k < count; k++)
        if (cells[k].passed == Candidate::gathered && (is_beside(k, -1) || is_beside(k, 1)))
            cells[k].passed = Candidate::beside;
}

template <class Engine>
class Scanner {
public:
    Scanner(const SearchPlan& plan, const Stream& stream, Index block, const Checkpoint& checkpoint)
        : d_plan(plan), d_interrupt(checkpoint), d_tile(tile_of(plan, scored(block))),
          d_surface(plan, scored(block), d_tile), d_reader(stream),
          d_chains(stream.samples.chains) {
        d_engines.emplace_back(plan, plan.training, d_chains, scored(block), d_surface,
                               d_interrupt);
        for (const std::vector<cf64>& row : plan.further_rows)
            d_engines.emplace_back(plan, row, d_chains, scored(block), d_surface, d_interrupt);
    }

    void scan(Index first, Index count, const std::vector<Index>& repeats, const Floors& floors,
              Scanned& out) {
        const Index length = Index(d_plan.training.size()), windows = scored(count);
        const float noise =
            float(repeats.size() * d_engines.size()) * float(d_chains) / float(length);
        const size_t before = out.found.size();
        for (Index done = 0; done < d_plan.bins; done += d_tile) {
            d_surface.hold(d_plan.first_bin + done, std::min(d_tile, d_plan.bins - done));
            for (size_t k = 0; k < repeats.size(); k++) {
                if (done == 0 || repeats.size() > 1) {
                    const View view =
                        d_reader.view(first + repeats[k] - d_plan.margin * d_plan.stride,
                                      round_up(windows, widest) * d_plan.stride + length);
                    for (Engine& engine : d_engines)
                        engine.take(view.samples, view.first, windows);
                }
                for (size_t row = 0; row < d_engines.size(); row++)
                    d_engines[row].score(windows, k + row > 0);
            }
            d_surface.coarse(first, windows, noise, floors, out.found, out.best);
        }
        std::stable_sort(out.found.begin() + before, out.found.end(),
                         [](const Candidate& a, const Candidate& b) { return a.start < b.start; });
        mark_side_lobes(out.found.data() + before, Index(out.found.size() - before),
                        side_lobe_reach(length));
    }

private:
    // With a passband, no bin's score depends on its neighbours'. So few are held that they stay in
    // the cache, and a window may be a candidate in each tile.
    static Index tile_of(const SearchPlan& plan, Index windows) {
        const Index bands = (Index(1) << 16) / (windows * plan.bins_to_a_band) + 1;
        return plan.passband.empty() ? plan.bins : std::min(bands * plan.bins_to_a_band, plan.bins);
    }

    Index scored(Index windows) const {
        return (windows + d_plan.stride - 1) / d_plan.stride + 2 * d_plan.margin;
    }

    const SearchPlan& d_plan;
    InterruptCheck d_interrupt;
    const Index d_tile; //!< bins that are scored together
    Surface d_surface;
    std::deque<Engine> d_engines; //!< one for each row
    ToneFreeReader d_reader;
    const Index d_chains;
};

template <class Engine>
std::vector<Candidate> scan_spans(const SearchPlan& plan, const Stream& stream,
                                  const std::vector<Index>& firsts, Index count,
                                  const std::vector<Index>& repeats, const Floors& floors,
                                  const Running& how) {
    constexpr Index task_cells = 1 << 17; // some hundred microseconds
    const Index block = std::min(search_block(plan), count);
    const Index stretch =
        block * (task_cells * plan.stride / (block * plan.bins * stream.samples.chains) + 1);
    const Index stretches = (count + stretch - 1) / stretch;
    std::vector<Scanned> parts(firsts.size() * stretches);
    in_parallel(Index(parts.size()), how, [&](const Checkpoint& checkpoint) {
        return [&, scanner = std::make_unique<Scanner<Engine>>(plan, stream, block, checkpoint)](
                   Index task) {
            const Index first = firsts[task / stretches], from = task % stretches * stretch;
            for (Index done = from; done < std::min(from + stretch, count); done += block)
                scanner->scan(first + done, std::min(block, count - done), repeats, floors,
                              parts[task]);
        };
    });

    std::vector<Candidate> found;
    for (auto span = parts.begin(); span != parts.end(); span += stretches) {
        const size_t before = found.size();
        auto best = span->best;
        for (auto part = span; part != span + stretches; ++part) {
            found.insert(found.end(), part->found.begin(), part->found.end());
            best = part->best.first > best.first ? part->best : best;
        }
        if (found.size() == before && best.first > 0.0f)
            found.push_back(best.second);
    }
    return found;
}

std::vector<Candidate> search_lanes(const SearchPlan& plan, const Stream& stream,
                                    const std::vector<Index>& firsts, Index count,
                                    const std::vector<Index>& repeats, const Floors& floors,
                                    const Running& how) {
    if (count == 0)
        return {};
    const auto scan = plan.fft_size ? scan_spans<BankSearch> : scan_spans<DirectSearch>;
    return scan(plan, stream, firsts, count, repeats, floors, how);
}

void read_lanes(const Stream& stream, const Index* starts, Index count, Index length, cf32* out) {
    ToneFreeReader reader(stream);
    for (Index k = 0; k < count; k++) {
        const View view = reader.view(starts[k], length);
        const Overlap inside(view.samples, view.first, length);
        for (Index i = 0; i < view.samples.chains; i++, out += length) {
            std::fill_n(out, length, cf32());
            if (inside.to > inside.from)
                std::copy_n(view.samples.chain(i) + view.first + inside.from,
                            inside.to - inside.from, out + inside.from);
        }
    }
}

} // namespace gr::mmsync::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace gr::mmsync {

HWY_EXPORT(search_lanes);
HWY_EXPORT(read_lanes);

Index search_block(const SearchPlan& plan) {
    const Index length = Index(plan.training.size());
    if (plan.fft_size)
        return ((plan.fft_size - length) / plan.stride / widest * widest - 2 * plan.margin) *
               plan.stride;
    // Enough windows to outweigh the margins and a restart, if their scores fit the cache; and in
    // any case few enough for the scores to stay within 128 MiB, or to fill one vector.
    const Index cached = std::clamp<Index>((Index(1) << 16) / plan.bins, 256, 4096);
    const Index wanted = std::min(std::max<Index>(plan.grid, 512), cached);
    const Index windows = std::min(wanted, (Index(1) << 25) / plan.bins) / widest * widest;
    return std::max(windows - 2 * plan.margin, widest);
}

std::vector<Candidate> search(const SearchPlan& plan, const Stream& stream,
                              const std::vector<Index>& firsts, Index count,
                              const std::vector<Index>& repeats, const Floors& floors,
                              const Running& how) {
    return HWY_DYNAMIC_DISPATCH(search_lanes)(plan, stream, firsts, count, repeats, floors, how);
}

void read_windows(const Stream& stream, const Index* starts, Index count, Index length, cf32* out) {
    HWY_DYNAMIC_DISPATCH(read_lanes)(stream, starts, count, length, out);
}

} // namespace gr::mmsync
#endif
