# SPDX-License-Identifier: GPL-3.0-or-later
"""A training that repeats itself, such as 0101…, fits as well where the payload goes on so."""

import numpy as np

from ..checks import BoolArray, ComplexArray, FloatArray, IntArray
from ..history import History
from ..training.spectrum import autocorrelation
from .glrt import GlrtResults
from .search import Peaks, Search

_ALIKE = 0.75  # the score of a lone burst, one repeat off
_MOST_REPEATS = 16  # by which a frame is moved
_LEAST_TIE, _CLEAR = 4.0, 48.0  # nats; with a clear loss, noise makes under 1 tie in 100
_QUIET = 0.25  # of the frame's power


def repeat_length(training: ComplexArray) -> int:
    """The least delay beyond its main lobe at which the training resembles itself, or 0."""
    length = len(training)
    lags = np.abs(autocorrelation(training)[: length // 4 + 2]) ** 2
    score = lags / (1 - np.arange(len(lags)) / length)
    peaks = (score[1:-1] >= score[2:]) & (score[1:-1] > _ALIKE)
    peaks &= (score[1:-1] > score[:-2]) | (score[1:-1] > 1 - 1.5 / length)
    return int(peaks.argmax()) + 1 if peaks.any() else 0


def loss_of_a_lookalike(score: FloatArray, resemblance: float) -> FloatArray:
    """Nats for each sample by which a lone burst's look-alike falls short of it."""
    return np.log1p(-score * resemblance) - np.log1p(-np.minimum(score, 1 - 1e-12))


class Repeats:
    """Of several equally good starts, the first is right if the burst rises out of quiet there."""

    def __init__(self, search: Search) -> None:
        self._search, self._step = search, repeat_length(search.training)
        self._most = min(_MOST_REPEATS, search.length // max(self._step, 1))
        self._before = max(search.length // 4, 16)
        self.reach = self._step and self._step * self._most + self._before + search.reach

    def __call__(self, history: History, peaks: Peaks) -> tuple[Peaks, BoolArray]:
        """The frames, moved where that is certain, and which of them are still in doubt."""
        starts, rows = peaks
        if not self._step or len(starts) == 0:
            return peaks, np.zeros(len(starts), bool)
        seen, length = GlrtResults(*rows.T), self._search.length
        loss = length * loss_of_a_lookalike(seen.tap_score, 1 - self._step / length)
        least = 1 - (1 - seen.tap_score) * np.exp(np.maximum(loss / 2, _LEAST_TIE) / length)

        def ties(which: IntArray, repeats: int) -> IntArray:
            windows = starts[which] + seen.centre[which].astype(int) + repeats * self._step
            there = self._search.glrt.test_windows(
                history, windows, seen.tap_cfo[which], quick=True
            )
            return which[GlrtResults(*there.T).tap_score > least[which]]

        every = tied = np.arange(len(starts))
        earlier = np.zeros(len(starts), int)
        for repeats in range(1, self._most + 1):
            if len(tied := ties(tied, -repeats)) == 0:
                break
            earlier[tied] = repeats * self._step
        around = history.frames(starts - earlier - self._before, self._before + length)
        power = np.sum(np.abs(around) ** 2, axis=1)
        rises = power[:, : self._before].mean(axis=1) < _QUIET * power[:, self._before :].mean(
            axis=1
        )
        certain = rises & (loss > _CLEAR)
        doubtful = ((earlier > 0) | np.isin(every, ties(every, 1))) & ~certain
        return (starts - earlier * certain, rows), doubtful
