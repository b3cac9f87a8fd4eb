// SPDX-License-Identifier: GPL-3.0-or-later
#include <gnuradio/mmsync/one_tap.h>

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "estimation/one_tap.cc"
#include <hwy/foreach_target.h>

#include "algebra/periodogram-inl.h"
#include "algebra/power_spectrum-inl.h"

HWY_BEFORE_NAMESPACE();
namespace gr::mmsync::HWY_NAMESPACE {

class FrameFitter final : public FlatFitter {
public:
    FrameFitter(const Matrix& training, Index chains, Index pad, double max_cfo, bool refine)
        : d_length(training.columns()), d_size(pad * d_length), d_max_cfo(max_cfo),
          d_refine(refine), d_spectrum(d_size), d_training(training), d_matched(chains, d_length),
          d_ranked(d_size + 3 + widest) {
        double mean = 0.0, square = 0.0;
        for (Index n = 0; n < d_length; n++) {
            const double weight = power(training(0, n)) / double(d_length);
            mean += weight * double(n);
            square += weight * double(n) * double(n);
        }
        const double half_bin = 0.5 * two_pi / double(d_size);
        d_scalloping = float(std::max(1.0 - half_bin * half_bin * (square - mean * mean), 0.2));
    }

    FlatFit operator()(const Matrix& y, std::optional<double> near) override {
        FlatFit fit{0.0, Complexes(y.rows()), match(y)};
        const double energy = sum(fit.energy);
        double high = cfo_limit(d_max_cfo), low = -high;
        const double start = std::clamp(near.value_or(0.0), low, high);
        if (near) {
            low = std::max(low, start - 1.0 / double(d_length));
            high = std::min(high, start + 1.0 / double(d_length));
        }
        d_best = -1.0;
        if (!(energy > 0.0 && energy < HUGE_VAL)) {
            d_matched.evaluate(start);
            keep_if_best(fit, start);
        } else if (near && d_refine) {
            d_matched.evaluate(start);
            keep_if_best(fit, d_matched.climb(low, high));
        } else {
            d_power = d_spectrum(d_matched.rows, y.rows(), d_length, 1.0 / std::sqrt(energy));
            try_peaks(fit, energy, low, high);
        }
        return fit;
    }

private:
    static constexpr size_t most_peaks = 8;

    // Multiplies the frame by the conjugate training; returns its chains' energies.
    Reals match(const Matrix& y) {
        Reals energies(y.rows());
        const double *t_re = d_training.re(0), *t_im = d_training.im(0);
        for (Index i = 0, width = y.width(); i < y.rows(); i++) {
            const double *re = y.re(i), *im = y.im(i);
            double *out_re = d_matched.rows.re(i), *out_im = d_matched.rows.im(i);
            Vec<double> energy = splat(0.0);
            for (Index n = 0; n < width; n += lanes<double>) {
                const Cx<double> z{load(re + n), load(im + n)};
                energy = energy + add_power(z, splat(0.0));
                const Cx<double> matched = mul_conj(z, {load(t_re + n), load(t_im + n)});
                store(matched.re, out_re + n), store(matched.im, out_im + n);
            }
            energies[i] = total(energy);
        }
        return energies;
    }

    Index on_the_grid(Index bin) const {
        return bin >= 0 && bin < d_size ? bin : (bin + 2 * d_size) % d_size;
    }

    // The paper's parabola goes through the power. The fourth root of a main lobe is some thirty
    // times nearer a parabola, which mostly leaves Newton's method a single step.
    double height(Index bin) const {
        const float power = d_power[on_the_grid(bin)];
        return d_refine ? std::sqrt(std::sqrt(power)) : power;
    }

    // The last step, taken by Taylor's formula, must leave an error far below the residual.
    double tolerance(double energy) const {
        const double residual = 1.0 - d_matched.power() / (energy * double(d_length));
        if (residual > 0.2) // noise bends the peak, and Newton's method converges more slowly
            return 1e-4;
        return residual > 1e-2 ? 3e-3 : residual > 1e-4 ? 5e-4 : 1e-4;
    }

    // A lower peak on the grid may be the higher one between its bins, so each close one is tried.
    void try_peaks(FlatFit& fit, double energy, double low, double high) {
        const double size = double(d_size);
        const bool circle = high - low >= 1.0;
        const Index first = circle ? 0 : std::lround(low * size);
        const Index count =
            circle ? d_size : std::min(std::lround(high * size) - first + 1, d_size);
        float* ranked = d_ranked.data() + 1;
        const Index from = on_the_grid(first), run = std::min(count, d_size - from);
        std::copy_n(d_power, count - run, std::copy_n(d_power + from, run, ranked));
        ranked[-1] = circle ? ranked[count - 1] : 0.0f;
        ranked[count] = circle ? ranked[0] : 0.0f;

        Vec<float> top = splat(0.0f);
        for (Index k = 0; k < count; k += lanes<float>)
            top = hn::Max(top, hn::IfThenElseZero(
                                   hn::FirstN(Tag<float>(), size_t(std::min(count - k, widest))),
                                   load(ranked + k)));
        const float least = largest(top) * (d_refine ? d_scalloping : 1.0f);
        d_peaks.clear();
        for (Index group = 0; group < count; group += lanes<float>) {
            if (hn::AllFalse(Tag<float>(), load(ranked + group) >= splat(least)))
                continue;
            for (Index k = group; k < std::min(group + lanes<float>, count); k++)
                if (ranked[k] >= least && ranked[k] >= ranked[k - 1] && ranked[k] >= ranked[k + 1])
                    d_peaks.emplace_back(-ranked[k], first + k);
        }
        std::sort(d_peaks.begin(), d_peaks.end());
        d_peaks.resize(std::min(d_peaks.size(), d_refine ? most_peaks : 1));

        for (const auto& peak : d_peaks) {
            const Index bin = peak.second;
            const double before = height(bin - 1), after = height(bin + 1);
            const double bend = before + after - 2.0 * height(bin);
            const double vertex = bend < 0.0 ? 0.5 * (before - after) / bend : 0.0;
            double f = std::clamp((double(bin) + std::clamp(vertex, -0.5, 0.5)) / size, low, high);
            d_matched.evaluate(f);
            if (d_refine)
                f = d_matched.climb(std::max(low, f - 1.0 / size), std::min(high, f + 1.0 / size),
                                    tolerance(energy));
            keep_if_best(fit, f);
        }
    }

    void keep_if_best(FlatFit& fit, double f) {
        if (d_matched.power() <= d_best)
            return;
        d_best = d_matched.power();
        fit.cfo = wrap_cfo(f);
        for (size_t i = 0; i < fit.gain.size(); i++)
            fit.gain[i] = d_matched.transform(Index(i)) / double(d_length);
    }

    const Index d_length, d_size;
    const double d_max_cfo;
    const bool d_refine;
    PowerSpectrum d_spectrum;
    const Matrix d_training;
    Periodogram d_matched;
    const float* d_power = nullptr;
    Buffer<float> d_ranked;
    std::vector<std::pair<float, Index>> d_peaks;
    float d_scalloping; // the least share of a peak's power that its nearest bin shows
    double d_best = 0.0;
};

std::unique_ptr<FlatFitter> make_fitter(const Matrix& training, Index chains, Index pad,
                                        double max_cfo, bool refine) {
    return std::make_unique<FrameFitter>(training, chains, pad, max_cfo, refine);
}

} // namespace gr::mmsync::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace gr::mmsync {

HWY_EXPORT(make_fitter);

std::unique_ptr<FlatFitter> FlatFitter::make(const Matrix& training, Index chains, Index pad,
                                             double max_cfo, bool refine) {
    return HWY_DYNAMIC_DISPATCH(make_fitter)(training, chains, pad, max_cfo, refine);
}

} // namespace gr::mmsync
#endif
