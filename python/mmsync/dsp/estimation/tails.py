# SPDX-License-Identifier: GPL-3.0-or-later
"""What reaches the training's rows from beyond the taps, in a few more columns for the fit."""

from dataclasses import replace

import numpy as np
from scipy import special

from ..algebra import energy_of
from ..checks import BoolArray, ComplexArray
from .taps import TapBasis, residual_floor

_LEVEL = 1e-3  # chance of adding them for noise
_RANK_TOLERANCE = 1e-3
_LEAST_FREEDOM = 16
_WIDEST_EDGE = 16  # samples


def _sinc_tails(training: ComplexArray) -> ComplexArray:
    """Beyond the taps, every ray's sinc is nearly (-1)^d / d. So the same columns serve all rays:
    the training filtered by those tails, and what they carry in from the samples around it."""
    length = len(training)
    lag = np.arange(1, length + 1)
    columns = []
    for order in (1, 2):
        tail = (-1.0) ** lag / lag**order
        spectrum = np.fft.fft(np.r_[0, tail[:-1]], 2 * length)
        for side in (spectrum, spectrum.conj()):
            columns.append(np.fft.ifft(np.fft.fft(training, 2 * length) * side)[:length])
        columns += [tail, tail[::-1]]
    return np.array(columns)


def _edges(rows: int, band_share: float) -> ComplexArray:
    """The pulses of an oversampled training's unknown neighbours reach a symbol into it."""
    edge = np.eye(min(round(1 / band_share), _WIDEST_EDGE, rows), rows, dtype=complex)
    return np.vstack([edge, edge[:, ::-1]])


def with_tails(basis: TapBasis, training: ComplexArray, band_share: float) -> TapBasis:
    if band_share == 1:
        extra = _sinc_tails(training)[:, basis.rows]
    else:
        extra = _edges(len(basis.left), band_share)
    extra = basis.remainder(extra / np.linalg.norm(extra, axis=1, keepdims=True))
    _, singular, directions = np.linalg.svd(extra, full_matrices=False)
    new = directions[singular > _RANK_TOLERANCE]
    if basis.freedom - len(new) < _LEAST_FREEDOM:
        return basis
    return replace(basis, left=np.hstack([basis.left, new.T]))


def needs_tails(still: ComplexArray, plain: TapBasis, wider: TapBasis) -> BoolArray:
    """A likelihood-ratio test on derotated (frames, chains, rows)."""
    extra = wider.rank - plain.rank
    if extra == 0:
        return np.zeros(len(still), bool)
    floor = residual_floor(energy_of(still))
    before, after = (energy_of(basis.remainder(still)) + floor for basis in (plain, wider))
    statistic = (wider.freedom + (extra - 1) / 2) * np.log(before / after).sum(axis=1)
    return statistic > special.gammainccinv(extra * still.shape[1], _LEVEL)
