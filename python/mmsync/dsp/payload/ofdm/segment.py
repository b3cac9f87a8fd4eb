# SPDX-License-Identifier: GPL-3.0-or-later
"""A run of blocks over which the channel is taken to hold. It is equalised and decided, and the
decisions then refine the channel and the noise, until that changes little."""

from dataclasses import dataclass

import numpy as np

from ...algebra import diagonal, hermitian, power_of
from ...batches import PerFrame
from ...checks import BoolArray, ComplexArray, FloatArray, IntArray
from ...interruption import checkpoint
from ..equaliser import energies, mmse, product, scatter, times
from ..slicer import Slicer
from .grid import Grid
from .learning import Sums, learn
from .state import State
from .tracking import Tracked, track

_MOST_ROUNDS = 6
# Changes of the equalised cells, over their noise, after which they are decided again; and after
# which the channel is then also learnt again.
_WORTH_DECIDING, _WORTH_LEARNING = 0.015, 0.15
_DISTURBED = 2.0  # times the expected error, from which a block counts for less
_NEW_JAMMER = 4.0, 0.1  # it has at least so much of the known noise, and of the whole power
_DRIFT_DEVIATIONS = 4.0
_WITH_EASE = 0.1  # of the spacing's square, that no error reaches


@dataclass
class Segment(PerFrame):
    cells: ComplexArray  # (frames, chains, blocks, subcarriers)
    equalised: ComplexArray  # (frames, streams, blocks, subcarriers)
    pilots: ComplexArray  # (frames, streams, blocks, pilots), as the layout has them
    counts: IntArray  # of a stream's data symbols
    used: FloatArray  # (frames, 1, blocks, subcarriers): 1 for the cells that carry something

    @classmethod
    def of(
        cls, grid: Grid, state: State, cells: ComplexArray, firsts: IntArray, counts: IntArray
    ) -> "Segment":
        """`firsts` are the numbers of their first blocks."""
        pilots = grid.pilots(firsts, cells.shape[2], state.level.shape[1])
        segment = cls(cells, product(state.weights, cells), pilots, counts, np.empty(0))
        segment.shorten(grid, counts)
        return segment

    def shorten(self, grid: Grid, counts: IntArray) -> None:
        blocks, width = self.cells.shape[2:]
        place = np.arange(width) * (np.arange(width) < grid.data)
        number = grid.data * np.arange(blocks)[:, None] + place
        self.counts, self.used = counts, (number < counts[:, None, None, None]).astype(np.float32)

    def first(self, grid: Grid, blocks: int) -> "Segment":
        k, counts = np.s_[:, :, :blocks], np.minimum(self.counts, blocks * grid.data)
        return Segment(self.cells[k], self.equalised[k], self.pilots[k], counts, self.used[k])

    def tracked(self, grid: Grid, slicer: Slicer, state: State) -> Tracked:
        pilots = self.pilots * state.pilot_gain[..., None, None]
        each = self.counts, state.since(grid), state.filters
        return track(grid, slicer, self.equalised, state.variance, pilots, *each)


def notice_jammers(grid: Grid, state: State, segment: Segment) -> None:
    """One that has begun since the last decisions would spoil the next ones. It shows in the
    directions that no stream comes from, and in the cells' covariance beyond the signal's."""
    chains, streams = state.response.shape[2:]
    if chains == streams:
        return
    used = segment.used
    count, cells = used.sum(axis=(1, 2, 3)), segment.cells * used
    beside = power_of(cells - product(state.response, segment.equalised) * used).sum(axis=(1, 2, 3))
    usual = _NEW_JAMMER[0] * count * diagonal(state.covariance).sum(axis=-1).mean(axis=1)
    least = _NEW_JAMMER[1] * (1 - streams / chains) * power_of(cells).sum(axis=(1, 2, 3))
    if len(k := np.flatnonzero(beside > np.maximum(usual, least))):
        signal = (state.response[k] @ hermitian(state.response[k])).mean(axis=1)
        heard = scatter(cells[k], cells[k]).sum(axis=1) / count[k, None, None]
        powers, beams = np.linalg.eigh(heard - signal)
        state.covariance[k] += (beams * np.maximum(powers, 0)[:, None] @ hermitian(beams))[:, None]
        state.weights[k], state.variance[k] = mmse(state.response[k], state.covariance[k])
        segment.equalised[k] = product(state.weights[k], segment.cells[k])


def drift(grid: Grid, state: State, segment: Segment, tracked: Tracked) -> FloatArray:
    """The share of the error that a channel which changes along the segment would explain."""
    blocks = -(-segment.counts // grid.data)[:, None]
    time = np.arange(segment.cells.shape[2]) - (blocks - 1) / 2
    sent = tracked.sent * time.astype(np.float32)[:, None, :, None]
    slopes = ((segment.equalised - tracked.sent) * sent.conj()).sum(axis=2)
    nats = power_of(slopes) / (energies(sent) * state.variance + 1e-30)
    # The pilots show it also where it is too much for the decisions.
    parts = [nats, nats[..., grid.data :]][: 1 + grid.has_pilots]
    excess = [x.mean(axis=(1, 2)) - 1 - _DRIFT_DEVIATIONS / np.sqrt(x[0].size) for x in parts]
    return np.max(excess, axis=0) / blocks[:, 0] * (blocks[:, 0] > 2)


def _sums(state: State, segment: Segment, tracked: Tracked) -> Sums:
    """As expected under the soft decisions. Disturbed blocks count for less."""
    used, response = segment.used, state.response
    misfit = tracked.misfits(state.variance).mean(axis=1) / np.maximum(used.sum(axis=-1)[:, 0], 1)
    weight = used[:, 0, :, 0] / np.maximum(misfit, _DISTURBED)
    weight /= weight.max(axis=1, keepdims=True)
    sent, doubts = tracked.sent, tracked.doubts
    residual = segment.cells - product(response, sent)
    if weight.min() < 1 or not used[:, :, -1].all():
        used = used * weight[:, None, :, None].astype(np.float32)
        sent, residual, doubts = sent * (root := np.sqrt(used)), residual * root, doubts * used
    doubt = doubts.sum(axis=2).swapaxes(1, 2)
    blur = response * doubt[:, :, None]
    return Sums(
        cross=scatter(residual, sent) - blur,
        gram=scatter(sent, sent) + doubt[..., None] * np.eye(sent.shape[1]),
        left=scatter(residual, residual) + times(blur, hermitian(response)),
        counts=used.sum(axis=2)[:, 0].astype(float),
    )


def _learn(
    grid: Grid, slicer: Slicer, state: State, segment: Segment, tracked: Tracked
) -> FloatArray:
    """Equalises anew. Gives the change that this makes, over the noise."""
    cells, variance = segment.equalised, state.variance
    learn(grid, slicer, state, _sums(state, segment, tracked))
    segment.equalised = product(state.weights, segment.cells)
    shift = (power_of(segment.equalised - cells) * segment.used).sum(axis=2)
    moved = (shift / state.variance).sum(axis=2) / segment.counts[:, None]
    return (moved + np.square(np.log(state.variance / variance)).mean(axis=2) / 2).max(axis=1)


def _refine(
    grid: Grid, slicer: Slicer, state: State, segment: Segment, tracked: Tracked, rounds: int
) -> Tracked:
    checkpoint()
    moved = _learn(grid, slicer, state, segment, tracked)
    if (again := moved > _WORTH_DECIDING).all():
        tracked = segment.tracked(grid, slicer, state)
    elif again.any():
        tracked[again] = segment[again].tracked(grid, slicer, state[again])
    if rounds > 1:
        _refine_some(grid, slicer, state, segment, tracked, rounds - 1, moved > _WORTH_LEARNING)
    return tracked


def _refine_some(
    grid: Grid,
    slicer: Slicer,
    state: State,
    segment: Segment,
    tracked: Tracked,
    rounds: int,
    some: BoolArray,
) -> None:
    if some.any():
        own = state[some]
        tracked[some] = _refine(grid, slicer, own, segment[some], tracked[some], rounds)
        state[some] = own


def follow(grid: Grid, slicer: Slicer, state: State, segment: Segment, is_brief: bool) -> Tracked:
    """It updates the state, but for its place. A header of one block `is_brief`: it has little to
    teach, unless it is hard to decide."""
    tracked = segment.tracked(grid, slicer, state)
    if is_brief:
        is_hard = tracked.errors.max(axis=(1, 2, 3)) > _WITH_EASE * slicer.spacing**2
        _refine_some(grid, slicer, state, segment, tracked, _MOST_ROUNDS, is_hard)
    else:
        tracked = _refine(grid, slicer, state, segment, tracked, _MOST_ROUNDS)
    state.filters = tracked.filters
    return tracked
