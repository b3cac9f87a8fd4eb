// SPDX-License-Identifier: GPL-3.0-or-later
#include <gnuradio/mmsync/search.h>

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "inspect.cc"
#include <hwy/foreach_target.h>

#include "fft.h"
#include "periodogram-inl.h"

HWY_BEFORE_NAMESPACE();
namespace gr::mmsync::HWY_NAMESPACE {

class Inspector {
public:
    Inspector(const SearchPlan& plan, Index chains)
        : d_band(plan.band), d_length(Index(plan.training.size())), d_grid(plan.grid),
          d_forward(d_grid, Fft::forward), d_training(1, d_length), d_white(chains, d_length),
          d_phasors(1, d_length), d_residual(1, d_length), d_in_band(chains, Index(d_band.size())),
          d_training_in_band(1, Index(d_band.size())), d_matched(chains, d_length),
          d_cross(chains, d_grid), d_time(d_grid), d_training_spectrum(round_up(d_grid, widest)),
          d_spectrum(round_up(d_grid, widest)), d_power(d_grid), d_training_lags(d_grid),
          d_lags(d_grid) {
        deinterleave(plan.training.data(), d_length, d_training.re(0), d_training.im(0));
        transform(d_training, d_training_spectrum, d_training_lags);
        keep_band(d_training_spectrum, d_training_in_band, 0);
    }

    Inspection operator()(const Samples& samples, Index start, double cfo, double max_cfo) {
        gather(samples, start, d_length, d_white);
        orthonormalise(d_white);
        for (Index i = 0; i < d_white.rows; i++)
            for (Index n = 0; n < d_white.width; n += lanes<double>)
                store(mul(load(d_white, i, n), conj(load(d_training, 0, n))), d_matched.rows, i, n);

        Inspection result{d_matched.evaluate(cfo) / double(d_length), 0.0, 0.0, 0.0, 1.0, 0.0, 1.0};
        const double limit = cfo_limit(max_cfo), bin = 1.0 / double(d_grid);
        if (std::abs(cfo) > limit)
            d_matched.evaluate(cfo = std::copysign(limit, cfo));
        cfo = d_matched.climb(std::max(cfo - bin, -limit), std::min(cfo + bin, limit));
        result.cfo = wrap_cfo(cfo);
        result.score = std::min(d_matched.power() / double(d_length), 1.0);
        if (result.score > 0.0) {
            const double gain = std::sqrt(d_matched.power()) / double(d_length);
            fill_phasors(cfo, d_phasors);
            form_residual(gain);
            transform(d_residual, d_spectrum, d_lags);
            result.colour = colour();
            result.anywhere = best_anywhere(gain);
            transform_chains();
            result.timing = timing();
            if (!d_band.empty())
                result.band_score = band_score();
        }
        return result;
    }

private:
    // A lag counts as colour when N |correlation|^2 passes this; white noise does on 1 in 400.
    static constexpr double significant_lag = 6.0;

    // Gram-Schmidt on the chains is Cholesky whitening that never squares the condition number.
    static void orthonormalise(Planar<double>& y) {
        for (Index i = 0; i < y.rows; i++) {
            const double energy = inner(y, i, y, i, y.width).real();
            for (Index j = 0; j < i; j++) {
                const Cx<double> overlap = splat(inner(y, i, y, j, y.width));
                for (Index n = 0; n < y.width; n += lanes<double>)
                    store(mul_sub(load(y, j, n), overlap, load(y, i, n)), y, i, n);
            }
            const double pivot = inner(y, i, y, i, y.width).real() + diagonal_loading * energy;
            const Vec<double> gain = splat(pivot > 0.0 ? 1.0 / std::sqrt(pivot) : 0.0);
            for (Index n = 0; n < y.width; n += lanes<double>)
                store(scale(load(y, i, n), gain), y, i, n);
        }
    }

    // The beam that best matches the training, with its CFO and the training taken out.
    void form_residual(double gain) {
        const double unit = 1.0 / std::sqrt(d_matched.power());
        for (Index n = 0; n < d_white.width; n += lanes<double>) {
            Cx<double> beam = splat(cf64());
            for (Index i = 0; i < d_white.rows; i++)
                beam = mul_add(load(d_white, i, n), splat(std::conj(d_matched.transform(i))), beam);
            beam = scale(mul(beam, load(d_phasors, 0, n)), splat(unit));
            store(sub(beam, scale(load(d_training, 0, n), splat(gain))), d_residual, 0, n);
        }
    }

    void spectrum_of(const Planar<double>& row, Buffer<cf32>& spectrum) {
        interleave(row.re(0), row.im(0), d_length, d_time.data());
        d_forward(d_time.data(), spectrum.data());
    }

    // `lags` is the conjugate autocorrelation, up to a scale.
    void transform(const Planar<double>& row, Buffer<cf32>& spectrum, Buffer<cf32>& lags) {
        spectrum_of(row, spectrum);
        for (Index k = 0; k < d_grid; k++)
            d_power[k] = std::norm(spectrum[k]);
        d_forward(d_power.data(), lags.data());
    }

    // How far the residual gathers where the training does, in frequency and in time.
    double colour() const {
        const double energy = d_lags[0].real();
        if (!(energy > 1e-12 * double(d_grid)))
            return 1.0;
        const float least = float(significant_lag * energy * energy / double(d_length));
        double overlap = 0.0;
        for (Index k = 1; k < d_length; k++)
            if (std::norm(d_lags[k]) > least)
                overlap += (d_lags[k] * std::conj(d_training_lags[k])).real();
        const double in_frequency = 1.0 + 2.0 * overlap / (energy * d_training_lags[0].real());

        Vec<double> plain = splat(0.0), weighted = plain;
        for (Index n = 0; n < d_residual.width; n += lanes<double>) {
            const Vec<double> power = add_power(load(d_residual, 0, n), splat(0.0));
            plain = plain + power;
            weighted = hn::MulAdd(power, add_power(load(d_training, 0, n), splat(0.0)), weighted);
        }
        return std::max(in_frequency, 1.0) * std::max(total(weighted) / total(plain), 1.0);
    }

    // Spectra of the whitened chains without their CFO, for `timing` and `band_score`.
    void transform_chains() {
        const Index half = d_grid / 2;
        Planar<double>& cross = d_cross.rows;
        for (Index i = 0; i < d_white.rows; i++) {
            for (Index n = 0; n < d_white.width; n += lanes<double>)
                store(mul(load(d_white, i, n), load(d_phasors, 0, n)), d_residual, 0, n);
            spectrum_of(d_residual, d_spectrum);
            keep_band(d_spectrum, d_in_band, i);
            for (Index k = 0; k < d_grid; k += lanes<float>)
                store_interleaved(mul(load_interleaved(&d_spectrum[k]),
                                      conj(load_interleaved(&d_training_spectrum[k]))),
                                  &d_spectrum[k]);
            deinterleave(d_spectrum.data() + half, half, cross.re(i), cross.im(i));
            deinterleave(d_spectrum.data(), half, cross.re(i) + half, cross.im(i) + half);
        }
    }

    // Where the score peaks between the samples, by band-limited interpolation.
    double timing() {
        const double sample = 1.0 / double(d_grid);
        d_cross.evaluate(0.0);
        return 0.0 - d_cross.climb(-sample, sample, 1e-2) / sample;
    }

    double best_anywhere(double gain) {
        for (Index n = 0; n < d_residual.width; n += lanes<double>) {
            const Cx<double> t = load(d_training, 0, n);
            store(mul(add(load(d_residual, 0, n), scale(t, splat(gain))), conj(t)), d_residual, 0,
                  n);
        }
        spectrum_of(d_residual, d_spectrum);
        Vec<float> best = splat(0.0f);
        for (Index k = 0; k < d_grid; k += lanes<float>)
            best = hn::Max(best, add_power(load_interleaved(&d_spectrum[k]), splat(0.0f)));
        return largest(best) / double(d_length);
    }

    double band_score() {
        orthonormalise(d_in_band);
        const Index width = d_in_band.width;
        double matched = 0.0;
        for (Index i = 0; i < d_in_band.rows; i++)
            matched += std::norm(inner(d_in_band, i, d_training_in_band, 0, width));
        return matched / inner(d_training_in_band, 0, d_training_in_band, 0, width).real();
    }

    void keep_band(const Buffer<cf32>& spectrum, Planar<double>& rows, Index row) const {
        for (size_t k = 0; k < d_band.size(); k++) {
            rows.re(row)[k] = spectrum[d_band[k]].real();
            rows.im(row)[k] = spectrum[d_band[k]].imag();
        }
    }

    const std::vector<Index>& d_band;
    const Index d_length;
    const Index d_grid;
    const Fft d_forward;
    Planar<double> d_training, d_white, d_phasors, d_residual, d_in_band, d_training_in_band;
    Periodogram d_matched, d_cross;
    Buffer<cf32> d_time, d_training_spectrum, d_spectrum, d_power, d_training_lags, d_lags;
};

void inspect_lanes(const SearchPlan& plan, const Samples& samples, const Index* starts,
                   const double* cfos, Index count, double max_cfo, Inspection* out) {
    Inspector inspector(plan, samples.chains);
    for (Index k = 0; k < count; k++)
        out[k] = inspector(samples, starts[k], cfos[k], max_cfo);
}

} // namespace gr::mmsync::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace gr::mmsync {

HWY_EXPORT(inspect_lanes);

void inspect(const SearchPlan& plan, const Samples& samples, const Index* starts,
             const double* cfos, Index count, double max_cfo, Inspection* out) {
    HWY_DYNAMIC_DISPATCH(inspect_lanes)(plan, samples, starts, cfos, count, max_cfo, out);
}

} // namespace gr::mmsync
#endif
