# SPDX-License-Identifier: GPL-3.0-or-later
"""The way through some bursts' headers or payloads, a segment at a time."""

import math
from typing import NamedTuple

import numpy as np

from ...checks import BoolArray, ComplexArray, FloatArray, IntArray
from ...detection.detector import Detector
from ...history import History
from ...threads import side_by_side
from ..slicer import Slicer
from .ends import blocks_before_silence, leave_out_empty_cells, next_training
from .grid import Grid
from .levels import acquire
from .locks import has_a_seam, misplacement
from .measures import NATS, Blocks, measured
from .segment import Segment, drift, follow, notice_jammers
from .state import MOST_CLOCK_OFFSET, State

_BATCH_SAMPLES, _WORTH_A_THREAD = 2**19, 2**16  # of all chains, that are worked on at once
_MOST_DRIFT = 0.06  # of a segment's error; after one that shows none, the next is longer
_FEWEST_SAMPLES = 16  # of a window that the stream's end cuts, to tell whether it is silent


class Ending(NamedTuple):
    """For bursts that end where they are found to."""

    detector: Detector | None  # of the next training
    scores: FloatArray  # of their own trainings


class Walk:
    """Through `counts` data symbols in each stream, from block `first` on. Afterwards `state`
    stands behind them, and `counts` has those that there were. A header is not
    judged, as it has a check of its own."""

    def __init__(
        self,
        history: History,
        grid: Grid,
        state: State,
        first: int,
        counts: IntArray,
        slicer: Slicer,
        ending: Ending | None = None,
        is_header: bool = False,
        threads: int = 1,
    ) -> None:
        threads = 1 if ending else threads  # a detector serves one at a time
        self._is_header, self._is_brief = is_header, is_header and counts.max() <= grid.data
        self._history, self._grid, self._first = history, grid, first
        self.state, self._slicer, self._ending = state, slicer, ending
        # No more than the stream holds, since a wrong header may announce millions.
        room = np.maximum(self._room(state), 0) / grid.period * (1 + MOST_CLOCK_OFFSET)
        self.counts = np.minimum(counts, (room.astype(int) + 2) * grid.data)
        blocks = max(-(-self.counts.max() // grid.data), 1)
        self.blocks = Blocks.empty(*state.level.shape, blocks, grid.data)
        self.is_cut, self.is_misplaced = np.zeros((2, len(counts)), bool)
        self._done, first_response = np.zeros(len(counts), int), state.response.copy()
        while (left := self.counts - self._done * grid.data).max() > 0:
            left = np.clip(left, 0, state.pace * grid.data)
            left *= (self._done == 0) | ~left[self._done == 0].any()  # first segments come first
            # Bursts of like lengths go together, as the shorter ones are padded.
            active = np.argsort(-left, kind="stable")[: np.count_nonzero(left)]
            size = state.response.shape[2] * grid.span(-(-left.max() // grid.data))
            rounds = len(active) * size // (_BATCH_SAMPLES * threads) + 1
            for batch in np.array_split(active, min(rounds, len(active))):
                parts = np.array_split(
                    batch, min(threads, len(batch), len(batch) * size // _WORTH_A_THREAD + 1)
                )
                side_by_side(self._step, parts, [left[some] for some in parts])
        if not is_header:
            self.is_misplaced |= has_a_seam(grid, first_response, state)
        self._lengths = self._done.tolist()
        lengths = np.maximum(state.window - grid.prefix, 0).astype(int)
        self.is_cut |= ~history.intact(state.start, lengths)

    def of(self, frame: int) -> tuple[ComplexArray, FloatArray]:
        """Its symbols and their variances."""
        own = frame, slice(None), slice(self._lengths[frame])
        return self.blocks.symbols[own], self.blocks.variances[own]

    def _step(self, some: IntArray, counts: IntArray) -> None:
        grid, state, is_first = self._grid, self.state[some], not self._done[some[0]]
        cells = state.cells(self._history, grid, -(-counts.max() // grid.data))
        whole = self._whole_blocks(state, cells)
        segment = Segment.of(grid, state, cells, self._first + self._done[some], counts)
        heard, is_last = self._find_ends(some, state, segment, whole, is_first)
        if (k := segment.counts > 0).all():
            self._follow(some, state, segment, heard, is_last)
        elif k.any():
            self._follow(some[k], state[k], segment[k], heard[k], is_last[k])

    def _follow(
        self, some: IntArray, state: State, segment: Segment, heard: IntArray, is_last: BoolArray
    ) -> None:
        grid, slicer, is_first = self._grid, self._slicer, not self._done[some[0]]
        blocks, earlier = -(-segment.counts // grid.data), state.weights
        notice_jammers(grid, state, segment)
        if is_first:  # a last block's end may be empty
            heard = np.maximum(np.minimum(heard, blocks - is_last), 1)
            acquire(
                grid, slicer, state, segment, np.arange(segment.cells.shape[2]) < heard[:, None]
            )
        leave_out_empty_cells(
            grid, state, segment, is_last & (segment.counts == blocks * grid.data)
        )
        tracked = follow(grid, slicer, state, segment, self._is_brief)
        found = measured(grid, slicer, state, segment, tracked)
        if is_first and not self._is_header:
            self.is_misplaced[some], cost = misplacement(
                grid, slicer, state, segment, tracked, earlier
            )
            found.measures[:, :, 0, NATS] -= cost

        # Where the channel has moved, the segment is done again in two halves.
        shortest, longest = grid.paces(state.level.shape[1])
        moved = drift(grid, state, segment, tracked) if blocks.max() > 2 else 0.0 * blocks
        holds = (moved < _MOST_DRIFT) | (blocks < 2 * shortest)
        state.pace = np.minimum(state.pace * (1 + (moved < 0)), longest)
        state.advance(grid, blocks)
        if not holds.all():
            self.state.pace[some[~holds]] = (blocks[~holds] + 1) // 2
            some, state, found, blocks = some[holds], state[holds], found[holds], blocks[holds]
        self.blocks.put(some, self._done[some], found)
        self.state[some], self._done[some] = state, self._done[some] + blocks

    def _find_ends(
        self, some: IntArray, state: State, segment: Segment, whole: IntArray, is_first: bool
    ) -> tuple[IntArray, BoolArray]:
        """Shortens the segment. Gives its blocks before any silence, and whether it is the last."""
        grid, before = self._grid, self._done[some] * self._grid.data
        heard = kept = wanted = -(-segment.counts // grid.data)
        if self._ending or (is_first and wanted.max() > 1):
            heard = blocks_before_silence(segment.equalised, state.variance, wanted, is_first)
        if self._ending:
            kept = self._before_a_training(state, heard, self._ending.scores[some])
        rest = self._room(state) - whole * grid.period
        is_unseen = (
            (whole == kept) & (kept < wanted) & (rest < min(_FEWEST_SAMPLES, grid.window / 2))
        )
        self.is_cut[some] |= (whole < kept) | is_unseen
        kept = np.minimum(kept, whole)
        is_last = (kept < wanted) | (self.counts[some] == before + segment.counts)
        if (kept < wanted).any():
            segment.shorten(grid, np.minimum(segment.counts, kept * grid.data))
        self.counts[some[is_last]] = (before + segment.counts)[is_last]
        return heard, is_last

    def _room(self, state: State) -> FloatArray:
        """Samples from the next window to the stream's end."""
        return self._history.end - state.start - state.window

    def _whole_blocks(self, state: State, cells: ComplexArray) -> IntArray:
        """Before the stream's end. The next one is scaled to the power that it would have."""
        grid, room = self._grid, self._room(state)
        whole = np.maximum((room - grid.window) // grid.period + 1, 0).astype(int)
        for k in np.flatnonzero(whole < cells.shape[2]):
            cells[k, :, whole[k]] *= math.sqrt(
                grid.window / max(room[k] - whole[k] * grid.period, 1)
            )
        return whole

    def _before_a_training(self, state: State, blocks: IntArray, scores: FloatArray) -> IntArray:
        grid, kept = self._grid, blocks.copy()
        if not (detector := self._ending and self._ending.detector):
            return kept
        for k in np.flatnonzero(blocks):
            first = state.start[k] + math.floor(state.window[k] - grid.prefix)
            count = grid.span(blocks[k]) + detector.length // 2
            later = min(next_training(detector, self._history, first, count, scores[k]), count)
            # The last window may reach as far into it as a ray is late.
            kept[k] = min((later + max(grid.prefix / 2, 2)) // grid.period, blocks[k])
        return kept
