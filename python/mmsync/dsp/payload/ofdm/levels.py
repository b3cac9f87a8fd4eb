# SPDX-License-Identifier: GPL-3.0-or-later
"""The level of a header or a payload, which need be neither the training's nor the pilots'."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...algebra import power_of
from ...checks import BoolArray, FloatArray
from ..equaliser import mmse, product
from ..slicer import Slicer
from .grid import Grid
from .segment import Segment
from .state import State
from .tracking import LEVEL, SHARED_VAR, VALUE, VALUE_VAR, weighted_sum

_TELLING = 192  # symbols that choose among the levels
_FAINTEST = 1e-4  # of the training's power
_SURE = 9.0  # squared deviations, from which the pilots have a level of their own
_LIKELY_NATS = 3.0  # for the level of the pilots, and for that of what came before
_TRIED_DEVIATIONS = 0.0, -1.3, 1.3  # from the level that the power gives


class _Level(NamedTuple):
    """(frames, streams)."""

    nepers: FloatArray
    variance: FloatArray


def _by_power(power: FloatArray, sent: FloatArray, noise: FloatArray, kurtosis: float) -> _Level:
    """`sent` is each cell's mean power, and `noise` each subcarrier's."""
    weights, is_sent = 1 / (1 + noise) ** 2, sent > 0
    loud = (power - noise[:, :, None].astype(np.float32)) * is_sent
    total = weighted_sum(sent, weights)[0].sum(axis=2) + 1e-30
    level = np.maximum(weighted_sum(loud, weights)[0].sum(axis=2) / total, _FAINTEST)
    noise = noise / level[..., None]
    scatter = weighted_sum(sent, weights**2 * (kurtosis - 1 + noise * (2 + noise)))[0].sum(axis=2)
    return _Level(
        np.log(level) / 2, np.where(total > 1e-20, np.minimum(scatter / total**2 / 4, 1), 1)
    )


def _start_at(state: State, data: _Level, pilots: _Level) -> None:
    apart = pilots.nepers - data.nepers
    is_own = (apart**2 > _SURE * (pilots.variance + data.variance)) & (pilots.variance < 1)
    state.pilot_gain, state.filters = np.exp(apart * is_own), state.filters.copy()
    level = state.filters[:, :, LEVEL]
    level[:, :, VALUE], level[:, :, VALUE_VAR] = data.nepers[..., None], data.variance[..., None]
    level[:, :, SHARED_VAR] = 0


def _evidence(grid: Grid, slicer: Slicer, state: State, segment: Segment) -> FloatArray:
    """(frames, streams). The noise may be more than the state has it."""
    tracked, count = segment.tracked(grid, slicer, state), segment.used.sum(axis=(2, 3))
    misfit = tracked.misfits(state.variance).sum(axis=2) / count
    misfit = np.minimum(misfit, 1) + np.log(np.maximum(misfit, 1))
    return tracked.readings[..., 3].sum(axis=2) - count * misfit


def _likeliest(
    grid: Grid, slicer: Slicer, state: State, segment: Segment, rough: _Level, pilots: _Level
) -> _Level:
    deviation = np.sqrt(rough.variance)
    tried = [
        (_Level(rough.nepers + k * deviation, rough.variance / 4), -k * k / 2)
        for k in _TRIED_DEVIATIONS
    ]
    earlier = _Level(0 * deviation, np.minimum(rough.variance, slicer.spacing**2 / 200))
    tried += [(each, _LIKELY_NATS) for each in [earlier, pilots][: 1 + grid.has_pilots]]
    first, nats = segment.first(grid, -(-_TELLING // grid.data)), []
    for level, odds in tried:
        _start_at(trial := replace(state), level, pilots)
        nats.append(_evidence(grid, slicer, trial, first) + odds)
    return _Level(*np.choose(np.argmax(nats, axis=0), [np.array(level) for level, _ in tried]))


def acquire(grid: Grid, slicer: Slicer, state: State, segment: Segment, heard: BoolArray) -> None:
    """Scales the response to the data's level. `heard` is (frames, blocks): those that count.

    Their power gives the level, but only roughly if the points differ in theirs. The pilots' level
    and the earlier one are then tried too."""
    data, known = np.s_[..., : grid.data], np.s_[..., grid.data :]
    power = power_of(segment.equalised)
    sent = np.broadcast_to(segment.used * heard[:, None, :, None], power.shape)
    level = _by_power(power[data], sent[data], state.variance[data], slicer.kurtosis)
    pilots = _by_power(
        power[known], sent[known] * power_of(segment.pilots), state.variance[known], 1
    )
    if slicer.kurtosis > 1:
        level = _likeliest(grid, slicer, state, segment, level, pilots)
    _start_at(state, level, pilots)
    state.rescale(level.nepers)
    if state.response.shape[-1] > 1:  # the streams' levels weigh them against each other
        state.weights, state.variance = mmse(state.response, state.covariance)
    segment.equalised = product(state.weights, segment.cells)
