# SPDX-License-Identifier: GPL-3.0-or-later
"""The likelihood of power readings, such as a radio's RSSI.

A reading y is the root of the signal's power plus a *pedestal*, the noise that the radio measures
with it. Its error is Gaussian in asinh(c y) / c. With a *compression* c of 0 that is an error of
the amplitude, and with a large one an error in dB. Both are fitted. A reading at the floor only
says that the level is no higher.
"""

from typing import Any

import numpy as np
from scipy import special

from ...checks import ComplexArray, FloatArray
from ..sweeps.sweep import Sweep
from .likelihood import Fit, Likelihood, Phases

_COMPRESSIONS = np.array([1e-6, 1, 3, 8])  # over the readings' RMS
# Each comparison tries these pedestals: shares of the mean power, low readings, and multiples of
# the last one.
_PEDESTALS = np.array([0, 0.001, 0.004, 0.015, 0.05, 0.15, 0.4])
_PEDESTAL_STEPS = np.array([0.6, 0.85, 0.96, 1, 1.04, 1.15, 1.6])
_WIDER = np.array([1, 1.5, 2.5, 4, 8, 16])  # than the misfit shows, if readings lie on the floor
_AKAIKE, _FEW = 1.0, 16.0
_ROUGHEST = 0.17  # 1.5 dB, RMS
_STEADY = 0.12  # 1 dB
_PILE = 0.25  # of the readings; if so many are the lowest, that is a floor


class Readings(Likelihood):
    shows_doppler = False

    def __init__(
        self, sweep: Sweep, readings: FloatArray, noise_var: float | None, floor: float | None
    ) -> None:
        """readings: an amplitude for each frame, not whitened."""
        self._given, lowest = (readings, noise_var, floor), readings.min()
        if not floor:
            piles_up = np.sum(readings == lowest) >= max(_PILE * len(readings), 3)
            floor = lowest if piles_up and 0 < lowest < readings.max() else -1.0
        self._floored = readings <= floor * (1 + 1e-6)
        self.above_the_floor = ~self._floored
        if self._floored.all():
            raise ValueError("every reading is at the floor")
        self._y = np.maximum(readings, floor) * np.abs(sweep.whitening[:, 0, 0])
        self._power = float(np.mean(self._y**2)) + 1e-200
        self._pedestals = np.r_[_PEDESTALS * self._power, np.quantile(self._y, [0.05, 0.3]) ** 2]
        self.censored = int(self._floored.sum())
        super().__init__(sweep, self._y[:, None, None] + 0j, noise_var, Phases.FREE)
        self.strongest_tap = (
            np.sqrt((self._y - self._y.min()) * (self._y + self._y.min()))[:, None] + 0j
        )

    @property
    def varies(self) -> bool:
        """A radio averages its RSSI, so noise reads steady."""
        y = self._y
        return bool(y.std() > _STEADY * y.mean() or y.max() > 2 * y.min())

    def under(self, sweep: Sweep, phases: Phases) -> Likelihood:
        return Readings(sweep, *self._given)

    def _without_paths(self, silence: Fit) -> Fit:
        """Noise is a steady level if the radio averages it, and else Rayleigh distributed."""
        steady = silence._replace(pedestal=np.mean(self._y) ** 2, compression=self._compressions[0])
        steady = self.with_its_own_variance(steady)
        steady = steady._replace(nats=steady.nats + self._cost(True))
        rayleigh = self.scattered(np.full((len(self._y), 1, 1, 1), silence.variance))
        return steady._replace(nats=max(steady.nats, rayleigh))

    @property
    def _compressions(self) -> FloatArray:
        return _COMPRESSIONS / np.sqrt(self._power)

    def _excess(self, fit: Fit, pedestal: FloatArray, compression: FloatArray) -> FloatArray:
        """Of each reading over the fit's; (..., frames), as the last two broadcast."""
        level = np.sqrt(np.abs(fit.signal[:, 0, 0]) ** 2 + pedestal)
        excess = np.arcsinh(compression * self._y) - np.arcsinh(compression * level)
        return excess / compression * self._stretch(compression)

    def _stretch(self, compression: FloatArray) -> FloatArray:
        """Makes up for the compression on average, so that all variances compare."""
        squeezed = np.log1p((compression * self._y[self.above_the_floor]) ** 2)
        return np.exp(squeezed.mean(axis=-1, keepdims=True) / 2)

    def _misfit(self, excess: FloatArray) -> FloatArray:
        return (np.where(self._floored, np.minimum(excess, 0), excess) ** 2).sum(axis=-1)

    def _nats(self, excess: FloatArray, variance: FloatArray) -> FloatArray:
        each = -(excess**2) / variance - np.log(np.pi * variance) / 2
        if self.censored:
            each = np.where(self._floored, special.log_ndtr(excess / np.sqrt(variance / 2)), each)
        return each.sum(axis=-1)

    def _cost(self, used: Any) -> Any:
        """Nats that a pedestal or a compression must gain: far more where readings are few."""
        return used * (_AKAIKE + _FEW / max(len(self._y) - self.censored - 6, 0.25))

    def _compared(self, fit: Fit) -> Fit:
        pedestals = np.concatenate([self._pedestals, _PEDESTAL_STEPS * fit.pedestal])
        excess = self._excess(fit, pedestals[:, None], fit.compression)
        best = (self._nats(excess, fit.variance) - self._cost(pedestals > 0)).argmax()
        return fit._replace(pedestal=pedestals[best], misfit=float(self._misfit(excess[best])))

    def _scored(self, fit: Fit) -> Fit:
        excess = self._excess(fit, fit.pedestal, fit.compression)
        nats = float(self._nats(excess, fit.variance))
        nats -= self._cost(fit.pedestal > 0) + self._cost(fit.compression > self._compressions[0])
        return fit._replace(nats=nats + self._prior_nats(fit))

    def at(self, fit: Fit) -> Fit:
        return super().at(fit._replace(compression=fit.compression or self._compressions[0]))

    def with_its_own_variance(self, fit: Fit) -> Fit:
        spent = len(self._y) / 2 - self.freedom(len(fit.points))
        spent += 0.5 * (fit.pedestal > 0)
        compression = self._compressions[:, None, None]
        excess = self._excess(fit, fit.pedestal, compression)
        misfit = self._misfit(excess)[..., None]
        wider = _WIDER[: None if self.censored else 1, None]
        variance = np.maximum(
            wider * misfit / max((len(self._y) - self.censored) / 2 - spent, 0.5),
            self.least_variance,
        )
        nats = self._nats(excess, variance) + spent * np.log(wider[:, 0])
        nats[1:] -= self._cost(True)
        # More is an error of the description, whose side lobes must then not get the weight.
        relative = np.sqrt(variance / 2) * compression / self._stretch(compression)
        nats[1:][relative[1:, :, 0] > _ROUGHEST] = -np.inf
        k, width = np.unravel_index(nats.argmax(), nats.shape)
        own = fit._replace(
            compression=compression[k, 0, 0], variance=variance[k, width, 0], misfit=misfit[k, 0, 0]
        )
        return self._scored(own)

    def scattered(self, covariance: ComplexArray) -> float:
        ratio = np.maximum(self._y**2, 1e-12 * self._power) / covariance.real.ravel()
        density = np.log(4 * ratio / covariance.real.ravel()) / 2 - ratio
        return float(np.where(self._floored, np.log(-np.expm1(-ratio)), density).sum())

    def _pull(self, fit: Fit) -> tuple[FloatArray, FloatArray]:
        """Each frame's expected excess, and the root of its weight, for a change of |signal|."""
        size = np.abs(fit.signal[:, 0, 0])
        level = np.sqrt(size**2 + fit.pedestal) + 1e-150
        slope = (
            size
            / level
            / np.sqrt(1 + (fit.compression * level) ** 2)
            * self._stretch(fit.compression)
        )
        excess, weight = self._excess(fit, fit.pedestal, fit.compression), np.ones(len(size))
        deviation = np.sqrt(fit.variance / 2)
        room = np.maximum(excess[self._floored] / deviation, -1e4)
        hazard = np.sqrt(2 / np.pi) / special.erfcx(-room / np.sqrt(2))  # the inverse Mills ratio
        excess[self._floored] = -deviation * hazard
        weight[self._floored] = np.sqrt(np.clip(hazard * (hazard + room), 0, 1))
        return excess * slope, weight * slope

    def residual(self, fit: Fit) -> ComplexArray:
        return self._pull(fit)[0][:, None, None] * np.exp(1j * np.angle(fit.signal))

    def _certainty(self, fit: Fit) -> FloatArray:
        return self._pull(fit)[1]
