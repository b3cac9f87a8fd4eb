# SPDX-License-Identifier: GPL-3.0-or-later
"""Normalised bias and variance, and shares, with 95% confidence intervals."""

import numpy as np

from ...dsp.checks import FloatArray

_Z = 1.96


def _weighted_mean(values: FloatArray, weight: FloatArray) -> tuple[float, float]:
    """The mean and its interval's half-width. Rows are independent; a row's chains need not be."""
    sums, weights = (
        (array.reshape(len(values), -1)).sum(axis=1) for array in (values * weight, weight)
    )
    if not weights.any():
        return np.nan, np.nan
    mean = sums.sum() / weights.sum()
    return float(mean), float(_Z * np.sqrt(np.sum((sums - mean * weights) ** 2)) / weights.sum())


def error_statistics(
    name: str, error: FloatArray, bound: FloatArray, scale: float, weight: FloatArray | None = None
) -> dict[str, float]:
    """Errors are divided by `scale`, one number for the point, and never by a trial's own truth."""
    weight = np.ones(error.shape) if weight is None else weight.astype(float)
    bias, bias_ci = _weighted_mean(error / scale, weight)
    variance, variance_ci = _weighted_mean((error / scale - bias) ** 2, weight)
    return {
        f"{name}_bias": bias,
        f"{name}_bias_ci": bias_ci,
        f"{name}_var": variance,
        f"{name}_var_ci": variance_ci,
        f"{name}_bound": _weighted_mean(bound / scale**2, weight)[0],
    }


def share_statistics(name: str, events: FloatArray) -> dict[str, float]:
    """With Wilson's interval, which stays sensible at 0 and 1."""
    count, share = len(events), float(np.mean(events))
    centre = (share + _Z**2 / (2 * count)) / (1 + _Z**2 / count)
    half = _Z * np.sqrt(share * (1 - share) / count + (_Z / (2 * count)) ** 2) / (1 + _Z**2 / count)
    return {
        name: share,
        f"{name}_low": max(float(centre - half), 0),
        f"{name}_high": min(float(centre + half), 1),
    }
