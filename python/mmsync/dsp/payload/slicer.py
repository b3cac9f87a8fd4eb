# SPDX-License-Identifier: GPL-3.0-or-later
"""The tables that decide among a constellation's points."""

from functools import lru_cache

import numpy as np

from ... import _kernels
from ..checks import ComplexArray, FloatArray

_LISTED = 8  # nearest points of a cell; the others do not count
_CELLS_APART, _MOST_CELLS = 8, 512  # of the grid: between the nearest two points, and on a side
_NOISE_DRAWS = 4096
_LEAST_SHOWN = 0.55  # of the noise, in the decision error; an EVM then reads 2.6 dB too good


def _pairs(values: ComplexArray) -> FloatArray:
    return np.stack([values.real, values.imag], axis=-1)


class Slicer:
    """See `Slicer` in include/gnuradio/mmsync/payload.h."""

    def __init__(self, points: ComplexArray) -> None:
        from scipy.spatial import KDTree  # slow to import

        self.points, self._tree = points, KDTree(_pairs(points))
        self.spacing = spacing = self._tree.query(_pairs(points), 2)[0][:, 1].min()
        # A turn that maps the points onto themselves keeps the outer ring.
        ring = np.count_nonzero(np.abs(points) > np.abs(points).max() - spacing / 8)
        self.half_turn = next(
            np.pi / order
            for order in range(ring, 0, -1)
            if self._tree.query(_pairs(points * np.exp(2j * np.pi / order)))[0].max() < spacing / 8
        )
        self.kurtosis = round(float(np.mean(np.abs(points) ** 4)), 3)  # 1 on one ring
        self._make_grid()
        self._measure_in_noise()
        self.kernel = _kernels.Slicer(self)

    def share_at(self, noise: FloatArray) -> FloatArray:
        """Of what known symbols would tell of the gain, the share that decided ones do."""
        levels = self.first_noise + self.noise_step * np.arange(len(self.phase_share))
        return np.interp(np.log(noise), levels, np.maximum(self.phase_share, self.level_share))

    def errors(self, symbols: ComplexArray) -> FloatArray:
        """The squared distances from the nearest points."""
        return self._tree.query(_pairs(symbols))[0] ** 2

    def expected(self, symbols: ComplexArray, noise: FloatArray) -> ComplexArray:
        """The mean of what may have been sent."""
        errors, which = self._near(symbols)
        weights = np.exp((errors[..., :1] - errors) / (noise[..., None] + 1e-12))
        return (weights * self.points[which]).sum(axis=-1) / weights.sum(axis=-1)

    def _near(self, symbols: ComplexArray) -> tuple[FloatArray, FloatArray]:
        """The squared distances to the nearest points, and which those are."""
        distances, which = self._tree.query(_pairs(symbols), min(_LISTED, len(self.points)))
        return distances**2, which

    def _make_grid(self) -> None:
        self.extent = np.abs(self.points).max() + self.spacing
        self.side = min(2 * int(np.ceil(_CELLS_APART * self.extent / self.spacing)), _MOST_CELLS)
        cells = ((np.arange(self.side) + 0.5) * 2 / self.side - 1) * self.extent
        errors, which = self._near(np.add.outer(cells, 1j * cells))
        self.nearest = np.pad(which, [(0, 0), (0, 0), (0, _LISTED - which.shape[-1])])
        apart = self.points[which[..., 1:]] - self.points[which[..., :1]]
        at_a_corner = (np.abs(apart.real) + np.abs(apart.imag)) * 2 * self.extent / self.side
        self.margin = (errors[..., 1:] - errors[..., :1] - at_a_corner).min(axis=-1)

    def _measure_in_noise(self) -> None:
        self.first_noise, self.noise_step = np.log(self.spacing**2 / 50), 0.2
        noise = np.exp(self.first_noise + self.noise_step * np.arange(24))[:, None]
        draws = np.random.default_rng(0).standard_normal(2 * _NOISE_DRAWS).view(complex)
        heard = np.resize(self.points, _NOISE_DRAWS) + np.sqrt(noise) * draws / draws.std()
        errors, which = self._near(heard)
        weights = np.exp((errors[..., :1] - errors) / noise[..., None])
        total, near = weights.sum(axis=-1), self.points[which]
        # Each point's score for the logarithm of the gain. Its doubt is information that is lost.
        scores = (heard[..., None] - near) * near.conj()
        shown = (weights * scores).sum(axis=-1) / total
        as_if_known = noise[:, 0] / 2
        self.phase_share = np.minimum(np.mean(shown.imag**2, axis=-1) / as_if_known, 1)
        self.level_share = np.minimum(np.mean(shown.real**2, axis=-1) / as_if_known, 1)
        nats = np.log(total / noise / len(self.points)) - errors[..., 0] / noise
        gaussian = -np.log(1 + noise) - np.abs(heard) ** 2 / (1 + noise)
        self.evidence = np.maximum(np.mean(nats - gaussian, axis=-1), 0.01)
        still_shown = errors[..., 0].mean(axis=-1) > _LEAST_SHOWN * noise[:, 0]
        self.most_noise = float(noise[still_shown].max())  # beyond it, decisions mean little


@lru_cache(16)
def slicer_of(points: tuple[complex, ...]) -> Slicer:
    return Slicer(np.array(points))
