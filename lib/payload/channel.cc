// SPDX-License-Identifier: GPL-3.0-or-later
// A payload's channel from the symbols so far, and the Wiener equaliser for it.
#include "payload/stages.h"

namespace gr::mmsync {
namespace {

constexpr double sums_resolution = 1e-6; // of the power: what single precision leaves of a residual
constexpr double first_snr = 30.0;       // that a tap is taken to have, before the first fit
// The matched filter has all but removed its band's edges, which must not be raised again.
constexpr double least_noise_level = 0.05;
constexpr double trimmed_share = 0.003; // of the error, that leaving out outer taps may add

// Its mean over the branches of a chain, (chains, chains).
Matrix across_chains(const Matrix& scatter, Index chains) {
    const Index branches = scatter.rows() / chains;
    Matrix out(chains, chains);
    for (Index b = 0; b < branches; b++)
        out = out + scatter.some_rows(b * chains, chains).some_columns(b * chains, chains);
    return scaled(out, {1.0 / double(branches)});
}

Matrix residual_of(const ChannelSums& sums, const Matrix& taps, Index chains) {
    const Matrix mixed = inner(taps, sums.cross);
    return across_chains(sums.scatter - mixed - adjoint(mixed) + inner(taps * sums.gram, taps),
                         chains);
}

// The same mix of the chains, on each branch.
Matrix mixed_chains(const Matrix& mix, const Matrix& rows) {
    Matrix out = Matrix::blank(rows.rows(), rows.columns());
    for (Index first = 0; first < rows.rows(); first += mix.rows())
        out.put_rows(first, mix * rows.some_rows(first, mix.rows()));
    return out;
}

} // namespace

ChannelSums joined(const ChannelSums& earlier, const ChannelSums& later, double kept) {
    if (earlier.count == 0.0)
        return later;
    const auto both = [&](const Matrix& a, const Matrix& b) {
        return kept == 1.0 ? a + b : scaled(a, {kept}) + b;
    };
    return {both(earlier.cross, later.cross), both(earlier.gram, later.gram),
            both(earlier.scatter, later.scatter), kept * earlier.count + later.count};
}

Reals first_profile(Index reach) {
    return each_of(2 * reach + 1,
                   [&](Index m) { return first_snr / square(1.0 + double(std::abs(m - reach))); });
}

// One step of expectation maximisation: taps that the profile expects to be weak are shrunk.
Channel fit_channel(const ChannelSums& sums, Index chains, const Reals& profile) {
    const Index taps = sums.gram.rows(), rows = sums.cross.rows();
    const Reals doubt = each_of(taps, [&](Index m) { return 1.0 / profile[m]; });
    Channel out;
    out.taps = solved(sums.cross, sums.gram + diagonal_matrix(doubt));

    const Reals energy = diagonal(sums.gram);
    const double spent = sum_of(taps, [&](Index m) { return energy[m] / (energy[m] + doubt[m]); });
    const double freedom = std::max(sums.count - spent, 0.25 * sums.count);
    Matrix noise = residual_of(sums, out.taps, chains);
    // From few symbols, only the chains' strong correlations can be told.
    const double loading = square(double(chains - 1) / freedom);
    const Reals heard = diagonal(across_chains(sums.scatter, chains));
    for (Index i = 0; i < chains; i++)
        noise.re(i)[i] += loading * std::abs(noise.re(i)[i]) +
                          sums_resolution * (heard[i] + 1e-6 * mean(heard)) + 1e-30;
    out.whitener = inverse_root(scaled(noise, {1.0 / freedom}));

    const Matrix white = mixed_chains(out.whitener, out.taps);
    const Matrix tap_power = summed_products(white, white);
    out.profile = each_of(taps, [&](Index m) {
        return tap_power.re(0)[m] / double(rows) + 1.0 / (energy[m] + doubt[m]);
    });
    return out;
}

double misfit(const ChannelSums& sums, const Channel& channel, const Matrix& whitener) {
    const Matrix residual = residual_of(sums, channel.taps, whitener.rows());
    return trace_product(whitener * residual, whitener);
}

double level_of(const ChannelSums& sums, const Channel& channel) {
    const Index chains = channel.whitener.rows();
    const Matrix white = mixed_chains(channel.whitener, channel.taps);
    const Matrix heard = across_chains(sums.scatter, chains);
    const Matrix signal = across_chains(scatter(white), chains);
    const Matrix covariance = inner(channel.whitener * heard, channel.whitener);
    return trace_product(plus_identity(scaled(covariance, {1.0 / sums.count}), -1.0), signal) /
           (trace_product(signal, signal) + 1e-100);
}

Index equaliser_reach(const MatchedFilter& filter, Index channel_reach) {
    // At one sample a symbol, a delay between the samples leaves a notch, whose inverse is long.
    return grid_size(channel_reach * (filter.branches > 1 ? 2 : 4)) / 2 - 1;
}

WienerDesign::WienerDesign(const MatchedFilter& filter, Index reach)
    : d_branches(filter.branches), d_reach(reach), d_size(2 * (reach + 1) * d_branches) {
    Matrix lags(1, d_size);
    for (Index n = 0; n < std::min(Index(filter.noise_lags.size()), d_size / 2); n++)
        lags.re(0)[n] = lags.re(0)[(d_size - n) % d_size] = filter.noise_lags[n];
    const Matrix level = spectra(lags, d_size);
    d_inverse_noise = Matrix::of(each_of(
        d_size, [&](Index k) { return 1.0 / std::hypot(level.re(0)[k], least_noise_level); }));
}

// With G the whitened channel and S the noise's spectrum, W = conj(G) / S / (1 + x), where x is
// |G|^2 / S summed over the chains, and averaged over the frequencies that alias at the symbol
// rate.
Equaliser WienerDesign::operator()(const Channel& channel) const {
    const Index chains = channel.whitener.rows(), reach = channel.taps.columns() / 2;
    const Index period = d_size / d_branches, rows = channel.taps.rows();
    const auto place = [&](Index row, Index symbol) {
        return (d_branches * symbol + row / chains) & (d_size - 1);
    };
    const Matrix white = mixed_chains(channel.whitener, channel.taps);
    Matrix response(chains, d_size);
    for (Index r = 0; r < rows; r++)
        for (Index j = -reach; j <= reach; j++)
            response.set(r % chains, place(r, j), white(r, reach - j));
    response = spectra(response, d_size);
    const Matrix matched = times(response, d_inverse_noise);
    const Matrix heard = summed_products(response, matched);

    Matrix left(1, d_size); // 1 / (1 + x)
    for (Index k = 0; k < period; k++) {
        const double x = sum_of(d_branches, [&](Index b) { return heard.re(0)[k + b * period]; });
        for (Index b = 0; b < d_branches; b++)
            left.re(0)[k + b * period] = 1.0 / (1.0 + x / double(d_branches));
    }
    const double error = sum_of(period, [&](Index k) { return left.re(0)[k]; }) / double(period);
    const double gain = std::max(1.0 - error, 1e-9);
    const Matrix filter =
        scaled(spectra(times(conj(matched), left), d_size), {1.0 / (gain * double(d_size))});

    const Matrix tap_power = summed_products(filter, filter);
    const auto power_at = [&](Index symbol) {
        return sum_of(d_branches,
                      [&](Index b) { return tap_power.re(0)[place(b * chains, symbol)]; });
    };
    const double spare = trimmed_share * error / gain / (1.0 + sum(energies(white)));
    const auto edge = [&](Index side) {
        Index kept = d_reach;
        for (double cut = 0.0; kept > 0 && (cut += power_at(side * kept)) < spare / 2;)
            kept--;
        return side * kept;
    };
    const Index first = edge(-1), count = edge(1) - first + 1;
    Matrix taps(rows, count);
    for (Index r = 0; r < rows; r++)
        for (Index c = 0; c < count; c++)
            taps.set(r, c, filter(r % chains, place(r, first + c)));
    return {mixed_chains(conj(adjoint(channel.whitener)), taps), first, error / gain};
}

} // namespace gr::mmsync
