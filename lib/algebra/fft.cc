// SPDX-License-Identifier: GPL-3.0-or-later
#include "algebra/fft.h"

#include <fftw3.h>

#include <map>
#include <mutex>

namespace gr::mmsync {
namespace {

fftwf_complex* raw(const cf32* p) {
    return reinterpret_cast<fftwf_complex*>(const_cast<cf32*>(p));
}

} // namespace

Fft::Fft(Index size, Direction direction) {
    static std::mutex mutex;
    static auto& plans = *new std::map<std::pair<Index, int>, fftwf_plan>();
    const std::lock_guard<std::mutex> lock(mutex);
    if (plans.empty())
        fftwf_make_planner_thread_safe(); // GNU Radio plans too, under a lock of its own
    fftwf_plan& plan = plans[{size, direction}];
    if (!plan) {
        // A measured plan would round differently from one run to the next.
        Buffer<cf32> in(size), out(size);
        plan = fftwf_plan_dft_1d(static_cast<int>(size), raw(in.data()), raw(out.data()), direction,
                                 FFTW_ESTIMATE);
    }
    d_plan = plan;
}

void Fft::operator()(const cf32* in, cf32* out) const {
    fftwf_execute_dft(d_plan, raw(in), raw(out));
}

} // namespace gr::mmsync
