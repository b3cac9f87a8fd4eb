// SPDX-License-Identifier: GPL-3.0-or-later
#pragma once

#include <string>
#include <vector>

namespace gr::mmsync {

//! The kernel variants that this machine can run, best first.
std::vector<std::string> instruction_sets();

//! Holds the whole process to one of them, for tests and benchmarks. "" picks the best again.
void use_instruction_set(const std::string& name);

} // namespace gr::mmsync
