# SPDX-License-Identifier: GPL-3.0-or-later
"""Uniform linear and planar antenna arrays at half-wavelength spacing."""

import numpy as np

from ...dsp.beams.arrays.array import MOST_ANTENNAS, Array
from ...dsp.beams.arrays.manifolds import plane_waves
from ...dsp.checks import ComplexArray, whole_number

Antennas = int | tuple[int, int]


class AntennaArray(Array):
    """A count makes a linear array; (rows, columns) a planar one, numbered row by row."""

    def __init__(self, antennas: Antennas) -> None:
        sides = tuple(antennas) if isinstance(antennas, tuple | list) else (1, antennas)
        if len(sides) != 2:
            raise ValueError(f"antennas must be a count or (rows, columns), not {antennas!r}")
        self.rows, self.columns = (whole_number("antennas", n, 1, MOST_ANTENNAS) for n in sides)
        self.name = f"upa:{self.rows}x{self.columns}" if self.rows > 1 else f"ula:{self.columns}"
        super().__init__(self.name)

    def dictionary(self, oversampling: int = 1) -> ComplexArray:
        """Responses on an even grid of spatial frequencies; unitary without oversampling."""
        oversampling = whole_number("oversampling", oversampling, 1, 64)
        across, up = np.meshgrid(
            *(
                2 * np.fft.fftshift(np.fft.fftfreq(side * oversampling if side > 1 else 1, 1.0))
                for side in (self.columns, self.rows)
            )
        )
        return plane_waves(self.positions, np.array([across, 0 * up, up]).reshape(3, -1))
