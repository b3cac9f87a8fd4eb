# SPDX-License-Identifier: GPL-3.0-or-later
"""The linear receiver of each subcarrier, y = H x + noise."""

import numpy as np

from ..algebra import diagonal, hermitian, power_of
from ..checks import ComplexArray, FloatArray

_WIDEST_VARIANCE = 1e8  # of a symbol on a subcarrier that hears nothing


def inverse(matrices: ComplexArray) -> ComplexArray:
    return 1 / matrices if matrices.shape[-1] == 1 else np.linalg.inv(matrices)


def times(a: ComplexArray, b: ComplexArray) -> ComplexArray:
    """a @ b, which NumPy is slow at where that is a plain product."""
    return a * b if a.shape[-1] == 1 else a @ b


def energies(cells: ComplexArray) -> FloatArray:
    """Summed over the blocks."""
    parts = np.square(cells.view(cells.real.dtype)).sum(axis=2)
    return parts[..., ::2] + parts[..., 1::2]


def product(matrices: ComplexArray, cells: ComplexArray) -> ComplexArray:
    """(frames, subcarriers, rows, columns) times (frames, columns, blocks, subcarriers)."""
    matrices = np.ascontiguousarray(np.moveaxis(matrices, 1, -1), cells.dtype)[:, :, :, None]
    result = matrices[:, :, 0] * cells[:, :1]
    for column in range(1, cells.shape[1]):
        result += matrices[:, :, column] * cells[:, column, None]
    return result


def scatter(a: ComplexArray, b: ComplexArray) -> ComplexArray:
    """The sum of a b^H over the blocks: (frames, subcarriers, a's rows, b's rows)."""
    if a is b and a.shape[1] == 1:
        return energies(a).swapaxes(1, 2)[..., None].astype(complex)
    if a.shape[1] * b.shape[1] <= 4:
        return np.moveaxis((a[:, :, None] * b.conj()[:, None]).sum(axis=3), -1, 1).astype(complex)
    a, b = (np.moveaxis(each, -1, 1).astype(complex, order="C") for each in (a, b))
    return a @ hermitian(b)


def mmse(response: ComplexArray, covariance: ComplexArray) -> tuple[ComplexArray, FloatArray]:
    """W = (I + H^H R^-1 H)^-1 H^H R^-1, with each row scaled to unit gain; and the variance of the
    error that it leaves, (frames, streams, subcarriers).

    H is (frames, subcarriers, chains, streams), and R the noise's covariance."""
    if response.shape[2:] == (1, 1):
        power = power_of(response) + covariance.real / _WIDEST_VARIANCE
        return response.conj() / power, (covariance.real / power)[:, None, :, 0, 0]
    matched = hermitian(np.linalg.solve(covariance, response))
    information = matched @ response
    error = inverse(information + np.eye(response.shape[-1]))
    gain = np.maximum(np.einsum("...ij,...ji->...i", error, information).real, 1 / _WIDEST_VARIANCE)
    return error @ matched / gain[..., None], (diagonal(error) / gain).swapaxes(1, 2)
