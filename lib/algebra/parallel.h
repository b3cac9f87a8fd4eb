// SPDX-License-Identifier: GPL-3.0-or-later
#pragma once

#include <gnuradio/mmsync/types.h>

#include <atomic>
#include <future>
#include <vector>

namespace gr::mmsync {

//! Does tasks 0 to `count` - 1 on up to `how.threads` threads, this one among them.
//!
//! Each thread calls `make_worker(checkpoint)` once, and the worker for each task that it takes.
//! Only this thread reaches the caller's checkpoint; the others' ends them once one has failed.
template <class MakeWorker>
void in_parallel(Index count, const Running& how, MakeWorker make_worker) {
    struct Abandoned {};
    std::atomic<Index> next{0};
    std::atomic<bool> failed{false};
    const Checkpoint follow = [&] {
        if (failed)
            throw Abandoned();
    };
    const auto work = [&](const Checkpoint& checkpoint) {
        try {
            auto worker = make_worker(checkpoint);
            for (Index task; !failed && (task = next++) < count;)
                worker(task);
        } catch (const Abandoned&) {
        } catch (...) {
            failed = true;
            throw;
        }
    };
    std::vector<std::future<void>> helpers; // each waits for its thread as it is destroyed
    for (Index k = 1; k < std::min(how.threads, count); k++)
        helpers.push_back(std::async(std::launch::async, work, std::cref(follow)));
    if (count > 0)
        work(how.checkpoint);
    for (std::future<void>& helper : helpers)
        helper.get();
}

} // namespace gr::mmsync
