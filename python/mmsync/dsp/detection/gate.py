# SPDX-License-Identifier: GPL-3.0-or-later
"""With `min_score`: which spans of windows need the search over every CFO at all.

include/gnuradio/mmsync/gate.h has the method. How well it works depends on the training, so its
threshold comes from a trial, with the weakest bursts that must pass.
"""

import numpy as np

from ... import _kernels
from ..algebra import complex_normal, energy_of
from ..checks import ComplexArray, FloatArray, IntArray
from ..history import History
from ..interruption import checkpoint
from ..training.spectrum import autocorrelation, grid_size
from .tones import ToneRemoval

SPAN, _PIECE = 32, 4  # as in gate.h
REACH = 3 * SPAN  # samples that it reads beyond the windows
_CLEARS = 1.1  # a burst whose score is so many times `min_score` must pass

_LAG_COUNTS = 4, 8, 12, 16, 24, 32
_LAG_SECONDS, _PRODUCT_SECONDS = 0.7e-9, 0.3e-9  # for each window, and the second for each chain
_ECHOES = 8  # samples over which a test gathers rays; a lag must be longer
_REPEATS = 0.2  # a lag at which the training resembles itself more would match any tone
_TRIALS, _MOST_RAYS = 384, 6
_PAYLOAD_NOISE = 0.045  # of one ray's power, and so some 18 dB under the payload
_UNDER_THE_WEAKEST = 0.8  # of the trial's lowest score
_MOST_CHAINS = SPAN // 4  # that a span's samples can whiten
_LENGTHS = range(96, 4097)  # a shorter training cannot stand out, and a longer one's trial is slow
_LEAST_NATS = 15.0  # of a weakest burst's products at one lag, or no trial is made


def _responses(rng: np.random.Generator, first: FloatArray, size: int) -> ComplexArray:
    """(channels, size): spectra of one to six rays each, from `first`, (channels, 1), on."""
    turns, count = -2j * np.pi * np.fft.fftfreq(size), len(first)
    response = np.zeros((count, size), complex)
    for ray in range(_MOST_RAYS):
        present = np.arange(count)[:, None] % _MOST_RAYS >= ray
        gain = present * complex_normal(rng, count, 1)
        response += gain * np.exp(turns * (first + rng.uniform(0, _ECHOES, (count, 1))))
    return response


def _payload(chains: int) -> ComplexArray:
    """Half of it is noise. The rest passes more often, as all chains hear the same symbols."""
    rng, stretches, size = np.random.default_rng(1), 32, 2048
    responses = _responses(rng, np.zeros((chains * stretches, 1)), size).reshape(chains, -1, size)
    sent = complex_normal(rng, stretches, size)
    sent[::2] = 0
    heard = np.fft.ifft(np.fft.fft(sent) * responses).reshape(chains, -1)
    return heard + np.sqrt(_PAYLOAD_NOISE) * complex_normal(rng, *heard.shape)


def _weakest_bursts(
    training: ComplexArray, chains: int, score: float
) -> tuple[ComplexArray, FloatArray]:
    """A stream of trials, and their first possible rays. Each has rays of its own, which all come
    from one direction."""
    rng, length = np.random.default_rng(0), len(training)
    size = -(-length // SPAN) * SPAN + 4 * SPAN
    first = SPAN + rng.uniform(0, SPAN - _ECHOES, (_TRIALS, 1))
    bursts = np.fft.ifft(np.fft.fft(training, size) * _responses(rng, first, size))
    bursts *= np.sqrt(score * length) / np.linalg.norm(bursts, axis=1, keepdims=True)
    directions = complex_normal(rng, chains, _TRIALS)
    heard = (directions / np.linalg.norm(directions, axis=0))[..., None] * bursts
    heard += np.sqrt(1 - score) * complex_normal(rng, *heard.shape)
    return heard.reshape(chains, -1), first[:, 0] + size * np.arange(_TRIALS)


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
        self._tones, self.block = tones, self._plan.block
        self.threshold = self.window_seconds = 0.0

    def peaks(
        self, history: History, first: int, count: int, threshold: float, threads: int = 1
    ) -> tuple[IntArray, FloatArray]:
        """Each one's first window, and its score; see `gate_peaks` in gate.h."""
        stream, offset = self._tones.stream(history), first - history.origin
        firsts, scores = _kernels.gate_peaks(
            self._plan, stream, offset, count, threshold, threads, checkpoint
        )
        return firsts + history.origin, scores

    def weakest_score(self, trials: History, rays: FloatArray) -> float:
        """Among the trials, of the best peak whose span holds the middle of the rays."""
        firsts, scores = self.peaks(trials, 0, trials.end, 0.0)
        middles = rays + _ECHOES / 2
        trial = np.minimum(middles.searchsorted(firsts), len(rays) - 1)
        holds = (middles[trial] >= firsts) & (middles[trial] <= firsts + SPAN)
        best = np.zeros(len(rays))
        np.maximum.at(best, trial[holds], scores[holds])
        return float(best.min())


def cheapest_gate(
    training: ComplexArray,
    chains: int,
    min_score: float,
    tones: ToneRemoval,
    seconds: tuple[float, float],
) -> Gate | None:
    """None if none would help. `seconds` are those of a window without a gate, and of a span
    behind one."""
    score, (least, behind) = min(_CLEARS * min_score, 0.99), seconds
    nats = len(training) * score**2 / chains
    if len(training) not in _LENGTHS or chains > _MOST_CHAINS or nats < _LEAST_NATS:
        return None
    likeness = np.abs(autocorrelation(training))
    usable = range(_ECHOES + 1, min(2 * SPAN, len(training) // 3))
    lags = [lag for lag in usable if likeness[lag] < _REPEATS]
    # In a structured training the products may cancel. Random ones have three times this energy.
    lags = [lag for lag in lags if energy_of(_pattern(training, lag)) > len(training)]
    (bursts, rays), best = _weakest_bursts(training, chains, score), None
    trials, idle = History.of(bursts), History.of(_payload(chains))
    for count in _LAG_COUNTS:
        own_seconds = count * (_LAG_SECONDS + chains * _PRODUCT_SECONDS)
        if count > len(lags) or own_seconds > least:
            break
        gate = Gate(training, lags[:count], tones)
        gate.threshold = _UNDER_THE_WEAKEST * gate.weakest_score(trials, rays)
        scores = gate.peaks(idle, 0, idle.end, gate.threshold)[1]
        passing = np.count_nonzero(scores > gate.threshold) / idle.end
        gate.window_seconds = own_seconds + passing * behind
        if gate.threshold and gate.window_seconds < least:
            least, best = gate.window_seconds, gate
    return best
