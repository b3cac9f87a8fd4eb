// SPDX-License-Identifier: GPL-3.0-or-later
#include <gnuradio/mmsync/noise.h>

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "algebra/noise.cc"
#include <hwy/foreach_target.h>

#include "algebra/lanes-inl.h"

#include <hwy/contrib/math/math-inl.h>

HWY_BEFORE_NAMESPACE();
namespace gr::mmsync::HWY_NAMESPACE {

HWY_INLINE Cx<float> normal(const int32_t* level, const int32_t* turn) {
    const Tag<float> floats;
    const hn::Rebind<int32_t, Tag<float>> integers;
    const Vec<float> magnitude =
        hn::Abs(hn::ConvertTo(floats, hn::LoadU(integers, level)) + splat(0.5f));
    const Vec<float> radius = hn::Sqrt(hn::Abs(hn::Log(floats, magnitude * splat(0x1p-31f))));
    const Vec<float> angle =
        hn::ConvertTo(floats, hn::LoadU(integers, turn)) * splat(float(two_pi * 0x1p-32));
    return {radius * hn::Cos(floats, angle), radius * hn::Sin(floats, angle)};
}

void box_muller_lanes(const int32_t* level, const int32_t* turn, Index count, cf32* out) {
    Index n = 0;
    for (; n + lanes<float> <= count; n += lanes<float>)
        store_interleaved(normal(level + n, turn + n), out + n);
    int32_t last_level[lanes<float>] = {}, last_turn[lanes<float>] = {};
    cf32 last[lanes<float>];
    std::copy(level + n, level + count, last_level);
    std::copy(turn + n, turn + count, last_turn);
    store_interleaved(normal(last_level, last_turn), last);
    std::copy_n(last, count - n, out + n);
}

} // namespace gr::mmsync::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace gr::mmsync {

HWY_EXPORT(box_muller_lanes);

void box_muller(const int32_t* level, const int32_t* turn, Index count, cf32* out) {
    HWY_DYNAMIC_DISPATCH(box_muller_lanes)(level, turn, count, out);
}

} // namespace gr::mmsync
#endif
