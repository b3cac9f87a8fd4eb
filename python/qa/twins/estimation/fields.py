# SPDX-License-Identifier: GPL-3.0-or-later
"""From a fit to every reported field, with bias corrections and error bars."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from gnuradio.mmsync.dsp.algebra import chain_mean, diagonal, energy_of, hermitian, wrap_cfo
from gnuradio.mmsync.dsp.checks import ComplexArray, FloatArray
from gnuradio.mmsync.dsp.correction.combining import ratio_weights
from gnuradio.mmsync.dsp.estimation.result import NOTHING_DB, Estimate, decibels
from gnuradio.mmsync.dsp.flags import Flag
from gnuradio.mmsync.dsp.settings import CfoRange
from gnuradio.mmsync.dsp.training.names import time_moments
from gnuradio.mmsync.dsp.training.spectrum import autocorrelation, grid_size, occupied_band

from .equaliser import equaliser
from .relative import against_the_first
from .taps import (
    Noise,
    TapBasis,
    informative_part,
    noise_weights,
    residual_floor,
    residual_scatter,
)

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


class Sent:
    """The training and the CFO's range, with what is derived from them once."""

    def __init__(self, training: ComplexArray, cfos: CfoRange) -> None:
        self.training, self.cfos = training, cfos
        self.moments = time_moments(training)
        self.lags = autocorrelation(training)
        self.band_share = len(occupied_band(training)) / grid_size(len(training)) or 1.0


@dataclass(frozen=True)
class Allowances:
    """For the terms that have been taken out of the frames. Each has a value for each frame."""

    spent: FloatArray  # degrees of freedom of each chain
    walk_vars: FloatArray  # (frames, 2), that phase noise adds to the CFO's and the phase's
    cfo_var: FloatArray | None = None  # if the noise is coloured


def _power_fields(
    power: FloatArray,
    residual: FloatArray,
    rows: int,
    rank: int,
    noise: Noise,
    max_cfo: float,
    gain: Any = 1.0,
) -> dict[str, FloatArray]:
    """Amplitudes, noise and SNR from the fitted power and residual energy, (frames, chains).

    `gain` is the noise that reaches the taps over its mean level, which differ if it is coloured.
    """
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
    chain_snr_unbiased = (
        chain_snr * ((freedom - 1) / (pooled * rows)) - gain * (rank + cfo_share) / rows
    )

    chain_snr_var = (2 * gain + chain_snr / pooled) * chain_snr / rows
    if noise is Noise.COMMON:
        snr_var = (2 * np.ravel(gain) + snr) * snr / (rows * chains)
    else:
        snr_var = chain_mean(chain_snr_var) / chains
    every_chain = np.ones(chains)
    return {
        "amplitude": np.sqrt(power),
        "amplitude_unbiased": np.sqrt(
            np.maximum(power - gain * variance_unbiased * (rank - 0.5 + cfo_share) / rows, 0)
        ),
        "amplitude_std": np.sqrt(gain * variance / (2 * rows)) * every_chain,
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


def _common_fields(
    cfo: FloatArray,
    cfo_var: FloatArray,
    phase_var: FloatArray,
    snr: FloatArray,
    taps: int,
    noise: Noise,
    sent: Sent,
) -> dict[str, Any]:
    """Those that every model fills in alike, with the other terms as they are when absent."""
    count, cfos, snr_db = len(cfo), sent.cfos, decibels(snr)
    at_the_edge = np.abs(cfos.offset(cfo)) >= cfos.max_cfo * (1 - 1e-9)
    return {
        "cfo": cfo,
        "cfo_std": np.sqrt(np.minimum(cfo_var, _WIDEST_CFO_VAR)),
        "cfo_clipped": at_the_edge & (0 < cfos.max_cfo < 0.5),
        "phase_std": _phase_std(phase_var),
        "taps": np.full(count, taps),
        "noise": np.full(count, "common" if noise is Noise.COMMON else "per-chain", "U9"),
        "noise_correlated": np.full(count, noise is Noise.CORRELATED),
        "snr_unbiased_db": snr_db,
        "band_snr_db": snr_db - decibels(sent.band_share),
        "dc_db": np.full(phase_var.shape, NOTHING_DB),
        "image_db": np.full(phase_var.shape, NOTHING_DB),
        "phase_noise": np.zeros(count),
        "_idle_snr": np.zeros(count),
        "_cleanup": np.zeros((*phase_var.shape, 0), complex),
    }


def _phase_std(variance: FloatArray) -> FloatArray:
    return np.sqrt(np.minimum(variance, _WIDEST_PHASE_VAR))


def _cfo_variance(information: FloatArray, max_cfo: float) -> FloatArray:
    return (max_cfo > 0) / np.maximum(8 * np.pi**2 * information, 1 / _WIDEST_CFO_VAR)


def paper_parameters(
    cfo: FloatArray, gain: ComplexArray, energy: FloatArray, sent: Sent
) -> Estimate:
    """One tap and common noise. The error bars are the Cramér-Rao bounds at the estimates."""
    (centre, spread), length, max_cfo = sent.moments, len(sent.training), sent.cfos.max_cfo
    power = gain.real**2 + gain.imag**2
    residual = np.maximum(energy - length * power, 0) + residual_floor(energy)
    levels = _power_fields(power, residual, length, 1, Noise.COMMON, max_cfo)
    total_snr = power.shape[1] * levels["snr"]
    cfo_var = _cfo_variance(spread * total_snr, max_cfo)
    own_var = 1 / (2 * length * levels["chain_snr"] + _TINY)
    phase_var = own_var + (2 * np.pi * centre) ** 2 * cfo_var[:, None]
    # The CFO's error turns all chains alike, so it drops out between them.
    phase, relative_var = np.angle(gain), own_var + own_var[:, :1]
    relative_var[:, 0] = 0
    return Estimate(
        **levels,
        **_common_fields(cfo, cfo_var, phase_var, levels["snr_unbiased"], 1, Noise.COMMON, sent),
        phase=phase,
        combined_snr=total_snr,
        response=gain[..., None],
        weights=ratio_weights(gain, gain)[..., None],
        relative_phase=2 * np.pi * wrap_cfo((phase - phase[:, :1]) / (2 * np.pi)),
        relative_phase_std=_phase_std(relative_var),
        chain_delay=np.zeros(phase.shape),
        _flag_bits=np.zeros(len(cfo), np.int64),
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


def noise_precision(residual: ComplexArray, noise: Noise, freedom: float) -> ComplexArray:
    """The inverse covariance, as the model sees it, from the residual's scatter."""
    chains = residual.shape[-1]
    freedom -= 0.5 / chains
    precision = noise_weights(residual, noise) * freedom
    if noise is Noise.CORRELATED:
        # An estimated covariance flatters its own inverse, and costs accuracy besides.
        precision *= (freedom - chains) * (freedom - chains + 1) / freedom**2
    return precision


def cfo_variance(
    fitted: ComplexArray, informative: ComplexArray, precision: ComplexArray, max_cfo: float
) -> FloatArray:
    information = _trace_product(precision, informative @ hermitian(informative))
    total = _trace_product(precision, fitted @ hermitian(fitted))
    # The taps also fit some noise, which tells nothing of the CFO.
    signal_share = np.maximum(1 - fitted[0].size / (total + _TINY), _LEAST_SIGNAL_SHARE)
    return _cfo_variance(information * signal_share, max_cfo)


def general_parameters(
    still: ComplexArray,
    cfo: FloatArray,
    basis: TapBasis,
    noise: Noise,
    sent: Sent,
    allow: Allowances,
) -> Estimate:
    """Any taps and noise model, for derotated (frames, chains, rows)."""
    rows, max_cfo = len(basis.left), sent.cfos.max_cfo
    fitted = basis.project(still)
    residual = residual_scatter(still @ hermitian(still), fitted)
    residual *= (basis.freedom / (basis.freedom - allow.spent))[:, None, None]
    precision = noise_precision(residual, noise, basis.freedom)
    informative, absorbed = informative_part(fitted, basis)
    cfo_var, gain = cfo_variance(fitted, informative, precision, 0.5), np.ones(len(cfo))
    if allow.cfo_var is not None:  # the taps hear the same part of the spectrum as the CFO does
        cfo_var, gain = allow.cfo_var, allow.cfo_var / cfo_var
    cfo_var = cfo_var * (max_cfo > 0)

    # Columns beyond the taps' also fit noise. It is put back, so that they bias no plain value.
    rank = len(basis.singular)
    extra = (rows - rank) / basis.freedom - 1
    power = np.maximum(energy_of(fitted) - gain[:, None] * extra * diagonal(residual), 0) / rows
    residual = residual * (1 + extra)
    levels = _power_fields(power, diagonal(residual), rows, rank, noise, max_cfo, gain[:, None])
    covariance = levels["chain_noise_var"][..., None] * np.eye(still.shape[1])
    if noise is Noise.CORRELATED:
        levels |= _correlated_error_bars(fitted, residual, rows)
        covariance = residual / rows
    covariance = covariance * (gain * rows / (rows - rank - 0.5 / still.shape[1]))[:, None, None]

    inverse = _determined_directions(basis, levels["chain_snr"] / gain[:, None])
    fitted, absorbed = (each[..., :rank] for each in (fitted, absorbed))
    response = (fitted * inverse) @ basis.right.conj()
    strongest = np.abs(response).argmax(axis=-1)[..., None]

    def at_strongest(per_tap: ComplexArray) -> ComplexArray:
        return np.take_along_axis(per_tap, strongest, axis=-1)[..., 0]

    tap = at_strongest(response)
    tap_power = np.abs(tap) ** 2 + _TINY
    tap_var = at_strongest(inverse**2 @ np.abs(basis.right) ** 2) * diagonal(covariance)
    lever = (at_strongest((absorbed * inverse) @ basis.right.conj()) * tap.conj()).real / tap_power
    phase_var = tap_var / (2 * tap_power) + allow.walk_vars[:, 1:]
    phase_var += (2 * np.pi * lever) ** 2 * cfo_var[:, None]
    phase_var[tap == 0] = _WIDEST_PHASE_VAR

    weights, combined_snr = equaliser(response, precision / gain[:, None, None], sent.training)
    relative, relative_var, delay, late = against_the_first(
        response, inverse, basis, sent.lags, covariance
    )
    cfo_var += allow.walk_vars[:, 0] * (max_cfo > 0)
    return Estimate(
        **levels,
        **_common_fields(cfo, cfo_var, phase_var, levels["snr_unbiased"], basis.taps, noise, sent),
        phase=np.angle(tap),
        combined_snr=combined_snr,
        response=response,
        weights=weights,
        relative_phase=relative,
        relative_phase_std=_phase_std(relative_var),
        chain_delay=delay,
        _flag_bits=late.any(axis=1) * np.int64(Flag.CHAIN_DELAY),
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
