# SPDX-License-Identifier: GPL-3.0-or-later
"""An antenna array, by its shape or by its measured responses."""

import copy
import re
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...checks import (
    ComplexArray,
    FloatArray,
    numeric_array,
    positive_number,
    real_number,
    whole_number,
)
from .manifolds import (
    Angles,
    Cosines,
    GridTable,
    Manifold,
    OneDirection,
    Table,
    directions,
    plane_waves,
)

MOST_ANTENNAS = 4096
_WIDEST = 4096  # wavelengths
_NAME = re.compile(r"(ula|upa|uca):(?:(\d+)x)?(\d+)(?:,(spacing|radius)=([^,]+))?")
_FORMS = "ula:32, ula:36,spacing=0.57, upa:4x8 or uca:8,radius=0.6"


def _named_positions(name: str) -> FloatArray:
    match = _NAME.fullmatch(name.lower().replace(" ", ""))
    if (
        not match
        or (match[1] == "upa") != bool(match[2])
        or (match[4] == "radius" and match[1] != "uca")
    ):
        raise ValueError(f"an array's name is like {_FORMS}; not {name!r}")
    kind, rows, columns, measure, value = match.groups()
    size = whole_number("the antenna count", int(rows or 1) * int(columns), 1, MOST_ANTENNAS)
    try:
        length = positive_number(f"the array's {measure}", float(value or 0.5))
    except ValueError:
        raise ValueError(
            f"the array's {measure} is in wavelengths, above 0; not {value!r}"
        ) from None
    k = np.arange(size)
    if kind != "uca":
        return length * np.stack([k % int(columns), 0 * k, k // int(columns)], axis=1)
    radius = length if measure == "radius" else length / (2 * np.sin(np.pi / max(size, 2)))
    return radius * directions(2 * np.pi * k / size, 0.0 * k).T.round(15)


def _given_positions(values: ArrayLike) -> FloatArray:
    given = numeric_array("an array's positions", values)
    given = given[:, None] if given.ndim == 1 else given
    if given.ndim != 2 or not 1 <= given.shape[1] <= 3 or np.iscomplexobj(given):
        raise ValueError(
            "an array's positions must be real, with a row of x, of x and y, or of x, y and z for "
            f"each antenna; these are {given.dtype} of shape {given.shape}"
        )
    whole_number("the antenna count", len(given), 1, MOST_ANTENNAS)
    return np.pad(given.astype(float), [(0, 0), (0, 3 - given.shape[1])])


def _measured_grid(azimuth: FloatArray, elevation: FloatArray, rows: ComplexArray) -> GridTable:
    (across, column), (up, row) = (
        np.unique(each.round(9), return_inverse=True) for each in (azimuth, elevation)
    )
    counts = np.bincount(column * len(up) + row, minlength=len(across) * len(up))
    if len(across) < 2 or (counts != 1).any():
        k = int((counts != 1).argmax())
        raise ValueError(
            "the responses need each of 2 or more azimuths once at each elevation, but "
            f"{np.degrees(across[k // len(up)]):g}° by {np.degrees(up[k % len(up)]):g}° "
            f"appears {counts[k]} time(s)"
        )
    return GridTable(
        [across, up], rows[np.lexsort((row, column))].reshape(len(across), len(up), -1)
    )


class Array:
    """A name such as "ula:32", "upa:4x8" or "uca:8,radius=0.6"; or positions, (antennas, 1 to 3).

    Lengths are in wavelengths: x along a line, y to broadside, and z up. Azimuth turns from y
    towards x. A panel is numbered row by row from the bottom, and a circle in rising azimuth.
    """

    positions: FloatArray | None  # (antennas, 3); None if measured
    element_gains: ComplexArray | None = None  # from `calibrate_array`
    _manifold: Manifold
    _measurements: tuple[FloatArray, ComplexArray, FloatArray]  # as `measured` takes them

    def __init__(self, shape: str | ArrayLike) -> None:
        places = _named_positions(shape) if isinstance(shape, str) else _given_positions(shape)
        if not np.abs(places).max() <= _WIDEST:
            raise ValueError(
                f"an array's positions must be within {_WIDEST} wavelengths, and no NaN"
            )
        if len(np.unique(places, axis=0)) < len(places):
            raise ValueError("two of an array's antennas have the same position")
        self.positions, self.size = places, len(places)
        self._manifold = Angles(places) if np.ptp(places[:, 1]) else Cosines(places)

    @classmethod
    def measured(
        cls, azimuth: ArrayLike, responses: ArrayLike, elevation: ArrayLike | None = None
    ) -> "Array":
        """From responses (angles, antennas) at these radians. Each row may have any scale and
        phase. For patterns of power alone, give their square roots.

        `elevation` has one for each row, unless the responses are (azimuths, elevations, antennas).
        """
        angles = numeric_array("azimuth", azimuth).astype(float).ravel()
        rows = numeric_array("the responses", responses).astype(complex)
        up = (
            0 * angles
            if elevation is None
            else numeric_array("elevation", elevation).astype(float).ravel()
        )
        if rows.ndim == 3 and elevation is not None:
            if rows.shape[:2] == (len(angles), len(up)):
                angles, up = angles.repeat(len(up)), np.tile(up, len(angles))
            rows = rows.reshape(-1, rows.shape[2]) if rows[..., 0].size == len(angles) else rows
        if len(up) != len(angles) or not np.abs(up).max(initial=0) <= np.pi / 2 + 1e-6:
            raise ValueError(
                "elevation must be in radians, within ±π/2, with one for each row; or the "
                f"responses must be (azimuths, elevations, antennas), but are {rows.shape}"
            )
        if rows.ndim != 2 or len(rows) != len(angles) or len(angles) < 2:
            raise ValueError(
                f"the responses must be (angles, antennas) for at least 2 angles, but there are "
                f"{len(angles)} azimuths and their shape is {rows.shape}"
            )
        if not np.isfinite(rows).all() or not rows.any(axis=1).all():
            raise ValueError("the responses hold NaN, infinite values or a row of zeros")
        if not np.abs(angles).max() <= 2 * np.pi + 1e-6:
            raise ValueError("azimuth must be in radians, within ±2π; is it in degrees?")
        array, order = cls.__new__(cls), np.argsort(angles)
        array.positions, array.size, array._measurements = None, rows.shape[1], (angles, rows, up)
        if np.ptp(up):
            array._manifold = _measured_grid(angles, up, rows)
        elif np.diff(angles[order]).all():
            array._manifold = Table(angles[order], rows[order])
        else:
            raise ValueError("an azimuth appears twice among the responses")
        return array

    def _with_gains(self, gains: ComplexArray) -> "Array":
        array, manifold = copy.copy(self), copy.copy(self._manifold)
        manifold.gains = gains if self.element_gains is None else gains * self.element_gains
        array._manifold, array.element_gains = manifold, manifold.gains
        return array

    def _facing(self, response: ComplexArray) -> "Array":
        array = copy.copy(self)
        array._manifold = OneDirection(response)
        return array

    def __repr__(self) -> str:
        return f"<Array of {self.size} antennas>"

    def steering(self, azimuth: ArrayLike, elevation: ArrayLike = 0.0) -> ComplexArray:
        """Unit-norm responses, (antennas, directions). Radians from broadside."""
        across, up = np.broadcast_arrays(np.asarray(azimuth, float), np.asarray(elevation, float))
        if self.positions is not None:
            towards = directions(across.ravel(), up.ravel())
            flat = self._manifold.calibrated(plane_waves(self.positions, towards))
        else:
            manifold, both = self._manifold, np.c_[across.ravel(), up.ravel()]
            points = both[:, : manifold.dims]
            if both[:, manifold.dims :].any() or not np.allclose(manifold.confine(points), points):
                spans = (
                    "{:.1f}° to {:.1f}°".format(*span)
                    for span in np.degrees([manifold.low, manifold.high]).T
                )
                level = ", on the level" * (manifold.dims == 1)
                raise ValueError(
                    f"this array was measured from {', at elevations from '.join(spans)}{level}"
                )
            flat = manifold.response(points)
        return flat.reshape(self.size, *across.shape)


def as_array(value: Any) -> Array:
    return value if isinstance(value, Array) else Array(value)


def checked_direction(azimuth: float, elevation: float) -> tuple[float, float]:
    """In radians; the limits catch most that are given in degrees."""
    return real_number("azimuth", azimuth, -7, 7), real_number("elevation", elevation, -2, 2)
