// SPDX-License-Identifier: GPL-3.0-or-later
#pragma once

#include "algebra/buffer.h"

struct fftwf_plan_s;

namespace gr::mmsync {

//! An out-of-place, unnormalised FFTW transform between cache-aligned arrays.
class Fft {
public:
    enum Direction { forward = -1, backward = 1 };

    Fft(Index size, Direction direction);
    void operator()(const cf32* in, cf32* out) const;

private:
    fftwf_plan_s* d_plan; // owned by a process-wide cache
};

} // namespace gr::mmsync
