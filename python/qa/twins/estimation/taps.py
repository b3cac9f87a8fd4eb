# SPDX-License-Identifier: GPL-3.0-or-later
"""Least squares on delayed copies of the training, and the CFO that fits them best."""

import math
from enum import IntEnum

import numpy as np
from gnuradio.mmsync.dsp.algebra import (
    chain_mean,
    diagonal,
    hermitian,
    inverse_root,
)
from gnuradio.mmsync.dsp.checks import ComplexArray, FloatArray
from gnuradio.mmsync.dsp.estimation.bases import TapBasis
from gnuradio.mmsync.dsp.settings import CfoRange
from gnuradio.mmsync.dsp.training.spectrum import grid_size
from scipy import fft

_RESIDUAL_FLOOR = 1e-13  # of the mean chain energy: what double precision can resolve
_LOADING = 1e-9  # of its own diagonal, so that identical chains leave the scatter invertible
_MOST_STEPS = 12  # Newton's method needs three or four from within the main lobe
_CONVERGED = 1e-7  # cycles over the training: below the bound even at 100 dB


class Noise(IntEnum):
    COMMON = 0
    PER_CHAIN = 1
    CORRELATED = 2


def residual_floor(energy: FloatArray) -> FloatArray:
    """(..., 1). Keeps noiseless and dead chains finite; SNR then reads about 130 dB."""
    return _RESIDUAL_FLOOR * chain_mean(energy)[..., None] + 1e-150


def residual_scatter(scatter: ComplexArray, fitted: ComplexArray) -> ComplexArray:
    """Sum of e e^H from the sum of y y^H and the fit's coordinates; always invertible."""
    residual: ComplexArray = scatter - fitted @ hermitian(fitted)
    return loaded(residual, residual_floor(diagonal(scatter)))


def loaded(scatter: ComplexArray, floor: FloatArray) -> ComplexArray:
    loading = _LOADING * np.abs(diagonal(scatter)) + floor
    return scatter + loading[..., None] * np.eye(scatter.shape[-1])


def can_correlate(freedom: float, chains: int) -> bool:
    """Whether so many residual samples pin down a whole covariance matrix."""
    return chains > 1 and freedom >= 2 * chains + 2


def noise_weights(residual: ComplexArray, noise: Noise) -> ComplexArray:
    """The inverse of the residual's scatter, (frames, chains, chains), as the model sees it."""
    if noise is Noise.CORRELATED:
        root = inverse_root(residual)
        return hermitian(root) @ root
    power = diagonal(residual)
    if noise is Noise.COMMON:
        power = power.mean(axis=-1, keepdims=True)
    return np.eye(residual.shape[-1]) / power[..., None]


def rotation(cfo: FloatArray, count: int) -> ComplexArray:
    """exp(j 2 pi cfo n), (frames, count); from two short tables, as `exp` is slow."""
    side = math.isqrt(count) + 1
    fine, coarse = np.exp(2j * np.pi * np.multiply.outer([1, side], np.outer(cfo, np.arange(side))))
    return (coarse[:, :, None] * fine[:, None]).reshape(len(cfo), side**2)[:, :count]


def derotate(frames: ComplexArray, cfo: FloatArray, rows: slice) -> ComplexArray:
    """Some rows of (frames, chains, N), with each frame's CFO taken out."""
    return frames[..., rows] * rotation(-cfo, frames.shape[-1])[:, None, rows]


def coarse_cfo(
    frames: ComplexArray, basis: TapBasis, cfos: CfoRange
) -> tuple[FloatArray, FloatArray]:
    """The grid CFO at which the taps fit the most energy, and that energy."""
    size = 2 * grid_size(frames.shape[-1])
    rows = frames[..., basis.rows]
    power = np.zeros((len(frames), size))
    for column in basis.left.T:
        power += (np.abs(fft.fft(rows * column.conj(), size)) ** 2).sum(axis=1)
    grid = fft.fftfreq(size)
    power[:, np.abs(cfos.offset(grid)) > cfos.max_cfo + 0.5 / size] = -1
    return cfos.clip(grid[power.argmax(axis=1)]), power.max(axis=1)


def refine_cfo(frames: ComplexArray, basis: TapBasis, noise: Noise) -> FloatArray:
    """The CFO left in derotated frames: Newton's method on the fitted energy, with the noise
    estimated anew at each step."""
    length = frames.shape[-1]
    count = basis.left.shape[-2]
    offset = np.arange(count)[:, None] - (count - 1) / 2
    moments = np.concatenate([basis.left.conj() * offset**order for order in range(3)], axis=-1)
    rows = frames[..., basis.rows]
    scatter = rows @ hermitian(rows)
    largest_step = 0.25 / length
    cfo = np.zeros(len(frames))
    moving = np.arange(len(frames))
    for _ in range(_MOST_STEPS):
        still = derotate(frames[moving], cfo[moving], basis.rows)
        zeroth, first, second = np.split(
            still @ (moments[moving] if moments.ndim > 2 else moments), 3, axis=-1
        )
        weights = noise_weights(residual_scatter(scatter[moving], zeroth), noise)
        weighted = (weights @ zeroth).conj()
        slope = (weighted * first).imag.sum(axis=(1, 2))
        curvature = ((weights @ first).conj() * first - weighted * second).real.sum(axis=(1, 2))
        step = slope / (2 * np.pi * np.maximum(-curvature, 1e-100))
        cfo[moving] += np.clip(step, -largest_step, largest_step)
        moving = moving[np.abs(step) * length > _CONVERGED]
        if len(moving) == 0:
            break
    return cfo


def informative_part(fitted: ComplexArray, basis: TapBasis) -> tuple[ComplexArray, ComplexArray]:
    """A CFO error adds j 2 pi n times the signal. Of n times the signal, this gives the part that
    the taps cannot absorb, (frames, chains, rows), and the coordinates of the part that they do."""
    sloped = basis.expand(fitted) * np.arange(basis.rows.start, basis.rows.stop)
    absorbed = basis.project(sloped)
    return sloped - basis.expand(absorbed), absorbed
