# SPDX-License-Identifier: GPL-3.0-or-later
"""Where a burst ends: at silence, within its last block, or at the next training."""

import numpy as np

from ...algebra import power_of
from ...checks import BoolArray, ComplexArray, FloatArray, IntArray
from ...detection.detector import Detector
from ...history import History
from .grid import Grid
from .segment import Segment
from .state import State
from .tracking import weighted_sum

_SILENCE_NATS, _EMPTY_CELLS_NATS = 20.0, 12.0
_REMAINS = 0.02, 0.002  # of a burst's power: in the block after it, and in an empty cell
_FAINTEST = 0.01  # of the power before it, that a payload may have
_LEAST_SCORE = 0.5  # of the next training, over this one's


def _odds(level: FloatArray, variance: FloatArray, remains: float) -> tuple[FloatArray, FloatArray]:
    """The nats for a signal of that power against silence are a * power - b."""
    loud, quiet = variance + level[..., None], variance + remains * level[..., None]
    return 1 / quiet - 1 / loud, np.log(loud / quiet)


def blocks_before_silence(
    equalised: ComplexArray, variance: FloatArray, blocks: IntArray, is_first: bool
) -> IntArray:
    """Among so many. A payload's first block sets its level. After that it is 1."""
    power, level = power_of(equalised), np.ones(variance.shape[:2])
    if is_first:
        weights = 1 / (1 + variance) ** 2
        heard = weighted_sum(power[:, :, :1], weights)[0, ..., 0]
        level = (heard - (weights * variance).sum(axis=-1)) / weights.sum(axis=-1)
        level = np.maximum(level, np.maximum(_FAINTEST, 0.5 / (1 / variance).mean(axis=-1)))
    a, b = _odds(level, variance, _REMAINS[0])
    nats = (weighted_sum(power, a)[0] - b.sum(axis=-1, keepdims=True)).sum(axis=1)
    total = np.zeros((len(nats), nats.shape[1] + 1))
    total[:, 1:] = (nats * (np.arange(nats.shape[1]) < blocks[:, None])).cumsum(axis=1)
    has_fallen = np.logical_or.accumulate(
        np.maximum.accumulate(total, 1) - total > _SILENCE_NATS, 1
    )
    return np.where(has_fallen[:, -1], np.where(has_fallen, -np.inf, total).argmax(1), blocks)


def leave_out_empty_cells(grid: Grid, state: State, segment: Segment, is_last: BoolArray) -> None:
    """A sender may leave the end of its last block empty."""
    k, data = np.flatnonzero(is_last), grid.data
    last = segment.equalised[k, :, segment.counts[k] // data - 1, :data]
    a, b = _odds(np.ones(last.shape[:2]), state.variance[k, :, :data], _REMAINS[1])
    total = (a * power_of(last) - b).sum(axis=1).cumsum(axis=1)
    most = total.max(axis=1)
    if (has_an_end := np.minimum(most, most - total[:, -1]) > _EMPTY_CELLS_NATS).any():
        counts = segment.counts.copy()
        counts[k] += (total.argmax(axis=1) + 1 - data) * has_an_end
        segment.shorten(grid, counts)


def next_training(
    detector: Detector, history: History, first: int, count: int, score: float
) -> float:
    """The samples from `first` to it, or infinity if it is not among so many."""
    margin = detector.margin
    around = history.frames(np.array([first - margin]), count + detector.length + 2 * margin)
    found = detector.within(History.of(around[0]), margin, count)
    starts = found.start[found.score > _LEAST_SCORE * score] if found else []
    return starts[0] - margin if len(starts) else np.inf
