# SPDX-License-Identifier: GPL-3.0-or-later
"""Weights that combine the chains into one stream of unit gain."""

import numpy as np

from ..algebra import hermitian, inverse_root
from ..checks import ComplexArray, FloatArray

# Below this noise the equaliser would only be inverting rounding error.
_BEST_SNR = 1e8
_ROOMY_FILTER = 33  # taps; a longer channel gets no extra room, as the cost grows with the cube


def filter_length(taps: int) -> int:
    """Taps of the combining filter; odd. Room beyond the channel's own lets it undo echoes."""
    return min(2 * taps - 1, max(taps | 1, _ROOMY_FILTER))


def ratio_weights(gain: ComplexArray, gain_over_noise: ComplexArray) -> ComplexArray:
    """Maximum-ratio combining for one tap, (..., chains)."""
    weights = gain_over_noise.conj()
    return weights * (1 / (np.einsum("...i,...i->...", weights, gain).real[..., None] + 1e-150))


def _autocorrelation(training: ComplexArray, size: int) -> ComplexArray:
    """Entry [j, k] is E t[n + j] t*[n + k]. The taper keeps the ends from leaking out of band."""
    length = len(training)
    tapered = training * np.sin(np.pi * (np.arange(length) + 0.5) / length)
    lags = np.array([np.vdot(tapered[: max(length - k, 0)], tapered[k:]) for k in range(size)])
    offset = np.subtract.outer(np.arange(size), np.arange(size))
    return np.where(offset >= 0, lags[abs(offset)], lags[abs(offset)].conj()) / lags[0].real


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
    correlation = _autocorrelation(training, symbols)
    gain = (overall @ correlation[:, wanted])[:, 0]
    power = (overall @ correlation @ hermitian(overall)).real[:, 0, 0]
    noise = (overall @ hermitian(row)).real[:, 0, 0]
    signal = np.abs(gain) ** 2
    weights = (row @ matched) * (gain.conj() / (signal + 1e-300))[:, None, None]
    snr = signal / (np.abs(noise) + np.maximum(power - signal, 0) + 1e-300)
    return weights.reshape(frames, chains, length), snr
