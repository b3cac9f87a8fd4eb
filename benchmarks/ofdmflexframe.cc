// SPDX-License-Identifier: GPL-3.0-or-later
// liquid-dsp's OFDM frames, as near to ofdm_tx's as they go: 64 subcarriers, a prefix of 16, and
// uncoded BPSK with a CRC-32.
#include <complex>

#include <liquid/liquid.h>

using Sample = std::complex<float>;

constexpr unsigned subcarriers = 64, prefix = 16, taper = 0;

// Writes one frame, for which there must be room; returns its samples.
extern "C" long transmit(const unsigned char* payload, unsigned length, Sample* out) {
    ofdmflexframegenprops_s how{LIQUID_CRC_32, LIQUID_FEC_NONE, LIQUID_FEC_NONE, LIQUID_MODEM_BPSK};
    ofdmflexframegen sender = ofdmflexframegen_create(subcarriers, prefix, taper, nullptr, &how);
    ofdmflexframegen_assemble(sender, nullptr, payload, length);
    long count = 0;
    for (bool is_done = false; !is_done; count += subcarriers + prefix)
        is_done = ofdmflexframegen_write(sender, out + count, subcarriers + prefix);
    ofdmflexframegen_destroy(sender);
    return count;
}

// Returns the number of payloads whose CRC holds.
extern "C" long receive(Sample* samples, unsigned count) {
    ofdmflexframesync receiver =
        ofdmflexframesync_create(subcarriers, prefix, taper, nullptr, nullptr, nullptr);
    ofdmflexframesync_execute(receiver, samples, count);
    const long valid = ofdmflexframesync_get_framedatastats(receiver).num_payloads_valid;
    ofdmflexframesync_destroy(receiver);
    return valid;
}
