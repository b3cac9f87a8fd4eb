// SPDX-License-Identifier: GPL-3.0-or-later
#include <gnuradio/mmsync/search.h>

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "search.cc"
#include <hwy/foreach_target.h>

#include "lines-inl.h"
#include "search_bank-inl.h"
#include "search_direct-inl.h"

HWY_BEFORE_NAMESPACE();
namespace gr::mmsync::HWY_NAMESPACE {

template <class Engine>
std::vector<Candidate> scan_spans(const SearchPlan& plan, const Stream& stream,
                                  const std::vector<Index>& firsts, Index count,
                                  const std::vector<Index>& repeats, const Floors& floors,
                                  const Checkpoint& checkpoint) {
    const Index chains = stream.samples.chains, length = Index(plan.training.size());
    const Index block = std::min(search_block(plan), count), most = block + 2 * plan.margin;
    const float noise = float(repeats.size()) * float(chains) / float(length);
    Pacer pacer(checkpoint);
    Engine engine(plan, chains, most, pacer);
    Surface surface(plan, most);
    LineFreeReader reader(stream);
    std::vector<Candidate> found;
    for (Index first : firsts) {
        const size_t before = found.size();
        std::pair<float, Candidate> best{0.0f, {}};
        for (Index done = 0; done < count; done += block) {
            const Index windows = std::min(block, count - done) + 2 * plan.margin;
            for (size_t k = 0; k < repeats.size(); k++) {
                const View view = reader.view(first + done + repeats[k] - plan.margin,
                                              round_up(windows, widest) + length);
                engine.scan(view.samples, view.first, windows, surface, k > 0);
            }
            surface.screen(first + done, windows, noise, floors, found, best);
        }
        if (found.size() == before && best.first > 0.0f)
            found.push_back(best.second);
    }
    return found;
}

std::vector<Candidate> search_lanes(const SearchPlan& plan, const Stream& stream,
                                    const std::vector<Index>& firsts, Index count,
                                    const std::vector<Index>& repeats, const Floors& floors,
                                    const Checkpoint& checkpoint) {
    const auto scan = plan.fft_size ? scan_spans<BankSearch> : scan_spans<DirectSearch>;
    return scan(plan, stream, firsts, count, repeats, floors, checkpoint);
}

void read_lanes(const Stream& stream, const Index* starts, Index count, Index length, cf32* out) {
    LineFreeReader reader(stream);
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
        return (plan.fft_size - length) / widest * widest - 2 * plan.margin;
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
                              const Checkpoint& checkpoint) {
    return HWY_DYNAMIC_DISPATCH(search_lanes)(plan, stream, firsts, count, repeats, floors,
                                              checkpoint);
}

void read_windows(const Stream& stream, const Index* starts, Index count, Index length, cf32* out) {
    HWY_DYNAMIC_DISPATCH(read_lanes)(stream, starts, count, length, out);
}

} // namespace gr::mmsync
#endif
