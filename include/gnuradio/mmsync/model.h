// SPDX-License-Identifier: GPL-3.0-or-later
// One model of each frame, in which every effect is a term that a test switches on:
//
//     y_i[n] = exp(j 2 pi f n + j theta[n]) sum_d h_id t[n - d] + tones + image + noise
#pragma once

#include <gnuradio/mmsync/matrix.h>

#include <map>
#include <memory>
#include <mutex>
#include <optional>

namespace gr::mmsync {

enum class Noise { common, per_chain, correlated };

//! As in dsp/flags.py.
enum Flag { saturated = 4, chain_delay = 8, chain_cfo = 16, unsteady = 32, distorted = 64 };

constexpr Index most_tones = 4;

//! Shares of a whitened residual's energy that count as a tone at DC, and anywhere else.
struct ToneThresholds {
    double dc, tone;
};

//! The delayed copies of the training, by their singular value decomposition, on the rows at which
//! every tap sees only the training.
struct TapBasis {
    Index taps;
    Index first;    //!< of those rows
    Matrix left;    //!< (rank, rows), orthonormal; any beyond the copies' own span their tails
    Reals singular; //!< of the directions that the copies span
    Matrix right;   //!< (those, taps)
    //! A CFO error adds j 2 pi n times the signal. Of n times `left`, these are the part that the
    //! taps cannot absorb, and the coordinates of the part that they do.
    Matrix informative, absorbed;

    Matrix gram;        //!< (taps, taps): the copies' products over the whole training
    Matrix alignment;   //!< one row: that autocorrelation, at every `delay_steps` of a sample
    Matrix correlation; //!< of the sent samples that the combining filter reaches
    Index filter_taps;
    Matrix modes; //!< (some, rows): the slow changes of gain that make a frame unsteady

    ToneThresholds tones;
    double image_threshold, drift_threshold, tails_threshold;

    Index rows() const { return left.columns(); }
    Index rank() const { return left.rows(); }
    Index freedom() const { return rows() - rank(); }
};

constexpr Index delay_steps = 8;

//! Nested tap counts, to compare on the rows that the widest of them leaves.
struct TapLadder {
    std::vector<Index> taps, ranks;
    Index first;
    Matrix basis;   //!< (rank, rows), from the centre tap outwards
    Reals critical; //!< [simple, rich], flat: what rejects one for the other
};

struct ModelPlan {
    Matrix training; //!< one row, of unit mean power
    Index chains;
    double centre, spread; //!< the training's moments in time
    Reals spectrum, band;  //!< its power on the grid, and 1 on the bins that it fills
    double band_share;

    double centre_cfo, max_cfo;
    Index pad;   //!< the first FFT has pad * length points
    bool refine; //!< climb to the likelihood's peak; otherwise stop at the paper's parabola
    bool flat;   //!< the paper's model alone: one tap, common noise, and no other term
    Index taps;  //!< the most, if there is a ladder
    std::optional<TapLadder> ladder;
    std::optional<Noise> noise;        //!< none to choose it, fit the other terms and set flags
    std::optional<double> phase_noise; //!< radians RMS a sample; none to find it
    Index colour_order;                //!< of the filter for coloured noise
    Index phase_block;                 //!< samples that are averaged into one phase

    //! What each Gamma-distributed test must reach.
    double unequal_threshold, dependent_threshold, colour_threshold, segments_threshold,
        slopes_threshold;
    ToneThresholds raw_tone_thresholds; //!< in a frame from which nothing has been taken

    //! A long training's bases are costly, so each is made when a frame first needs it.
    std::function<TapBasis(Index taps, bool tails)> make_basis;
    const TapBasis& basis(Index taps, bool tails = false) const;

    Index length() const { return training.columns(); }
    bool fits_terms() const { return !noise; }
    bool tracks() const { return phase_noise != 0.0; }
    double clip(double cfo) const;

private:
    mutable std::mutex d_mutex;
    mutable std::map<std::pair<Index, bool>, TapBasis> d_bases;
};

//! What a stream has told of its phase noise, which belongs to the oscillators.
struct PhaseNoisePool {
    Reals nats;
    Index frames = 0;
    bool frozen = false; //!< it hears no more
};

//! Contiguous (frames, chains, before + length + after) samples, whitened.
struct Frames {
    const cf32* single;  //!< the samples, or null when `precise` has them
    const cf64* precise; //!< the samples, or null when `single` has them
    Index count, before, after;
    const double* near; //!< (frames) CFOs to refine instead of searching the range, or null
    const double* cfo;  //!< (frames) CFOs to take as they are, or null
};

//! docs/reports.md explains these, and `result.py` lists them in this order.
struct FrameFields {
    double cfo, cfo_std, noise_var, noise_var_unbiased, noise_var_std, snr, snr_db, snr_unbiased,
        snr_std, combined_snr, snr_unbiased_db, band_snr_db, phase_noise;
    double idle_snr; //!< 0 where no samples nearby are quiet
    double taps, noise, flags;
};

struct ChainFields {
    double amplitude, amplitude_unbiased, amplitude_std, phase, phase_std, noise_var, snr,
        snr_unbiased, snr_std, relative_phase, relative_phase_std, delay, dc_db, image_db;
    double excluded; //!< 1 if the fit left this chain out
};

struct Description {
    FrameFields frame{};
    Buffer<ChainFields> chains;
    Matrix response, weights; //!< (chains, taps)
    Matrix cleanup;           //!< see dsp/correction/cleanup.py; empty if there is none
};

//! Fits the frames, and calls `take` for each, from any thread. Before that, `prepare` learns the
//! widest response and filter, and whether any frame has a cleanup.
void estimate_frames(const ModelPlan& plan, const Frames& frames, PhaseNoisePool& pool,
                     const Running& how,
                     const std::function<void(Index taps, Index filter, bool cleanup)>& prepare,
                     const std::function<void(Index frame, const Description&)>& take);

} // namespace gr::mmsync
