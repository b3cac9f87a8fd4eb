// SPDX-License-Identifier: GPL-3.0-or-later
// The chains are weighted by (S + P)^-1, with S the residual's scatter and P a part of the signal's
// power. That nulls what is stronger than the signal. Whitening by S alone would also make every
// ray that has a direction of its own look equally strong.
#include <gnuradio/mmsync/arrival.h>

#include "algebra/numbers.h"

namespace gr::mmsync {
namespace {

// The taps' energy after weighting, which sets P. A jammer that leaks into them adds about a half.
constexpr double weighted_energy = 4.0;
constexpr int most_halvings = 40; // of P, from all the taps' energy down to rounding error

} // namespace

double delay_profile(const Matrix& frame, double cfo, const Matrix& basis, const Matrix& to_profile,
                     double* profile) {
    const Matrix derotated = times(frame, phasors(-cfo, 0, frame.columns()));
    const Matrix fitted = inner(derotated, basis), signal = scatter(fitted);
    const Matrix residual = scatter(derotated) - signal;
    const double energy = sum(diagonal(signal)) + 1e-280;
    const auto root_at = [&](int halvings) {
        return inverse_root(plus_identity(residual, std::ldexp(energy, -halvings)));
    };
    // Two halvings can never be enough, and three mostly are.
    int too_few = 2, enough = most_halvings;
    for (int tried = 3; enough - too_few > 1; tried = (too_few + enough) / 2) {
        const Matrix root = root_at(tried);
        (trace_product(root * signal, root) >= weighted_energy ? enough : too_few) = tried;
    }
    const Matrix root = root_at(enough), heard = root * fitted * to_profile;
    std::copy_n(summed_products(heard, heard).re(0), heard.columns(), profile);
    return std::abs(trace_product(root * residual, root));
}

} // namespace gr::mmsync
