# SPDX-License-Identifier: GPL-3.0-or-later
"""Where a recording's power rises, and how regularly."""

import numpy as np
from scipy import ndimage

from ..algebra import power_of
from ..checks import ComplexArray, IntArray

_WINDOWS = 32, 256  # samples; the longer one finds weaker bursts
_BY_CHANCE = 12.0  # deviations of noise's smoothed power, between its lowest and its highest
_QUIET, _LOUD = 0.01, 0.999  # quantiles
_REGULAR = 0.02  # of the period


def find_bursts(x: ComplexArray) -> IntArray:
    """(bursts, 2): each one's first sample, and that after its last. x has no DC."""
    power = power_of(x).mean(axis=0).astype(float)
    for window in _WINDOWS:
        smooth = ndimage.uniform_filter1d(power, window).clip(1e-9 * power.mean() + 1e-300)
        quiet, loud = np.quantile(smooth, [_QUIET, _LOUD])
        # Neighbouring samples of a narrow signal fade together.
        alike = power_of(np.vdot(x[:, 1:], x[:, :-1]) / (power.sum() * len(x) + 1e-300))
        independent = max(window * (1 - alike) / (1 + alike), 4)
        if np.log(loud / quiet) < _BY_CHANCE / np.sqrt(independent):
            continue
        level = np.median(smooth[smooth > np.sqrt(quiet * loud)])
        noise = np.median(smooth[smooth <= np.sqrt(quiet * loud)])
        above = smooth > (threshold := max(np.sqrt(noise * level), level / 10))
        above = ndimage.minimum_filter1d(ndimage.maximum_filter1d(above, window // 2), window // 2)
        spans = np.flatnonzero(np.diff(above, prepend=False, append=False)).reshape(-1, 2)
        # The window passes a low threshold before its middle has reached the burst.
        early = int(window * (0.5 - (threshold - noise) / (level - noise)))
        spans += [early, -early] * ((spans > 0) & (spans < len(power)))
        return spans[np.diff(spans)[:, 0] >= window // 2]
    return np.empty((0, 2), int)


def period_of(bursts: IntArray) -> float | None:
    """In samples, if they come regularly. Some may be missing."""
    starts = bursts[bursts[:, 0] > 0, 0]
    if len(starts) < 3:
        return None
    steps = np.diff(starts)
    counts = np.rint(steps / np.median(steps))
    fits = (counts > 0) & (
        np.abs(steps - counts * np.median(steps)) < _REGULAR * np.median(steps) + 4
    )
    return float(steps[fits].sum() / counts[fits].sum()) if fits.mean() > 0.8 else None
