// SPDX-License-Identifier: GPL-3.0-or-later
// Where one chain may hold a strong burst, at any CFO. A CFO turns y[n + d] conj(y[n]) by a
// constant, so that product is correlated with the training's own, for several lags d.
#pragma once

#include <gnuradio/mmsync/tones.h>

#include <vector>

namespace gr::mmsync {

struct GatePlan {
    static constexpr Index piece = 4; //!< products that are summed before the correlation
    static constexpr Index span = 32; //!< windows that get one score; also samples of one gain

    Index length;              //!< the training's
    std::vector<Index> lags;   //!< each at most `span * 2`
    Index size;                //!< of the FFTs, in pieces
    std::vector<cf32> filters; //!< (lags, size): the spectra that the summed products are taken by

    //! Windows that `gate_scores` handles as one unit.
    Index block() const { return (size * piece - length) / span * span - 2 * span; }
};

//! For each of so many spans from the window `first` on: the highest score within half a span of
//! it. Level does not count, as each span's samples are first brought to unit power.
std::vector<float> gate_scores(const GatePlan& plan, const Stream& stream, Index first, Index spans,
                               const Running& how);

} // namespace gr::mmsync
