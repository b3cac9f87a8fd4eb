# SPDX-License-Identifier: GPL-3.0-or-later
"""An array's responses over one or two coordinates in which they change evenly.

The search and the fit work in these coordinates, and know nothing else of the array.
"""

from functools import cached_property

import numpy as np

from ...algebra import clipped, energy_of
from ...checks import ComplexArray, FloatArray

_SLOPE_STEP = 1e-5  # of a resolution cell
_AT_HALF_A_BEAM = 0.4  # of a line's gain
_MOST_MEASURED_CELLS, _MOST_ON_AN_AXIS = 512, 32  # the second if there are two


def directions(azimuth: FloatArray, elevation: FloatArray) -> FloatArray:
    """Unit vectors (3, ...): along the line, to broadside, and up."""
    flat = np.cos(elevation)
    return np.array([np.sin(azimuth) * flat, np.cos(azimuth) * flat, np.sin(elevation)])


def plane_waves(positions: FloatArray, towards: FloatArray) -> ComplexArray:
    return np.exp(2j * np.pi * (positions @ towards)) / np.sqrt(len(positions))


class Manifold:
    """An array manifold. Points are (count, dims), and the attributes have a value for each dim."""

    low: FloatArray
    high: FloatArray
    cell: FloatArray  # about a beamwidth
    period: FloatArray  # after which the responses repeat; inf if they do not

    error = 0.0  # the share of a response's energy that may be wrong
    gains: ComplexArray = None  # each antenna's own, from a calibration

    @property
    def dims(self) -> int:
        return len(self.low)

    @property
    def beamwidth(self) -> FloatArray:
        return self.cell

    @cached_property
    def spread(self) -> FloatArray:
        """The deviation of a coordinate that a sweep cannot tell."""
        return np.maximum(self.high - self.low, self.cell) / np.sqrt(3)

    def response(self, points: FloatArray) -> ComplexArray:
        """(antennas, count), of unit norm and any phase."""
        return self.calibrated(self._described(points))

    def _described(self, points: FloatArray) -> ComplexArray:
        raise NotImplementedError

    def calibrated(self, responses: ComplexArray) -> ComplexArray:
        if self.gains is None:
            return responses
        responses = self.gains[:, None] * responses
        return responses / np.linalg.norm(responses, axis=0)

    def angles(self, points: FloatArray) -> FloatArray:
        """Azimuth, and elevation if there are two dims."""
        return points

    def with_slopes(self, points: FloatArray) -> ComplexArray:
        """(antennas, 1 + dims, count): the responses, and their derivatives."""
        steps = np.diag(_SLOPE_STEP * self.cell)
        around = np.vstack([0 * steps[:1], steps, -steps])[:, None] + points
        all_ = self.response(around.reshape(-1, self.dims)).reshape(-1, *around.shape[:2])
        slopes = all_[:, 1 : 1 + self.dims] - all_[:, 1 + self.dims :]
        return np.concatenate([all_[:, :1], slopes / (2 * np.diag(steps))[:, None]], axis=1)

    def grid(self, oversampling: float) -> FloatArray:
        counts = np.ceil(oversampling * (self.high - self.low) / self.cell - 1e-9).astype(int)
        axes = map(np.linspace, self.low, self.high, counts + 1)
        return np.stack([axis.ravel() for axis in np.meshgrid(*axes)], axis=1)

    def confine(self, points: FloatArray) -> FloatArray:
        """Where the responses repeat, a fit may run past the end and be folded back later."""
        repeats = self.period <= self.high - self.low + 1e-9
        return (
            points
            if repeats.all()
            else np.where(repeats, points, clipped(points, self.low, self.high))
        )

    def fold(self, points: FloatArray) -> FloatArray:
        return clipped(self._wrapped(points), self.low, self.high)

    def _wrapped(self, points: FloatArray) -> FloatArray:
        period = np.minimum(self.period, 1e9)
        return points - period * np.rint(points / period)

    def beamwidths_apart(self, a: FloatArray, b: FloatArray) -> FloatArray:
        """In each dim; directions that look alike are close."""
        return np.abs(self._wrapped(a - b)) / self.beamwidth

    def distance(self, a: FloatArray, b: FloatArray) -> FloatArray:
        """In each dim, between two directions; those that merely look alike are far apart."""
        return np.abs(a - b)


class Cosines(Manifold):
    """A line or an upright panel, which cannot tell front from back: direction cosines."""

    def __init__(self, positions: FloatArray) -> None:
        used = positions[:, [0, 2] if np.ptp(positions[:, 2]) else [0]]
        self._positions = used - used.mean(axis=0)
        self._factors = np.c_[np.ones(len(used)), 2j * np.pi * self._positions][..., None]
        cells, periods = [], []
        for axis in used.T:
            gaps = np.diff(np.unique(axis.round(9)))
            step = gaps.min(initial=np.inf)
            on_a_lattice = len(gaps) and np.allclose(gaps / step, np.round(gaps / step))
            periods.append(1 / step if on_a_lattice else np.inf)
            cells.append(min(1 / (gaps.sum() + step), 1) if len(gaps) else 1)
        self.cell, self.period = np.array(cells), np.array(periods)
        self.high = 1.0 * (np.ptp(used, axis=0) > 0)
        self.low = -self.high

    def _described(self, points: FloatArray) -> ComplexArray:
        return plane_waves(self._positions, points.T)

    def with_slopes(self, points: FloatArray) -> ComplexArray:
        return self.response(points)[:, None] * self._factors

    def grid(self, oversampling: float) -> FloatArray:
        points = super().grid(oversampling)
        return points[np.linalg.norm(points, axis=1) <= 1 + self.cell.min() / oversampling]

    def angles(self, points: FloatArray) -> FloatArray:
        up = clipped(points[:, 1:], -1, 1)
        flat = np.sqrt(1 - (up**2).sum(axis=1, keepdims=True)) + 1e-300
        return np.arcsin(np.hstack([clipped(points[:, :1] / flat, -1, 1), up]))


class Angles(Manifold):
    """An array with depth, which hears all around. A flat one takes its paths to be level."""

    def __init__(self, positions: FloatArray) -> None:
        self._positions = positions - positions.mean(axis=0)
        self.high = np.array([np.pi, np.pi / 2])[: 2 if np.ptp(positions[:, 2]) else 1]
        self.low, self.period = -self.high, np.array([2 * np.pi, np.inf])[: len(self.high)]
        width = 2 * np.linalg.norm(self._positions, axis=1).max()
        self.cell = np.full(self.dims, 1 / (width + 1))

    def _described(self, points: FloatArray) -> ComplexArray:
        return plane_waves(self._positions, directions(points[:, 0], points[:, 1:].sum(axis=1)))

    def distance(self, a: FloatArray, b: FloatArray) -> FloatArray:
        return np.abs(np.angle(np.exp(1j * (a - b))))


class OneDirection(Manifold):
    """An array whose source is known to be in one place."""

    def __init__(self, response: ComplexArray) -> None:
        self._response = response
        self.low, self.high, self.cell, self.period = np.array([[0.0], [0], [1], [np.inf]])

    def _described(self, points: FloatArray) -> ComplexArray:
        return np.tile(self._response[:, None], len(points))


def _in_step(rows: ComplexArray) -> ComplexArray:
    """Each row may have a phase of its own, so it is turned to follow the one before."""
    turns = np.angle((rows[1:] * rows[:-1].conj()).sum(axis=-1, keepdims=True))
    return np.concatenate([rows[:1], rows[1:] * np.exp(-1j * turns.cumsum(axis=0))])


class _Measured(Manifold):
    """Its cells are the measurements' steps, which may be far finer than a beam."""

    @cached_property
    def beamwidth(self) -> FloatArray:
        span, widths = self.high - self.low, []
        points = np.linspace(self.low + span / 8, self.high - span / 4, 16)
        for axis in np.diag(span):
            shares = np.geomspace(1 / 512, 1 / 4, 32)
            moved = self.response((points + shares[:, None, None] * axis).reshape(-1, self.dims))
            products = (
                moved.reshape(len(moved), 32, -1) * self.response(points).conj()[:, None]
            ).sum(0)
            alike = np.median(np.abs(products) ** 2, axis=1) > _AT_HALF_A_BEAM
            widths.append(2 * axis.sum() * shares[min(alike.cumprod().sum(), 31)])
        return np.maximum(widths, self.cell)


class Table(_Measured):
    """Measured responses (angles, antennas) at rising azimuths."""

    def __init__(self, azimuth: FloatArray, responses: ComplexArray) -> None:
        from scipy.interpolate import CubicSpline

        rows = responses / np.linalg.norm(responses, axis=1, keepdims=True)
        self._spline = CubicSpline(azimuth, _in_step(rows))
        if len(rows) > 3:  # how well every other row foretells the rest
            told = CubicSpline(azimuth[::2], self._spline(azimuth[::2]))(azimuth[1:-1:2])
            kept = np.abs(np.einsum("an,an->a", told.conj(), rows[1:-1:2])) ** 2 / energy_of(told)
            self.error = float(np.mean(1 - kept))
        self.low, self.high, self.period = azimuth[:1], azimuth[-1:], np.array([np.inf])
        step = np.median(np.diff(azimuth))
        self.cell = np.array([max(step, np.ptp(azimuth) / _MOST_MEASURED_CELLS)])

    def _described(self, points: FloatArray) -> ComplexArray:
        rows = self._spline(points[:, 0])
        return rows.T / np.linalg.norm(rows, axis=1)

    def fold(self, points: FloatArray) -> FloatArray:
        return self.confine(points)


class GridTable(_Measured):
    """Measured responses (azimuths, elevations, antennas), at rising angles."""

    def __init__(self, axes: list[FloatArray], responses: ComplexArray) -> None:
        from scipy.interpolate import make_interp_spline

        rows = _in_step(
            (responses / np.linalg.norm(responses, axis=2, keepdims=True)).swapaxes(0, 1)
        )
        middle = rows[len(rows) // 2]
        values = (rows * (_in_step(middle) * middle.conj()).sum(axis=1, keepdims=True)).swapaxes(
            0, 1
        )
        self._knots = []
        for angles in axes:  # each pass turns one axis into a spline's coefficients
            spline = make_interp_spline(angles, values, min(len(angles) - 1, 3))
            self._knots.append((spline.t, spline.k))
            values = spline.c.swapaxes(0, 1)
        self._coefficients = values
        self.low, self.high = (np.array([angles[end] for angles in axes]) for end in (0, -1))
        steps = [np.median(np.diff(angles)) for angles in axes]
        self.cell = np.maximum(steps, (self.high - self.low) / _MOST_ON_AN_AXIS)
        self.period = np.full(2, np.inf)

    def _described(self, points: FloatArray) -> ComplexArray:
        from scipy.interpolate import BSpline

        across, up = (
            BSpline.design_matrix(angles, *knots, extrapolate=True)
            for angles, knots in zip(points.T, self._knots, strict=True)
        )
        shape = len(points), -1
        near = self._coefficients[
            across.indices.reshape(shape)[:, :, None], up.indices.reshape(shape)[:, None]
        ]
        rows = np.einsum("pa,pe,paen->np", across.data.reshape(shape), up.data.reshape(shape), near)
        return rows / np.linalg.norm(rows, axis=0)

    def fold(self, points: FloatArray) -> FloatArray:
        return self.confine(points)
