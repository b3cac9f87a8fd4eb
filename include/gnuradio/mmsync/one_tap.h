// SPDX-License-Identifier: GPL-3.0-or-later
#pragma once

#include <gnuradio/mmsync/matrix.h>

#include <memory>
#include <optional>

namespace gr::mmsync {

//! Of y_i[n] = h_i t[n] exp(j 2 pi f n).
struct FlatFit {
    double cfo;     //!< cycles per sample
    Complexes gain; //!< each h, at the first sample
    Reals energy;   //!< each sum of |y|^2
};

class FlatFitter {
public:
    //! `training` is one row of unit mean power, and the FFT has `pad` points for each of its
    //! samples. Unless it may `refine`, the fit stops at the parabola through the highest bins.
    static std::unique_ptr<FlatFitter> make(const Matrix& training, Index chains, Index pad,
                                            double max_cfo, bool refine);
    virtual ~FlatFitter() = default;

    //! y is (chains, length). `near` is a CFO to stay within 1 / length of.
    virtual FlatFit operator()(const Matrix& y, std::optional<double> near) = 0;
};

} // namespace gr::mmsync
