# SPDX-License-Identifier: GPL-3.0-or-later
"""An antenna array, by its shape or by its measured responses."""

import re
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..checks import ComplexArray, FloatArray, numeric_array, positive_number, whole_number
from .manifolds import Angles, Cosines, Manifold, Table, directions, plane_waves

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


class Array:
    """A name such as "ula:32", "upa:4x8" or "uca:8,radius=0.6"; or positions, (antennas, 1 to 3).

    Lengths are in wavelengths: x along a line, y to broadside, and z up. Azimuth turns from y
    towards x. A panel is numbered row by row from the bottom, and a circle in rising azimuth.
    """

    positions: FloatArray | None  # (antennas, 3); None if measured
    _manifold: Manifold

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
    def measured(cls, azimuth: ArrayLike, responses: ArrayLike) -> "Array":
        """From responses (angles, antennas) at these radians. Each row may have any scale and
        phase. For patterns of power alone, give their square roots."""
        angles = numeric_array("azimuth", azimuth).astype(float).ravel()
        rows = numeric_array("the responses", responses).astype(complex)
        if rows.ndim != 2 or len(rows) != len(angles) or len(angles) < 2:
            raise ValueError(
                f"the responses must be (angles, antennas) for at least 2 angles, but there are "
                f"{len(angles)} azimuths and their shape is {rows.shape}"
            )
        if not np.isfinite(rows).all() or not rows.any(axis=1).all():
            raise ValueError("the responses hold NaN, infinite values or a row of zeros")
        if not np.abs(angles).max() <= 2 * np.pi + 1e-6:
            raise ValueError("azimuth must be in radians, within ±2π; is it in degrees?")
        order = np.argsort(angles)
        if not np.diff(angles[order]).all():
            raise ValueError("an azimuth appears twice among the responses")
        array = cls.__new__(cls)
        array.positions, array.size = None, rows.shape[1]
        array._manifold = Table(angles[order], rows[order])
        return array

    def __repr__(self) -> str:
        return f"<Array of {self.size} antennas>"

    def steering(self, azimuth: ArrayLike, elevation: ArrayLike = 0.0) -> ComplexArray:
        """Unit-norm responses, (antennas, directions). Radians from broadside."""
        across, up = np.broadcast_arrays(np.asarray(azimuth, float), np.asarray(elevation, float))
        if self.positions is not None:
            flat = plane_waves(self.positions, directions(across.ravel(), up.ravel()))
        else:
            points = across.reshape(-1, 1)
            if up.any() or not np.allclose(self._manifold.confine(points), points):
                span = np.degrees([self._manifold.low[0], self._manifold.high[0]]).round(1)
                raise ValueError(
                    f"this array was measured from {span[0]}° to {span[1]}°, on the level"
                )
            flat = self._manifold.response(points)
        return flat.reshape(self.size, *across.shape)


def as_array(value: Any) -> Array:
    return value if isinstance(value, Array) else Array(value)
