# SPDX-License-Identifier: GPL-3.0-or-later
"""A run of blocks over which the channel is taken to hold. It is equalised and decided, and the
decisions then refine the channel and the noise, until that changes little."""

from dataclasses import dataclass

import numpy as np

from ...algebra import diagonal, hermitian, power_of
from ...batches import PerFrame
from ...checks import ComplexArray, FloatArray, IntArray
from ...interruption import checkpoint
from ..equaliser import mmse, product, scatter
from ..slicer import Slicer
from .grid import Grid
from .learning import correction
from .noise import banded
from .state import LEAST_NOISE, State
from .tracking import Tracked, track, weighted_sum

_MOST_ROUNDS = 6
# Changes of the equalised cells, over their noise, after which they are decided again; and after
# which the channel is then also learnt again.
_WORTH_DECIDING, _WORTH_LEARNING = 0.015, 0.15
_EARLIER_BLOCKS = 1.0  # that the noise known so far counts for
_DISTURBED = 2.0  # times the expected error, from which a block counts for less
_NEW_JAMMER = 4.0, 0.1  # it has at least so much of the known noise, and of the whole power
_DRIFT_DEVIATIONS = 4.0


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
    slopes = np.einsum("fsmk,fsmk->fsk", segment.equalised - tracked.sent, sent.conj())
    nats = power_of(slopes) / (power_of(sent).sum(axis=2) * state.variance + 1e-30)
    # The pilots show it also where it is too much for the decisions.
    parts = [nats, nats[..., grid.data :]][: 1 + grid.has_pilots]
    excess = [x.mean(axis=(1, 2)) - 1 - _DRIFT_DEVIATIONS / np.sqrt(x[0].size) for x in parts]
    return np.max(excess, axis=0) / blocks[:, 0]


def _learn(grid: Grid, slicer: Slicer, state: State, segment: Segment, tracked: Tracked) -> None:
    """One step of expectation and maximisation. With x the sent symbols, r = y - H x."""
    used, response = segment.used, state.response
    chains, streams = response.shape[2:]
    misfit = tracked.misfits(state.variance).mean(axis=1) / np.maximum(used.sum(axis=-1)[:, 0], 1)
    weight = used[:, 0, :, 0] / np.maximum(misfit, _DISTURBED)
    used = used * np.sqrt(weight / weight.max(axis=1, keepdims=True))[:, None, :, None].astype(
        np.float32
    )
    sent, residual = tracked.sent * used, (segment.cells - product(response, tracked.sent)) * used
    used **= 2
    counts = used.sum(axis=2, dtype=float)[:, 0]
    doubt = np.einsum("fsmk,fsmk->fks", tracked.doubts, np.broadcast_to(used, sent.shape))
    blur = response * doubt[:, :, None]
    gram = scatter(sent, sent) + doubt[..., None] * np.eye(streams)
    cross = scatter(residual, sent) - blur
    left = scatter(residual, residual) + _times(blur, hermitian(response))

    shares = slicer.share_at(state.variance)
    shares[..., grid.data :] = 1
    change, spent = correction(cross, gram, left, counts, state.covariance, shares, grid.places)
    gained = _times(change, hermitian(cross - _times(change, gram) / 2))
    left -= gained + hermitian(gained)
    left += LEAST_NOISE * np.eye(chains) * (1 + 1e5 * diagonal(left).mean(axis=-1))[..., None, None]
    freedom = np.maximum(counts - spent, counts / 4) + _EARLIER_BLOCKS
    state.response = response + change
    state.covariance = banded(left + _EARLIER_BLOCKS * state.covariance, freedom, grid.order)
    state.weights, variance = mmse(state.response, state.covariance)
    if chains > 1:  # a band's covariance cannot hold the transmitter's noise, which turns with H
        leak = state.weights @ state.response - np.eye(streams)
        parts = (state.weights, left), (leak, gram)
        error = sum(np.einsum("fksi,fksi->fsk", a @ b, a.conj()).real for a, b in parts)
        excess = (error / variance + _EARLIER_BLOCKS).reshape(-1, len(grid.order), 1, 1)
        variance = variance * banded(excess, freedom.repeat(streams, 0), grid.order).reshape(
            variance.shape
        )
    state.variance = variance


def _times(a: ComplexArray, b: ComplexArray) -> ComplexArray:
    return a * b if a.shape[-1] == 1 else a @ b


def follow(grid: Grid, slicer: Slicer, state: State, segment: Segment) -> Tracked:
    """It updates the state, but for its place."""
    whole = tracked = segment.tracked(grid, slicer, state)
    active, own = np.arange(len(segment.counts)), state
    for _ in range(_MOST_ROUNDS):
        checkpoint()
        before = segment.equalised, own.variance
        _learn(grid, slicer, own, segment, tracked)
        if own is not state:
            state[active] = own
        segment.equalised = product(own.weights, segment.cells)
        shift = power_of(segment.equalised - before[0]) * segment.used
        moved = weighted_sum(shift, 1 / own.variance)[0].sum(axis=2) / segment.counts[:, None]
        moved = (moved + np.square(np.log(own.variance / before[1])).mean(axis=2) / 2).max(axis=1)
        if not (again := moved > _WORTH_DECIDING).any():
            break
        if not again.all():
            active, own, segment, moved = active[again], own[again], segment[again], moved[again]
        whole[active] = tracked = segment.tracked(grid, slicer, own)
        if not (again := moved > _WORTH_LEARNING).any():
            break
        active, own, segment, tracked = active[again], own[again], segment[again], tracked[again]
    state.filters = whole.filters
    return whole
