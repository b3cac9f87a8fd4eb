# SPDX-License-Identifier: GPL-3.0-or-later
"""From a fit to every reported field, with bias corrections and error bars."""

import numpy as np

from ..algebra import chain_mean, diagonal, energy_of, hermitian
from ..checks import ComplexArray, FloatArray
from ..correction.combining import equaliser, ratio_weights
from .result import Estimate, decibels
from .taps import Noise, TapBasis, derotate, noise_weights, residual_floor, residual_scatter

# Error bars stop at the spread of a value that could be anywhere on its circle.
_WIDEST_CFO_VAR = 1 / 12
_WIDEST_PHASE_VAR = np.pi**2 / 3
_TINY = 1e-150  # keeps a division finite, and its square still a normal number
# A direction of the taps is kept if its signal is this many times its noise for each tap, ...
_DETERMINED_SNR = 10
# ... unless its singular value is below this share of the largest: the training's stop band.
_STOP_BAND = 0.03
# Above this share it is always kept, as noise is then amplified by 10 dB at the most.
_PASS_BAND = 0.3
_LEAST_SIGNAL_SHARE = 0.25  # so that a frame in the noise at most doubles its CFO's error bar


def _power_fields(
    power: FloatArray, residual: FloatArray, rows: int, rank: int, noise: Noise, max_cfo: float
) -> dict[str, FloatArray]:
    """Amplitudes, noise and SNR from the fitted power and residual energy, (frames, chains)."""
    chains = power.shape[1]
    pooled = chains if noise is Noise.COMMON else 1  # chains behind each noise estimate
    if noise is Noise.COMMON:
        residual = chain_mean(residual)[:, None]
    variance = residual / rows
    chain_snr = power / variance
    snr = chain_mean(chain_snr)

    # The CFO takes half a degree of freedom from the noise, shared as the chains inform it.
    cfo_freedom = 0.5 if max_cfo > 0 else 0.0
    cfo_share = chain_snr * (cfo_freedom / (chains * snr + _TINY))[:, None]
    freedom = pooled * (rows - rank) - (cfo_freedom if noise is Noise.COMMON else cfo_share)
    variance_unbiased = residual * (pooled / freedom)
    chain_snr_unbiased = chain_snr * ((freedom - 1) / (pooled * rows)) - (rank + cfo_share) / rows

    chain_snr_var = (2 + chain_snr / pooled) * chain_snr / rows
    if noise is Noise.COMMON:
        snr_var = (2 + snr) * snr / (rows * chains)
    else:
        snr_var = chain_mean(chain_snr_var) / chains
    every_chain = np.ones(chains)
    return {
        "amplitude": np.sqrt(power),
        "amplitude_unbiased": np.sqrt(
            np.maximum(power - variance_unbiased * (rank - 0.5 + cfo_share) / rows, 0)
        ),
        "amplitude_std": np.sqrt(variance / (2 * rows)) * every_chain,
        "noise_var": chain_mean(variance),
        "noise_var_unbiased": chain_mean(variance_unbiased),
        "noise_var_std": np.sqrt(chain_mean(variance**2) / (rows * chains)),
        "chain_noise_var": variance * every_chain,
        "chain_snr": chain_snr,
        "chain_snr_unbiased": chain_snr_unbiased,
        "chain_snr_std": np.sqrt(chain_snr_var),
        "snr": snr,
        "snr_db": decibels(snr),
        "snr_unbiased": chain_mean(chain_snr_unbiased),
        "snr_std": np.sqrt(snr_var),
    }


def _cfo_and_model_fields(
    cfo: FloatArray,
    cfo_var: FloatArray,
    phase_var: FloatArray,
    taps: int,
    noise: Noise,
    max_cfo: float,
) -> dict[str, FloatArray]:
    return {
        "cfo": cfo,
        "cfo_std": np.sqrt(cfo_var),
        "cfo_clipped": (np.abs(cfo) >= max_cfo * (1 - 1e-12)) & (0 < max_cfo < 0.5),
        "phase_std": np.sqrt(np.minimum(phase_var, _WIDEST_PHASE_VAR)),
        "taps": np.full(len(cfo), taps),
        "noise": np.full(len(cfo), "common" if noise is Noise.COMMON else "per-chain", "U9"),
        "noise_correlated": np.full(len(cfo), noise is Noise.CORRELATED),
    }


def _cfo_variance(information: FloatArray, max_cfo: float) -> FloatArray:
    return (max_cfo > 0) / np.maximum(8 * np.pi**2 * information, 1 / _WIDEST_CFO_VAR)


def paper_parameters(
    cfo: FloatArray,
    gain: ComplexArray,
    energy: FloatArray,
    length: int,
    moments: tuple[float, float],
    max_cfo: float,
) -> Estimate:
    """One tap and common noise. The error bars are the Cramér-Rao bounds at the estimates."""
    centre, spread = moments
    power = gain.real**2 + gain.imag**2
    residual = np.maximum(energy - length * power, 0) + residual_floor(energy)
    levels = _power_fields(power, residual, length, 1, Noise.COMMON, max_cfo)
    total_snr = power.shape[1] * levels["snr"]
    cfo_var = _cfo_variance(spread * total_snr, max_cfo)
    phase_var = 1 / (2 * length * levels["chain_snr"] + _TINY)
    phase_var += (2 * np.pi * centre) ** 2 * cfo_var[:, None]
    return Estimate(
        **levels,
        **_cfo_and_model_fields(cfo, cfo_var, phase_var, 1, Noise.COMMON, max_cfo),
        phase=np.angle(gain),
        combined_snr=total_snr,
        response=gain[..., None],
        weights=ratio_weights(gain, gain)[..., None],
    )


def _determined_directions(basis: TapBasis, chain_snr: FloatArray) -> FloatArray:
    """1/singular value where the training determines the taps, and 0 elsewhere.

    (frames, chains, rank). An oversampled training says next to nothing of the channel outside
    its band; taps that took that part in would be mostly amplified noise.
    """
    above_noise = basis.singular**2 * chain_snr[..., None] > _DETERMINED_SNR * basis.taps
    well_conditioned = basis.singular > _PASS_BAND * basis.singular[0]
    return (above_noise & (basis.singular > _STOP_BAND * basis.singular[0]) | well_conditioned) / (
        basis.singular
    )


def general_parameters(
    frames: ComplexArray,
    cfo: FloatArray,
    training: ComplexArray,
    basis: TapBasis,
    noise: Noise,
    max_cfo: float,
) -> Estimate:
    """Any taps and noise model, for whitened (frames, chains, N) at a given CFO."""
    chains = frames.shape[1]
    rows, rank = basis.left.shape
    still = derotate(frames, cfo, basis.rows)
    fitted = basis.project(still)
    residual = residual_scatter(still @ hermitian(still), fitted)
    levels = _power_fields(energy_of(fitted) / rows, diagonal(residual), rows, rank, noise, max_cfo)

    freedom = rows - rank - 0.5 / chains
    precision = noise_weights(residual, noise) * freedom
    if noise is Noise.CORRELATED:
        # An estimated covariance flatters its own inverse, and costs accuracy besides.
        precision *= (freedom - chains) * (freedom - chains + 1) / freedom**2
        levels |= _correlated_error_bars(fitted, residual, rows)

    # A CFO error adds j 2 pi n times the signal. The taps absorb `absorbed`; the rest informs.
    sloped = (fitted @ basis.left.T) * np.arange(frames.shape[-1])[basis.rows]
    absorbed = basis.project(sloped)
    informative: ComplexArray = sloped - absorbed @ basis.left.T
    information = _trace_product(precision, informative @ hermitian(informative))
    total = _trace_product(precision, fitted @ hermitian(fitted))
    # The taps also fit some noise, which tells nothing of the CFO.
    signal_share = np.maximum(1 - rank * chains / (total + _TINY), _LEAST_SIGNAL_SHARE)
    cfo_var = _cfo_variance(information * signal_share, max_cfo)

    inverse = _determined_directions(basis, levels["chain_snr"])
    response = (fitted * inverse) @ basis.right.conj()
    strongest = np.abs(response).argmax(axis=-1)[..., None]

    def at_strongest(per_tap: ComplexArray) -> ComplexArray:
        return np.take_along_axis(per_tap, strongest, axis=-1)[..., 0]

    tap = at_strongest(response)
    tap_power = np.abs(tap) ** 2 + _TINY
    tap_var = at_strongest(inverse**2 @ np.abs(basis.right) ** 2) * levels["chain_noise_var"]
    lever = (at_strongest((absorbed * inverse) @ basis.right.conj()) * tap.conj()).real / tap_power
    phase_var = tap_var * (rows / freedom) / (2 * tap_power)
    phase_var += (2 * np.pi * lever) ** 2 * cfo_var[:, None]
    phase_var[tap == 0] = _WIDEST_PHASE_VAR

    weights, combined_snr = equaliser(response, precision, training)
    return Estimate(
        **levels,
        **_cfo_and_model_fields(cfo, cfo_var, phase_var, basis.taps, noise, max_cfo),
        phase=np.angle(tap),
        combined_snr=combined_snr,
        response=response,
        weights=weights,
    )


def _trace_product(a: ComplexArray, b: ComplexArray) -> FloatArray:
    return np.einsum("fij,fji->f", a, b).real


def _correlated_error_bars(
    fitted: ComplexArray, residual: ComplexArray, rows: int
) -> dict[str, FloatArray]:
    """Means over chains whose noise is correlated do not average down as far."""
    chains = fitted.shape[1]
    scale = np.sqrt(diagonal(residual))
    pairs = scale[:, :, None] * scale[:, None, :]
    correlation, signal = residual / pairs, fitted @ hermitian(fitted) / pairs
    snr = diagonal(signal)
    from_noise = np.einsum("fi,fij,fj->f", snr, np.abs(correlation) ** 2, snr)
    snr_var = np.maximum(2 * _trace_product(correlation, signal) + from_noise, 0) / rows
    noise_var_var = (np.abs(residual / rows) ** 2).sum(axis=(1, 2)) / rows
    return {"snr_std": np.sqrt(snr_var) / chains, "noise_var_std": np.sqrt(noise_var_var) / chains}
