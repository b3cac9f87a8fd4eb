# SPDX-License-Identifier: GPL-3.0-or-later
"""The coarse search: every window's one-tap score on the CFO grid, by the cheaper engine."""

import math
from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ... import _kernels
from ..algebra import wrap_cfo
from ..checks import ComplexArray, FloatArray, IntArray
from ..history import History
from ..interruption import checkpoint
from ..settings import CfoRange
from ..training.names import time_moments
from ..training.spectrum import grid_size
from .laws import edge_bin
from .tones import ToneRemoval

# A cell is one delay at one CFO on one chain. Searching beyond the stream's ends, or for the
# training's look-alikes, may cost this many of them, which is some tenths of a second.
SPARE_CELLS = 2**27
VECTOR = 16  # windows that the kernel scores at once, even if fewer are asked for
MARGIN = 8  # windows that the sums need on each side of a block
NEVER = 1e30  # as a floor

_LEAST_PIECE_GAIN = 0.93  # summing pieces before the FFT may cost 0.3 dB at the range's edge
_ROUNDING_MARGIN = 0.999  # the coarse search is in single precision, and must not miss by rounding
_LEAST_GRID_SHARE = 0.2  # for a training whose energy is all at its two ends
_BANK_MEMORY = 2**28  # bytes
_MAX_MEMORY = 2**33


class Passed(IntEnum):
    """See `Candidate` in include/gnuradio/mmsync/coarse_search.h."""

    NONE = 0
    GATHERED = 1
    SINGLE = 2


class Candidates(NamedTuple):
    """Windows that stand out at some CFO bin, in order of start."""

    start: IntArray
    cfo: FloatArray
    score: FloatArray
    passed: IntArray

    def take(self, which: slice | IntArray) -> "Candidates":
        return Candidates(*(column[which] for column in self))


def piece_gain(piece: int, cfo: float) -> float:
    """The share of a burst's power that survives summing `piece` samples at this CFO."""
    return float((np.sinc(piece * cfo) / np.sinc(cfo)) ** 2)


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
    ) -> None:
        """`band` is the training's share of the spectrum. `span` is the windows in each scan, where
        they are few; nothing around them is then scored."""
        self.length, self.chains, self.grid = len(training), chains, grid_size(len(training))
        self._centre, self._tones, self._threads = cfos.center_cfo, tones, threads
        edge = edge_bin(self.length, cfos.max_cfo)
        self.bins = min(2 * edge + 1, self.grid)
        piece, fft_size, nanoseconds = self._cheapest_engine(edge / self.grid, span)
        self.window_seconds = 1e-9 * nanoseconds * chains
        centred = training * np.exp(2j * np.pi * self._centre * np.arange(self.length))
        self._plan = _kernels.SearchPlan(
            centred, self.grid, -edge, self.bins, piece, fft_size, 0 if span else MARGIN, band
        )
        self.block = self._plan.block

        # The least shares of a window's score, on the grid and refined, that this search shows.
        self.grid_share = _ROUNDING_MARGIN * piece_gain(piece, edge / self.grid)
        half_bin_loss = (np.pi / self.grid) ** 2 * time_moments(training)[1] / self.length
        self.refined_share = self.grid_share * max(1 - half_bin_loss, _LEAST_GRID_SHARE)

    def _cheapest_engine(self, edge_cfo: float, span: int) -> tuple[int, int, float]:
        """(piece, fft_size, cost). The cost is in nanoseconds for a window of one chain, by
        formulas fitted to `./run benchmark scaling`; memory is the engines' buffers, in bytes."""
        length, chains = self.length, self.chains
        piece = 1
        while 16 * piece <= self.grid and piece_gain(2 * piece, edge_cfo) >= _LEAST_PIECE_GAIN:
            piece *= 2
        points = self.grid // piece
        direct = 0.12 * length + points * (0.09 * math.log2(points) + 0.03 * chains)

        for size in (max(2 * self.grid, 512), self.grid):
            hop = size - length
            memory = 4 * chains * (chains + 1) * hop + 32 * chains * size + 4 * self.bins * hop
            transforms = (self.bins + 1) * size / min(hop, span or hop)
            bank = 0.025 * transforms * math.log2(size) ** 2 + self.bins * (0.06 * chains + 0.6)
            if memory <= _BANK_MEMORY and bank < direct and hop >= 4 * VECTOR:
                return 1, size, bank

        memory = 64 * points * (chains + 6) + 200 * chains**2 + 64 * chains * length
        if memory > _MAX_MEMORY:
            raise ValueError(
                f"searching {chains} chains for {length} training samples would take "
                f"{memory / 2**30:.0f} GiB, and the limit is {_MAX_MEMORY >> 30}: narrow max_cfo, "
                "or use part of the training"
            )
        return piece, 0, direct

    def scan(
        self,
        history: History,
        firsts: Sequence[int],
        count: int,
        floors: tuple[float, float, float],
        repeats: Sequence[int] = (0,),
    ) -> Candidates:
        """The `count` windows from each of `firsts`; see `search` in coarse_search.h."""
        offsets = [first - history.origin for first in firsts]
        start, bins, score, passed = _kernels.search(
            self._plan,
            self._tones.stream(history),
            offsets,
            count,
            repeats,
            floors,
            self._threads,
            checkpoint,
        )
        cfo = wrap_cfo(self._centre + bins / self.grid)
        return Candidates(start + history.origin, cfo, score, passed)

    def above(
        self, history: History, firsts: Sequence[int], count: int, floor: float
    ) -> Candidates:
        """Only the windows whose own score reaches the floor."""
        found = self.scan(history, firsts, count, (floor, NEVER, NEVER))
        return found.take(found.passed == Passed.SINGLE)
