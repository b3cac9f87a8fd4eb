// SPDX-License-Identifier: GPL-3.0-or-later
// A value whose level, slope and curvature each take a random walk.
#include "payload/stages.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "payload/trend.cc"
#include <hwy/foreach_target.h>

#include "algebra/lanes-inl.h"

HWY_BEFORE_NAMESPACE();
namespace gr::mmsync::HWY_NAMESPACE {

// Plain loops, which the compiler spreads over each instruction set's lanes.
void filter_lanes(const Motions& motions, const Reading& reading, Trend::Filters& __restrict f) {
    const double t = reading.symbol - f.symbol, u = 0.5 * t * t;
    const double heard = reading.value, noise = reading.variance, inverse = 1.0 / noise;
    const Doubt step = reading.step;
    const double *value_walk = motions.value_walk.data(), *slope_walk = motions.slope_walk.data(),
                 *curve_walk = motions.curve_walk.data();
    for (Index k = 0; k < Motions::most; k++) {
        const double vc = f.vc[k] + t * f.sc[k] + u * f.cc[k], sc = f.sc[k] + t * f.cc[k];
        const double mixed = f.vs[k] + t * f.ss[k] + u * f.sc[k], vs = mixed + t * vc;
        const double vv =
            f.vv[k] + t * (f.vs[k] + mixed) + u * (f.vc[k] + vc) + t * value_walk[k] + step.value;
        const double ss = f.ss[k] + t * (f.sc[k] + sc + slope_walk[k]) + step.slope;
        const double value = f.value[k] + t * f.slope[k] + u * f.curve[k];
        const double weight = 1.0 / (vv + noise), pull = (heard - value) * weight;
        f.value[k] = value + vv * pull;
        f.slope[k] += t * f.curve[k] + vs * pull;
        f.curve[k] += vc * pull;
        f.vv[k] = vv * noise * weight, f.vs[k] = vs * noise * weight, f.vc[k] = vc * noise * weight;
        f.ss[k] = ss - vs * vs * weight, f.sc[k] = sc - vs * vc * weight;
        f.cc[k] += t * curve_walk[k] - vc * vc * weight;
        // The logarithm of the variances' ratio, in a form that needs no call.
        const double root = std::sqrt(std::sqrt((vv + noise) * inverse));
        const double x = (root - 1.0) / (root + 1.0);
        const double cost = (heard - value) * pull + x * (8.0 + x * x * (8.0 / 3 + 1.6 * x * x));
        f.cost[k] += cost, f.total[k] += cost;
    }
    f.symbol = reading.symbol;
}

} // namespace gr::mmsync::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace gr::mmsync {

HWY_EXPORT(filter_lanes);

void Trend::Filters::vote() {
    constexpr double most_behind = 24.0; // of -2 ln likelihood, so that any motion can lead again
    leader = std::min_element(cost.begin(), cost.end()) - cost.begin();
    const double least = cost[leader];
    for (double& each : cost)
        each = std::min(each - least, most_behind);
}

Line Trend::Filters::at(double when) const {
    return Line{value[leader], slope[leader], curve[leader]}.after(when - symbol);
}

void Trend::Filters::read(const Motions& motions, const Reading& reading) {
    HWY_DYNAMIC_DISPATCH(filter_lanes)(motions, reading, *this);
    vote();
}

Trend::Trend(const Motions& motions) : d_motions(motions) {
    d_now.vv.fill(1.0);
    std::copy_n(motions.first_slope.begin(), Motions::most, d_now.ss.begin());
    std::copy_n(motions.first_curve.begin(), Motions::most, d_now.cc.begin());
    std::copy_n(motions.cost.begin(), Motions::most, d_now.cost.begin());
    d_now.total = d_now.cost;
    d_now.vote();
    settle();
}

Doubt Trend::doubt_at(double symbol) const {
    const Filters& f = d_now;
    const double t = symbol - f.symbol, u = 0.5 * t * t;
    const Index k = f.leader;
    const double walked = d_motions.value_walk[k] + t * t * d_motions.slope_walk[k] / 3.0;
    return {f.vv[k] + t * (2.0 * f.vs[k] + t * f.ss[k] + walked) +
                u * (2.0 * (f.vc[k] + t * f.sc[k]) + u * f.cc[k]),
            f.ss[k] + t * (2.0 * f.sc[k] + t * f.cc[k] + d_motions.slope_walk[k]),
            f.vs[k] + t * (f.ss[k] + f.vc[k]) + u * (3.0 * f.sc[k] + t * f.cc[k])};
}

void Trend::read(const Reading& reading) {
    d_readings.push_back(reading);
    if (d_is_filtering)
        d_now.read(d_motions, reading);
}

void Trend::rewind(size_t count) {
    const Buffer<Reading> kept(d_readings.begin() + Index(d_settled_count),
                               d_readings.begin() + Index(count));
    d_now = d_settled;
    d_readings.resize(d_settled_count);
    for (const Reading& reading : kept)
        read(reading);
}

// Bryson and Frazier's smoother, which inverts no matrix.
Buffer<Trend::Smoothed> Trend::smoothed() const {
    const Index way =
        std::min_element(d_now.total.begin(), d_now.total.end()) - d_now.total.begin();
    struct Prediction {
        double value, slope, vv, vs, vc, ss, sc, weight, pull;
    };
    const Index count = Index(d_readings.size());
    Buffer<Prediction> predictions(count);
    Prediction p{};
    p.vv = 1.0, p.ss = d_motions.first_slope[way];
    double curve = 0.0, cc = d_motions.first_curve[way], symbol = 0.0;
    for (Index b = 0; b < count; b++) {
        const Reading& r = d_readings[b];
        const double t = r.symbol - std::exchange(symbol, r.symbol), u = 0.5 * t * t;
        const double vc = p.vc + t * p.sc + u * cc, sc = p.sc + t * cc;
        const double mixed = p.vs + t * p.ss + u * p.sc;
        p.vv += t * (p.vs + mixed + d_motions.value_walk[way]) + u * (p.vc + vc) + r.step.value;
        p.ss += t * (p.sc + sc + d_motions.slope_walk[way]) + r.step.slope;
        p.vs = mixed + t * vc, p.vc = vc, p.sc = sc, cc += t * d_motions.curve_walk[way];
        p.value += t * p.slope + u * curve, p.slope += t * curve;
        p.weight = 1.0 / (p.vv + r.variance), p.pull = (r.value - p.value) * p.weight;
        predictions[b] = p;
        p.value += p.vv * p.pull, p.slope += p.vs * p.pull, curve += p.vc * p.pull;
        p.ss -= p.vs * p.vs * p.weight, p.sc -= p.vs * p.vc * p.weight;
        cc -= p.vc * p.vc * p.weight;
        for (double* entry : {&p.vv, &p.vs, &p.vc})
            *entry *= r.variance * p.weight;
    }
    Buffer<Smoothed> out(count);
    double of_value = 0.0, of_slope = 0.0, of_curve = 0.0; // the later readings' pull
    for (Index b = count; b-- > 0;) {
        const Prediction& q = predictions[b];
        const double t = std::exchange(symbol, d_readings[b].symbol) - d_readings[b].symbol;
        of_curve += t * (of_slope + 0.5 * t * of_value), of_slope += t * of_value;
        of_value += q.pull - q.weight * (q.vv * of_value + q.vs * of_slope + q.vc * of_curve);
        out[b] = {{q.value + q.vv * of_value + q.vs * of_slope + q.vc * of_curve,
                   q.slope + q.vs * of_value + q.ss * of_slope + q.sc * of_curve},
                  d_readings[b].value,
                  d_readings[b].variance,
                  q.vv,
                  q.vv * q.weight};
    }
    return out;
}

} // namespace gr::mmsync
#endif
