// SPDX-License-Identifier: GPL-3.0-or-later
// The noise of the quiet samples before a frame, which no distortion of the signal reaches.
#include "estimation/frame.h"

namespace gr::mmsync {
namespace {

constexpr double quiet_deviations = 6.0; // over the quietest piece, within which another is quiet
// Over the fit's noise. Quiet samples must also be nearer to that than to the frame's whole power,
// or they are only more of the same signal.
constexpr double loudest_idle = 2.0, always_idle = 1.25;
// By how much the fit's noise must exceed the idle one. An SNR 3 dB low is then seldom missed.
constexpr double distorted_db = 2.0, distorted_deviations = 3.5;
constexpr double error_floor = 0.01; // of the signal; every transmitter has some
constexpr double alone_db = 4.0, alone_deviations = 4.5;

// Not before the stream's start, nor gated.
bool is_whole(const std::vector<Matrix>& pieces, Index piece) {
    const double* first = pieces[0].re(piece);
    if (std::count(first, first + idle_piece, 0.0) == 0)
        return true;
    for (Index n = 0; n < idle_piece; n++)
        if (std::all_of(pieces.begin(), pieces.end(),
                        [&](const Matrix& chain) { return chain(piece, n) == 0.0; }))
            return false;
    return true;
}

struct Idle {
    Reals noise;          // of each chain
    double samples = 0.0; // the independent ones behind their mean; 0 where nothing is quiet
};

// The frame's tones are left out.
Idle idle_noise(const std::vector<Matrix>& pieces, const Model& m, const Reals& fit_noise,
                double snr) {
    const Index chains = Index(pieces.size()), count = pieces[0].rows();
    const double freedom = double(idle_piece - Index(m.tones.size()));
    const Matrix tones = m.tones.empty() ? Matrix() : tone_basis(m.tones, idle_piece);
    Buffer<Reals> energy;
    for (const Matrix& chain : pieces)
        energy.push_back(energies(m.tones.empty() ? chain : remainder(chain, tones)));
    const Reals level = each_of(count, [&](Index p) {
        const double total = sum_of(chains, [&](Index i) { return energy[i][p] / fit_noise[i]; });
        return is_whole(pieces, p) ? total / (double(chains) * freedom) : HUGE_VAL;
    });
    const double samples = double(chains) * freedom / m.spread;
    const double tolerance =
        1.0 + quiet_deviations / std::sqrt(samples) + square(quiet_deviations) / (2.0 * samples);
    const double limit = *std::min_element(level.begin(), level.end()) * tolerance;
    const auto quiet = [&](Index p) { return level[p] <= limit && level[p] < HUGE_VAL; };
    const double taken = sum_of(count, quiet);
    if (sum_of(count, [&](Index p) { return quiet(p) ? level[p] : 0.0; }) >
        taken * std::clamp(1.0 + 0.5 * snr, always_idle, loudest_idle))
        return {};
    return {each_of(chains,
                    [&](Index i) {
                        return sum_of(count,
                                      [&](Index p) { return quiet(p) ? energy[i][p] : 0.0; }) /
                               (freedom * std::max(taken, 1.0));
                    }),
            samples * taken};
}

bool is_distorted(const Reals& fit_noise, double fit_samples, const Idle& idle, const Reals& signal,
                  bool beyond_the_floor) {
    const Index chains = Index(signal.size());
    const auto snr = [&](Index i) { return signal[i] / fit_noise[i] + 1e-100; };
    const double over_idle = sum_of(
        chains, [&](Index i) { return signal[i] / std::max(idle.noise[i], 1e-12 * fit_noise[i]); });
    const double variance = 1.0 / fit_samples + 1.0 / std::max(idle.samples, 1.0);
    const auto least = [&](double decibels, double deviations, double chains_sharing) {
        return std::max(
            std::pow(10.0, decibels / 10),
            std::exp(deviations * std::sqrt(variance * double(chains) / chains_sharing)));
    };
    // One chain may carry nearly all of the mean SNR, and then the others average nothing out.
    const double total = sum_of(chains, snr);
    const double sharing = square(total) / sum_of(chains, [&](Index i) { return square(snr(i)); });
    if (beyond_the_floor && over_idle > total * least(distorted_db, distorted_deviations, sharing))
        return true;
    // A weak chain hardly counts in that mean, but its own values may be the ones that matter.
    const double alone = least(alone_db, alone_deviations, 1.0);
    for (Index i = 0; i < chains; i++)
        if (fit_noise[i] > alone * idle.noise[i] && signal[i] > 0.0 &&
            fit_noise[i] - idle.noise[i] > error_floor * signal[i])
            return true;
    return false;
}

} // namespace

bool compare_with_idle(const std::vector<Matrix>& pieces, const Model& m, Index length,
                       Description& out) {
    const Index chains = Index(pieces.size());
    const double to_unbiased = out.frame.noise_var_unbiased / out.frame.noise_var;
    const Reals fit_noise =
        each_of(chains, [&](Index i) { return out.chains[i].noise_var * to_unbiased; });
    const Reals signal = each_of(chains, [&](Index i) {
        return out.chains[i].excluded ? 0.0 : square(out.chains[i].amplitude_unbiased);
    });
    Idle idle = idle_noise(pieces, m, fit_noise, out.frame.snr_unbiased);
    if (idle.samples == 0.0)
        return false;
    const bool common = m.noise == Noise::common;
    if (common)
        idle.noise.assign(chains, mean(idle.noise));
    out.frame.idle_snr =
        sum_of(chains,
               [&](Index i) { return signal[i] / std::max(idle.noise[i], 1e-13 * fit_noise[i]); }) /
        sum_of(chains, [&](Index i) { return out.chains[i].excluded ? 0.0 : 1.0; });
    // Each chain counts as it does in the mean SNR.
    const double excess = sum_of(chains, [&](Index i) {
        return out.chains[i].excluded ? 0.0 : 1.0 - idle.noise[i] / fit_noise[i];
    });
    out.frame.distortion =
        excess / (sum_of(chains, [&](Index i) { return signal[i] / fit_noise[i]; }) + tiny);
    const double fit_samples = double(chains * (length - 2 * m.taps + 1)) / m.spread;
    return is_distorted(fit_noise, fit_samples, idle, common ? Reals(chains, mean(signal)) : signal,
                        out.frame.distortion > error_floor);
}

} // namespace gr::mmsync
