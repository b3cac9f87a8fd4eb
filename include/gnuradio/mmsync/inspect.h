// SPDX-License-Identifier: GPL-3.0-or-later
#pragma once

#include <gnuradio/mmsync/lines.h>

#include <array>
#include <vector>

namespace gr::mmsync {

//! Asks whether some delayed copies of the training explain more of a window than chance would.
//! Its statistic is -ln of Wilks' lambda, det(R - X X^H) / det R.
struct TapTest {
    std::vector<double> window; //!< (length) weights; 0 where a copy would reach past the training
    //! (taps, width), orthonormal: the weighted copies, or their spectra on the band if there is
    //! one
    std::vector<cf64> basis;
    Index taps;
    Index reach;    //!< strides by which it may move to where the echoes are
    double freedom; //!< independent samples behind it, on white input
    double penalty; //!< nats by which it must beat the first test to describe the window
    std::vector<double> critical;  //!< thresholds for a colour of 1, 2, 4 and so on
    std::vector<double> one_chain; //!< what they would be on one chain
};

struct InspectionPlan {
    std::vector<cf64> training; //!< unit mean power
    Index grid;                 //!< a power of two, at least twice the training's length
    std::vector<Index> band;    //!< the grid's bins that a band-limited training fills, or none
    std::vector<TapTest> tests; //!< the first is the training itself; fewest taps first
    Index stride;               //!< samples from tap to tap
    //! Echoes that add up to less, in the best beam and on all chains, need no more taps.
    std::array<double, 2> flat;
    double centre_cfo;
    double max_cfo;
};

//! One window, looked at closely and in double precision.
struct Inspection {
    double grid_score; //!< of one tap, at the CFO that was asked about
    double tap_score;  //!< of one tap, at its best CFO nearby
    double tap_cfo;
    double score;     //!< the share of the best beam that the chosen test explains
    double cfo;       //!< cycles per sample
    double timing;    //!< samples, within [-1, 1]; positive is later
    double test;      //!< which one describes the window best
    double centre;    //!< samples from the window to the middle of its taps
    double evidence;  //!< the chosen test's log-likelihood ratio, less its penalty
    double margin;    //!< statistic over threshold, of a test that passed or else of the chosen one
    double threshold; //!< that test's
    double colour;    //!< at least 1: by how much the residual shrank that test's freedom
    double anywhere;  //!< the same beam's best score on the grid, whatever `max_cfo` is
    double anywhere_cfo;
};

//! Refines the windows at `starts`, each within one bin of its entry of `cfos`. Unless `thorough`,
//! `timing` and `anywhere` are left out for a window that passes no test.
void inspect(const InspectionPlan& plan, const Stream& stream, const Index* starts,
             const double* cfos, Index count, bool thorough, Inspection* out);

//! Each test's statistic and colour with nothing refined; `out` is (count, tests, 2).
void weigh(const InspectionPlan& plan, const Stream& stream, const Index* starts,
           const double* cfos, Index count, double* out);

} // namespace gr::mmsync
