// SPDX-License-Identifier: GPL-3.0-or-later
// Where a stream may hold a strong burst, at any CFO. A CFO turns y[n + d] conj(y[n]) by a
// constant, which is the same on all chains. So their sum of that product is correlated with the
// training's own, for several lags d.
#pragma once

#include <gnuradio/mmsync/tones.h>

#include <vector>

namespace gr::mmsync {

struct GatePlan {
    static constexpr Index piece = 4; //!< products that are summed before the correlation
    static constexpr Index span = 32; //!< windows around a peak; also samples whitened together

    Index length;              //!< the training's
    std::vector<Index> lags;   //!< each at most `span * 2`
    Index size;                //!< of the FFTs, in pieces
    std::vector<cf32> filters; //!< (lags, size): the spectra that the summed products are taken by

    //! Windows that `gate_peaks` handles as one unit.
    Index block() const { return (size * piece - length) / span * span - 2 * span; }
};

struct GatePeak {
    Index first; //!< of the span of windows around it, which lies within one block
    float score;
};

//! In order, the peaks above `threshold` among the `count` windows from `first`, without a burst's
//! side lobes; or else the highest alone. Neither level nor a jammer counts, as each span's chains
//! are first whitened.
std::vector<GatePeak> gate_peaks(const GatePlan& plan, const Stream& stream, Index first,
                                 Index count, float threshold, const Running& how);

} // namespace gr::mmsync
