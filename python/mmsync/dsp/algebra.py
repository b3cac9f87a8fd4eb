# SPDX-License-Identifier: GPL-3.0-or-later
"""Small operations on stacks of vectors and matrices."""

import numpy as np

from .checks import ComplexArray, FloatArray


def complex_normal(rng: np.random.Generator, *shape: int) -> ComplexArray:
    """CN(0, 1)."""
    return rng.standard_normal((*shape, 2)).view(np.complex128)[..., 0] * np.sqrt(0.5)


def hermitian(matrices: ComplexArray) -> ComplexArray:
    return matrices.conj().swapaxes(-1, -2)


def diagonal(matrices: ComplexArray) -> FloatArray:
    return np.diagonal(matrices, axis1=-2, axis2=-1).real


def energy_of(rows: ComplexArray) -> FloatArray:
    parts = np.ascontiguousarray(rows, np.complex128).view(np.float64)
    return np.einsum("...n,...n->...", parts, parts)


def chain_mean(values: FloatArray) -> FloatArray:
    """Over the last axis; several times faster than `mean` when that axis is short."""
    return np.einsum("...i->...", values) / values.shape[-1]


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
