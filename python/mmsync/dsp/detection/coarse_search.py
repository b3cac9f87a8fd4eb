# SPDX-License-Identifier: GPL-3.0-or-later
"""The coarse search: every window's one-tap score on the CFO grid, by the cheaper engine."""

from collections.abc import Sequence
from dataclasses import replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ... import _kernels
from ..algebra import wrap_cfo
from ..checks import ComplexArray, FloatArray, IntArray
from ..history import History
from ..interruption import checkpoint
from ..settings import CfoRange
from ..training.rows import mix_of
from ..training.spectrum import grid_size
from .laws import edge_bin
from .layout import MARGIN, cheapest_layout, shares_shown
from .tones import ToneRemoval

# A cell is one delay at one CFO on one chain. Searching beyond the stream's ends, or for the
# training's look-alikes, may cost this many of them, which is some tenths of a second.
SPARE_CELLS = 2**27
NEVER = 1e30  # as a floor


class Passed(IntEnum):
    """See `Candidate` in include/gnuradio/mmsync/coarse_search.h."""

    NONE = 0
    GATHERED = 1
    SINGLE = 2
    BESIDE = 3


class Candidates(NamedTuple):
    """Windows that stand out at some CFO bin, in order of start."""

    start: IntArray
    cfo: FloatArray
    score: FloatArray
    passed: IntArray

    def take(self, which: slice | IntArray) -> "Candidates":
        return Candidates(*(column[which] for column in self))


class CoarseSearch:
    def __init__(
        self,
        training: ComplexArray,
        chains: int,
        cfos: CfoRange,
        tones: ToneRemoval,
        band: float = 1.0,
        span: int = 0,
        threads: int = 1,
        sparse: bool = False,
        margins: bool = False,
    ) -> None:
        """`band` is the training's share of the spectrum. `span` is the windows in each scan, where
        they are few. If `sparse`, it may skip delays and CFOs that differ little from their
        neighbours; a candidate is then within `doubt` samples of its peak. With a span, nothing
        around a scan is scored for the sums, unless it has `margins`. The scores of a training's
        rows, which must be orthogonal, are added."""
        rows, training = np.atleast_2d(training), mix_of(training)
        self.length, self.chains, self.grid = len(training), chains, grid_size(len(training))
        self._centre, self._tones, self._threads = cfos.center_cfo, tones, threads
        layout = cheapest_layout(training, chains, cfos.max_cfo, band, span, sparse)
        self._edge, self._layout = edge_bin(self.length, cfos.max_cfo), layout
        self.bins, self.stride = min(2 * self._edge + 1, self.grid), layout.stride
        self.doubt, self.freedom = self.stride * (self.stride > 1), layout.freedom or self.length
        self.window_seconds = 1e-9 * layout.nanoseconds * chains * len(rows)
        self.grid_share, self.refined_share = shares_shown(layout, training)
        margin = MARGIN if margins or not span else 0
        middle = self._centre + layout.offset
        centred = rows * np.exp(2j * np.pi * middle * np.arange(self.length))
        shift = round(middle * layout.fft_size)
        self._plan = _kernels.SearchPlan(
            centred, replace(layout, margin=margin, first_kept=layout.first_kept + shift)
        )
        self.block = self._plan.block
        self.least_windows = self.block if layout.fft_size else 1  # fewer cost about as much

    def scan(
        self,
        history: History,
        firsts: Sequence[int],
        count: int,
        floors: tuple[float, float, float],
        repeats: Sequence[int] = (0,),
    ) -> Candidates:
        """The `count` windows from each of `firsts`; see `search` in coarse_search.h."""
        start, bins, score, passed = _kernels.search(
            self._plan,
            self._tones.stream(history),
            [first - history.origin for first in firsts],
            count,
            repeats,
            floors,
            self._threads,
            checkpoint,
        )
        offsets = self._layout.offset + bins * self._layout.spacing
        on_the_grid = np.rint(offsets * self.grid).clip(-self._edge, self._edge)
        cfo = wrap_cfo(self._centre + on_the_grid / self.grid)
        return Candidates(start + history.origin, cfo, score, passed)

    def above(
        self, history: History, firsts: Sequence[int], count: int, floor: float
    ) -> Candidates:
        """Only the windows whose own score reaches the floor."""
        found = self.scan(history, firsts, count, (floor, NEVER, NEVER))
        return found.take(found.passed == Passed.SINGLE)
