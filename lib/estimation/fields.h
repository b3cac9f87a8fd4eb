// SPDX-License-Identifier: GPL-3.0-or-later
// From a fit to every reported field, with bias corrections and error bars.
#pragma once

#include "estimation/frame.h"

namespace gr::mmsync {

constexpr double nothing_db = -300.0;
// Error bars stop at the spread of a value that could be anywhere on its circle.
constexpr double widest_cfo_var = 1.0 / 12, widest_phase_var = two_pi * two_pi / 12;

inline double decibels(double ratio) {
    return ratio < 1e-30 ? nothing_db : 10.0 * std::log10(ratio);
}

inline double phase_std(double variance) {
    return std::sqrt(std::min(variance, widest_phase_var));
}

// fields.cc

//! One tap and common noise. The error bars are the Cramér-Rao bounds at the estimates.
Description describe_flat(const ModelPlan& plan, const FlatFit& fit);

//! For the terms that have been taken out of a frame.
struct Allowances {
    double spent;                  //!< degrees of freedom of each chain
    std::optional<double> cfo_var; //!< if the noise is coloured
};
//! Any columns and noise model, for the derotated rows of the frame's columns.
Description describe_taps(const Frame& frame, const Matrix& derotated, const Allowances& allow);

//! The inverse covariance, as the model sees it, from the residual's scatter.
Matrix noise_precision(const Matrix& residual, Noise noise, Index freedom);

double cfo_variance(const Matrix& fitted, double information, const Matrix& precision);

// summary.cc

//! With what the other terms add.
Description describe(const Frame& frame);
//! `kept` was fitted with the chains that are `excluded` silent, and `whole` with them all in step.
void restore_chains(Description& kept, const Description& whole, const Buffer<Index>& delays);

// relative.cc

//! Fills in each chain's phase and delay against chain 0. `inverse` is 1 / singular value where
//! the taps are determined, `to_basis` leads from the fit's columns to the taps' basis, and `noise`
//! is the covariance. Returns whether a chain is out of step.
bool against_the_first(const Matrix& inverse, const Matrix& to_basis, const TapBasis& basis,
                       const Matrix& noise, Description& out);

// equaliser.cc

//! Fills in the MMSE space-time filter for `out.response`, and the SNR behind it.
void equalise(const Matrix& response, const Matrix& precision, const TapBasis& basis,
              Description& out);

} // namespace gr::mmsync
