// SPDX-License-Identifier: GPL-3.0-or-later
#pragma once

#include <gnuradio/mmsync/tones.h>

#include <functional>
#include <vector>

namespace gr::mmsync {

//! The delay-CFO grid, and how to cover it. Bin k is a CFO of k / grid cycles per sample.
struct SearchPlan {
    std::vector<cf64> training; //!< unit mean power
    Index grid;                 //!< a power of two, at least twice the training's length
    Index first_bin;
    Index bins;
    Index piece;    //!< samples summed before the FFT over CFO; a power of two, up to grid / 8
    Index fft_size; //!< of the overlap-save bank, a multiple of `grid`; 0 correlates directly
    Index margin;   //!< windows also scored on each side of a block, for the sums: 0 or 8
    double band;    //!< the share of the spectrum that the training fills
};

//! What a window must reach at one CFO bin to become a candidate.
struct Floors {
    float single; //!< its own score
    float pair;   //!< or, as the best of 2 neighbours, the sum of their scores
    float eight;  //!< or likewise of 8
};

struct Candidate {
    Index start;
    Index bin;
    float score;
    enum Passed { none, gathered, single } passed; //!< which floor
};

//! Scores X^H R^-1 X / N for the `count` windows from each of `firsts`, added up over the windows
//! that lie `repeats` samples on from each. Returns those that reach a floor, in order; for a span
//! that has none, the one that came closest.
//!
//! A band-limited training's sums are taken against the mean score around their CFO, so that power
//! elsewhere in the spectrum does not hide them.
//!
//! Rounding depends on where a span starts, so callers that want the same bits however a stream
//! is cut must start spans on multiples of `search_block(plan)`.
std::vector<Candidate> search(const SearchPlan& plan, const Stream& stream,
                              const std::vector<Index>& firsts, Index count,
                              const std::vector<Index>& repeats, const Floors& floors,
                              const Running& how = {});

//! Windows that `search` handles as one unit.
Index search_block(const SearchPlan& plan);

} // namespace gr::mmsync
