# SPDX-License-Identifier: GPL-3.0-or-later
"""What one update's gains say of one path.

That path has one amplitude, and any phase in each frame. The others count as Gaussian noise from
their own directions, so that no phase between two paths is ever needed.
"""

from typing import NamedTuple

import numpy as np

from ...algebra import energy_of, hermitian, power_of
from ...checks import ComplexArray, FloatArray
from ..sweeps.sweep import Sweep

_UNMODELLED = 0.015  # of a frame's power: the arrays' errors, and the spread of a cluster
_BLUR = 0.08  # beamwidths
_LEAK = 0.05  # of a path's power, that is sent as if the precoder were any other


class Matches(NamedTuple):
    """Of each frame with each direction, for a path of unit amplitude."""

    heard: FloatArray  # (frames, arrivals): the matched filter's magnitude
    weight: FloatArray  # likewise, its noise
    sent: FloatArray  # (frames, departures): the precoder's magnitude

    def amplitudes(self) -> FloatArray:
        """(arrivals, departures): the likeliest, if it is well above the noise."""
        return (self.heard.T @ self.sent) / (self.weight.T @ self.sent**2 + 1e-300)

    def nats(self, amplitudes: FloatArray) -> FloatArray:
        """(amplitudes, arrivals, departures), against no path."""
        heard, sent = (np.float32(each) ** 2 for each in (2 * self.heard, self.sent))
        products = heard[:, :, None] * sent[:, None]
        nats = np.multiply.outer(
            np.float32(-(amplitudes**2)), np.float32(self.weight.T @ self.sent**2)
        )
        nats -= 2 * len(sent)
        each = np.empty_like(products)
        for total, amplitude in zip(nats, amplitudes, strict=True):
            # sqrt(x² + 4) - 2 stands in for log I0(x), at a tenth of the time.
            np.multiply(products, np.float32(amplitude**2), out=each)
            each += 4
            total += np.sqrt(each, out=each).sum(axis=0)
        return nats


class Evidence:
    def __init__(self, sweep: Sweep, y: ComplexArray, noise_var: float) -> None:
        """y: whitened (frames, chains, taps). All amplitudes are in units of the noise's."""
        self.sweep, self.y = sweep, y / np.sqrt(noise_var)
        floor = 1 + _UNMODELLED * power_of(self.y).sum(axis=(1, 2)) / sweep.chains
        self.floor = floor[:, None, None] * np.eye(sweep.chains)

    def disturbance(self, point: FloatArray, amplitude: float) -> ComplexArray:
        """(frames, chains, chains): the covariance of a path."""
        sweep = self.sweep
        # Its slopes count too: a cluster has a width, and the point is not exact.
        own = sweep.atoms(point[None])[..., 0] * np.r_[1, _BLUR * sweep.beamwidths]
        heard = sweep.combine(sweep.manifolds[0].response(sweep.sides(point[None])[0]))
        leak = np.sqrt(_LEAK * energy_of(sweep.precoders) / sweep.tx.size)[:, None, None] * heard
        own = amplitude * np.concatenate([own, leak], axis=2)
        return own @ hermitian(own)

    def matches(
        self, covariance: ComplexArray, arriving: ComplexArray, leaving: ComplexArray
    ) -> Matches:
        """For responses (antennas, directions), in noise of that covariance."""
        heard = self.sweep.combine(arriving)
        filters = np.linalg.inv(covariance) @ heard
        weight = (filters.conj() * heard).real.sum(axis=1)
        caught = power_of(hermitian(self.y) @ filters).sum(axis=1) - (self.y.shape[2] - 1) * weight
        return Matches(np.sqrt(np.maximum(caught, 0)), weight, np.abs(self.sweep.launch(leaving)))
