# SPDX-License-Identifier: GPL-3.0-or-later
"""The columns that a frame is fitted with: delayed copies of the training."""

from dataclasses import dataclass

import numpy as np

from ..checks import ComplexArray, FloatArray, IntArray

_RANK_TOLERANCE = 1e-5  # relative singular value; float32 trainings carry nothing much weaker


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
    left: ComplexArray  # (rows, rank)
    singular: FloatArray  # (rank)
    right: ComplexArray  # (rank, taps)

    @classmethod
    def of(cls, training: ComplexArray, taps: int) -> "TapBasis":
        rows, copies = delayed_copies(training, taps)
        left, singular, right = np.linalg.svd(copies, full_matrices=False)
        kept = singular > _RANK_TOLERANCE * singular[0]
        return cls(taps, rows, left[:, kept], singular[kept], right[kept])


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
