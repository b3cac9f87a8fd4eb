# SPDX-License-Identifier: GPL-3.0-or-later
"""The part of a recording that repeats, which can serve as its training."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from ..algebra import energy_of, power_of, wrap_cfo
from ..checks import ComplexArray, FloatArray, IntArray
from .cycles import autocorrelation

_SHORTEST, _LONGEST = 16, 2048  # samples of a training
_REACH, _MOST_BURSTS = 48, 16  # samples by which a burst's edge may be off
_ALIKE = 0.5  # of the power, that a repeat must keep
_BY_CHANCE = 24.0  # nats of a match between two bursts


def _aligned(wide: ComplexArray, first: ComplexArray) -> ComplexArray | None:
    """The stretch of `wide` that is most like `first`, at its delay, CFO and phase."""
    count, size = len(first), 4 * len(first)
    shifts = np.exp(2j * np.pi * np.outer(np.arange(4) / 4, fft.fftfreq(len(wide))))
    windows = sliding_window_view(
        fft.ifft(fft.fft(wide) * shifts).astype(np.complex64), count, axis=1
    )
    matches = fft.fft(windows * first.conj(), size)
    fraction, lag, step = np.unravel_index(np.abs(matches).argmax(), matches.shape)
    best, match = windows[fraction, lag], matches[fraction, lag, step]
    if power_of(match) < _BY_CHANCE * power_of(best) @ power_of(first):
        return None
    turn = 2 * np.pi * wrap_cfo(step / size) * np.arange(count) + np.angle(match)
    return best * np.exp(-1j * turn) * np.sqrt(energy_of(first) / energy_of(best))


def _best_run(gains: FloatArray) -> slice:
    """The stretch with the largest sum."""
    sums = np.r_[0, gains.cumsum()]
    stop = int(np.argmax(sums - np.minimum.accumulate(sums)))
    return slice(int(sums[: stop + 1].argmin()), stop)


def _common_part(row: ComplexArray, spans: IntArray, count: int) -> ComplexArray | None:
    """Within the first `count` samples of each."""
    start = spans[0, 0]
    for is_last in (False, True):  # the second pass aligns by that part alone
        first, places = row[start : start + count], spans[1:, 0] + start - spans[0, 0]
        padded = np.pad(row, (_REACH, _REACH + count))
        found = (_aligned(padded[k : k + len(first) + 2 * _REACH], first) for k in places)
        copies = np.array([first, *(each for each in found if each is not None)])
        if len(copies) < max(len(spans) / 3, 2):
            return None
        total, own = copies.sum(axis=0), power_of(copies).sum(axis=0)
        shared = (power_of(total) - own) / (len(copies) - 1)
        part = _best_run(shared - _ALIKE * (own + own.mean()) / 2 * (0.5 if is_last else 1))
        start, count = start + part.start, part.stop - part.start
        if count < _SHORTEST:
            return None
    return total[part]


def repeated_part(row: ComplexArray, bursts: IntArray) -> ComplexArray | None:
    """Of the bursts, averaged over them; or else of a buffer that is played in a loop."""
    whole = bursts[(bursts[:, 0] > 0) & (bursts[:, 1] < len(row))][:_MOST_BURSTS]
    count = min(int(np.median(np.diff(whole))), _LONGEST) if len(whole) > 1 else 0
    while count >= 2 * _SHORTEST:  # a long payload hides a short training
        if (part := _common_part(row, whole, count)) is not None:
            return part
        count //= 3
    alike = autocorrelation(row, len(row) // 2) * len(row) / (len(row) - np.arange(len(row) // 2))
    alike[: max(int(np.argmax(alike < _ALIKE / 2)), _SHORTEST)] = 0
    if alike.max() < _ALIKE or np.median(alike) > _ALIKE / 2:  # a tone is like itself at any lag
        return None
    period = int(np.argmax(alike > 0.9 * alike.max()))
    count = min(period, _LONGEST)
    start = int(np.convolve(power_of(row[: period + count]), np.ones(count), "valid").argmax())
    return row[start : start + count]
