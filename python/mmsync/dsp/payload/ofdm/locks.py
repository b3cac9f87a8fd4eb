# SPDX-License-Identifier: GPL-3.0-or-later
"""Decisions can settle on the wrong points and still fit well. The channel that they lead to then
disagrees with the training's, with the pilots, or with itself."""

import numpy as np

from ...algebra import power_of
from ...checks import BoolArray, ComplexArray, FloatArray
from ..slicer import Slicer
from .grid import Grid
from .segment import Segment
from .state import State
from .tracking import Tracked

DOUBTFUL_TURN = 0.6  # of the turn at which the phase could as well have gone to other points
_USUAL_TURN, _MOST_TURN_NATS = 0.1, 20.0  # radians RMS, between the training and a first block
_FROM_THE_PILOTS = 0.24, 6.0  # the data may be turned by so many radians, and by their noise
_FEW_POINTS, _MOVED = 0.55, 0.05  # of those expected; nepers from the pilots' or earlier level
_SEAM, _SEAM_DEVIATIONS = 0.6, 2.0  # radians; and times the RMS error of a symbol
_STRONG = 0.05  # of the mean SNR; in a deeper fade, any response bends


def _through(weights: ComplexArray, response: ComplexArray) -> ComplexArray:
    """(frames, streams, subcarriers): each stream's gain behind that equaliser."""
    return np.einsum("fksc,fkcs->fsk", weights, response)


def _pilots_view(
    grid: Grid, state: State, segment: Segment, tracked: Tracked, gains: ComplexArray
) -> tuple[ComplexArray, FloatArray, FloatArray]:
    """Their common gain if the channel had those; its variance; and their nats against that."""
    known = np.s_[..., grid.data :]
    seen, sent = tracked.symbols[known] * gains[known][:, :, None], segment.pilots
    weights = segment.used[known] / state.promised[known][:, :, None]
    precision = (weights * power_of(sent)).sum(axis=(2, 3))
    match = (weights * seen * sent.conj()).sum(axis=(2, 3))
    gain = np.where(precision > 0, match / (precision + 1e-30), 1)
    misfit = (weights * power_of(seen - sent * state.pilot_gain[..., None, None])).sum(axis=(2, 3))
    count = segment.used[known].sum(axis=(2, 3))
    return gain, 1 / weights[:, :, 0].sum(axis=-1), count * np.log1p(misfit / count)


def _uses_few_points(nearest: FloatArray, points: int) -> bool:
    in_use = np.count_nonzero(np.bincount(nearest) > len(nearest) / points / 8)
    return bool(in_use < _FEW_POINTS * points * -np.expm1(-len(nearest) / points))


def misplacement(
    grid: Grid,
    slicer: Slicer,
    state: State,
    segment: Segment,
    tracked: Tracked,
    earlier: ComplexArray,
) -> tuple[BoolArray, FloatArray]:
    """Of a first segment, beside the `earlier` equaliser. QPSK fits the axes if it is turned, and
    16-QAM's corners if it is scaled.

    Gives which frames are so, and each stream's nats against its turn."""
    data, gains = np.s_[..., : grid.data], _through(earlier, state.response)
    precision = 1 / state.promised[data]
    weights = precision / precision.sum(axis=-1, keepdims=True)
    common = (weights * gains[data]).sum(axis=-1) + 1e-30
    spread = 2 * np.log((weights * np.abs(gains[data])).sum(axis=-1) / np.abs(common) + 1e-30)
    offset = np.log(common) + tracked.readings[:, :, 0, :2] @ [1, 1j]
    nats = np.minimum(offset.imag**2 / (2 * _USUAL_TURN**2), _MOST_TURN_NATS)
    is_turned = spread > (DOUBTFUL_TURN * slicer.half_turn) ** 2 + 1 / precision.mean(axis=-1)
    if grid.has_pilots:
        gain, doubt, against = _pilots_view(
            grid, state, segment, tracked, gains / common[..., None]
        )
        offset, nats = -np.log(gain + 1e-30), nats + against
        is_turned |= offset.imag**2 > _FROM_THE_PILOTS[0] ** 2 + _FROM_THE_PILOTS[1] * doubt
    found = is_turned.any(axis=1)
    for frame, stream in np.argwhere((np.abs(offset.real) > _MOVED) & (slicer.kurtosis > 1)):
        nearest = tracked.nearest[frame, stream][data].ravel()[: segment.counts[frame]]
        found[frame] |= _uses_few_points(nearest, len(slicer.points))
    return found, nats


def has_a_seam(grid: Grid, earlier: ComplexArray, state: State) -> BoolArray:
    """Some subcarriers can settle on other points than the rest, as after a fade that has moved.
    The response then has a step that it did not have `earlier`."""
    steps = np.diff(grid.places[grid.order])
    is_even = (steps[1:] == steps[:-1]) & (steps[1:] == steps.min(initial=grid.window))
    weights, variance = state.weights[:, grid.order[1:-1]], state.variance[..., grid.order]
    three = np.s_[:-2], np.s_[1:-1], np.s_[2:]

    def bends(response: ComplexArray) -> FloatArray:
        """Radians, between each subcarrier's two neighbours as its own equaliser sees them."""
        below, own, above = (_through(weights, response[:, grid.order[k]]) for k in three)
        return np.abs(np.angle(below * above * own.conj() ** 2))

    noise = np.maximum.reduce([variance[..., k] for k in three])
    is_strong = _STRONG * noise < 1 / (1 / variance).mean(axis=-1, keepdims=True)
    grown = bends(state.response) - bends(earlier) - _SEAM_DEVIATIONS * np.sqrt(noise)
    return ((grown > _SEAM) & is_strong & is_even).any(axis=(1, 2))
