# SPDX-License-Identifier: GPL-3.0-or-later
"""From a fit to the fields of an `Estimate`."""

import numpy as np

from ... import _kernels
from ..algebra import chain_mean, energy_of, inner, places_of, power_of, wrap_cfo
from ..checks import ComplexArray, FloatArray
from ..correction.combining import filter_length, ratio_weights
from ..flags import Flag
from .channel import Channel
from .fit import WIDEST_CFO_VAR
from .one_tap import OneTap
from .phases import Taps, against_the_first, phase_std, strongest_tap
from .powers import correlated_error_bars, power_fields
from .priors.prior import Prior, Response
from .result import NOTHING_DB, Fields, centred, decibels
from .terms.interference import Interference
from .terms.noise import COMMON, CORRELATED, Noise, correlation_of, residual_floor

_NOISE_NAMES = np.array(["common", "per-chain", "per-chain"])  # the last is correlated too
_DC_WIDTH = 0.5  # cycles over the training, within which a tone is DC
_STEADY_DEVIATIONS = 3.0  # of its frequency, within which it is exactly that
_TRUSTED_TURN = 0.5  # radians RMS of drift, beyond which removing a tone adds one
_FOREVER = 1e18  # samples


def _plain_fields(frames: int, chains: int) -> Fields:
    """As they are without echoes or any term."""
    whole = ("outliers", "_flag_bits")
    return {
        **{name: np.zeros(frames) for name in ("phase_noise", "_idle_snr", "_distortion")},
        **{name: np.zeros(frames, np.int64) for name in whole},
        **{name: np.full((frames, chains), NOTHING_DB) for name in ("dc_db", "image_db")},
        "taps": np.ones(frames, np.int64),
        "noise": _NOISE_NAMES[np.zeros(frames, int)],
        "noise_correlated": np.zeros(frames, bool),
        "chain_delay": np.zeros((frames, chains)),
        "_colour": np.ones(frames),
        **{name: np.zeros((frames, chains, 0), complex) for name in ("_cleanup", "_correlation")},
        "_impulse": np.zeros((frames, chains, 1, 0), complex),
    }


def papers_fields(prior: Prior, found: OneTap, has_cfo: bool) -> Fields:
    """One tap and common noise. The error bars are the Cramér-Rao bounds at the estimates."""
    (frames, chains), length = found.gain.shape, prior.length
    power = power_of(found.gain)
    left = np.maximum(found.energy - length * power, 0) + residual_floor(found.energy)
    fields = power_fields(power, left, np.array(True), length, 1, 1, has_cfo / 2)
    combined = chains * fields["snr"]
    information = 8 * np.pi**2 * prior.spread * combined
    cfo_var = has_cfo / np.maximum(information, 1 / WIDEST_CFO_VAR)
    own_var = 1 / (2 * length * fields["chain_snr"].T + 1e-150)
    phase = np.angle(found.gain.T)
    # The CFO's error turns all chains alike, so it drops out between them.
    relative_std = phase_std(own_var + own_var[0])
    relative_std[0] = 0
    return {
        **_plain_fields(frames, chains),
        **fields,
        "cfo": found.cfo,
        "cfo_std": np.sqrt(cfo_var),
        "phase": phase.T,
        "phase_std": phase_std(own_var + (2 * np.pi * prior.centre) ** 2 * cfo_var).T,
        "relative_phase": 2 * np.pi * wrap_cfo((phase - phase[0]) / (2 * np.pi)).T,
        "relative_phase_std": relative_std.T,
        "combined_snr": combined,
        "band_snr_db": fields["snr_unbiased_db"] - decibels(prior.band_share),
        "response": found.gain[..., None],
        "weights": ratio_weights(found.gain, found.gain)[..., None],
    }


def channel_fields(prior: Prior, channel: Channel, has_cfo: bool) -> Fields:
    """Of the first transmit chain, where that matters."""
    terms, (frames, chains, samples) = channel.terms, channel.signal.shape
    colour, profile, freedom = terms.colour.at_signal, terms.profile, channel.freedom
    noise = Noise.of_kind(terms.noise.kind, channel.left, channel.scatter)
    common, mixed = noise.kind == COMMON, places_of(noise.kind == CORRELATED)
    # The rows that the neighbours take count as left out, and those of the other terms as present.
    rank = (
        channel.rank * (prior.in_rays(profile) * channel.variance).sum(1) / channel.variance.sum(1)
    )
    rows = samples - channel.rank + rank
    left = channel.noise_var * (rows - rank)[:, None]

    gains = channel.taps(prior)
    shaped = prior.shaped(gains[:, :, 0])
    power = np.maximum(channel.energy - channel.left, 0) / samples
    if not prior.is_flat:  # the rays alone, with what they carry past the training's ends
        beyond = energy_of(channel.signal) / samples
        if prior.tx > 1 or prior.is_for_one_frame:
            beyond -= prior.ray_power(gains)
        else:
            beyond -= np.einsum("fcn,fcn->fc", shaped.view(float), gains[:, :, 0].view(float))
        fitted_noise = (
            channel.noise_var * (colour * (channel.rank / samples - rank / rows))[:, None]
        )
        power = np.maximum(power - beyond - fitted_noise, 0)
    fields = _plain_fields(frames, chains)
    fields |= power_fields(power, left, common, rows, rank, colour, has_cfo / 2)
    scale = colour * rows / (rows - rank - 0.5 / chains)
    shared_noise = np.zeros((frames, chains), complex)
    if len(mixed):
        signal = channel.signal[mixed]
        scatter = channel.scatter[mixed] * ((rows - rank) / freedom)[mixed, None, None]
        bars = correlated_error_bars(inner(signal, signal), scatter, rows[mixed])
        fields["snr_std"][mixed], fields["noise_var_std"][mixed] = bars
        shared_noise[mixed] = scatter[..., 0] * (scale / rows)[mixed, None]
        fields["_correlation"] = np.zeros((frames, chains, chains), complex)
        fields["_correlation"][mixed] = correlation_of(scatter) - np.eye(chains)
    fields["noise_var_std"] *= ((rows - 1) / (rows - rank)) ** 1.5  # as the unbiased value scatters

    tap_noise = fields["chain_noise_var"] * scale[:, None]
    variance = channel.variance[:, None]
    if prior.is_flat:
        variance = variance * prior.determined(fields["chain_snr"] / colour[:, None])
        gains = prior.gains(channel.coordinates * variance, profile).reshape(gains.shape)
        shaped = prior.shaped(gains[:, :, 0])
    count, every, *others = prior.response(
        gains, profile, fields["chain_snr"] / colour[:, None], tap_noise
    )
    every = centred(every, int(count.max()))
    response = Response(count, *(each[:, :, 0] for each in (every, *others)))
    taps = Taps(gains[:, :, 0], shaped, response, profile, variance, tap_noise, shared_noise)
    cfo_var = channel.cfo_var * has_cfo
    phase, phase_var = strongest_tap(prior, taps, channel.drift, cfo_var)
    *relative, is_late = against_the_first(prior, taps, rows)
    if prior.tx > 1:  # a chain's own delay shows in most rows
        each = [
            taps._replace(
                gains=own, shaped=prior.shaped(own), response=response._replace(reported=row)
            )
            for own, row in zip(*(np.moveaxis(x, 2, 0).copy() for x in (gains, every)), strict=True)
        ]
        *_, delays, lates = zip(*(against_the_first(prior, row, rows) for row in each), strict=True)
        relative[2], is_late = np.median(delays, axis=0), np.mean(lates, axis=0) > 0.5

    if not prior.is_for_one_frame:
        precision = noise.effective(rows - rank) / (colour * chain_mean(left))
        fields |= _combining_fields(prior, response, noise, precision)
    # A demodulator of that band holds the phase for a whole symbol, so it hears the wander too.
    wander = terms.phase_noise**2 * samples / 15 * terms.track.any(axis=1)
    in_band = terms.colour.in_band * prior.band_share * 10 ** (-fields["snr_unbiased_db"] / 10)
    fields |= zip(("relative_phase", "relative_phase_std", "chain_delay"), relative, strict=True)
    fields |= {
        "_colour": colour,
        "cfo": terms.cfo,
        "cfo_std": np.sqrt(cfo_var),
        "phase": phase,
        "phase_std": phase_std(phase_var),
        "band_snr_db": -decibels(in_band + wander),
        "taps": response.count,
        "noise": _NOISE_NAMES[noise.kind],
        "noise_correlated": noise.kind == CORRELATED,
        "response": every if prior.tx > 1 else response.reported,
        "outliers": terms.interference.outliers.sum(axis=1),
        "_flag_bits": is_late * int(Flag.CHAIN_DELAY),
    }
    if terms.interference.tone_gains.any() or terms.interference.image.any():
        fields |= _interference_fields(terms.interference, prior.length, fields["noise_var"], power)
    return fields


def _combining_fields(
    prior: Prior, response: Response, noise: Noise, precision: FloatArray
) -> Fields:
    taps = centred(response.whole_band, int(response.count.max()))
    weights, combined_snr = _kernels.combining_filters(
        taps,
        noise.weighted(taps) * precision[:, None, None],
        response.count,
        prior.correlations(response.count.tolist()),
        filter_length(taps.shape[-1]),
    )
    return {"weights": weights, "combined_snr": combined_snr}


def _interference_fields(
    found: Interference, length: int, noise_var: FloatArray, power: FloatArray
) -> Fields:
    """`_cleanup` is as dsp/correction/cleanup.py describes it."""
    tones, gains = np.nan_to_num(found.tones)[:, None], found.tone_gains
    # A tone's frequency has the bound of a CFO; the mean noise stands in for each chain's.
    snr = power_of(gains).sum(axis=1, keepdims=True) / noise_var[:, None, None]
    deviation = np.sqrt(6 / (length**3 * snr + 1e-100)) / (2 * np.pi)
    steady = np.abs(tones) < _STEADY_DEVIATIONS * deviation
    in_the_middle = gains * np.exp(1j * np.pi * (length - 1) * tones)
    dc: ComplexArray = (in_the_middle * (np.abs(tones) * length < _DC_WIDTH)).sum(axis=-1)
    lasting = np.where(steady, _FOREVER, length + _TRUSTED_TURN / (2 * np.pi * deviation))
    described = np.broadcast_to(tones * ~steady + 1j * lasting, gains.shape) * (snr > 0)
    parts = found.image[..., None], np.where(steady, in_the_middle, gains), described
    return {
        "dc_db": decibels(power_of(dc) / (power + 1e-150)),
        "image_db": decibels(power_of(found.image)),
        "_cleanup": np.concatenate(parts, axis=-1),
    }


def add_phase_noise(fields: Fields, cfo_var: FloatArray, phase_var: FloatArray) -> None:
    """Widens the error bars by those variances."""
    if cfo_var.any() or phase_var.any():
        fields["cfo_std"] = np.sqrt(np.minimum(fields["cfo_std"] ** 2 + cfo_var, WIDEST_CFO_VAR))
        fields["phase_std"] = phase_std(fields["phase_std"] ** 2 + phase_var[:, None])
