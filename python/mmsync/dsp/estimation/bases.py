# SPDX-License-Identifier: GPL-3.0-or-later
"""The columns that a frame is fitted with: delayed copies of the training, and their tails."""

from dataclasses import dataclass, replace

import numpy as np

from ..checks import ComplexArray, FloatArray, IntArray

_RANK_TOLERANCE = 1e-5  # relative singular value; float32 trainings carry nothing much weaker
_TAILS_TOLERANCE = 1e-3
_LEAST_FREEDOM = 16  # that the tails must leave
_WIDEST_EDGE = 16  # samples


def delayed_copies(training: ComplexArray, taps: int) -> tuple[slice, ComplexArray]:
    """The rows at which every tap sees only the training, and the copies as columns.

    Column k is the training delayed by k - (taps - 1) // 2 samples.
    """
    rows = slice(taps // 2, len(training) - (taps - 1) // 2)
    return rows, np.lib.stride_tricks.sliding_window_view(training, taps)[:, ::-1]


@dataclass(frozen=True)
class TapBasis:
    """The copies' singular value decomposition, without the directions that they do not span."""

    taps: int
    rows: slice
    left: ComplexArray  # (rows, rank); any columns beyond the copies' own come last
    singular: FloatArray  # (the copies' rank)
    right: ComplexArray  # (the copies' rank, taps)

    @classmethod
    def of(cls, training: ComplexArray, taps: int) -> "TapBasis":
        rows, copies = delayed_copies(training, taps)
        left, singular, right = np.linalg.svd(copies, full_matrices=False)
        kept = singular > _RANK_TOLERANCE * singular[0]
        return cls(taps, rows, left[:, kept], singular[kept], right[kept])

    @property
    def rank(self) -> int:
        return int(self.left.shape[-1])

    @property
    def freedom(self) -> int:
        return int(self.left.shape[-2] - self.rank)

    def project(self, rows: ComplexArray) -> ComplexArray:
        return rows @ self.left.conj()

    def expand(self, coordinates: ComplexArray) -> ComplexArray:
        return coordinates @ self.left.swapaxes(-1, -2)

    def remainder(self, rows: ComplexArray) -> ComplexArray:
        return rows - self.expand(self.project(rows))


def nested_basis(copies: ComplexArray) -> tuple[ComplexArray, IntArray]:
    """Orthonormal columns, from the centre tap outwards, and the rank after each tap."""
    taps = copies.shape[1]
    order = np.argsort(np.abs(np.arange(taps) - taps // 2), kind="stable")
    basis = np.zeros((taps, len(copies)), complex)
    ranks = np.zeros(taps, np.int64)
    rank = 0
    for step, column in enumerate(order):
        new = copies[:, column]
        for _ in range(2):  # once is not orthogonal enough for an oversampled training
            new = new - (basis[:rank] @ new.conj()).conj() @ basis[:rank]
        if (norm := np.linalg.norm(new)) > 1e-5 * np.sqrt(len(copies)):
            basis[rank] = new / norm
            rank += 1
        ranks[step] = rank
    return basis[:rank].T, ranks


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
    """With a few more columns, for what reaches the training's rows from beyond the taps."""
    if band_share == 1:
        extra = _sinc_tails(training)[:, basis.rows]
    else:
        extra = _edges(len(basis.left), band_share)
    extra = basis.remainder(extra / np.linalg.norm(extra, axis=1, keepdims=True))
    _, singular, directions = np.linalg.svd(extra, full_matrices=False)
    new = directions[singular > _TAILS_TOLERANCE]
    if basis.freedom - len(new) < _LEAST_FREEDOM:
        return basis
    return replace(basis, left=np.hstack([basis.left, new.T]))
