// SPDX-License-Identifier: GPL-3.0-or-later
// The summed periodogram of some rows, at any frequency and in double precision.

// Highway includes this once for each instruction set, so the guard toggles.
#if defined(MMSYNC_PERIODOGRAM_INL_H) == defined(HWY_TARGET_TOGGLE)
#ifdef MMSYNC_PERIODOGRAM_INL_H
#undef MMSYNC_PERIODOGRAM_INL_H
#else
#define MMSYNC_PERIODOGRAM_INL_H
#endif

#include "algebra/lanes-inl.h"

HWY_BEFORE_NAMESPACE();
namespace gr::mmsync::HWY_NAMESPACE {

class Periodogram {
public:
    Periodogram(Index count, Index length)
        : rows(count, length), d_length(length), d_phasors(1, length), d_moments(count) {}

    Planar<double> rows;

    //! Sum over the rows of |sum_n x[n] exp(-j 2 pi f n)|^2.
    double evaluate(double f) {
        fill_phasors(f, d_phasors);
        double power = 0.0;
        for (Index i = 0; i < rows.rows; i++) {
            Cx<double> s0 = splat(cf64()), s1 = s0, s2 = s0;
            Vec<double> offset = hn::Iota(Tag<double>(), -centre());
            for (Index n = 0; n < rows.width; n += lanes<double>) {
                const Cx<double> z = mul(load(rows, i, n), load(d_phasors, 0, n));
                const Vec<double> square = offset * offset;
                s0 = add(s0, z);
                s1 = {hn::MulAdd(z.re, offset, s1.re), hn::MulAdd(z.im, offset, s1.im)};
                s2 = {hn::MulAdd(z.re, square, s2.re), hn::MulAdd(z.im, square, s2.im)};
                offset = offset + splat(double(lanes<double>));
            }
            d_moments[i] = {total(s0), total(s1), total(s2)};
            power += std::norm(d_moments[i].zeroth);
        }
        d_frequency = f;
        d_power = power;
        return power;
    }

    //! Climbs from the last frequency evaluated to the peak within [low, high]. Newton's method
    //! on the logarithm, which is concave over the whole main lobe; bisection keeps it safe.
    double climb(double low, double high, double tolerance = 1e-4) {
        const double limit_low = low, limit_high = high;
        for (int iteration = 0; iteration < 40; iteration++) {
            double slope = 0.0, curvature = 0.0;
            for (const Moments& m : d_moments) {
                slope += (std::conj(m.zeroth) * m.first).imag();
                curvature += std::norm(m.first) - (std::conj(m.zeroth) * m.second).real();
            }
            if (!(d_power > 0.0) || slope == 0.0)
                break;
            curvature -= 2.0 * slope * slope / d_power;
            (slope > 0.0 ? low : high) = d_frequency;
            double next = d_frequency - slope / (two_pi * curvature);
            if (curvature < 0.0)
                next = std::clamp(next, limit_low, limit_high);
            if (!(curvature < 0.0 && next >= low && next <= high))
                next = 0.5 * (low + high);
            if (std::abs(next - d_frequency) * double(d_length) < tolerance) {
                nudge(next);
                break;
            }
            evaluate(next);
        }
        return d_frequency;
    }

    double power() const { return d_power; }
    cf64 transform(Index row) const { return d_moments[row].zeroth; }

private:
    // Of the sample index about the centre, which keeps the Newton step well conditioned.
    struct Moments {
        cf64 zeroth, first, second;
    };

    double centre() const { return 0.5 * double(d_length - 1); }

    // A last, tiny step by Taylor's formula saves one pass over the samples.
    void nudge(double f) {
        const double angle = two_pi * (f - d_frequency);
        const cf64 turn = std::polar(1.0, -angle * centre());
        d_power = 0.0;
        for (Moments& m : d_moments) {
            m.zeroth = turn * (m.zeroth - cf64(0, angle) * m.first - angle * angle / 2 * m.second);
            d_power += std::norm(m.zeroth);
        }
        d_frequency = f;
    }

    const Index d_length;
    Planar<double> d_phasors;
    Buffer<Moments> d_moments;
    double d_frequency = 0.0;
    double d_power = 0.0;
};

} // namespace gr::mmsync::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif
