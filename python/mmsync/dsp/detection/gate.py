# SPDX-License-Identifier: GPL-3.0-or-later
"""With `min_score` on one chain: which spans of windows need the search over every CFO at all.

include/gnuradio/mmsync/gate.h has the method. How well it works depends on the training, so its
threshold comes from a trial, with the weakest bursts that must pass.
"""

from functools import partial

import numpy as np

from ... import _kernels
from ..algebra import energy_of
from ..checks import ComplexArray, FloatArray, IntArray
from ..history import History
from ..interruption import checkpoint
from ..training.spectrum import autocorrelation, grid_size
from .tones import ToneRemoval

SPAN, _PIECE = 32, 4  # as in gate.h
REACH = 3 * SPAN  # samples that it reads beyond the windows
_CLEARS = 1.1  # a burst whose score is so many times `min_score` must pass

_LAG_COUNTS, _LAG_SECONDS = (4, 8, 12, 16, 24, 32), 1.8e-9  # for each window
_ECHOES = 8  # samples over which a test gathers rays; a lag must be longer
_REPEATS = 0.2  # a lag at which the training resembles itself more would match any tone
_TRIALS, _MOST_RAYS = 384, 6
_UNDER_THE_WEAKEST = 0.8  # of the trial's lowest score
_SIDE_LOBE = 0.6  # of the score of a peak that it overlaps
_LENGTHS = range(96, 4097)  # a shorter training cannot stand out, and a longer one's trial is slow
_LEAST_NATS = 15.0  # of a weakest burst's products at one lag, or no trial is made


def _weakest_bursts(training: ComplexArray, score: float) -> ComplexArray:
    """(trials, samples): each starts within its second span, and has rays of its own."""
    rng, length = np.random.default_rng(0), len(training)
    size = -(-length // SPAN) * SPAN + 4 * SPAN
    first = SPAN + rng.uniform(0, SPAN - _ECHOES, (_TRIALS, 1))
    turns = -2j * np.pi * np.fft.fftfreq(size)
    response = np.zeros((_TRIALS, size), complex)
    for ray in range(_MOST_RAYS):
        present = np.arange(_TRIALS)[:, None] % _MOST_RAYS >= ray
        gain = present * rng.standard_normal((_TRIALS, 2)).view(complex)
        response += gain * np.exp(turns * (first + rng.uniform(0, _ECHOES, (_TRIALS, 1))))
    bursts = np.fft.ifft(np.fft.fft(training, size) * response)
    bursts *= np.sqrt(score * length) / np.linalg.norm(bursts, axis=1, keepdims=True)
    return bursts + np.sqrt((1 - score) / 2) * rng.standard_normal((_TRIALS, 2 * size)).view(
        complex
    )


def _pattern(training: ComplexArray, lag: int) -> ComplexArray:
    """The training's summed products. Every ray's have the same phase, so three are gathered."""
    products = np.pad(training[lag:] * training[:-lag].conj(), (0, lag + -len(training) % _PIECE))
    return np.convolve(products.reshape(-1, _PIECE).sum(axis=1), np.ones(3))


class Gate:
    def __init__(self, training: ComplexArray, lags: list[int], tones: ToneRemoval) -> None:
        size = max(grid_size(len(training)), 1024)
        patterns = np.array([_pattern(training, lag) for lag in lags])
        patterns /= np.linalg.norm(patterns, axis=1, keepdims=True)
        filters = np.fft.fft(patterns, size).conj() / size
        self._plan = _kernels.GatePlan(len(training), lags, filters)
        self._length, self._tones, self.block = len(training), tones, self._plan.block
        self.threshold = self.window_seconds = 0.0

    def scores(self, history: History, first: int, spans: int, threads: int = 1) -> FloatArray:
        stream = self._tones.stream(history)
        return _kernels.gate_scores(
            self._plan, stream, first - history.origin, spans, threads, checkpoint
        )

    def passing(self, scores: FloatArray) -> IntArray:
        """The spans that pass, without a burst's side lobes. Each block is judged by itself."""
        from scipy import ndimage  # slow to import

        each = self.block // SPAN
        blocks = np.pad(scores, (0, -len(scores) % each)).reshape(-1, each)
        around = partial(ndimage.maximum_filter1d, axis=1, mode="constant")
        peaks = blocks * (blocks == around(blocks, 2 * (self._length // SPAN) + 1))
        overlapped = max(self._length * 7 // 8 // SPAN - 2, 0)
        least = np.maximum(_SIDE_LOBE * around(peaks, 2 * overlapped + 1), self.threshold)
        return np.flatnonzero(blocks > least)


def cheapest_gate(
    training: ComplexArray, min_score: float, tones: ToneRemoval, seconds: tuple[float, float]
) -> Gate | None:
    """None if none would help. `seconds` are those of a window, without a gate and behind one."""
    score, (least, behind) = min(_CLEARS * min_score, 0.99), seconds
    if len(training) not in _LENGTHS or len(training) * score**2 < _LEAST_NATS:
        return None
    likeness = np.abs(autocorrelation(training))
    usable = range(_ECHOES + 1, min(2 * SPAN, len(training) // 3))
    lags = [lag for lag in usable if likeness[lag] < _REPEATS]
    # In a structured training the products may cancel. Random ones have three times this energy.
    lags = [lag for lag in lags if energy_of(_pattern(training, lag)) > len(training)]
    bursts, best = _weakest_bursts(training, score), None
    noise = np.random.default_rng(1).standard_normal((1, 2 * 2048 * SPAN)).view(complex)
    heard = [History.of(each) for each in (bursts.reshape(1, -1), noise)]
    for count in _LAG_COUNTS:
        if count > len(lags) or count * _LAG_SECONDS > least:
            break
        gate = Gate(training, lags[:count], tones)
        of_bursts, of_noise = (gate.scores(each, 0, each.end // SPAN) for each in heard)
        gate.threshold = _UNDER_THE_WEAKEST * of_bursts.reshape(_TRIALS, -1)[:, 1].min()
        # Payload is seldom as white as noise, so the gate should have room.
        passing = np.mean(of_noise > _UNDER_THE_WEAKEST * gate.threshold)
        gate.window_seconds = count * _LAG_SECONDS + passing * behind
        if gate.window_seconds < least:
            least, best = gate.window_seconds, gate
    return best
