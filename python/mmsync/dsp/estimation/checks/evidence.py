# SPDX-License-Identifier: GPL-3.0-or-later
"""What one frame tells of the radios: score tests of effects that the model leaves out."""

from functools import cached_property

import numpy as np

from .... import _kernels
from ...algebra import energy_of, places_of, power_of, times
from ...checks import ComplexArray, FloatArray
from ..channel import Channel
from ..fit import Fit
from ..priors.span import derivative
from ..radios import Evidence

_OTHER_SYMBOLS = 2.0  # times the signal's power; outliers that are any louder are clicks


class Witness:
    def __init__(self, fit: Fit) -> None:
        self._fit, prior = fit, fit.prior
        time = (np.arange(prior.length) - prior.centre)[prior.rows]
        weight = power_of(prior.training[prior.rows]) + 1e-100
        square = (
            time**2
            - weight @ time**2 / weight.sum()
            - time * (weight @ time**3 / (weight @ time**2))
        )
        self._shapes = np.array([time, square], complex)
        self._squares = np.vstack([self._shapes**2, np.ones(len(time))])

    @cached_property
    def _derivative(self) -> ComplexArray:
        prior = self._fit.prior
        change = derivative(prior.training, prior.symbol)
        return change / (np.linalg.norm(change) + 1e-100)

    def __call__(self, channel: Channel) -> tuple[Evidence, FloatArray]:
        """Also each chain's information on its own phase slope, in radians a sample."""
        terms, signal = channel.terms, channel.signal
        frames, chains, rows = signal.shape
        turned = _kernels.moments(channel.residual, signal, self._shapes).imag
        squares = _kernels.moments(signal, signal, self._squares).real
        if terms.track.any():  # put back, to first order
            powers = power_of(signal)
            track = terms.track - np.average(terms.track, 1, powers.sum(axis=1) + 1e-150)[:, None]
            turned += times(powers * track[:, None], self._shapes.real.T)
        precision = 2 / (channel.noise_var * np.maximum(terms.colour.at_signal, 1)[:, None])
        score = turned * precision[..., None]
        information = squares[..., :2] * precision[..., None] + 1e-150
        # The taps imitate a bend more easily than a slope.
        information *= np.maximum(channel.slope_kept, 1e-3)[:, None, None] ** np.array([1, 5 / 3])
        whole_score, whole = score.sum(axis=1), information.sum(axis=1)
        slopes = information[..., 0]
        detuning = (score[..., 0] - slopes * (whole_score / whole)[:, :1]) / np.sqrt(slopes)
        to_cfo = rows / (2 * np.pi)

        power = squares[..., 2].sum(axis=1) / rows
        seen = Evidence(
            nats=terms.phase_nats,
            cfo=terms.cfo,
            cfo_var=channel.cfo_var,
            bend=to_cfo * whole_score[:, 1] / whole[:, 1],
            bend_var=to_cfo**2 / whole[:, 1],
            detuning=detuning * (chains > 1),
            lateness=self._lateness(channel),
            signal=power,
            misfit=channel.noise_var.sum(axis=1) + _other_symbols(channel, power),
            rises=np.ones(frames, bool),
        )
        return seen, slopes

    def _lateness(self, channel: Channel) -> FloatArray:
        """In the best beam. Over a stream it shows a far smaller delay than one frame can."""
        prior, terms = self._fit.prior, channel.terms
        lateness = np.full(len(terms.cfo), np.nan)
        on_the_grid = (terms.profile == prior.papers) & ~terms.colour.found
        if on_the_grid.any() and not prior.is_flat and prior.band_share == prior.tx == 1:
            gain = times(channel.signal, prior.training.conj()[:, None])[..., 0]
            change = times(channel.residual, self._derivative.conj()[:, None])[..., 0]
            weighted = gain.conj() / channel.noise_var
            snr = (weighted * gain).real.sum(axis=1) + 1e-150
            score = (weighted * change).real.sum(axis=1) * np.sqrt(2 / snr)
            lateness[on_the_grid] = score[on_the_grid]
        return lateness


def _other_symbols(channel: Channel, power: FloatArray) -> FloatArray:
    """The outliers' mean power, if the samples are no louder there: something else was sent."""
    found = channel.terms.interference
    misfit = np.zeros(len(power))
    if len(k := places_of(found.outliers.any(axis=1))):
        aside = found.outliers[k]
        heard = channel.signal[k] * (channel.turn[k] * aside)[:, None] + found.clicks[k]
        as_loud = energy_of(heard).sum(axis=1) < _OTHER_SYMBOLS * power[k] * aside.sum(axis=1)
        misfit[k] = as_loud * energy_of(found.clicks[k]).sum(axis=1) / aside.shape[1]
    return misfit
