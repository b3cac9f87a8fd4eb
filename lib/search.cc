// SPDX-License-Identifier: GPL-3.0-or-later
#include <gnuradio/mmsync/search.h>

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "search.cc"
#include <hwy/foreach_target.h>

#include "search_bank-inl.h"
#include "search_direct-inl.h"

HWY_BEFORE_NAMESPACE();
namespace gr::mmsync::HWY_NAMESPACE {

template <class Engine>
std::vector<Candidate> scan_spans(const SearchPlan& plan, const Samples& samples,
                                  const std::vector<Index>& firsts, Index count, float floor,
                                  const Checkpoint& checkpoint) {
    Pacer pacer(checkpoint);
    Engine engine(plan, samples.chains, pacer);
    const Index block = search_block(plan);
    std::vector<Candidate> found;
    for (Index first : firsts)
        for (Index done = 0; done < count; done += block)
            engine.scan(samples, first + done, std::min(block, count - done), floor, found);
    return found;
}

std::vector<Candidate> search_lanes(const SearchPlan& plan, const Samples& samples,
                                    const std::vector<Index>& firsts, Index count, float floor,
                                    const Checkpoint& checkpoint) {
    return plan.fft_size
               ? scan_spans<BankSearch>(plan, samples, firsts, count, floor, checkpoint)
               : scan_spans<DirectSearch>(plan, samples, firsts, count, floor, checkpoint);
}

} // namespace gr::mmsync::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace gr::mmsync {

HWY_EXPORT(search_lanes);

Index search_block(const SearchPlan& plan) {
    if (plan.fft_size)
        return (plan.fft_size - Index(plan.training.size())) / widest * widest;
    return std::clamp<Index>(plan.grid, 256, 4096);
}

std::vector<Candidate> search(const SearchPlan& plan, const Samples& samples,
                              const std::vector<Index>& firsts, Index count, float floor,
                              const Checkpoint& checkpoint) {
    return HWY_DYNAMIC_DISPATCH(search_lanes)(plan, samples, firsts, count, floor, checkpoint);
}

} // namespace gr::mmsync
#endif
