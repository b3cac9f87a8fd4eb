# SPDX-License-Identifier: GPL-3.0-or-later
"""Noise that is coloured in time, as behind a receiver's filter or beside another signal."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft

from .... import _kernels
from ...algebra import places_of, power_of, real_inner
from ...batches import PerFrame
from ...checks import BoolArray, ComplexArray, FloatArray
from ...training.spectrum import grid_size
from ..priors.prior import Prior
from .noise import TERM_CHANCE, by_chance

_MOST_LAGS = 16
_LIKELY_CHANCE = 0.1  # of colour, behind the filters that a real oversampled signal has passed


@dataclass
class Colour(PerFrame):
    found: BoolArray
    # (frames, order + 1, order + 1): row k has order k, and takes the newest sample last.
    predictors: ComplexArray
    at_signal: FloatArray  # the noise's density where the signal is, over its mean
    in_band: FloatArray  # likewise over the training's whole band
    redundancy: FloatArray  # samples of the noise that are worth one independent sample

    @classmethod
    def white(cls, frames: int, order: int) -> "Colour":
        predictors = np.zeros((frames, order + 1, order + 1), complex)
        return cls(np.zeros(frames, bool), predictors, *np.ones((3, frames)))

    def whitened(self, rows: ComplexArray) -> ComplexArray:
        """Their prediction errors. The first samples have fewer before them, and a lower order."""
        if not len(k := places_of(self.found)):
            return rows
        own, predictors = (
            (rows, self.predictors) if len(k) == len(rows) else (rows[k], self.predictors[k])
        )
        order = predictors.shape[-1] - 1
        errors = _kernels.filtered(own, predictors[:, order:])
        errors[..., :order] = own[..., : order + 1] @ predictors[:, :order].swapaxes(1, 2)
        if own is rows:
            return errors
        white = rows.copy()
        white[k] = errors
        return white


def _predictors(lags: ComplexArray, floor: FloatArray) -> ComplexArray:
    """For noise of that autocorrelation, with so much white noise added. So they lower the noise
    that is stronger than that, and do not chase a stop band, which nothing real would have."""
    offset = np.subtract.outer(np.arange(lags.shape[1]), np.arange(lags.shape[1]))
    covariance = np.where(offset >= 0, lags[:, np.abs(offset)], lags[:, np.abs(offset)].conj())
    covariance += (floor[:, None, None] + 1e-9) * (offset == 0)
    return np.linalg.inv(np.linalg.cholesky(covariance))


@lru_cache(4)
def _taper(count: int) -> FloatArray:
    return np.hanning(count + 2)[1:-1]


class ColourModel:
    def __init__(self, prior: Prior) -> None:
        self._prior, self._grid = prior, grid_size(prior.length)
        self.order = min(prior.length // 16, _MOST_LAGS) * (prior.length >= 32)

    @cached_property
    def _weights(self) -> FloatArray:
        """(bins, 2): the training's spectrum, and its band; each of unit mean."""
        weights = np.c_[power_of(fft.fft(self._prior.training, self._grid)), self._prior.in_band]
        return weights / weights.mean(axis=0)

    def estimate(
        self, white: ComplexArray, freedom: FloatArray, rank: FloatArray, known: BoolArray
    ) -> Colour:
        """From the whitened residual (frames, chains, rows) of a fit of that rank. Where it is
        `known` to be coloured it stays so, as the fit that allows for that may hide it."""
        frames, chains, rows = white.shape
        colour = Colour.white(frames, self.order)
        if not self.order:
            return colour
        lags = _kernels.lag_sums(white, self.order + 1)[:, 0]
        lags /= lags[:, :1].real + 1e-300
        strength = power_of(lags[:, 1:]).sum(axis=1)
        chance = TERM_CHANCE if self._prior.band_share == 1 else _LIKELY_CHANCE
        found = places_of(known | (strength * chains * freedom > by_chance(self.order, chance)))
        if len(found):
            spectrum = power_of(fft.fft(white[found] * _taper(rows), self._grid))
            spectrum = spectrum.sum(axis=1)
            seen = spectrum @ self._weights / (spectrum.sum(axis=1)[:, None] + 1e-300)
            seen += 1e-100
            seen /= 1 - self._prior.hole(rank[found, None])
            seen /= 1 + seen[:, :1] * rank[found, None] / rows
            predictors = _predictors(lags[found], seen[:, 0])
            colour[found] = Colour(
                np.array(True), predictors, seen[:, 0], seen[:, 1], 1 + 2 * strength[found]
            )
        return colour

    def weigh_slope(
        self, colour: Colour, slope: ComplexArray, residual: ComplexArray, rank: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """The residual's coefficient on the slope by generalised least squares, and a variance that
        holds even where the predictors are wrong."""
        slope, residual = colour.whitened(slope), colour.whitened(residual)
        information = real_inner(slope, slope) + 1e-150
        by_bin = (fft.fft(slope, self._grid).conj() * fft.fft(residual, self._grid)).sum(axis=1)
        scatter = real_inner(by_bin, by_bin) / (2 * self._grid * slope.shape[-1])
        variance = scatter / (1 - self._prior.hole(rank)) / information / information
        return real_inner(slope, residual) / information, variance
