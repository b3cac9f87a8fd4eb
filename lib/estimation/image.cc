// SPDX-License-Identifier: GPL-3.0-or-later
// The I/Q image: each chain also holds a little of its own conjugate.
#include "estimation/frame.h"

namespace gr::mmsync {
namespace {

// A chain with little signal cannot tell its image, which then shrinks as if 15 dB down were usual.
constexpr double usual_image = 0.03;
constexpr double strongest_image = 0.5; // more is a chain with I and Q swapped
// A real-valued training without CFO is its own conjugate; then the taps have the image already.
constexpr double least_distinct = 0.1;

// A signal's image, as derotated samples hold it, less what the taps would take of it.
Matrix mirrored(const Matrix& signal, const Matrix& double_turn, const Columns& basis) {
    return remainder(conj(times(signal, double_turn)), basis.left);
}

bool has_image(const Residual& residual, const Matrix& double_turn, bool filtered,
               double threshold) {
    const Matrix& left = residual.basis->left;
    const Matrix image = conj(times(residual.unit_white_signal(), double_turn));
    const Matrix taken = inner(image, left);
    // Only a filtered fit leaves anything within the taps' span.
    const Complexes matched = paired(residual.white(), filtered ? image - taken * left : image);
    const Reals alike = energies(taken);
    return sum_of(image.rows(), [&](Index i) {
               return power(matched[i]) / std::max(1.0 - alike[i], least_distinct);
           }) > threshold;
}

// For each chain, the k for which y - k y* has no image.
Complexes image_gains(const Residual& residual, const Matrix& double_turn) {
    const Matrix image = mirrored(residual.signal, double_turn, *residual.basis);
    Complexes gains = paired(residual.values, image);
    const Reals energy = energies(image), left = energies(residual.values);
    for (size_t i = 0; i < gains.size(); i++) {
        const double own = energy[i] + residual.floor;
        const double left_over = std::max(left[i] - power(gains[i]) / own, 0.0);
        gains[i] /= own + left_over / double(residual.basis->freedom()) / usual_image;
    }
    return gains;
}

} // namespace

bool fit_image(Frame& frame, const Residual& residual) {
    Complexes& gains = frame.model.image;
    const Columns& basis = *residual.basis;
    const Matrix turn = frame.turn(basis), double_turn = times(turn, turn);
    std::optional<Residual> restored;
    if (!gains.empty()) {
        Matrix each(residual.chains(), residual.chains());
        for (Index i = 0; i < each.rows(); i++)
            each.set(i, i, gains[i]);
        restored.emplace(residual, each * mirrored(residual.signal, double_turn, basis));
    }
    const Residual& with_image = restored ? *restored : residual;
    const bool found = has_image(with_image, double_turn, frame.model.is_filtered(),
                                 frame.plan.thresholds(basis.freedom()).image);
    if (!found && !restored)
        return false;
    gains = found ? image_gains(with_image, double_turn) : Complexes();
    for (cf64& gain : gains)
        gain = power(gain) < strongest_image ? gain : 0.0;
    frame.clean();
    return true;
}

} // namespace gr::mmsync
