// SPDX-License-Identifier: GPL-3.0-or-later
#pragma once

#include <gnuradio/mmsync/tones.h>

#include <array>
#include <memory>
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
    std::vector<double> at_onset;  //!< and for a window that rises out of quiet
};

struct GlrtPlan {
    std::vector<cf64> training; //!< unit mean power
    Index grid;                 //!< a power of two, at least twice the training's length
    std::vector<Index> band;    //!< the grid's bins that a band-limited training fills, or none
    std::vector<TapTest> tests; //!< the first is the training itself; fewest taps first
    Index stride;               //!< samples from tap to tap
    //! Echoes that add up to less, in the best beam and on all chains, need no more taps.
    std::array<double, 2> flat;
    double centre_cfo;
    double max_cfo;

    //! The first test then has a tap for each transmit chain, and `training` is only their mix.
    //! "One tap" below means that test, and `timing` and `whole_range_score` are left out.
    bool has_rows() const { return tests[0].taps > 1; }
};

//! What the generalised likelihood-ratio test (GLRT) finds in one window, in double precision.
struct GlrtResult {
    double grid_score; //!< of one tap, at the CFO that was asked about or a better one of the grid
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
    double whole_range_score; //!< the same beam's best score on the grid, whatever `max_cfo` is
    double whole_range_cfo;
};

//! For one thread. Each CFO is refined within 3/4 of a cycle over the training.
class Glrt {
public:
    static std::unique_ptr<Glrt> make(const GlrtPlan& plan, const Stream& stream);
    virtual ~Glrt() = default;

    //! If `quick`, all that counts is whether the window passes some test. Hopeless ones are then
    //! skipped, `score` may be too low, and `timing` and `whole_range_score` are left out.
    virtual GlrtResult operator()(Index start, double cfo, bool quick = false) = 0;
    //! The window within `reach` at which `tap_score` peaks, and that score. Each window that is
    //! tried takes a tenth of a test's time.
    virtual std::pair<Index, double> climb(Index start, double cfo, Index reach) = 0;
    //! Each test's statistic and colour with nothing refined; `out` is (tests, 2).
    virtual void statistics(Index start, double cfo, double* out) = 0;
};

//! Calls work(glrt, k) for each k < count.
void for_each_window(const GlrtPlan& plan, const Stream& stream, Index count, const Running& how,
                     const std::function<void(Glrt&, Index)>& work);

//! A window that has passed the coarse search.
struct CoarseHit {
    Index start;
    double cfo, score;
    bool single; //!< by its own score
};

struct PeakRules {
    Index spacing;        //!< windows closer than this hold one burst
    double refined_share; //!< the least share of a refined score that the coarse one shows
    double min_score;
    Index doubt; //!< samples by which a window may be off its peak
};

struct Verdict {
    Index start;
    GlrtResult seen;
    bool is_peak;
};

//! One peak for each burst among windows in order of start; and the others that it had to test.
std::vector<Verdict> choose_peaks(const GlrtPlan& plan, Glrt& glrt, const CoarseHit* windows,
                                  Index count, const PeakRules& rules);

} // namespace gr::mmsync
