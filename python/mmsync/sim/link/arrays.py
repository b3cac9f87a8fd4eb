# SPDX-License-Identifier: GPL-3.0-or-later
"""Uniform linear and planar antenna arrays at half-wavelength spacing."""

import numpy as np
from numpy.typing import ArrayLike

from ...dsp.checks import ComplexArray, whole_number

Antennas = int | tuple[int, int]

_MAX_SIDE = 4096


class AntennaArray:
    """A count makes a linear array; (rows, columns) a planar one, numbered row by row."""

    def __init__(self, antennas: Antennas) -> None:
        sides = tuple(antennas) if isinstance(antennas, tuple | list) else (1, antennas)
        if len(sides) != 2:
            raise ValueError(f"antennas must be a count or (rows, columns), not {antennas!r}")
        self.rows, self.columns = (whole_number("antennas", n, 1, _MAX_SIDE) for n in sides)
        self.size = whole_number("the antenna count", self.rows * self.columns, 1, _MAX_SIDE)

    def _response(self, across: ArrayLike, up: ArrayLike) -> ComplexArray:
        """`across` and `up` are direction cosines."""
        row, column = np.divmod(np.arange(self.size), self.columns)
        half_turns = np.multiply.outer(column, across) + np.multiply.outer(row, up)
        return np.exp(1j * np.pi * half_turns) / np.sqrt(self.size)

    def steering(self, azimuth: ArrayLike, elevation: ArrayLike = 0.0) -> ComplexArray:
        """Unit-norm responses, (antennas, directions). Radians from broadside."""
        return self._response(
            *np.broadcast_arrays(np.sin(azimuth) * np.cos(elevation), np.sin(elevation))
        )

    def dictionary(self, oversampling: int = 1) -> ComplexArray:
        """Responses on an even grid of spatial frequencies; unitary without oversampling."""
        oversampling = whole_number("oversampling", oversampling, 1, 64)
        across, up = np.meshgrid(
            *(
                2 * np.fft.fftshift(np.fft.fftfreq(side * oversampling if side > 1 else 1, 1.0))
                for side in (self.columns, self.rows)
            )
        )
        return self._response(across.ravel(), up.ravel())
