// SPDX-License-Identifier: GPL-3.0-or-later
// Each chain against chain 0. The phase is that of the inner product of the two's signals over the
// whole training, so it changes with neither the taps nor the start. For a chain out of step, it is
// taken once aligned.
#include "estimation/fields.h"

namespace gr::mmsync {
namespace {

constexpr double least_delay_snr = 10.0; // for each tap, of a whole frame
constexpr double least_slip = 0.9;       // samples; less is the cables and filters of any array
// A chain is another's delayed copy if it is this coherent with it once aligned, and hardly before.
constexpr double when_aligned = 0.97, when_unaligned = 0.5;

// The delay at which a chain's signal best matches chain 0's, and their product there.
std::pair<double, cf64> best_alignment(const Matrix& response, Index i, const TapBasis& basis) {
    const Index taps = basis.taps;
    Complexes cross(2 * taps - 1); // from the latest lag to the earliest
    for (Index d = 0; d < taps; d++)
        for (Index e = 0; e < taps; e++)
            cross[taps - 1 - d + e] += response(i, d) * std::conj(response(0, e));
    const Matrix products = filtered(basis.alignment, cross, delay_steps);
    const Matrix powers = times_conj(products, products);
    const double* level = powers.re(0);
    const Index count = products.columns();
    const Index best =
        std::clamp<Index>(std::max_element(level, level + count) - level, 1, count - 2);
    const double between =
        std::clamp(parabola_peak(level[best - 1], level[best], level[best + 1]), -1.0, 1.0);
    return {(double(best - count / 2) + between) / delay_steps, products(0, best)};
}

} // namespace

bool against_the_first(const Matrix& inverse, const Matrix& to_basis, const TapBasis& basis,
                       const Matrix& noise, Description& out) {
    const Matrix& response = out.response;
    if (response.rows() == 1)
        return false;
    const Matrix shaped = inner(response, conj(basis.gram)), first = response.some_rows(0, 1);
    const Complexes energy = paired(shaped, response), products = paired(shaped, first);
    // Each chain's noise reaches the product through the other's signal.
    const Matrix paths = inner(shaped, conj(basis.right)), first_inverse = inverse.some_rows(0, 1);
    const Matrix by_own = inner(times(inverse, paths.some_rows(0, 1)), to_basis),
                 by_first = inner(times(paths, first_inverse), to_basis);
    const Reals own_gain = energies(by_own), first_gain = energies(by_first);
    const Complexes shared_gain = paired(by_first, by_own);
    const auto heard = [&](Index i) {
        return energy[i].real() * double(basis.rows()) >
               least_delay_snr * double(basis.taps) * noise.re(i)[i];
    };

    bool any_late = false;
    for (Index i = 1; i < response.rows(); i++) {
        cf64 product = products[i];
        double spread = noise.re(i)[i] * own_gain[i] + noise.re(0)[0] * first_gain[i];
        if (noise(i, 0) != 0.0) { // noise that the two share would add to their product
            const Complexes overlap = paired(basis.right * basis.gram, basis.right);
            const Reals passed = energies(adjoint(to_basis));
            product -=
                noise(i, 0) * sum_of(inverse.columns(), [&](Index k) {
                    return inverse.re(i)[k] * inverse.re(0)[k] * overlap[k].real() * passed[k];
                });
            spread -=
                2.0 *
                (noise(i, 0) * shared_gain[i] * std::polar(1.0, -2.0 * std::arg(product))).real();
        }
        ChainFields& c = out.chains[i];
        if (basis.taps > 1 && heard(i) && heard(0)) {
            const auto [delay, aligned] = best_alignment(response, i, basis);
            const double norms = std::sqrt(energy[i].real() * energy[0].real()) + tiny;
            c.delay = delay;
            if (power(aligned) > square(when_aligned * norms) &&
                power(product) < square(when_unaligned * norms)) {
                product = aligned;
                any_late |= std::abs(delay) > least_slip;
            }
        }
        c.relative_phase = std::arg(product);
        c.relative_phase_std = phase_std(std::max(spread, 0.0) / (2.0 * power(product) + tiny));
    }
    return any_late;
}

} // namespace gr::mmsync
