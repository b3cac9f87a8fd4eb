// SPDX-License-Identifier: GPL-3.0-or-later
// What belongs to the radios, and so is pooled over a stream's frames.
#pragma once

#include <gnuradio/mmsync/recycling.h>

#include <deque>
#include <optional>

namespace gr::mmsync {

//! What one frame tells. Frequencies are in cycles per sample.
struct Evidence {
    Reals nats; //!< for each level of phase noise; empty if the frame is too short to tell
    double cfo = 0.0, cfo_var = 0.0;   //!< from the thermal noise alone
    double bend = 0.0, bend_var = 0.0; //!< half the change of the CFO along the training
    Reals detuning;                    //!< of each chain from the others, in its error bars
    double signal = 0.0, noise = 0.0;  //!< powers, summed over the chains
    std::optional<double> lateness;    //!< from the grid, in error bars, if it has one tap
    bool is_plain = true;              //!< the paper's model fits it
    bool is_crowded = false; //!< its columns fill so much of its band that they hide phase noise
    bool rises = true;       //!< the power goes up where the frame starts, or may
};

//! What the frames so far make of that one.
struct Judgement {
    double phase_noise = 0.0; //!< radians RMS a sample
    double unproven = 0.0;    //!< its likeliest level, while none at all is nearly as likely
    double bend = 0.0;        //!< if it repeats in every frame
    double lateness = 0.0;    //!< likewise, where one frame is too weak to show it
    bool settled = false;     //!< enough has been heard to tell phase noise from a passing fault
    bool detuned = false, partial = false;
};

//! The mean of some recent values, in which older ones count for less.
class RecentMean {
public:
    void add(double value);
    //! 0 unless Student's test tells it from 0.
    double if_significant() const;
    double mean_square() const { return d_squares / d_count; }

private:
    double d_count = 0.0, d_sum = 0.0, d_squares = 0.0;
};

class StreamMemory {
public:
    //! Frames must come in order.
    Judgement hear(const Evidence& frame, Index length);

    bool frozen = false; //!< it learns no more of the phase noise

private:
    struct Heard {
        double signal, noise;
    };
    struct Cfo {
        double value, variance;
    };

    bool is_partial(const Evidence& frame) const;
    double phase_noise(const Reals& nats);
    double cfo_scatter() const;

    Index d_samples = 0; //!< of training
    Reals d_nats;
    RecentMean d_bend, d_lateness;
    std::vector<RecentMean> d_detuning;
    std::deque<Heard> d_levels;
    std::deque<Cfo> d_cfos;
};

} // namespace gr::mmsync
