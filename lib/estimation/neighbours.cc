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
    for (const bool before : {true, false}) {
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

// `products` are those of V's columns, then of the CFO's derivative, and then of the residual.
Step gauss_newton_step(const Matrix& products, const Buffer<Index>& sent) {
    const Index count = Index(sent.size()), last = products.rows() - 2;
    const auto place = [&](Index k) { return k < count ? sent[k] : last + k - count; };
    Matrix kept(count + 2, count + 2);
    for (Index k = 0; k < count + 2; k++)
        for (Index j = 0; j <= k; j++)
            kept.set(k, j, products(place(k), place(j)) + double(j == k && k < count));
    const Matrix root = lower_root(kept);
    const double slope = root.re(count)[count];
    const cf64 along = root(count + 1, count);
    const double misfit = square(root.re(count + 1)[count + 1]) + square(along.real());
    LogSum spread;
    for (Index k = 0; k < count; k++)
        spread.add(square(root.re(k)[k]));
    return {along.imag() / (two_pi * slope), square(slope), misfit, -misfit - spread.value()};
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
    Matrix products(size + 2, size + 2), stack = Matrix::blank(size + 2, length);
    Reals weights(size + 2, 1.0);
    for (Index i = 0; i < values.rows(); i++) {
        const Matrix own = response.some_rows(i, 1);
        for (Index k = 0; k < size; k++)
            stack.put_rows(k, own.some_columns(length - 1 + most - around[k].place, length));
        stack.put_rows(size, slopes.some_rows(i, 1));
        stack.put_rows(size + 1, values.some_rows(i, 1));
        products = products + scatter(stack) - scatter(inner(stack, left));
    }
    for (Index k = 0; k < size; k++)
        weights[k] = std::sqrt(around[k].count);
    products = times(scaled(products, weights), Matrix::of(weights));

    // On each side there is either silence, or symbols as strong as the training's.
    Step best{0.0, 0.0, 0.0, -HUGE_VAL};
    for (int sides = 0; sides < 4; sides++) {
        Buffer<Index> sent;
        for (Index k = 0; k < size; k++)
            if (sides & (around[k].place < 0 ? 1 : 2))
                sent.push_back(k);
        if (const Step step = gauss_newton_step(products, sent); step.nats > best.nats)
            best = step;
    }
    const double regained = double(values.rows() * columns.ends + 1);
    const double excess = best.misfit - trace_product(whitener * residual, whitener) - regained;
    if (excess < misfit_deviations * (1.0 + std::sqrt(regained))) {
        m.cfo = frame.plan.clip(m.cfo + best.cfo);
        m.cfo_information = best.information;
    }
}

} // namespace gr::mmsync
