// SPDX-License-Identifier: GPL-3.0-or-later
#pragma once

#include <gnuradio/mmsync/types.h>

namespace gr::mmsync {

//! Calls the checkpoint once for each so much work, whatever the size of the single steps.
class InterruptCheck {
public:
    explicit InterruptCheck(const Checkpoint& checkpoint) : d_checkpoint(checkpoint) {}

    //! `values` is about how many complex values the last step worked on.
    void worked(Index values) {
        if ((d_values += values) < interval || !d_checkpoint)
            return;
        d_values = 0;
        d_checkpoint();
    }

private:
    // Some tens of milliseconds. A caller in Python may wait five of them for the GIL.
    static constexpr Index interval = Index(1) << 26;

    const Checkpoint& d_checkpoint;
    Index d_values = 0;
};

} // namespace gr::mmsync
