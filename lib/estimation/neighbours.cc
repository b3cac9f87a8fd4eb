// SPDX-License-Identifier: GPL-3.0-or-later
// The CFO from all of the rows. The unknown symbols around the training are noise that comes
// through the fitted channel, so its covariance is I + V V^H, where V has a column for each of
// them.
//
// That costs less than the free columns which stood for them while the channel was unknown: one
// symbol spoils one direction among all the chains' samples, and only as far as it is heard.
#include "estimation/fields.h"

namespace gr::mmsync {
namespace {

constexpr Index beyond_the_echoes = 3; // symbols that each get a column
// Further off, one stands for many, as their tails are alike: (distance, count), over the last's.
constexpr double far_off[][2] = {{1.8, 2.0}, {5.0, 8.0}};
constexpr double misfit_deviations = 4.0; // beyond it, the ends hold something else

struct Neighbour {
    Index place; //!< from the training's first sample
    double count;
};

Buffer<Neighbour> neighbours_within(double earliest, double latest, Index length, Index most) {
    Buffer<Neighbour> all;
    for (const bool before : {false, true}) {
        const Index near =
            std::max<Index>(std::lrint(before ? latest : -earliest), 0) + beyond_the_echoes;
        const auto add = [&](double distance, double count) {
            const Index whole = std::min<Index>(std::lrint(distance), most);
            all.push_back({before ? -whole : length - 1 + whole, count});
        };
        for (Index distance = 1; distance <= near; distance++)
            add(double(distance), 1.0);
        for (const auto& [distance, count] : far_off)
            add(distance * double(near), count * double(near));
    }
    return all;
}

struct Step {
    double cfo, information, misfit, nats;
};

// `root` is the Cholesky factor of the products of V's columns, the CFO's derivative and the
// residual. Only the first `sent` of those columns count.
Step gauss_newton_step(const Matrix& root, Index sent) {
    const Index size = root.rows(), unexplained = size - sent;
    const Matrix slope = root.some_rows(size - 2, 1).some_columns(sent, unexplained);
    const Matrix values = root.some_rows(size - 1, 1).some_columns(sent, unexplained);
    const double information = energies(slope)[0], score = paired(values, slope)[0].imag();
    const double misfit = energies(values)[0] - square(score) / information;
    LogSum spread;
    for (Index k = 0; k < sent; k++)
        spread.add(square(root.re(k)[k]));
    return {score / (two_pi * information), information, misfit, -misfit - spread.value()};
}

} // namespace

void weigh_the_ends(Frame& frame) {
    Model& m = frame.model;
    const Columns& columns = frame.columns();
    const Dictionary& all = frame.plan.dictionary(m.taps);
    const Index length = columns.rows(), most = (all.pulses.columns() + 1) / 2 - length;
    if (most < 1)
        return;
    const Buffer<Index> rays(m.chosen.begin() + columns.ends, m.chosen.end());
    const Index count = Index(rays.size());
    const Prewhitened& fit = frame.projected(columns);
    const Matrix residual = residual_scatter(scatter(fit.rows), fit.fitted);
    const Matrix whitener = adjoint(lower_root(noise_precision(residual, m.noise, fit.freedom())));
    const Matrix gains =
        ((whitener * fit.fitted) * columns.mixture).some_columns(columns.ends, count);

    const Matrix response = gains * rows_of(all.pulses, rays);
    const Matrix slopes =
        times(gains * rows_of(all.columns, rays), ramp(-0.5 * double(length), length));
    const Matrix left = orthonormal_columns(all, rays).left;
    const Matrix values = remainder(whitener * fit.rows, left);
    const Reals delays = each_of(count, [&](Index k) { return all.delays[rays[k]]; });
    const auto [earliest, latest] = std::minmax_element(delays.begin(), delays.end());
    const Buffer<Neighbour> around = neighbours_within(*earliest, *latest, length, most);

    const Index size = Index(around.size());
    Matrix products(size + 2, size + 2), stack(size + 2, length);
    for (Index i = 0; i < values.rows(); i++) {
        for (Index k = 0; k < size; k++)
            stack.put_row(k, response, i, length - 1 + most - around[k].place);
        stack.put_row(size, slopes, i, 0);
        stack.put_row(size + 1, values, i, 0);
        products = products + scatter(stack) - scatter(inner(stack, left));
    }
    Index after = 0;
    for (Index k = 0; k < size; k++) {
        products.re(k)[k] += 1.0 / around[k].count;
        after += around[k].place > 0;
    }
    Matrix root = lower_root(products);
    for (Index k = 0; k < size; k++)
        root.re(k)[k] *= std::sqrt(around[k].count);

    // The training is alone, or opens a burst, or lies within one.
    Step best = gauss_newton_step(root, 0);
    for (Index sent : {after, size})
        if (const Step step = gauss_newton_step(root, sent); step.nats > best.nats)
            best = step;
    const double regained = double(values.rows() * columns.ends + 1);
    const double excess = best.misfit - trace_product(whitener * residual, whitener) - regained;
    if (excess < misfit_deviations * (1.0 + std::sqrt(regained))) {
        m.cfo = frame.plan.clip(m.cfo + best.cfo);
        m.cfo_information = best.information;
    }
}

} // namespace gr::mmsync
