# SPDX-License-Identifier: GPL-3.0-or-later
"""The carrier and the clock of a whole stream, from its frames."""

import numpy as np

from ..algebra import wrap_cfo
from ..checks import FloatArray
from .trends import Trend, follow_steps

_FEWEST = 8  # steps; fewer could line up by chance
_SAFE_STEP = 0.5  # radians RMS, by which a step's prediction may be off to count its whole turns
_LINED_UP = 0.75  # the length of the steps' mean phasor; 0.76 rad RMS
_MOSTLY = 0.8  # of the steps
_AGREES = 5.0  # deviations
_ROUNDS = 4


def _wrap(angle: FloatArray) -> FloatArray:
    return 2 * np.pi * wrap_cfo(angle / (2 * np.pi))


def follow_phase(
    x: FloatArray, phase: FloatArray, variances: FloatArray, line: Trend
) -> Trend | None:
    """The CFO and its drift from the phases at samples x, whose whole turns the frames' own `line`
    tells. None if the phase does not run on from frame to frame."""
    spans, turned = np.diff(x), np.diff(phase)
    design = 2 * np.pi * np.c_[spans, spans * (x[1:] + x[:-1]) / 2]
    trend, usable = line, np.zeros(len(spans), bool)
    for _ in range(_ROUNDS):  # each finer trend may bridge longer gaps
        doubt = np.einsum("ka,ab,kb->k", design, trend.covariance, design)
        doubt += trend.walk * spans * (spans > 2 * np.median(spans))
        before, usable = usable, usable | (doubt < _SAFE_STEP**2)
        if (usable == before).all():
            break
        left = _wrap(turned - design @ trend.values)
        mean = np.exp(1j * left[usable]).mean()
        if usable.sum() < _FEWEST or abs(mean) < _LINED_UP:
            return None
        left = np.angle(mean) + _wrap(left - np.angle(mean))
        finer = follow_steps(design, left, variances, spans, usable)
        trend = finer._replace(values=trend.values + finer.values)
    if trend is line or trend.kept.sum() < _MOSTLY * usable.sum():
        return None
    # Evenly spaced frames that all start with one phase line up too, at a CFO of no meaning.
    level = _wrap(turned)[trend.kept]
    restarts = abs(level.sum()) < 2.5 * level.std() < 5 * np.sqrt(2 * np.mean(variances))
    agrees = (np.abs(trend.values - line.values) < _AGREES * line.std).all()
    return trend if agrees and not restarts and trend.std[0] < line.std[0] else None


def follow_clock(times: FloatArray, variances: FloatArray, period: float) -> Trend | None:
    """By what share the frames at these times are further apart than the period."""
    periods = np.rint(np.diff(times) / period)
    usual = np.median((np.diff(times) / np.maximum(periods, 1))[periods <= np.median(periods)])
    if abs(usual / period - 1) > 0.02:
        return None
    spans = np.maximum(np.rint(np.diff(times) / usual), 1) * period
    late = np.diff(times) - spans * usual / period
    on_time = np.abs(late) < period / 4
    if on_time.mean() < 0.5:
        return None
    trend = follow_steps(spans[:, None], late, variances, spans, on_time)
    return trend._replace(values=trend.values + usual / period - 1)
