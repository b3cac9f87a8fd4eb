# SPDX-License-Identifier: GPL-3.0-or-later
"""The columns from which a frame's fit may choose: rays, and the unknown symbols around it."""

import numpy as np
from scipy import linalg

from ..checks import ComplexArray, FloatArray
from ..training.pulse import pulse_at
from ..training.spectrum import autocorrelation, delayed

_STEPS = 4  # rays in a symbol; two neighbours then hold any ray between them to -35 dB
_FINE_REACH = 2, 8  # symbols, at least and at most, over which the rays lie that close
_OUTSIDE = np.array([0.5, 1, 1.5, 2.5, 4.5, 8.5, 16.5])  # symbols from the end to a neighbour
_ROLLOFFS = 0.0, 0.35  # of an oversampled neighbour's pulse; together they span the usual ones
_MOST_END_SAMPLES = 16  # beyond the taps' own reach
_CHEAP_TRIM = 1 / 64  # of the rows; leaving out so few costs the CFO under 5%
_FARTHEST = 96  # symbols to a neighbour that has a column of its own
_MOST_ORDER = 64  # of the predictor


def _continuation(training: ComplexArray, order: int, count: int) -> ComplexArray:
    """What follows an oversampled training, by linear prediction, fading out."""
    lags = autocorrelation(training * np.hanning(len(training) + 2)[1:-1])[: order + 1]
    lags[0] *= 1 + 1e-7
    predictor = linalg.solve_toeplitz(lags[:-1], lags[1:])
    samples = np.r_[training[-order:], np.zeros(count)]
    for n in range(count):
        samples[order + n] = samples[n : n + order] @ predictor[::-1]
    return samples[order:] * np.hanning(2 * count + 1)[count + 1 :]


def rays(training: ComplexArray, delays: FloatArray, stride: int) -> ComplexArray:
    """(delays, N). An oversampled training is cut from a smooth waveform, so it must not ring."""
    if stride == 1:
        return delayed(training, delays)
    order = max(min(4 * stride, len(training) // 3, _MOST_ORDER), 1)
    count = int(np.abs(delays).max()) + 8 * stride
    before = _continuation(training[::-1], order, count)[::-1]
    whole = np.r_[before, training, _continuation(training, order, count)]
    return delayed(whole, delays)[:, count:-count]


def derivative(training: ComplexArray, stride: int) -> ComplexArray:
    """The change with delay, per sample, without the part that a gain could follow."""
    late, early = rays(training, np.array([1e-3, -1e-3]), stride)
    change = (late - early) / 2e-3
    return change - training * np.vdot(training, change) / len(training)


def neighbours(length: int, reach: int, band_share: float) -> FloatArray:
    """(some, N): what the symbols before the training leave in it, through echoes within `reach`.

    They are the first samples one by one, and the pulses of symbols near the start.
    """
    n, stride = np.arange(length), 1 / band_share
    singly = np.eye(reach + min(round(stride), _MOST_END_SAMPLES), length)
    peaks = np.r_[-_OUTSIDE, np.arange(0.5, min(reach / stride, _FINE_REACH[1]))]
    times = n / stride - peaks[:, None]
    if band_share == 1:
        return np.vstack([singly, np.sinc(times[peaks % 1 > 0])])
    return np.vstack([singly, *(pulse_at(times[peaks > -5], each) for each in _ROLLOFFS)])


class Dictionary:
    """See `Dictionary` in include/gnuradio/mmsync/model.h."""

    def __init__(self, training: ComplexArray, taps: int, band_share: float) -> None:
        length, half, stride = len(training), taps // 2, round(1 / band_share)
        fine = _STEPS * int(np.clip(half // stride + 1, *_FINE_REACH))
        delays = np.union1d(
            np.arange(-half, half + 1), np.arange(-fine, fine + 1) * stride / _STEPS
        )
        delays = delays[np.argsort(np.abs(delays), kind="stable")]
        self.delays = delays[np.abs(delays) < length / 2]
        self.first = half if taps <= _CHEAP_TRIM * length else 0

        ends = neighbours(length, half - self.first, band_share)
        if band_share < 1:  # the band need not be centred
            centre = np.exp(1j * np.angle(autocorrelation(training)[1]) * np.arange(length))
        else:
            centre = np.ones(length)
        columns = np.vstack([rays(training, self.delays, stride), ends, ends[:, ::-1]])
        columns[len(self.delays) :] *= centre
        columns = columns[:, self.first : length - self.first]
        self.columns = columns[np.linalg.norm(columns, axis=1) > 1e-9]
        self.overlap = self.columns @ self.columns.conj().T
        reach = length - 1 + _FARTHEST if band_share == 1 and not self.first else 0
        self.pulses = np.sinc(np.arange(-reach, reach + 1) - self.delays[:, None])
