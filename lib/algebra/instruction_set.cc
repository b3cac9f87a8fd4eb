// SPDX-License-Identifier: GPL-3.0-or-later
#include <gnuradio/mmsync/instruction_set.h>

#include <hwy/highway.h>

#include <stdexcept>

namespace gr::mmsync {
namespace {

// Remembered, because holding Highway to one target hides the others from it.
const std::vector<int64_t>& runnable_targets() {
    static const std::vector<int64_t> targets = hwy::SupportedAndGeneratedTargets();
    return targets;
}

} // namespace

std::vector<std::string> instruction_sets() {
    std::vector<std::string> names;
    for (int64_t target : runnable_targets())
        names.emplace_back(hwy::TargetName(target));
    return names;
}

void use_instruction_set(const std::string& name) {
    int64_t chosen = 0;
    for (int64_t target : runnable_targets())
        if (name == hwy::TargetName(target))
            chosen = target;
    if (chosen == 0 && !name.empty())
        throw std::invalid_argument("this machine cannot run the instruction set " + name);
    hwy::SetSupportedTargetsForTest(chosen);
}

} // namespace gr::mmsync
