# SPDX-License-Identifier: GPL-3.0-or-later
"""The I/Q image: each chain also holds a little of its own conjugate."""

import numpy as np
from gnuradio.mmsync.dsp.algebra import energy_of
from gnuradio.mmsync.dsp.checks import BoolArray, ComplexArray

from .residual import Residual, unit

_LEVEL = 1e-6  # chance of taking noise for an image
# A chain with little signal cannot tell its image, which then shrinks as if 15 dB down were usual.
_USUAL_IMAGE = 0.03
# A real-valued training without CFO is its own conjugate; then the taps have the image already.
_LEAST_DISTINCT = 0.1


def has_image(residual: Residual, turn: ComplexArray) -> BoolArray:
    """`turn` is what the frames were derotated by, (frames, 1, rows)."""
    mirrored = residual.basis.remainder(unit(residual.white_signal * turn**2).conj())
    matched = np.abs(np.einsum("fin,fin->fi", residual.white, mirrored.conj())) ** 2
    score = (matched / np.maximum(energy_of(mirrored), _LEAST_DISTINCT)).sum(axis=1)
    return score > residual.threshold(1, _LEVEL)


def image_gains(residual: Residual, turn: ComplexArray) -> ComplexArray:
    """(frames, chains): the k for which y - k y* has no image."""
    mirrored = residual.basis.remainder((residual.signal * turn**2).conj())
    matched = np.einsum("fin,fin->fi", residual.values, mirrored.conj())
    energy = energy_of(mirrored) + residual.floor
    left_over = np.maximum(energy_of(residual.values) - np.abs(matched) ** 2 / energy, 0)
    return matched / (energy + left_over / residual.basis.freedom / _USUAL_IMAGE)
