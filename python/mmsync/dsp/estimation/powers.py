# SPDX-License-Identifier: GPL-3.0-or-later
"""Amplitudes, noise and SNRs, with their bias corrections and error bars."""

import numpy as np

from ..algebra import diagonal, energy_of
from ..checks import BoolArray, ComplexArray, FloatArray
from .result import Fields, decibels


def power_fields(
    power: FloatArray,
    left: FloatArray,
    common: BoolArray,
    rows: FloatArray | int,
    rank: FloatArray | int,
    colour: FloatArray | int,
    cfo_freedom: float,
) -> Fields:
    """From each chain's fitted power and residual energy, (frames, chains), after a fit of that
    rank to so many rows. `colour` is the noise's density at the signal, over its mean."""
    chains = power.shape[1]
    power, left = np.ascontiguousarray(power.T), np.ascontiguousarray(left.T)
    pooled = np.where(common, chains, 1)
    noise = np.where(common, left.sum(axis=0) / chains, left) / rows
    snr = power / noise
    mean_snr = snr.sum(axis=0) / chains
    # The CFO takes half a degree of freedom from the noise, shared as the chains inform it.
    cfo_share = snr * (cfo_freedom / (chains * mean_snr + 1e-150))
    freedom = pooled * (rows - rank) - np.where(common, cfo_freedom, cfo_share)
    noise_unbiased = noise * (rows * pooled) / freedom
    fitted_noise = (rank + cfo_share) * (colour / rows)
    snr_unbiased = snr * (freedom - 1) / (pooled * rows) - fitted_noise
    snr_var = (2 * colour + snr / pooled) * snr / rows
    power_unbiased = power - noise_unbiased * (fitted_noise - 0.5 * colour / rows)
    shared_var = (2 * colour + mean_snr) * mean_snr / (rows * chains)
    mean_unbiased = snr_unbiased.sum(axis=0) / chains
    return {
        "amplitude": np.sqrt(power).T,
        "amplitude_unbiased": np.sqrt(np.maximum(power_unbiased, 0)).T,
        "amplitude_std": np.sqrt(noise * (colour / (2 * rows))).T,
        "noise_var": noise.sum(axis=0) / chains,
        "noise_var_unbiased": noise_unbiased.sum(axis=0) / chains,
        "noise_var_std": np.sqrt(np.square(noise).sum(axis=0) / rows) / chains,
        "chain_noise_var": noise.T,
        "chain_snr": snr.T,
        "chain_snr_unbiased": snr_unbiased.T,
        "chain_snr_std": np.sqrt(snr_var).T,
        "snr": mean_snr,
        "snr_db": decibels(mean_snr),
        "snr_unbiased": mean_unbiased,
        "snr_unbiased_db": decibels(mean_unbiased),
        "snr_std": np.sqrt(np.where(common, shared_var, snr_var.sum(axis=0) / chains**2)),
    }


def correlated_error_bars(
    signal: ComplexArray, left: ComplexArray, rows: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """`snr_std` and `noise_var_std`, from the scatter of the signal and of the residual. Means over
    chains whose noise is correlated do not average down as far."""
    chains, root = left.shape[1], np.sqrt(diagonal(left))
    pairs = root[:, :, None] * root[:, None]
    correlation, snr = left / pairs, signal / pairs
    own = diagonal(snr)
    terms = 2 * (correlation * snr.conj()).real
    terms += own[:, :, None] * own[:, None] * np.abs(correlation) ** 2
    snr_std = np.sqrt(np.maximum(terms.sum(axis=(1, 2)), 0) / rows) / chains
    return snr_std, np.sqrt(energy_of(left).sum(axis=1) / rows) / (rows * chains)
