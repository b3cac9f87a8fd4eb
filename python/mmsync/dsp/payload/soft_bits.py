# SPDX-License-Identifier: GPL-3.0-or-later
"""From symbols and their variances to the log-likelihood ratios of their bits."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..checks import ComplexArray, FloatArray, numeric_array
from .constellations import Constellation

_AT_ONCE = 2**16  # distances


class _Group(NamedTuple):
    """Some neighbouring bits, whose ratios do not depend on the others."""

    bits: slice
    # (their values, 3): -|z - point|^2 is these times [Re z, Im z, 1], but for what all share
    terms: FloatArray


def _terms(points: ComplexArray) -> FloatArray:
    return np.stack([2 * points.real, 2 * points.imag, -(np.abs(points) ** 2)], axis=-1)


@lru_cache(16)
def _groups(constellation: Constellation) -> list[_Group]:
    """Two, if half of the bits move a point along one axis and the others across it."""
    points, bits = constellation.by_label, constellation.bits
    table = points.reshape(2 ** (bits // 2), -1)
    rows, columns = table.mean(axis=1), table.mean(axis=0)
    is_a_sum = np.allclose(table, rows[:, None] + columns, atol=1e-12 * constellation.scale, rtol=0)
    if is_a_sum and np.abs(np.outer(rows, columns.conj()).real).max() < 1e-12 and bits > 1:
        return [
            _Group(slice(bits // 2), _terms(rows)),
            _Group(slice(bits // 2, bits), _terms(columns)),
        ]
    return [_Group(slice(bits), _terms(points))]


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
    return ratios_of(z.ravel(), variance.ravel(), points).reshape(*z.shape, points.bits)


def ratios_of(z: ComplexArray, variance: FloatArray, points: Constellation) -> FloatArray:
    """(symbols, bits), from two checked vectors."""
    ratios, groups = np.empty((len(z), points.bits)), _groups(points)
    step = min(_AT_ONCE // len(groups[0].terms), _AT_ONCE // 8)
    for some in (slice(first, first + step) for first in range(0, len(z), step)):
        parts = np.empty((3, len(z[some])))
        parts[2] = 1 / variance[some].astype(float)
        parts[0], parts[1] = z[some].real * parts[2], z[some].imag * parts[2]
        for bits, terms in groups:
            own = ratios[some, bits]
            if len(terms) == 2:
                own[:, 0] = np.einsum("p,pn->n", terms[1] - terms[0], parts)
                continue
            nats = np.einsum("kp,pn->kn", terms, parts)
            for bit in range(own.shape[1]):
                own[:, bit] = _log_ratio(nats.reshape(2**bit, 2, -1, nats.shape[-1]))
    return ratios


def _log_ratio(nats: FloatArray) -> FloatArray:
    """Of (higher bits, this bit, lower bits, symbols)."""
    top = nats.max(axis=(0, 2), keepdims=True)
    zero, one = top[0, :, 0] + np.log(np.exp(np.maximum(nats - top, -40)).sum(axis=(0, 2)))
    return one - zero
