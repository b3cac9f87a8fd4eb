// SPDX-License-Identifier: GPL-3.0-or-later
// One symbol's soft decision.
#pragma once

#include "algebra/numbers.h"

#include <gnuradio/mmsync/payload.h>

namespace gr::mmsync {

struct Soft {
    cf32 mean;
    float power;  //!< expected
    float error;  //!< from the nearest point
    float weight; //!< of all points, over the nearest one's
    int nearest;
};

inline Soft decided(const Slicer& s, cf32 z, float noise, float inverse_noise) {
    constexpr float negligible = 9.0f; // nats by which a point is less likely than the nearest
    const float middle = 0.5f * float(s.side), scale = middle / s.extent, last = float(s.side - 1);
    const auto place = [=](float x) {
        return int(std::max(0.0f, std::min(x * scale + middle, last)));
    };
    const Index cell = place(z.real()) * s.side + place(z.imag());
    const uint16_t* near = &s.nearest[cell * Slicer::listed];
    const cf32 first = s.points[near[0]];
    Soft soft{first, power(first), power(z - first), 1.0f, near[0]};
    if (s.margin[cell] > negligible * noise)
        return soft;
    const Index count = std::min(Slicer::listed, Index(s.points.size()));
    float errors[Slicer::listed];
    for (Index m = 0; m < count; m++)
        if ((errors[m] = power(z - s.points[near[m]])) < soft.error)
            soft.error = errors[m], soft.nearest = near[m];
    soft.mean = 0.0f, soft.power = soft.weight = 0.0f;
    for (Index m = 0; m < count; m++)
        if (const float nats = (errors[m] - soft.error) * inverse_noise; nats < negligible) {
            const float weight = nats > 0.0f ? std::exp(-nats) : 1.0f;
            const cf32 point = s.points[near[m]];
            soft.mean += weight * point, soft.power += weight * power(point), soft.weight += weight;
        }
    soft.mean /= soft.weight, soft.power /= soft.weight;
    return soft;
}

} // namespace gr::mmsync
