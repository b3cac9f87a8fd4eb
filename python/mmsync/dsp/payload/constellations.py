# SPDX-License-Identifier: GPL-3.0-or-later
"""A payload's points, and the bits that they carry."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..checks import ComplexArray, IntArray, numeric_array, one_of
from ..training.sequences import QPSK

MOST_POINTS = 4096


def _gray(count: int) -> IntArray:
    return np.arange(count) ^ (np.arange(count) >> 1)


def _square(side: int) -> tuple[ComplexArray, IntArray]:
    """The higher half of the bits is I's."""
    levels = np.arange(1 - side, side, 2)
    points = np.add.outer(levels, 1j * levels).ravel() / np.sqrt(2 * np.mean(levels**2))
    return points, np.add.outer(side * _gray(side), _gray(side)).ravel()


# The points, in the order that seeded payloads are drawn from, and each one's bits.
_NAMED = {
    "bpsk": (np.array([-1, 1], complex), _gray(2)),
    "qpsk": (QPSK, np.array([3, 2, 0, 1])),  # as GNU Radio's constellation_qpsk
    "4psk": (np.array([1, 1j, -1, -1j]), np.array([3, 1, 0, 2])),  # as 802.11ad's QPSK
    "8psk": (np.exp(0.25j * np.pi * np.arange(8)), _gray(8)),
    "qam16": _square(4),
    "qam64": _square(8),
    "qam256": _square(16),
    # as GNU Radio's constellation_8psk
    "gr-8psk": (np.exp(0.125j * np.pi * np.array([1, 7, 15, 9, 3, 5, 13, 11])), np.arange(8)),
}
NAMED = tuple(_NAMED)
USUAL = NAMED[:-1]  # among which "auto" chooses


@dataclass(frozen=True)
class Constellation:
    name: str
    points: tuple[complex, ...]  # at unit mean power
    labels: tuple[int, ...]  # each one's bits, as a number
    scale: float = 1.0  # the RMS at which its symbols are given

    @classmethod
    def of(cls, given: Any, what: str = "constellation") -> "Constellation":
        """From a name, an array, or one of GNU Radio's constellations, which keeps its scale."""
        if isinstance(given, Constellation):
            return given
        if isinstance(given, str):
            return _BY_NAME[one_of(what, given.strip().lower(), *NAMED)]
        has_a_slicer = hasattr(given, "points")
        points = numeric_array(what, given.points() if has_a_slicer else given)
        if points.size != max(points.shape, default=1) or not 2 <= points.size <= MOST_POINTS:
            raise ValueError(
                f"{what} must be a list of 2 to {MOST_POINTS} points, but its shape is "
                f"{points.shape}"
            )
        if not np.isfinite(points).all() or len(np.unique(points)) < points.size:
            raise ValueError(f"{what} must hold finite points that all differ")
        peak = float(np.abs(points).max())
        points = points.ravel().astype(complex) / peak
        rms = float(np.sqrt(np.mean(np.abs(points) ** 2)))
        unit, labels = tuple((points / rms).tolist()), tuple(range(len(points)))
        return cls("custom", unit, labels, rms * peak if has_a_slicer else 1.0)

    def __hash__(self) -> int:
        return hash(
            (self.name, len(self.points))
        )  # all the points would take long, packet by packet

    @property
    def by_label(self) -> ComplexArray:
        """Point k carries the bits of k. They are at the symbols' scale."""
        return self.scale * np.array(self.points)[np.argsort(self.labels)]

    @cached_property
    def bits(self) -> int:
        """In a symbol."""
        if (count := len(self.points)) & (count - 1):
            raise ValueError(f"soft bits need a power of two of points, not {count}")
        return count.bit_length() - 1


_BY_NAME = {
    name: Constellation(name, tuple(points.tolist()), tuple(labels.tolist()))
    for name, (points, labels) in _NAMED.items()
}
