# SPDX-License-Identifier: GPL-3.0-or-later
"""The columns from which a frame's fit may choose: rays, and the unknown symbols around it."""

import numpy as np

from ..checks import ComplexArray, FloatArray
from ..training.pulse import HALF_SPAN, pulse_at
from ..training.resampling import continued
from ..training.spectrum import autocorrelation, delayed, grid_size

_STEPS = 4  # rays in a symbol; two neighbours then hold any ray between them to -35 dB
_FINE_REACH = 2, 8  # symbols, at least and at most, over which the rays lie that close
_OUTSIDE = np.array([0.5, 1.5, 2.5, 4.5, 8.5, 16.5])  # symbols from the end to a neighbour
# An oversampled neighbour's pulse is not known. These are tried: its roll-off, and its symbol rate
# over the training's band. The directions that they fill by more than this share are kept.
_ROLLOFFS, _RATES, _LEAST_FILLED = (0.2, 0.35, 0.5), (0.75, 0.83, 1.0), 1e-7
_MOST_END_SAMPLES = 16  # beyond the taps' own reach
_CHEAP_TRIM = 1 / 64  # of the rows; leaving out so few costs the CFO under 5%
_FARTHEST = 96  # symbols to a neighbour that has a column of its own
_EDGE_WIDTHS = np.array([4.0, 8, 14, 24])  # samples over which those tails fade


def rays(training: ComplexArray, delays: FloatArray, stride: int) -> ComplexArray:
    """(delays, N). An oversampled training is cut from a smooth waveform, so it must not ring."""
    if stride == 1:
        return delayed(training, delays)
    count = int(np.abs(delays).max()) + 8 * stride
    fading = np.hanning(2 * count + 1)[count + 1 :]
    before, after = (continued(each, count) * fading for each in (training[::-1], training))
    whole = np.r_[before[::-1], training, after]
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
    inside = min(reach / stride, _FINE_REACH[1])
    if band_share == 1:
        return np.vstack([singly, np.sinc(n - np.r_[-_OUTSIDE, np.arange(0.5, inside)][:, None])])
    peaks = np.arange(-HALF_SPAN, 0.0)[:, None]
    near = n[: round(2 * HALF_SPAN * stride)] / stride
    pulses = [pulse_at(near * rate - peaks, each) for rate in _RATES for each in _ROLLOFFS]
    _, singular, directions = np.linalg.svd(np.vstack(pulses), full_matrices=False)
    kept = directions[singular**2 > _LEAST_FILLED * singular[0] ** 2]
    nearest = pulse_at(n / stride * _RATES[1] - np.arange(-2, inside, 0.5)[:, None], _ROLLOFFS[1])
    return np.vstack([singly, nearest, np.pad(kept, [(0, 0), (0, length - len(near))])])


def band_edges(lags: FloatArray) -> FloatArray:
    """(some, lags): what a real filter's roll-off takes from a ray's sinc, whose tails are endless.

    Whatever the ray's delay, these tails are nearly (-1)^d / d.
    """
    fading = np.exp(-((lags / _EDGE_WIDTHS[:, None]) ** 2))
    return np.cos(np.pi * lags) * np.vstack(
        [(1 - fading) * lags / (lags**2 + 1e-9), fading[:2] / 8]
    )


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
        signals = rays(training, self.delays, stride)

        knows_neighbours = band_share == 1 and not self.first
        lags = np.arange(1 - length - _FARTHEST, length + _FARTHEST, dtype=float)
        self.pulses = np.sinc((lags if knows_neighbours else 0) - self.delays[:, None])
        if band_share == 1:
            edges, grid = band_edges(lags), 2 * grid_size(length + _FARTHEST)
            heard = np.fft.ifft(np.fft.fft(edges, grid) * np.fft.fft(training, grid))
            signals = np.vstack([signals, heard[:, len(lags) // 2 :][:, :length]])
            self.pulses = np.vstack([self.pulses, edges[:, : self.pulses.shape[1]]])
            self.delays = np.r_[self.delays, np.zeros(len(edges))]

        # An oversampled training's band need not be centred.
        centre = np.angle(autocorrelation(training)[1]) * (band_share < 1)
        ends = neighbours(length, half - self.first, band_share)
        ends = np.vstack([ends, ends[:, ::-1]]) * np.exp(1j * centre * np.arange(length))
        kept, time = slice(self.first, length - self.first), np.linspace(-1, 1, length)
        ends = ends[np.linalg.norm(ends[:, kept], axis=1) > 1e-9]
        last = [np.ones(length), training * time, training * time**2]
        self.columns = np.vstack([signals, ends, *last])[:, kept]
        self.overlap = self.columns @ self.columns.conj().T
