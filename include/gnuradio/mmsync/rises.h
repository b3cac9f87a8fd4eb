// SPDX-License-Identifier: GPL-3.0-or-later
// Where a chain's power rises. The samples after an edge are compared with stretches of several
// lengths before it, so nothing has to remember a noise floor, and a short gap is enough.
#pragma once

#include <gnuradio/mmsync/types.h>

#include <vector>

namespace gr::mmsync {

struct RisePlan {
    Index piece;               //!< samples from one edge to the next; a power of two from 4
    Index after;               //!< pieces after an edge; a power of two
    std::vector<float> ratios; //!< that the power must rise by, over 1, 2, 4 ... pieces before
};

struct Rise {
    Index edge; //!< a sample
    Index chain;
    float quiet;   //!< the lowest power that it has risen from
    Index stretch; //!< the most samples that it has risen from
};

//! Among `count` edges from sample `first` on, in order. Both powers are taken about the mean of
//! the stretch before, which leaves DC out. A stretch must lie within the samples.
std::vector<Rise> rises(const RisePlan& plan, const Samples& samples, Index first, Index count,
                        const Running& how);

} // namespace gr::mmsync
