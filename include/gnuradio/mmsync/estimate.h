// SPDX-License-Identifier: GPL-3.0-or-later
#pragma once

#include <gnuradio/mmsync/types.h>

namespace gr::mmsync {

//! Fits y_i[n] = h_i t[n] exp(j 2 pi f n) to contiguous (frames, chains, length) samples.
struct FitJob {
    const cf32* single;   //!< the samples, or null when `precise` has them
    const cf64* precise;  //!< the samples, or null when `single` has them
    const cf64* training; //!< (length), unit mean power
    const double* near;   //!< (frames) CFOs to stay within 1 / length of, or null
    Index frames;
    Index chains;
    Index length;
    Index pad; //!< the FFT has pad * length points
    double max_cfo;
    bool refine; //!< climb to the likelihood's peak; otherwise stop at the parabola

    double* cfo;    //!< out, (frames), cycles per sample
    cf64* gain;     //!< out, (frames, chains), h at the first sample
    double* energy; //!< out, (frames, chains), sum of |y|^2
};

void fit_frames(const FitJob& job);

} // namespace gr::mmsync
