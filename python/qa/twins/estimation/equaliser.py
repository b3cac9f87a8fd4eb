# SPDX-License-Identifier: GPL-3.0-or-later
"""The MMSE combining filter, with whole matrices."""

import numpy as np
from gnuradio.mmsync.dsp.algebra import hermitian, inverse_root
from gnuradio.mmsync.dsp.checks import ComplexArray, FloatArray
from gnuradio.mmsync.dsp.correction.combining import filter_length, sent_correlation

_BEST_SNR = 1e8


def equaliser(
    response: ComplexArray, precision: ComplexArray, training: ComplexArray
) -> tuple[ComplexArray, FloatArray]:
    """The MMSE space-time filter, and the ratio of signal to noise and echoes behind it.

    response: (frames, chains, taps). precision: the inverse noise covariance. The filter's tap
    m reads sample n + m - (length - 1) / 2. With one tap this is maximum-ratio combining.
    """
    frames, chains, taps = response.shape
    length = filter_length(taps)
    symbols = length + taps - 1
    wanted = (length - 1) // 2 + taps // 2

    def convolution(h: ComplexArray) -> ComplexArray:
        """(frames, chains * length, symbols): from the sent samples to those the filter reads."""
        matrix = np.zeros((frames, chains, length, symbols), complex)
        for m in range(length):
            matrix[:, :, m, m : m + taps] = h[..., ::-1]
        return matrix.reshape(frames, chains * length, symbols)

    matched = hermitian(convolution(precision @ response))
    gram = matched @ convolution(response)
    loading = 1 + gram[:, wanted, wanted].real / _BEST_SNR
    root = inverse_root(gram + loading[:, None, None] * np.eye(symbols))
    row = hermitian(root[..., [wanted]]) @ root
    overall = row @ gram

    # Gain and echoes are judged on the training's spectrum, which may be far from white.
    correlation = sent_correlation(training, symbols)
    gain = (overall @ correlation[:, wanted])[:, 0]
    power = (overall @ correlation @ hermitian(overall)).real[:, 0, 0]
    noise = (overall @ hermitian(row)).real[:, 0, 0]
    signal = np.abs(gain) ** 2
    weights = (row @ matched) * (gain.conj() / (signal + 1e-300))[:, None, None]
    snr = signal / (np.abs(noise) + np.maximum(power - signal, 0) + 1e-300)
    return weights.reshape(frames, chains, length), snr
