// SPDX-License-Identifier: GPL-3.0-or-later
#pragma once

#include <gnuradio/mmsync/types.h>

#include <functional>
#include <vector>

namespace gr::mmsync {

//! The delay-CFO grid, and how to cover it. Bin k is a CFO of k / grid cycles per sample.
struct SearchPlan {
    std::vector<cf64> training; //!< unit mean power
    Index grid;                 //!< a power of two, at least twice the training's length
    Index first_bin;
    Index bins;
    Index piece;    //!< samples summed before the FFT over CFO; a power of two
    Index fft_size; //!< of the overlap-save bank, a multiple of `grid`; 0 correlates directly
    std::vector<Index> band; //!< the grid's bins that a band-limited training fills, or none
};

//! A window whose best CFO bin reached the floor.
struct Candidate {
    Index start;
    Index bin;
    float score;
};

//! Called every few tens of milliseconds of a long search, which it can end by throwing.
using Checkpoint = std::function<void()>;

//! Scores X^H R^-1 X / N for the `count` windows from each of `firsts`, and keeps those that
//! reach `floor`. Rounding depends on where a span starts, so callers that want the same bits
//! however a stream is cut must start spans on multiples of `search_block(plan)`.
std::vector<Candidate> search(const SearchPlan& plan, const Samples& samples,
                              const std::vector<Index>& firsts, Index count, float floor,
                              const Checkpoint& checkpoint = {});

//! Windows that `search` handles as one unit.
Index search_block(const SearchPlan& plan);

//! One window, looked at closely and in double precision.
struct Inspection {
    double grid_score; //!< at the CFO that was asked about
    double score;      //!< at `cfo`
    double cfo;        //!< cycles per sample
    double timing;     //!< samples, within [-1, 1]; positive is later
    double colour;     //!< at least 1: by how much the residual shrinks the degrees of freedom
    double anywhere;   //!< the same beam's best score on the grid, whatever `max_cfo` is
    double band_score; //!< the score within the plan's band alone; 1 without a band
};

//! Refines the windows at `starts`, each within one bin of its entry of `cfos`.
void inspect(const SearchPlan& plan, const Samples& samples, const Index* starts,
             const double* cfos, Index count, double max_cfo, Inspection* out);

} // namespace gr::mmsync
