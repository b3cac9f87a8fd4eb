// SPDX-License-Identifier: GPL-3.0-or-later
#pragma once

#include <gnuradio/mmsync/matrix.h>

namespace gr::mmsync {

//! The minimum-mean-square-error filter that combines the chains into one stream of unit gain.
struct CombiningFilter {
    Matrix weights; //!< (chains, length); tap m reads sample n + m - (length - 1) / 2
    double snr;     //!< behind it, with the echoes that remain counted as noise
};

//! `response` is (chains, taps), and `weighted` is that times the noise's inverse covariance.
//! `correlation` is that of the length + taps - 1 sent samples that the filter reaches.
CombiningFilter combining_filter(const Matrix& response, const Matrix& weighted,
                                 const Matrix& correlation);

} // namespace gr::mmsync
