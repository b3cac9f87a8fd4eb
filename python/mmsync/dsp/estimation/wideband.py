# SPDX-License-Identifier: GPL-3.0-or-later
"""The channel by subcarrier with its error bars, and the moments of its delays."""

import numpy as np
from scipy import fft

from ..algebra import energy_of, power_of
from ..checks import ComplexArray, FloatArray
from .channel import Channel
from .priors.prior import Prior, at_subcarriers
from .result import Fields

_BAND_EDGE = 0.25  # cycles per sample, over which the moments' weight falls to 0
_OUTLINE_DOUBT = 3.0  # by which the outline may fall short of a subcarrier's true energy


def _delay_sums(prior: Prior, impulse: ComplexArray) -> FloatArray:
    """(..., 3): the power of (..., lags), and its sums with the delay and with its square.

    They come from the response's slope over frequency, within the training's band. Summed over the
    taps, the tails of one ray between two samples would pass for a spread.
    """
    size = fft.next_fast_len(2 * impulse.shape[-1] + 32)
    delays = prior.first_lag + np.arange(impulse.shape[-1])
    from_the_edge = np.minimum((0.5 - np.abs(fft.fftfreq(size))) / _BAND_EDGE, 1)
    weight = np.sin(np.pi / 2 * from_the_edge) ** 4 / size
    if prior.band_share < 1:
        weight = prior.outline(size).mean(axis=0) / size
    # The tails fade out, as their abrupt end would ripple all over the band.
    beyond = np.maximum(np.abs(delays) - prior.farthest_tap - 1, 0) / (1 - prior.first_lag)
    impulse = impulse * np.cos(np.pi / 2 * beyond) ** 2
    response, slope = fft.fft([impulse, impulse * delays], size)
    terms = power_of(response), (slope * response.conj()).real, power_of(slope)
    return np.stack([each @ weight for each in terms], axis=-1)


def _shares(prior: Prior, channel: Channel) -> FloatArray:
    """(frames, chains, size): each coordinate's posterior variance over the noise's. The main beam
    has shares of its own, and each chain is so much of that beam."""
    terms = channel.terms
    heard = energy_of(channel.signal) / channel.noise_var + 1e-150
    in_beam = (heard / heard.sum(axis=1, keepdims=True))[..., None]
    shares = prior.shares(terms.profile, terms.levels)
    return in_beam * shares[:, :1] + (1 - in_beam) * shares[:, 1:]


def no_wideband_fields(frames: int) -> Fields:
    names = "channel", "channel_std", "mean_delay", "delay_spread"
    return {name: np.zeros((frames, 0)) for name in names}


def whole_impulse(prior: Prior, channel: Channel) -> ComplexArray:
    """(frames, chains, tx, lags), centred."""
    coordinates = channel.coordinates
    if prior.is_flat:
        noise = channel.noise_var * channel.terms.colour.at_signal[:, None]
        coordinates = coordinates * prior.determined(
            energy_of(channel.signal) / (prior.length * noise)
        )
    gains = prior.gains(coordinates, channel.terms.profile)
    impulse = prior.impulse(gains.reshape(*gains.shape[:2], prior.tx, -1))
    early, late = -prior.first_lag, prior.first_lag + impulse.shape[-1] - 1
    return np.pad(impulse, [(0, 0)] * 3 + [(max(late - early, 0), max(early - late, 0))])


def wideband_fields(
    prior: Prior, channel: Channel, count: int, cfo_var: FloatArray, phase_var: FloatArray
) -> Fields:
    """At `numpy.fft.fftfreq(count)`. `phase_var` is what phase noise adds to all chains alike."""
    profile, shares = channel.terms.profile, _shares(prior, channel)
    noise = channel.noise_var * channel.terms.colour.at_signal[:, None]
    coordinates = channel.coordinates
    drift = channel.drift + 2j * np.pi * prior.centre * coordinates  # with the CFO
    if prior.is_flat:
        kept = prior.determined(energy_of(channel.signal) / (prior.length * noise))
        coordinates, drift, shares = coordinates * kept, drift * kept, shares * kept
    gains = np.array([prior.gains(each, profile) for each in (coordinates, drift)])
    impulses = prior.impulse(gains.reshape(*gains.shape[:3], prior.tx, -1))
    response, drift = at_subcarriers(impulses, prior.first_lag, count)

    variance = np.empty(response.shape)
    for each in set(profile.tolist()):
        own = shares[profile == each]
        found = prior.variance_by_subcarrier(each, own.reshape(-1, prior.size), count)
        variance[profile == each] = found.reshape(*own.shape[:2], prior.tx, count)
    variance *= noise[..., None, None]
    # Where the training has no energy, the response is only what the prior makes of the rest.
    sums = _delay_sums(prior, impulses[0])
    heard = (
        _OUTLINE_DOUBT * prior.length * prior.heard_by_subcarrier(count) / noise[..., None, None]
    )
    variance = np.maximum(variance, 1 / (1 / (sums[..., :1] + 1e-150) + heard))
    turned = (power_of(drift).T * cfo_var + power_of(response).T * phase_var).T
    variance += np.minimum(turned, 2 * power_of(response) + variance)

    sums = sums.sum(axis=(1, 2))
    if prior.is_flat:  # least squares keeps all the noise of its taps
        basis = prior.gains(np.eye(prior.size)[None], profile[:1]).reshape(prior.size, prior.tx, -1)
        sums -= np.einsum("fc,fck->fk", noise, shares) @ _delay_sums(prior, basis).sum(axis=1)
    mean, square = sums[:, 1:].T * (sums[:, 0] > 0) / (np.abs(sums[:, 0]) + 1e-300)
    return {
        "channel": response,
        "channel_std": np.sqrt(variance),
        "mean_delay": mean,
        "delay_spread": np.sqrt(np.maximum(square - mean**2, 0)),
    }
