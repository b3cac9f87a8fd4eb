# SPDX-License-Identifier: GPL-3.0-or-later
"""Band-limited interpolation, and a training at another rate."""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from ..checks import MAX_TRAINING, ComplexArray, FloatArray, real_number, whole_number

Pulse = Callable[[FloatArray], FloatArray]

REACH = 16  # samples on each side of an interpolated one
_MOST_RATIO = 1024
_PREDICTOR_TAPS, _PREDICTOR_SAMPLES = 24, 512
_RIDGE = 1e-5  # of the power: weaker parts of the spectrum are not continued


def sinc_kernel(offset: FloatArray, reach: int = REACH) -> FloatArray:
    """A Kaiser-windowed sinc."""
    inside = np.maximum(1 - (offset / reach) ** 2, 0)
    return np.sinc(offset) * special.i0(6 * np.sqrt(inside)) / special.i0(6) * (inside > 0)


def interpolate(values: ComplexArray, times: FloatArray, pulse: Pulse, reach: int) -> ComplexArray:
    """The sum of each value's pulse at these times, counted in values; zero beyond the ends."""
    padded = np.pad(values, 1)
    whole = np.floor(times).astype(np.int64)
    result = np.zeros(len(times), complex)
    for step in range(-reach, reach + 1):
        result += padded.take(whole + step + 1, mode="clip") * pulse(times - whole - step)
    return result


def resample(waveform: ComplexArray, times: FloatArray) -> ComplexArray:
    return interpolate(waveform, times, sinc_kernel, REACH)


def sample_times(length: int, ratio: float) -> FloatArray:
    """From the first of so many values to the last, `ratio` to each."""
    count = math.floor((length - 1) * ratio + 1e-9) + 1
    return (
        np.arange(whole_number("the training's length at this rate", count, 3, MAX_TRAINING))
        / ratio
    )


def continued(samples: ComplexArray, count: int) -> ComplexArray:
    """The likeliest samples to follow, by linear prediction. Silence would ring into the last."""
    order = min(_PREDICTOR_TAPS, len(samples) // 6)
    if order == 0:
        return np.zeros(count)
    rows = np.lib.stride_tricks.sliding_window_view(samples[-_PREDICTOR_SAMPLES:], order + 1)
    scatter = rows.conj().T @ rows
    ridge = (_RIDGE * scatter.trace().real / order + 1e-300) * np.eye(order)
    weights = np.linalg.solve(scatter[:-1, :-1] + ridge, scatter[:-1, -1])
    out = np.concatenate([samples[-order:], np.zeros(count)])
    most = 2 * np.abs(samples).max()
    for n in range(count):
        out[order + n] = out[n : order + n] @ weights
        if abs(out[order + n]) > most:  # the predictor is unstable
            return np.zeros(count)
    return out[order:]


def resample_training(training: ComplexArray, ratio: float) -> ComplexArray:
    """At `ratio` times its rate, from the same first sample, and at unit mean power."""
    real_number("the sample rate over the training's", ratio, 1 / _MOST_RATIO, _MOST_RATIO)
    if ratio == 1:
        return training
    fitted = np.apply_along_axis(_resampled_row, -1, training, ratio)
    return fitted / np.sqrt(np.mean(np.abs(fitted) ** 2) + 1e-300)


def _resampled_row(training: ComplexArray, ratio: float) -> ComplexArray:
    cutoff = min(ratio, 1)
    reach = math.ceil(REACH / cutoff)
    before, after = continued(training[::-1], reach)[::-1], continued(training, reach)
    times = reach + sample_times(len(training), ratio)
    return interpolate(
        np.concatenate([before, training, after]),
        times,
        lambda offset: sinc_kernel(cutoff * offset),
        reach,
    )
