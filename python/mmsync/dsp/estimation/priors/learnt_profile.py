# SPDX-License-Identifier: GPL-3.0-or-later
"""Gaussian taps with a variance each, which one frame has shown: the prior for long echoes.

No table could hold so many taps. Conjugate gradients give their posterior mean, and their posterior
variances are taken as independent.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import fft

from ...algebra import hermitian, places_of, power_of
from ...checks import ComplexArray, FloatArray, IntArray
from .copies import Copies
from .prior import Prior, Response, at_subcarriers

_SOLVED = 0.1  # of a sample's noise, in the energy of a solution's error
_FINEST = 1e-13  # of the samples' energy; single precision solves no further
_LEAST_DISTINCT = 0.2
_RIPPLE = 3.0  # of a random training's fine spectrum, below its outline
_SHARE_STEPS = 2 ** np.arange(-12.0, 48.0, 0.5)  # of a tap's SNR


class Learnt(NamedTuple):
    ratios: FloatArray  # each delay's variance over the noise's
    rows: slice  # the samples that no unknown neighbour reaches
    snr: float  # of the strongest chain


def shares_of(
    ratios: FloatArray, energies: FloatArray, stretch: float, samples: float
) -> tuple[FloatArray, float]:
    """The degrees of freedom that each tap takes from so many samples, and the share of a copy that
    the other taps cannot imitate. Those within `stretch` samples share one degree."""
    snr, distinct = ratios * energies, 1.0
    for _ in range(4):
        shares = snr * distinct / (1 + snr * (distinct * stretch))
        distinct = max(1 - shares.sum() * stretch / samples, _LEAST_DISTINCT)
    return shares, distinct


class LearntProfile(Prior):
    """Its coordinates are the taps that have any variance."""

    is_for_one_frame, most_outliers = True, 16

    def __init__(self, like: Prior, copies: Copies, learnt: Learnt) -> None:
        vars(self).update(vars(like))  # all that depends only on the training
        self._copies, self._ratios, self.rows = copies, learnt.ratios, learnt.rows
        self._used = np.zeros(self.length)
        self._used[self.rows] = 1
        self._energies, self._support = copies.energies(self._used), places_of(learnt.ratios > 0)
        self._tolerance = max(_SOLVED / (self.length * (1 + learnt.snr)), _FINEST)
        own = self._energies[:, self._support]
        ratios = learnt.ratios[self._support]
        self._shares, distinct = shares_of(ratios, own, self.stretch, self._used.sum())
        self._distinct = own * distinct
        self.papers, self.size = None, self._shares.size
        self.farthest_tap = int(np.abs(copies.delays[self._support]).max())
        self.filters, self.first_lag = 2 * self.farthest_tap + 1, -self.farthest_tap
        self._places = copies.delays[self._support] + self.farthest_tap

    def shares(self, profile: IntArray, levels: IntArray) -> FloatArray:
        return np.tile(self._shares.ravel(), (len(profile), 2, 1))

    def in_rays(self, profile: IntArray) -> FloatArray:
        return np.ones((len(profile), self.size))

    def singles_in_span(self, places: IntArray) -> ComplexArray:
        return super().singles_in_span(places) + 0j

    def shrink(
        self,
        spanned: ComplexArray,
        profile: IntArray,
        shares: FloatArray,
        beam: tuple[ComplexArray, ComplexArray] | None = None,
    ) -> tuple[ComplexArray, ComplexArray]:
        samples = np.zeros((spanned.size // spanned.shape[-1], self.length), complex)
        samples[:, self.rows] = spanned.reshape(len(samples), -1)
        tolerance = self._tolerance * power_of(samples).sum(axis=1)
        taps = self._copies.posterior_mean(
            samples, self._used, self._energies, self._ratios, tolerance
        )
        scale = np.abs(taps).max(axis=(1, 2))[:, None] + 1e-300
        signal = np.multiply(
            self._copies.heard(taps / scale[..., None])[:, self.rows], scale, dtype=complex
        )
        coordinates = taps.take(self._support, axis=-1) * np.sqrt(self._distinct)
        return coordinates.reshape(*spanned.shape[:2], -1), signal.reshape(spanned.shape)

    def overlap_factors(
        self, spanned: ComplexArray, profile: IntArray, shares: FloatArray
    ) -> tuple[Callable[[ComplexArray], ComplexArray], ComplexArray, ComplexArray]:
        return np.asarray, spanned, self.shrink(spanned, profile, shares)[1]

    def gains(self, coordinates: ComplexArray, profile: IntArray) -> ComplexArray:
        own = coordinates.reshape(*coordinates.shape[:2], self.tx, -1) / np.sqrt(self._distinct)
        gains = np.zeros((*own.shape[:3], self.filters), complex)
        gains[..., self._places] = self._copies.mixing.T @ own
        return gains.reshape(*gains.shape[:2], -1)

    def sensitivity(self, readings: ComplexArray, profile: IntArray) -> ComplexArray:
        first_row = hermitian(self._copies.mixing[:, :1]).T
        own = readings[..., None, self._places] * first_row / np.sqrt(self._distinct)
        return own.reshape(*own.shape[:2], -1)

    def shaped(self, gains: ComplexArray) -> ComplexArray:
        size = fft.next_fast_len(2 * self.filters)
        return fft.ifft(fft.fft(gains, size) * self.spectrum(size))[..., : self.filters]

    def products_by_delay(self, response: ComplexArray) -> ComplexArray:
        size, half = fft.next_fast_len(2 * self.filters + 16), 2 * self.filters + 6
        spectra, finer = (
            fft.fft(response, size),
            np.zeros((*response[:, 1:].shape[:2], 2 * size), complex),
        )
        bins = np.rint(fft.fftfreq(size) * size).astype(int)
        finer[..., bins] = spectra[:, 1:] * spectra[:, :1].conj() * self.spectrum(size)
        return 2 * fft.ifft(finer)[..., np.arange(-half, half + 1)]

    def ray_power(self, gains: ComplexArray) -> FloatArray:
        if self._copies.size > self.length:
            return super().ray_power(gains)
        around = at_subcarriers(gains, self.first_lag, self.length) * fft.fft(self.trainings)
        return power_of(around.sum(axis=-2)).mean(axis=-1) / self.length

    def response(
        self, gains: ComplexArray, profile: IntArray, snr: FloatArray, noise: FloatArray
    ) -> Response:
        in_band = gains
        if self.band_share < 1:
            size = fft.next_fast_len(2 * self.filters)
            pulse = self.reading_pulse(fft.fftfreq(size, 1 / size))
            in_band = fft.ifft(fft.fft(gains, size) * fft.fft(pulse).conj())[..., : self.filters]
        return Response(np.full(len(gains), self.filters), gains, in_band, gains)

    def reading(self, tap: IntArray) -> ComplexArray:
        return self.reading_pulse(np.arange(self.filters) - tap[..., None])

    def heard_by_subcarrier(self, count: int) -> FloatArray:
        """Long echoes differ from one subcarrier to the next, so a narrow gap counts too."""
        half = min(self.farthest_tap, self.length // 4)
        if half <= self.outline_lags.shape[1] // 2:
            return self.outline(count)
        fine = at_subcarriers(self.windowed_lags(half), -half, count).real
        return np.minimum(self.outline(count), _RIPPLE * np.maximum(fine, 0))

    def variance_by_subcarrier(self, profile: int, shares: FloatArray, count: int) -> FloatArray:
        """Each tap is as if alone, and heard through the training's spectrum at that frequency."""
        snr = self._ratios[self._support] * self._distinct
        places = np.minimum(_SHARE_STEPS.searchsorted(snr / 2**0.25), len(_SHARE_STEPS) - 1)
        ratios = np.array(
            [np.bincount(k, self._ratios[self._support], len(_SHARE_STEPS)) for k in places]
        )
        own = ratios @ (
            1 / (1 + np.outer(_SHARE_STEPS, self.heard_by_subcarrier(count).mean(axis=0)))
        )
        return np.broadcast_to(power_of(self._copies.mixing).T @ own, (len(shares), self.tx, count))
