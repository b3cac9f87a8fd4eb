// SPDX-License-Identifier: GPL-3.0-or-later
// qdetector_cccf takes one sample a call, so the loop around it must not be Python's.
#include <complex>

#include <liquid/liquid.h>

using Sample = std::complex<float>;

// Writes (start, CFO in rad/sample, correlation) for up to `room` detections; returns how many.
extern "C" long detect(Sample* training, unsigned length, float threshold, float range,
                       const Sample* samples, long count, double* rows, long room) {
    qdetector_cccf detector = qdetector_cccf_create(training, length);
    qdetector_cccf_set_threshold(detector, threshold);
    qdetector_cccf_set_range(detector, range);
    const long buffered = qdetector_cccf_get_buf_len(detector);
    long found = 0;
    for (long n = 0; n < count && found < room; n++) {
        if (qdetector_cccf_execute(detector, samples[n])) {
            rows[3 * found] = static_cast<double>(n + 1 - buffered);
            rows[3 * found + 1] = qdetector_cccf_get_dphi(detector);
            rows[3 * found++ + 2] = qdetector_cccf_get_rxy(detector);
        }
    }
    qdetector_cccf_destroy(detector);
    return found;
}
