# SPDX-License-Identifier: GPL-3.0-or-later
"""From symbols and their variances to the log-likelihood ratios of their bits."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..checks import FloatArray, numeric_array
from .constellations import Constellation

_AT_ONCE = 2**18  # distances


def soft_bits(symbols: ArrayLike, noise_var: ArrayLike, constellation: Any) -> FloatArray:
    """Adds an axis of ln(P(1) / P(0)), for each symbol's bits from the highest on.

    `noise_var` is the variance of the complex error, and broadcasts against `symbols`. The points
    are scaled as `process` scales them. Point k of an array carries the bits of k.
    """
    points = Constellation.of(constellation)
    z, variance = numeric_array("symbols", symbols), numeric_array("noise_var", noise_var)
    if np.iscomplexobj(variance) or not (variance > 0).all():
        raise ValueError("noise_var must be real and above 0")
    if not np.isfinite(z).all():
        raise ValueError("symbols must be finite")
    try:
        z, variance = np.broadcast_arrays(z, variance)
    except ValueError:
        raise ValueError(
            f"noise_var of shape {variance.shape} does not fit symbols of shape {z.shape}"
        ) from None
    by_label = points.by_label
    # -|z - point|^2, but for what all points share
    terms = np.stack([2 * by_label.real, 2 * by_label.imag, -(np.abs(by_label) ** 2)], axis=-1)
    parts = np.stack([z.real.ravel(), z.imag.ravel(), np.ones(z.size)]) / variance.ravel()
    ratios, step = np.empty((points.bits, z.size)), _AT_ONCE // len(by_label)
    for some in (slice(first, first + step) for first in range(0, z.size, step)):
        nats = terms @ parts[:, some]
        for bit in range(points.bits):
            ratios[bit, some] = _log_ratio(nats.reshape(2**bit, 2, -1, nats.shape[-1]))
    return np.ascontiguousarray(ratios.T).reshape(*z.shape, points.bits)


def _log_ratio(nats: FloatArray) -> FloatArray:
    """Of (higher bits, this bit, lower bits, symbols)."""
    top = nats.max(axis=(0, 2), keepdims=True)
    zero, one = top[0, :, 0] + np.log(np.exp(np.maximum(nats - top, -40)).sum(axis=(0, 2)))
    return one - zero
