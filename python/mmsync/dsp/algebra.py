# SPDX-License-Identifier: GPL-3.0-or-later
"""Small operations on stacks of vectors and matrices."""

import numpy as np

from .. import _kernels
from .checks import BoolArray, ComplexArray, FloatArray, IntArray


def complex_normal(rng: np.random.Generator, *shape: int) -> ComplexArray:
    """CN(0, 1)."""
    return rng.standard_normal((*shape, 2)).view(np.complex128)[..., 0] * np.sqrt(0.5)


def hermitian(matrices: ComplexArray) -> ComplexArray:
    return matrices.conj().swapaxes(-1, -2)


def diagonal(matrices: ComplexArray) -> FloatArray:
    return np.diagonal(matrices, axis1=-2, axis2=-1).real


def energy_of(rows: ComplexArray) -> FloatArray:
    if np.ndim(rows) == 3 and rows.size:
        return _kernels.energies(rows, rows.shape[-1])[..., 0]
    parts = np.ascontiguousarray(rows, np.complex128).view(np.float64)
    return np.einsum("...n,...n->...", parts, parts)


def power_of(values: ComplexArray) -> FloatArray:
    return np.square(values.real) + np.square(values.imag)


def inner(a: ComplexArray, b: ComplexArray) -> ComplexArray:
    """a @ hermitian(b), of stacks (frames, rows, columns)."""
    return _kernels.inner(a, b)


def real_inner(a: ComplexArray, b: ComplexArray) -> FloatArray:
    """Re sum(conj(a) b), over all axes but the first."""
    return _kernels.inner(a.reshape(len(a), 1, -1), b.reshape(len(b), 1, -1)).real[:, 0, 0]


def times(rows: ComplexArray, matrix: ComplexArray) -> ComplexArray:
    """rows @ matrix as one product, where NumPy would make one for each frame."""
    return (rows.reshape(-1, len(matrix)) @ matrix).reshape(*rows.shape[:-1], matrix.shape[1])


def phasors(frequency: FloatArray, count: int, first: int = 0) -> ComplexArray:
    """exp(j 2 pi f n), (..., count), for n from `first`."""
    return _kernels.phasors(frequency, count, first).reshape(*frequency.shape, count)


def places_of(mask: BoolArray) -> IntArray:
    """As `np.flatnonzero` of a vector, which takes several times as long."""
    return mask.nonzero()[0]


def chain_mean(values: FloatArray) -> FloatArray:
    """Over the last axis; several times faster than `mean` when that axis is short."""
    return np.einsum("...i->...", values) / values.shape[-1]


def clipped(values: FloatArray, least: float | FloatArray, most: float | FloatArray) -> FloatArray:
    """As `np.clip`, whose checks take longer than a small array does."""
    return np.minimum(np.maximum(values, least), most)


def picked(values: ComplexArray, places: IntArray) -> ComplexArray:
    """One from each row; likewise for `np.take_along_axis`."""
    return values.take(np.arange(places.size).reshape(places.shape) * values.shape[-1] + places)


def invert_lower(lower: ComplexArray) -> ComplexArray:
    """The inverse of each lower triangular matrix.

    By substitution, since OpenBLAS wakes its threads for every small `solve` or `inv`, which
    is hundreds of times slower when a flowgraph keeps the cores busy.
    """
    inverse = np.zeros_like(lower)
    for i in range(lower.shape[-1]):
        row = slice(i, i + 1)
        inverse[..., row, :i] = -np.einsum(
            "...ij,...jk->...ik", lower[..., row, :i], inverse[..., :i, :i]
        )
        inverse[..., i, i] = 1
        inverse[..., row, :] /= lower[..., row, row]
    return inverse


def inverse_root(matrices: ComplexArray) -> ComplexArray:
    """The inverse of each positive definite matrix's lower Cholesky factor."""
    return invert_lower(np.linalg.cholesky(matrices))


def parabola_peak(
    low: FloatArray, top: FloatArray, high: FloatArray, least_bend: float = 1e-300
) -> FloatArray:
    """Of three evenly spaced values, in steps from the middle one."""
    return 0.5 * (high - low) / np.maximum(2 * top - low - high, least_bend)


def wrap_cfo(cfo: FloatArray) -> FloatArray:
    """Into [-0.5, 0.5)."""
    return cfo - np.floor(cfo + 0.5)
