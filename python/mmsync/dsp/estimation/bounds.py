# SPDX-License-Identifier: GPL-3.0-or-later
"""Cramér-Rao bounds for one tap and equal white noise, and the hybrid bounds with phase noise."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ..checks import FloatArray, numeric_array, real_number
from ..training.names import Training, time_moments, unit_training
from .terms.phase_noise import added_variances


@dataclass(frozen=True)
class Bounds:
    """Least variances. `amplitude`, `phase` and `chain_snr` are (..., chains); the rest (...)."""

    cfo: FloatArray
    amplitude: FloatArray
    phase: FloatArray
    noise_var: FloatArray
    chain_snr: FloatArray
    snr: FloatArray


def crlb(
    amplitude: ArrayLike, noise_var: ArrayLike, training: Training, *, phase_noise: float = 0.0
) -> Bounds:
    """Bounds for whitened amplitudes (..., chains) and a noise variance (...).

    A chain without signal has an infinite phase bound. With `phase_noise`, in radians RMS a
    sample, they are the hybrid bounds, for a Wiener phase common to the chains.
    """
    alpha = np.atleast_1d(numeric_array("amplitude", amplitude))
    noise = numeric_array("noise_var", noise_var)
    if np.iscomplexobj(alpha) or alpha.shape[-1] == 0 or not np.all(alpha >= 0):
        raise ValueError("amplitude must hold one real value, 0 or more, for each chain")
    if np.iscomplexobj(noise) or not np.all(noise > 0):
        raise ValueError("noise_var must be real and above 0")
    t = unit_training(training)
    chain_snr = alpha.astype(float) ** 2 / noise[..., None]
    noise = np.broadcast_to(noise.astype(float), chain_snr.shape[:-1])
    bounds = bounds_at(chain_snr, noise, len(t), *time_moments(t))
    if real_number("phase_noise", phase_noise, 0, 4) == 0:
        return bounds
    weight = 2 * np.outer(chain_snr.sum(axis=-1), np.abs(t) ** 2)
    added = added_variances(weight, np.full(len(weight), phase_noise**2))
    cfo, phase = (each.reshape(noise.shape) for each in added)
    return replace(bounds, cfo=bounds.cfo + cfo, phase=bounds.phase + phase[..., None])


def bounds_at(
    chain_snr: FloatArray, noise_var: FloatArray, length: int, centre: float, spread: float
) -> Bounds:
    """`centre` and `spread` are the training's time moments."""
    chains = chain_snr.shape[-1]
    snr = chain_snr.mean(axis=-1)
    with np.errstate(divide="ignore"):
        cfo = 1 / (8 * np.pi**2 * spread * chains * snr)
        phase = 1 / (2 * length * chain_snr) + (2 * np.pi * centre) ** 2 * cfo[..., None]
    return Bounds(
        cfo=cfo,
        amplitude=np.repeat(noise_var[..., None] / (2 * length), chains, axis=-1),
        phase=phase,
        noise_var=noise_var**2 / (length * chains),
        chain_snr=2 * chain_snr / length + chain_snr**2 / (length * chains),
        snr=(2 * snr + snr**2) / (length * chains),
    )
