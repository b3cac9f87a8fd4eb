# SPDX-License-Identifier: GPL-3.0-or-later
"""A recording's spectrum and its occupied band. Frequencies are in cycles per sample."""

import numpy as np
from scipy import fft, ndimage

from ..algebra import power_of
from ..checks import ComplexArray, FloatArray

_ABOVE_THE_FLOOR, _BELOW_THE_TOP = 2.0, 0.03  # ratios of power
_SKIRT, _LEAKING = 6, 4.0  # bins; a ratio of power
_BINS, _LEAST_BLOCKS = 512, 32


def _spectra(x: ComplexArray, size: int) -> ComplexArray:
    """(chains, blocks, size), from -0.5 on. A white signal keeps its power in each bin."""
    blocks = x[:, : x.shape[1] // size * size].reshape(len(x), -1, size)
    window = np.hanning(size + 2)[1:-1].astype(np.float32)
    return fft.fftshift(fft.fft(blocks * (window / np.linalg.norm(window))), axes=-1)


def spectrogram(x: ComplexArray) -> FloatArray:
    """(blocks, bins) of power, as the mean of the chains."""
    size = min(_BINS, 2 ** int(np.log2(max(x.shape[1] // _LEAST_BLOCKS, 2))))
    return power_of(_spectra(x, size)).mean(axis=0)


def occupied_band(spectrum: FloatArray, blocks: int) -> tuple[float, float] | None:
    """Its edges, unless the spectrum is flat. A lone tone does not count."""
    smooth = ndimage.median_filter(spectrum, 5, mode="wrap")
    # An oscillator's leakage has skirts.
    middle = slice(len(smooth) // 2 - _SKIRT, len(smooth) // 2 + _SKIRT + 1)
    if len(smooth) == _BINS and spectrum[middle].max() > _LEAKING * smooth[middle].max():
        smooth[middle] = np.minimum(smooth[middle], smooth[middle][[0, -1]].max())
    floor, top = np.quantile(smooth, 0.03), smooth.max()
    if top <= floor * (_ABOVE_THE_FLOOR + 8 / np.sqrt(blocks)):
        return None
    inside = np.flatnonzero(smooth > max(np.sqrt(floor * top), _BELOW_THE_TOP * top))
    low, high = (inside[[0, -1]] + [-0.5, 0.5]) / len(spectrum) - 0.5
    return max(float(low), -0.5), float(high)


def surprise(row: ComplexArray, size: int) -> float:
    """Nats for each sample, beyond unit noise's, of a Gaussian model that knows the spectrum."""
    spectrum = power_of(_spectra((row - row.mean())[None], size)[0]).mean(axis=0)
    return float(np.log(spectrum + 1e-300).mean())
