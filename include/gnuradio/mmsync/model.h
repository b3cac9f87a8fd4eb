// SPDX-License-Identifier: GPL-3.0-or-later
// One model of each frame, in which every effect is a term that a test switches on:
//
//     y_i[n] = exp(j 2 pi f n + j theta[n]) sum_d h_id t[n - d] + tones + image + outliers + noise
#pragma once

#include <gnuradio/mmsync/matrix.h>
#include <gnuradio/mmsync/stream_memory.h>

#include <map>
#include <memory>
#include <mutex>
#include <optional>

namespace gr::mmsync {

enum class Noise { common, per_chain, correlated };

//! As in dsp/flags.py.
enum Flag {
    swapped_iq = 2,
    saturated = 4,
    chain_delay = 8,
    chain_cfo = 16,
    unsteady = 32,
    distorted = 64,
    iq_skew = 256,
    partial = 512
};

constexpr Index most_tones = 4;

//! Shares of a whitened residual's energy that count as a tone at DC, and anywhere else.
struct ToneThresholds {
    double dc, tone;
};

//! Likewise for each term's test; they depend on the residual's degrees of freedom.
struct Thresholds {
    ToneThresholds tones;
    double image, drift;
};

//! What each chain is fitted with, as an orthonormal basis on some of the frame's rows.
struct Columns {
    Index first;    //!< of those rows
    Matrix left;    //!< (rank, rows)
    Index ends = 0; //!< so many come first that hold the training's neighbours, and no signal
    Matrix mixture; //!< (rank, rank): of the dictionary's columns that make `left`, if any do

    Index rows() const { return left.columns(); }
    Index rank() const { return left.rows(); }
    Index freedom() const { return rows() - rank(); }
};

//! The delayed copies of the training, by their singular value decomposition, on the rows at which
//! every tap sees only the training.
struct TapBasis : Columns {
    Index taps;
    Reals singular;
    Matrix right; //!< (rank, taps)

    Matrix gram;        //!< (taps, taps): the copies' products over the whole training
    Matrix alignment;   //!< one row: that autocorrelation, at every `delay_steps` of a sample
    Matrix correlation; //!< of the sent samples that the combining filter reaches
    Index filter_taps;
};

//! The columns from which a frame with echoes chooses its own. First come the rays, which are the
//! training at each of `delays`, from 0 outwards and early before late. Then comes what its
//! neighbours may leave, and last the carrier, the training times time, and times its square.
struct Dictionary {
    Index first;    //!< row; as many are left out at the end
    Reals delays;   //!< samples
    Matrix columns; //!< (count, rows)
    Matrix overlap; //!< their inner products
    //! (rays, lags): each ray's response at whole samples, centred. It has one lag if the ends are
    //! left out, or if the neighbours' pulse is unknown.
    Matrix pulses;

    Index rays() const { return Index(delays.size()); }
};

//! Values that are costly for a long training, so each is made when a frame first needs it.
template <class Value>
class OnDemand {
public:
    std::function<Value(Index)> make;

    const Value& operator()(Index key) const {
        const std::lock_guard<std::mutex> lock(d_mutex);
        const auto found = d_made.find(key);
        return (found != d_made.end() ? found : d_made.emplace(key, make(key)).first)->second;
    }

private:
    mutable std::mutex d_mutex;
    mutable std::map<Index, Value> d_made;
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
    Matrix derivative;     //!< its change with delay, of unit energy and orthogonal to it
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
    double unequal_threshold, dependent_threshold, colour_threshold, likely_colour_threshold,
        segments_threshold, slopes_threshold, column_threshold, outlier_threshold, timing_threshold;
    ToneThresholds raw_tone_thresholds; //!< in a frame from which nothing has been taken

    Matrix modes; //!< (some, length): the slow changes of gain that make a frame unsteady

    OnDemand<TapBasis> basis;        //!< by the count of taps
    OnDemand<Dictionary> dictionary; //!< likewise
    OnDemand<Thresholds> thresholds; //!< by the degrees of freedom

    Index length() const { return training.columns(); }
    bool fits_terms() const { return !noise; }
    bool tracks() const { return phase_noise != 0.0; }
    double clip(double cfo) const;
    bool is_clipped(double cfo) const;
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
    double idle_snr;   //!< 0 where no samples nearby are quiet
    double distortion; //!< over the signal, likewise
    double outliers, taps, noise, flags;
};

struct ChainFields {
    double amplitude, amplitude_unbiased, amplitude_std, phase, phase_std, noise_var, snr,
        snr_unbiased, snr_std, relative_phase, relative_phase_std, delay, dc_db, image_db;
    double excluded; //!< the flag for which the fit left this chain out, or 0
};

struct Description {
    FrameFields frame{};
    Buffer<ChainFields> chains;
    Matrix response, weights; //!< (chains, taps)
    Matrix cleanup;           //!< see dsp/correction/cleanup.py; empty if there is none
};

//! What one frame's columns make of it, with its CFO and phase noise; tones and the image are not.
struct FittedSignal {
    Matrix signal; //!< (chains, some rows)
    Index first;   //!< of those rows
    Index taps;
    double cfo;
    Index columns;
};

//! `cfo` must be within the main lobe.
FittedSignal fitted_signal(const ModelPlan& plan, const Matrix& frame, double cfo);

//! Fits the frames, and calls `take` for each, from any thread. Before that, `prepare` learns the
//! widest response and filter, and whether any frame has a cleanup.
void estimate_frames(const ModelPlan& plan, const Frames& frames, StreamMemory& memory,
                     const Running& how,
                     const std::function<void(Index taps, Index filter, bool cleanup)>& prepare,
                     const std::function<void(Index frame, const Description&)>& take);

} // namespace gr::mmsync
