# SPDX-License-Identifier: GPL-3.0-or-later
"""A payload's points, and the tables that decide among them."""

from typing import Any

import numpy as np

from ..checks import ComplexArray, FloatArray, numeric_array, one_of
from ..training.sequences import QPSK

MOST_POINTS = 4096
_CELLS_APART, _MOST_CELLS = 12, 1024  # of the grid: between the nearest two points, and on a side
_NOISE_DRAWS = 4096
_SMALL_TURN = 0.1  # radians, for points 1 apart
_LEAST_SHOWN = 0.55  # of the noise, in the decision error; an EVM then reads 2.6 dB too good


def _square(side: int) -> ComplexArray:
    levels = np.arange(1 - side, side, 2)
    return np.add.outer(levels, 1j * levels).ravel() / np.sqrt(2 * np.mean(levels**2))


NAMED = {
    "bpsk": np.array([-1, 1], complex),
    "qpsk": QPSK,
    "8psk": np.exp(0.25j * np.pi * np.arange(8)),
    "qam16": _square(4),
    "qam64": _square(8),
}


def constellation_points(given: Any) -> ComplexArray:
    """At unit mean power, from a name, an array, or one of GNU Radio's constellations."""
    if isinstance(given, str):
        return NAMED[one_of("constellation", given.lower(), *NAMED)]
    points = numeric_array("constellation", given.points() if hasattr(given, "points") else given)
    if points.size != max(points.shape, default=1) or not 2 <= points.size <= MOST_POINTS:
        raise ValueError(
            f"constellation must be a list of 2 to {MOST_POINTS} points, but its shape is "
            f"{points.shape}"
        )
    if not np.isfinite(points).all() or len(np.unique(points)) < points.size:
        raise ValueError("constellation must hold finite points that all differ")
    points = points.ravel().astype(complex) / np.abs(points).max()
    return points / np.sqrt(np.mean(np.abs(points) ** 2))


def _pairs(values: ComplexArray) -> FloatArray:
    return np.stack([values.real, values.imag], axis=-1)


class Constellation:
    """See `Constellation` in include/gnuradio/mmsync/payload.h."""

    def __init__(self, points: ComplexArray) -> None:
        from scipy.spatial import KDTree  # slow to import

        self.points, tree = points, KDTree(_pairs(points))

        def squared_errors(symbols: ComplexArray) -> FloatArray:
            return tree.query(_pairs(symbols))[0] ** 2

        spacing = tree.query(_pairs(points), 2)[0][:, 1].min()
        self.extent = np.abs(points).max() + spacing
        self.side = min(2 * int(np.ceil(_CELLS_APART * self.extent / spacing)), _MOST_CELLS)
        cells = ((np.arange(self.side) + 0.5) * 2 / self.side - 1) * self.extent
        self.nearest = tree.query(_pairs(np.add.outer(cells, 1j * cells)))[1]

        # A turn that maps the points onto themselves keeps the outer ring.
        ring = np.count_nonzero(np.abs(points) > np.abs(points).max() - spacing / 8)
        self.half_turn = next(
            np.pi / order
            for order in range(ring, 0, -1)
            if squared_errors(points * np.exp(2j * np.pi / order)).max() < (spacing / 8) ** 2
        )

        self.noise = spacing**2 * 10 ** np.arange(-2, 0.3, 0.05)
        draws = np.random.default_rng(0).standard_normal(2 * _NOISE_DRAWS).view(complex)
        heard = np.resize(points, _NOISE_DRAWS) + np.sqrt(self.noise / 2)[:, None] * draws
        errors = squared_errors(heard).mean(axis=1)
        self.contrast = squared_errors(heard * np.exp(1j * self.half_turn)).mean(axis=1) - errors
        turned = heard * np.exp(1j * _SMALL_TURN * spacing * np.array([1, -1]))[:, None, None]
        shown = (turned * points[tree.query(_pairs(turned))[1]].conj()).imag.mean(axis=-1)
        self.pull = (shown[0] - shown[1]) / (2 * _SMALL_TURN * spacing)
        last = np.flatnonzero(errors > _LEAST_SHOWN * self.noise)[-1]
        self.most_noise, self.most_error = self.noise[last], errors[last]
