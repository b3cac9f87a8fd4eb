# SPDX-License-Identifier: GPL-3.0-or-later
"""Band-limited delays: of a ray, of a frame, and from a drifting clock."""

import numpy as np
from scipy import special

from ...dsp.checks import ComplexArray, FloatArray

REACH = 16  # samples on each side of an interpolated one


def _kernel(offset: FloatArray) -> FloatArray:
    """A Kaiser-windowed sinc."""
    inside = np.maximum(1 - (offset / REACH) ** 2, 0)
    return np.sinc(offset) * special.i0(6 * np.sqrt(inside)) / special.i0(6) * (inside > 0)


def impulse_response(ray_gains: ComplexArray, delays: FloatArray) -> tuple[ComplexArray, int]:
    """(chains, taps), and the tap of zero delay."""
    if not delays.any():
        return ray_gains.sum(axis=1, keepdims=True), 0
    lags = np.arange(-REACH, np.ceil(delays.max()) + REACH + 1)
    return ray_gains @ _kernel(lags - delays[:, None]), REACH


def resample(waveform: ComplexArray, times: FloatArray) -> ComplexArray:
    """The waveform at fractional sample times; it is zero beyond its ends."""
    padded = np.pad(waveform, 1)
    whole = np.floor(times).astype(np.int64)
    result = np.zeros(len(times), complex)
    for step in range(1 - REACH, REACH + 1):
        result += padded.take(whole + step + 1, mode="clip") * _kernel(times - whole - step)
    return result
