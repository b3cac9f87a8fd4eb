// SPDX-License-Identifier: GPL-3.0-or-later
#pragma once

#include <gnuradio/mmsync/tones.h>

#include <functional>
#include <vector>

namespace gr::mmsync {

//! The delay-CFO grid, and how to cover it. Bin k is a CFO of k * spacing cycles per sample.
struct SearchPlan {
    std::vector<cf64> training; //!< unit mean power
    //! Orthogonal to it and to each other, of further transmit chains; their scores are added.
    std::vector<std::vector<cf64>> further_rows;
    Index grid;     //!< a power of two, at least twice the training's length
    double spacing; //!< 1 / grid; for the bank, any multiple of 1 / fft_size
    Index first_bin;
    Index bins;
    Index piece;    //!< samples summed before the FFT over CFO; a power of two, up to grid / 8
    Index fft_size; //!< of the overlap-save bank, a multiple of `grid`; 0 correlates directly
    Index margin;   //!< windows also scored on each side of a block, for the sums: 0 or 8
    double band;    //!< the share of the spectrum that the training fills; 1 with a passband

    //! The bank may score only every so many windows, from the fft_size / stride bins of its
    //! spectrum that begin at `first_kept`. With a `passband`, R is that of those bins
    //! times it.
    Index stride;
    Index first_kept;
    std::vector<float> passband;
    Index bins_to_a_band; //!< neighbouring CFOs that share their R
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
    //! Which floor. A sum that a stronger single window of its block overlaps is `beside` that.
    enum Passed { none, gathered, single, beside } passed;
};

//! A weaker window this close to a burst is taken for its side lobe.
constexpr Index side_lobe_reach(Index length) {
    return length * 7 / 8;
}

//! Scores X^H R^-1 X / N for the `count` windows from each of `firsts`, added up over the windows
//! that lie `repeats` samples on from each. Returns those that reach a floor, in order; for a span
//! that has none, the one that came closest.
//!
//! A band-limited training's sums are taken against the mean score around their CFO, so that power
//! elsewhere in the spectrum does not hide them. With a stride, only peaks over delay are
//! given, each at the whole sample where it is likeliest to lie.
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
