# SPDX-License-Identifier: GPL-3.0-or-later
"""Where the power rises on some chain. include/gnuradio/mmsync/rises.h has the method."""

from typing import NamedTuple

import numpy as np
from scipy import special

from ... import _kernels
from ..algebra import power_of
from ..checks import ComplexArray, FloatArray, IntArray
from ..history import History

# In symbols, which are the independent samples of the training's band.
_PIECE, _AFTER = 4, 64
_BEFORE = _PIECE * 2 ** np.arange(6)
LONGEST_QUIET = int(_BEFORE[-1])
# That a steady, white signal dips so far in one stretch; a coloured one does far more often. Short
# stretches need a larger rise to keep to it.
_DIP_CHANCE = 1e-8
_LOUD_ENOUGH = 0.7  # of the training's mean power


class Edges(NamedTuple):
    """In order. One rise passes at several edges around it."""

    sample: IntArray
    chain: IntArray
    quiet: FloatArray  # the power that it has risen from
    stretch: IntArray  # the most samples before it that were so quiet


NO_EDGES = Edges(*(np.empty(0, kind) for kind in (int, int, float, int)))


class Rises:
    def __init__(
        self, training: ComplexArray, symbol: int, rise_db: float, threads: int = 1
    ) -> None:
        """`symbol` is the training's samples a symbol."""
        symbol = 1 << symbol.bit_length() - 1
        self.piece, self.ratio, self._threads = _PIECE * symbol, 10 ** (rise_db / 10), threads
        pieces = int(np.clip(len(training) // self.piece, 1, _AFTER // _PIECE))
        # Samples that are read on each side of an edge.
        self.after, self.before = self.piece << pieces.bit_length() - 1, LONGEST_QUIET * symbol
        dips = special.fdtri(2 * self.after / symbol, 2 * (_BEFORE - 1), 1 - _DIP_CHANCE)
        dips *= _BEFORE / (_BEFORE - 1)  # their own mean is taken out
        self._ratios = [*np.maximum(dips[:-1], self.ratio), self.ratio]
        # After a shorter gap, a rise may be such a dip, or be taken for one.
        self.sure_gap = int(_BEFORE[np.equal(self._ratios, self.ratio).argmax()].clip(32)) * symbol
        # A training that begins softly rises so many samples after its start.
        sums = np.r_[0, power_of(training).cumsum()]
        span = min(self.after, len(training))
        self.delay = int((sums[span:] - sums[:-span] >= _LOUD_ENOUGH * span).argmax())

    def __call__(self, history: History, first: int, stop: int) -> Edges:
        """From a multiple of `piece` on."""
        count, pieces = max(-((first - stop) // self.piece), 0), self.after // self.piece
        samples, plan = history.samples, (self.piece, pieces, self._ratios)
        edges, *rest = _kernels.rises(plan, samples, first - history.origin, count, self._threads)
        return Edges(edges + history.origin, *rest)
