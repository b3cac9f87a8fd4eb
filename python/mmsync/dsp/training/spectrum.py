# SPDX-License-Identifier: GPL-3.0-or-later
"""A training's band, and its copies between the samples."""

import numpy as np
from numpy.typing import ArrayLike

from ..checks import ComplexArray, IntArray

# The band is read off the spectrum's outline. These shares suit root-raised-cosine and OFDM.
_LOBE_EDGE = 0.35  # of the autocorrelation's peak, where its main lobe ends
_BAND_EDGE = 0.4  # of the outline's typical level
_WIDEST_BAND = 0.75  # of the sampled band; a wider training counts as white


def grid_size(length: int) -> int:
    """Points of an FFT that has room for every lag."""
    return 2 << (length - 1).bit_length()


def autocorrelation(training: ComplexArray) -> ComplexArray:
    """1 at lag 0, on the grid, with the negative lags at its end."""
    return np.fft.ifft(np.abs(np.fft.fft(training, grid_size(len(training)))) ** 2) / len(training)


def occupied_band(training: ComplexArray) -> IntArray:
    """The grid's bins that an oversampled training fills; none if it fills most of them."""
    lags, grid = autocorrelation(training), grid_size(len(training))
    # The main lobe of the autocorrelation gives the spectrum's outline without its fine ripple.
    lobe = int(np.argmax(np.abs(lags) < _LOBE_EDGE))
    window = np.maximum(1 - np.abs(np.fft.fftfreq(grid, 1 / grid)) / (3 * lobe), 0)
    outline = np.fft.fft(lags * window).real
    band = np.flatnonzero(outline > _BAND_EDGE * np.average(outline, weights=outline))
    return band if len(band) < _WIDEST_BAND * grid else band[:0]


def strongest_tone(training: ComplexArray) -> float:
    """The share of the power that one tone can hold when the training repeats without a gap."""
    return float(np.abs(np.fft.fft(training, grid_size(len(training)))).max() / len(training)) ** 2


def delayed(training: ComplexArray, delays: ArrayLike) -> ComplexArray:
    """(delays, N): later by so many samples, band-limited, with silence before and after."""
    grid = grid_size(len(training))
    turns = np.exp(-2j * np.pi * np.multiply.outer(delays, np.fft.fftfreq(grid)))
    return np.fft.ifft(np.fft.fft(training, grid) * turns)[..., : len(training)]
