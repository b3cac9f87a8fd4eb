# SPDX-License-Identifier: GPL-3.0-or-later
"""What a fit leaves over, in the form that the tests of each term and fault start from."""

from functools import cached_property, lru_cache

import numpy as np
from gnuradio.mmsync.dsp.algebra import diagonal, energy_of, hermitian, inverse_root
from gnuradio.mmsync.dsp.checks import ComplexArray, FloatArray
from gnuradio.mmsync.dsp.detection.laws import score_threshold

from .taps import TapBasis, can_correlate, loaded, residual_floor


def whitener(values: ComplexArray, floor: FloatArray, freedom: float) -> ComplexArray:
    """Makes the chains of (frames, chains, rows) orthonormal; just equal, if there are many."""
    scatter = loaded(values @ hermitian(values), floor)
    if can_correlate(freedom, values.shape[1]):
        return inverse_root(scatter)
    return np.eye(values.shape[1]) / np.sqrt(diagonal(scatter))[..., None]


@lru_cache(256)
def chance_share(columns: int, chains: int, freedom: float, level: float) -> float:
    """The energy that so many unit columns find in a whitened residual, with this chance."""
    if columns == 1 and can_correlate(freedom, chains):
        return score_threshold(freedom, chains, level)
    return chains * score_threshold(chains * freedom, chains * columns, level)


class Residual:
    """Of derotated frames that share a basis, on its rows. Arrays are (frames, chains, rows)."""

    def __init__(self, still: ComplexArray, signal: ComplexArray, basis: TapBasis) -> None:
        self.basis, self.signal, self.values = basis, signal, still - signal
        self.floor = residual_floor(energy_of(still))
        self.chains = still.shape[1]

    @cached_property
    def _whitener(self) -> ComplexArray:
        return whitener(self.values, self.floor, self.basis.freedom)

    @cached_property
    def white(self) -> ComplexArray:
        return self._whitener @ self.values

    @cached_property
    def white_signal(self) -> ComplexArray:
        return self._whitener @ self.signal

    def threshold(self, columns: int, level: float) -> float:
        return chance_share(columns, self.chains, self.basis.freedom, level)


def unit(rows: ComplexArray) -> ComplexArray:
    return rows / np.sqrt(energy_of(rows) + 1e-300)[..., None]
