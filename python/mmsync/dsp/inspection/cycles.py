# SPDX-License-Identifier: GPL-3.0-or-later
"""A modulation's rhythm: the symbol rate of pulses, or the size and prefix of OFDM."""

import itertools

import numpy as np
from scipy import fft, ndimage

from ..algebra import power_of
from ..checks import ComplexArray, FloatArray

_FFT_SIZES = 16, 8192
_SHARES = 0.02, 0.6  # of the power, that a prefix repeats
_STANDS_OUT = 4.0  # times the usual magnitude around a peak
_SYMBOLS = 8  # over which a period is measured
_LINE = 30.0  # times the spectrum around it
_BANDWIDTHS = 0.9, 1.9  # of pulses, in symbol rates


def autocorrelation(row: ComplexArray, lags: int) -> FloatArray:
    """Its magnitudes from lag 0, where it is 1."""
    products = fft.ifft(power_of(fft.fft(row, fft.next_fast_len(len(row) + lags))))[:lags]
    return np.abs(products) / (products[0].real + 1e-300)


def _period_of(along: FloatArray, size: int) -> int | None:
    """Of the bumps that the prefixes make. Later symbols tell it more finely."""
    periods, counts = np.arange(size + size // 50 + 1, size * 3 // 2 + 1), 1 + np.arange(_SYMBOLS)
    lags = _SYMBOLS * periods[-1] + 1
    again = fft.irfft(power_of(fft.rfft(along, fft.next_fast_len(len(along) + lags))))[:lags]
    chance = 1.48 * np.median(np.abs(again[size // 2 : len(along) // 2]))
    combs, weights = again[np.outer(periods, counts)], 1 / counts
    best = int((combs @ weights).argmax())
    stands_out = combs[best] @ weights > _STANDS_OUT * chance * np.linalg.norm(weights)
    goes_on = combs[best, 1] > combs[best, 0] / 4 > 0
    return int(periods[best]) if best and stands_out and goes_on else None


def ofdm_of(row: ComplexArray) -> tuple[int, int] | None:
    """The FFT's size and the prefix. A prefix repeats its symbol's end, once in every symbol."""
    most = min(_FFT_SIZES[1], len(row) // 8)
    if most <= _FFT_SIZES[0]:
        return None
    alike = autocorrelation(row, most + 2)
    peaks = alike - ndimage.median_filter(alike, 65, mode="nearest") * _STANDS_OUT
    peaks *= (
        (alike == ndimage.maximum_filter1d(alike, 9)) & (alike > _SHARES[0]) & (alike < _SHARES[1])
    )
    peaks[: _FFT_SIZES[0]] = 0
    usable = (k for k in np.argsort(-peaks)[:8].tolist() if k and fft.next_fast_len(k, True) == k)
    for size in itertools.islice(usable, 3):
        if peaks[size] <= 0:
            break
        products = row[size:] * row[:-size].conj()
        products /= np.abs(products) + 1e-30  # or the bursts' own rhythm would show
        along = (products * np.exp(-1j * np.angle(products.sum()))).real
        along = ndimage.uniform_filter1d(along, max(size // 16, 1)) - ndimage.uniform_filter1d(
            along, size
        )
        if (period := _period_of(along, size)) and alike[size] < 2 * (period - size) / period:
            return size, period - size  # with a larger share, only a preamble repeats there
    return None


def samples_per_symbol(row: ComplexArray, spectrum: FloatArray) -> float | None:
    """From the line that the symbol rate leaves in the power, or in that of the changes. Only a
    rate that suits the spectrum's width counts."""
    signal = ndimage.median_filter(spectrum, 5, mode="wrap").astype(float)
    signal = np.maximum(signal - np.quantile(signal, 0.1), 0)
    width = signal.mean() ** 2 / (np.mean(signal**2) + 1e-300)
    size = fft.next_fast_len(2 * len(row))
    low, high = (int(size * min(width / each, 0.5)) + 1 for each in _BANDWIDTHS[::-1])
    for power in (power_of(row), power_of(np.diff(row))) if high - low > 32 else ():
        lines = power_of(fft.rfft(power - power.mean(), size))[low:high]
        k, near = int(lines.argmax()), max(len(lines) // 32, 32)
        if lines[k] > _LINE * np.quantile(lines[max(k - near, 0) : k + near], 0.75):
            return size / (low + k)
    return None
