# SPDX-License-Identifier: GPL-3.0-or-later
"""Weights that combine the chains into one stream of unit gain."""

import numpy as np

from ..checks import ComplexArray

_ROOMY_FILTER = 33  # taps; a longer channel gets no extra room, as the cost grows with the cube


def filter_length(taps: int) -> int:
    """Taps of the combining filter; odd. Room beyond the channel's own lets it undo echoes."""
    return min(2 * taps - 1, max(taps | 1, _ROOMY_FILTER))


def ratio_weights(gain: ComplexArray, gain_over_noise: ComplexArray) -> ComplexArray:
    """Maximum-ratio combining for one tap, (..., chains)."""
    weights = gain_over_noise.conj()
    return weights * (1 / (np.einsum("...i,...i->...", weights, gain).real[..., None] + 1e-150))


def sent_correlation(training: ComplexArray, size: int) -> ComplexArray:
    """Entry [j, k] is E t[n + j] t*[n + k]. The taper keeps the ends from leaking out of band."""
    length = len(training)
    tapered = training * np.sin(np.pi * (np.arange(length) + 0.5) / length)
    lags = np.array([np.vdot(tapered[: max(length - k, 0)], tapered[k:]) for k in range(size)])
    offset = np.subtract.outer(np.arange(size), np.arange(size))
    return np.where(offset >= 0, lags[abs(offset)], lags[abs(offset)].conj()) / lags[0].real
