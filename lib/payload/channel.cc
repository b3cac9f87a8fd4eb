// SPDX-License-Identifier: GPL-3.0-or-later
// A payload's channel from the symbols so far, and the Wiener equaliser for it.
#include "payload/stages.h"

namespace gr::mmsync {
namespace {

constexpr double sums_resolution = 1e-6; // of the power: what single precision leaves of a residual
constexpr double least_freedom = 12.0;   // symbols that measure a noise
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

// Neighbours' decisions err together, as the equaliser's error is coloured. By Stein's lemma, this
// undoes what that adds to the sums of their means.
void add_doubt(ChannelSums& sums, const Equaliser& equaliser, double doubt, double level) {
    const double as_if_gaussian = sums.count * level * equaliser.noise / (level + equaliser.noise);
    const double shared = doubt * (2.0 - std::min(doubt / as_if_gaussian, 1.0));
    const Index taps = sums.gram.rows();
    for (Index a = 0; a < taps; a++) {
        sums.gram.re(a)[a] += doubt;
        for (Index l = 1; l < std::min(Index(equaliser.lags.size()), a + 1); l++) {
            sums.gram.set(a, a - l, sums.gram(a, a - l) + shared * equaliser.lags[l]);
            sums.gram.set(a - l, a, std::conj(sums.gram(a, a - l)));
        }
    }
}

Reals first_profile(const MatchedFilter& filter, Index echoes, double snr, Index symbols) {
    const Index reach = filter.reach + echoes;
    return each_of(2 * reach + 1, [&](Index m) {
        const Index away = std::abs(m - reach), beyond = std::max<Index>(away - echoes, 0);
        const size_t lag = size_t(std::max<Index>(2 * beyond - 1, 0)); // in half symbols
        const double tail = lag < filter.noise_lags.size() ? square(filter.noise_lags[lag]) : 0.0;
        return snr * tail / square(1.0 + double(away - beyond)) +
               1.0 / double(symbols * (1 + beyond));
    });
}

Matrix one_ray(const MatchedFilter& filter, const ChannelSums& sums) {
    const Index taps = sums.gram.rows(), chains = sums.cross.rows() / filter.branches;
    Matrix pulse(filter.branches, taps), out(sums.cross.rows(), taps);
    for (Index b = 0; b < filter.branches; b++)
        for (Index m = 0; m < taps; m++) {
            const size_t lag = size_t(std::abs(filter.branches * (taps / 2 - m) + b));
            pulse.re(b)[m] = lag < filter.noise_lags.size() ? filter.noise_lags[lag] : 0.0;
        }
    const Matrix heard = inner(sums.cross, pulse);
    const double energy = sum(diagonal(inner(pulse * sums.gram, pulse))) + 1e-30;
    for (Index i = 0; i < chains; i++) {
        cf64 gain = 0.0;
        for (Index b = 0; b < filter.branches; b++)
            gain += heard(b * chains + i, b) / energy;
        for (Index b = 0; b < filter.branches; b++)
            for (Index m = 0; m < taps; m++)
                out.set(b * chains + i, m, gain * pulse.re(b)[m]);
    }
    return out;
}

// One step of expectation maximisation: taps that the profile expects to be weak are shrunk.
Channel fit_channel(const ChannelSums& sums, Index chains, const Reals& profile, double usual_noise,
                    const Matrix* expected) {
    const Index taps = sums.gram.rows(), rows = sums.cross.rows();
    const Reals doubt = each_of(taps, [&](Index m) { return 1.0 / profile[m]; });
    Channel out;
    const Matrix prior = diagonal_matrix(doubt);
    out.taps = solved(expected ? sums.cross + *expected * prior : sums.cross, sums.gram + prior);

    const Reals energy = diagonal(sums.gram);
    const double spent = sum_of(taps, [&](Index m) { return energy[m] / (energy[m] + doubt[m]); });
    const double left = std::max(sums.count - spent, 0.0), freedom = std::max(left, least_freedom);
    out.level = mean(energy) / sums.count + 1e-30;
    out.spent = std::min(spent / sums.count, 1.0);
    Matrix noise =
        plus_identity(residual_of(sums, out.taps, chains), (freedom - left) * usual_noise);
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

double misfit(const Channel& channel, const ChannelSums& sums) {
    const Matrix& white = channel.whitener;
    return trace_product(white * residual_of(sums, channel.taps, white.rows()), white) /
           (sums.count * double(white.rows()));
}

Channel in_more_noise(const Channel& channel, const ChannelSums& sums) {
    const Matrix& white = channel.whitener;
    const Matrix left = residual_of(sums, channel.taps, white.rows());
    const Matrix more = scaled(inner(white * left, white), {1.0 / sums.count});
    const double resolution = sums_resolution * sum(diagonal(more));
    Channel out = channel;
    out.whitener = inverse_root(plus_identity(more, 1.0 + resolution)) * white;
    return out;
}

double log_noise(const Channel& channel) {
    const Reals roots = diagonal(channel.whitener);
    return -2.0 * sum_of(Index(roots.size()), [&](Index i) { return std::log(roots[i]); });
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
    const Matrix whitener = scaled(channel.whitener, {std::sqrt(channel.level)});
    const Matrix white = mixed_chains(whitener, channel.taps);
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
    const Matrix alike = spectra(left, d_size);
    Complexes lags(std::min(2 * reach + 1, period / 2));
    for (size_t l = 0; l < lags.size(); l++)
        lags[l] = std::conj(alike(0, Index(l) * d_branches)) / alike.re(0)[0];
    return {mixed_chains(conj(adjoint(whitener)), taps), first, channel.level * error / gain, lags};
}

} // namespace gr::mmsync
