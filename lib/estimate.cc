// SPDX-License-Identifier: GPL-3.0-or-later
#include <gnuradio/mmsync/estimate.h>

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "estimate.cc"
#include <hwy/foreach_target.h>

#include "fft.h"
#include "periodogram-inl.h"

HWY_BEFORE_NAMESPACE();
namespace gr::mmsync::HWY_NAMESPACE {

class FrameFitter {
public:
    explicit FrameFitter(const FitJob& job)
        : d_job(job), d_size(job.pad * job.length), d_fft(d_size, Fft::forward),
          d_training(1, job.length), d_scaled(1, job.length), d_matched(job.chains, job.length),
          d_time(d_size), d_spectrum(round_up(d_size, widest)), d_power(round_up(d_size, widest)),
          d_ranked(d_size + 3 + widest) {
        deinterleave(job.training, job.length, d_training.re(0), d_training.im(0));
        double mean = 0.0, square = 0.0;
        for (Index n = 0; n < job.length; n++) {
            const double weight = std::norm(job.training[n]) / double(job.length);
            mean += weight * double(n);
            square += weight * double(n) * double(n);
        }
        const double half_bin = 0.5 * two_pi / double(d_size);
        d_scalloping = float(std::max(1.0 - half_bin * half_bin * (square - mean * mean), 0.2));
    }

    void fit(Index frame) {
        const double energy = match(frame);
        double high = cfo_limit(d_job.max_cfo), low = -high, near = 0.0;
        if (d_job.near) {
            near = std::clamp(d_job.near[frame], low, high);
            low = std::max(low, near - 1.0 / double(d_job.length));
            high = std::min(high, near + 1.0 / double(d_job.length));
        }
        d_best = -1.0;
        if (!(energy > 0.0 && energy < HUGE_VAL)) {
            d_matched.evaluate(near);
            keep_if_best(frame, near);
        } else if (d_job.near && d_job.refine) {
            d_matched.evaluate(near);
            keep_if_best(frame, d_matched.climb(low, high));
        } else {
            fill_power(frame, energy);
            try_peaks(frame, energy, low, high);
        }
    }

private:
    static constexpr size_t most_peaks = 8;

    // Multiplies the frame by the conjugate training; returns its energy.
    double match(Index frame) {
        Planar<double>& rows = d_matched.rows;
        double sum = 0.0;
        for (Index i = 0; i < d_job.chains; i++) {
            const Index row = frame * d_job.chains + i, length = d_job.length;
            if (d_job.single)
                deinterleave(d_job.single + row * length, length, rows.re(i), rows.im(i));
            else
                deinterleave(d_job.precise + row * length, length, rows.re(i), rows.im(i));
            for (double* part : {rows.re(i), rows.im(i)}) // a NaN must not outlive its frame
                std::fill(part + length, part + rows.width, 0.0);
            Vec<double> energy = splat(0.0);
            for (Index n = 0; n < rows.width; n += lanes<double>) {
                const Cx<double> y = load(rows, i, n);
                energy = add_power(y, energy);
                store(mul(y, conj(load(d_training, 0, n))), rows, i, n);
            }
            sum += d_job.energy[row] = total(energy);
        }
        return sum;
    }

    // A batch is larger than the cache, so the next frame is fetched while this one's FFTs run.
    void prefetch(Index frame, Index chain) const {
        if (frame == d_job.frames || !d_job.single)
            return;
        const cf32* row = d_job.single + (frame * d_job.chains + chain) * d_job.length;
        for (Index n = 0; n < std::min<Index>(d_job.length, 256); n += 64 / sizeof(cf32))
            __builtin_prefetch(row + n);
    }

    void fill_power(Index frame, double energy) {
        const Vec<double> unit = splat(1.0 / std::sqrt(energy)); // keeps floats in range
        for (Index i = 0; i < d_job.chains; i++) {
            for (Index n = 0; n < d_scaled.width; n += lanes<double>)
                store(scale(load(d_matched.rows, i, n), unit), d_scaled, 0, n);
            interleave(d_scaled.re(0), d_scaled.im(0), d_job.length, d_time.data());
            prefetch(frame + 1, i);
            d_fft(d_time.data(), d_spectrum.data());
            for (Index k = 0; k < d_size; k += lanes<float>)
                store(
                    add_power(load_interleaved(&d_spectrum[k]), i ? load(&d_power[k]) : splat(0.f)),
                    &d_power[k]);
        }
    }

    // The paper's parabola goes through the power. The fourth root of a main lobe is some thirty
    // times nearer a parabola, which mostly leaves Newton's method a single step.
    double height(Index bin) const {
        const float power = d_power[(bin + 2 * d_size) % d_size];
        return d_job.refine ? std::sqrt(std::sqrt(power)) : power;
    }

    // The last step, taken by Taylor's formula, must leave an error far below the residual.
    double tolerance(double energy) const {
        const double residual = 1.0 - d_matched.power() / (energy * double(d_job.length));
        if (residual > 0.2) // noise bends the peak, and Newton's method converges more slowly
            return 1e-4;
        return residual > 1e-2 ? 3e-3 : residual > 1e-4 ? 5e-4 : 1e-4;
    }

    // A lower peak on the grid may be the higher one between its bins, so each close one is tried.
    void try_peaks(Index frame, double energy, double low, double high) {
        const double size = double(d_size);
        const bool circle = high - low >= 1.0;
        const Index first = circle ? 0 : std::lround(low * size);
        const Index count =
            circle ? d_size : std::min(std::lround(high * size) - first + 1, d_size);
        float* ranked = d_ranked.data() + 1;
        const Index from = (first + 2 * d_size) % d_size, run = std::min(count, d_size - from);
        std::copy_n(d_power.data(), count - run, std::copy_n(d_power.data() + from, run, ranked));
        ranked[-1] = circle ? ranked[count - 1] : 0.0f;
        ranked[count] = circle ? ranked[0] : 0.0f;

        Vec<float> top = splat(0.0f);
        for (Index k = 0; k < count; k += lanes<float>)
            top = hn::Max(top, hn::IfThenElseZero(
                                   hn::FirstN(Tag<float>(), size_t(std::min(count - k, widest))),
                                   load(ranked + k)));
        const float least = largest(top) * (d_job.refine ? d_scalloping : 1.0f);
        d_peaks.clear();
        for (Index group = 0; group < count; group += lanes<float>) {
            if (hn::AllFalse(Tag<float>(), load(ranked + group) >= splat(least)))
                continue;
            for (Index k = group; k < std::min(group + lanes<float>, count); k++)
                if (ranked[k] >= least && ranked[k] >= ranked[k - 1] && ranked[k] >= ranked[k + 1])
                    d_peaks.emplace_back(-ranked[k], first + k);
        }
        std::sort(d_peaks.begin(), d_peaks.end());
        d_peaks.resize(std::min(d_peaks.size(), d_job.refine ? most_peaks : 1));

        for (const auto& peak : d_peaks) {
            const Index bin = peak.second;
            const double before = height(bin - 1), after = height(bin + 1);
            const double bend = before + after - 2.0 * height(bin);
            const double vertex = bend < 0.0 ? 0.5 * (before - after) / bend : 0.0;
            double f = std::clamp((double(bin) + std::clamp(vertex, -0.5, 0.5)) / size, low, high);
            d_matched.evaluate(f);
            if (d_job.refine)
                f = d_matched.climb(std::max(low, f - 1.0 / size), std::min(high, f + 1.0 / size),
                                    tolerance(energy));
            keep_if_best(frame, f);
        }
    }

    void keep_if_best(Index frame, double f) {
        if (d_matched.power() <= d_best)
            return;
        d_best = d_matched.power();
        d_job.cfo[frame] = wrap_cfo(f);
        for (Index i = 0; i < d_job.chains; i++)
            d_job.gain[frame * d_job.chains + i] = d_matched.transform(i) / double(d_job.length);
    }

    const FitJob& d_job;
    const Index d_size;
    const Fft d_fft;
    Planar<double> d_training, d_scaled;
    Periodogram d_matched;
    Buffer<cf32> d_time, d_spectrum;
    Buffer<float> d_power, d_ranked;
    std::vector<std::pair<float, Index>> d_peaks;
    float d_scalloping; // the least share of a peak's power that its nearest bin shows
    double d_best = 0.0;
};

void fit_lanes(const FitJob& job) {
    FrameFitter fitter(job);
    for (Index frame = 0; frame < job.frames; frame++)
        fitter.fit(frame);
}

} // namespace gr::mmsync::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace gr::mmsync {

HWY_EXPORT(fit_lanes);

void fit_frames(const FitJob& job) {
    HWY_DYNAMIC_DISPATCH(fit_lanes)(job);
}

} // namespace gr::mmsync
#endif
