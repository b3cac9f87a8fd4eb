# SPDX-License-Identifier: GPL-3.0-or-later
"""One known path: a Kalman filter of its direction and speed, updated by a sum over a patch."""

from functools import cache

import numpy as np

from ...checks import ComplexArray, FloatArray
from ..sweeps.sweep import Sweep
from .evidence import Evidence

# In beamwidths and updates.
_FIRST_SPREAD, _FIRST_SPEED, _JITTER, _ACCELERATION = 0.25, 0.12, 0.04, 0.02
_LOST = 0.9
_PATCH_REACH, _PATCH_POINTS = 3.0, {1: 15, 2: 7}  # deviations; on each axis of so many
# An amplitude's steps from one update to the next, with their chances. It may also jump to
# whatever the gains show.
_STEPS = 10 ** (np.array([-25, -12, -6, -3, -1.2, 0, 1.2, 3]) / 20)
_JUMPS = np.array([0.87, 1, 1.15])
_CHANCES = np.array([0.005, 0.01, 0.03, 0.1, 0.22, 0.3, 0.22, 0.1, 0.002, 0.002, 0.002])
_MEMORY = 0.97  # of its amplitude's peak; a path that was strong may come back
_HEARD, _CONVINCING = 5.0, 100.0  # nats


@cache
def _patch(dims: int) -> FloatArray:
    axis = np.linspace(-_PATCH_REACH, _PATCH_REACH, _PATCH_POINTS[dims])
    points = np.stack([each.ravel() for each in np.meshgrid(*dims * [axis])], axis=1)
    return points[np.linalg.norm(points, axis=1) < 1.1 * _PATCH_REACH]


class Track:
    def __init__(self, sweep: Sweep, point: FloatArray, amplitude: float) -> None:
        self._width = sweep.beamwidths * sweep.free
        self.point, self.speed = point, np.zeros(len(point))
        self.amplitude = self.peak = amplitude
        # (coordinates, 2, 2), of each and its speed.
        self._covariance = np.multiply.outer(
            self._width**2, np.diag([_FIRST_SPREAD, _FIRST_SPEED]) ** 2
        )
        self._nats = 1.0  # of the last update, against no path
        self.unheard = 0  # updates since it last stood out
        self.unprobed = 0  # and since a beam was steered at it

    @property
    def std(self) -> FloatArray:
        return np.sqrt(self._covariance[:, 0, 0])

    @property
    def promise(self) -> float:
        """Its amplitude, discounted if only side lobes or a few frames vouch for it."""
        return self.amplitude * self._nats / (self._nats + _CONVINCING)

    @property
    def is_lost(self) -> bool:
        return bool((self.std > _LOST * self._width).any())

    def predict(self, sweep: Sweep) -> None:
        step = np.array([[1.0, 1], [0, 1]])
        self.point = sweep.confine((self.point + self.speed)[None])[0]
        self._covariance = step @ self._covariance @ step.T + np.multiply.outer(
            self._width**2, np.diag([_JITTER, _ACCELERATION]) ** 2
        )
        self.unheard, self.unprobed = self.unheard + 1, self.unprobed + 1

    def update(self, evidence: Evidence, others: ComplexArray, unit: float) -> None:
        """`others` is the covariance of all else, and `unit` the noise's amplitude."""
        sweep, std = evidence.sweep, self.std
        patches = [
            _patch(m.dims) if each.any() else np.zeros((1, m.dims))
            for m, each in zip(sweep.manifolds, sweep.sides(std), strict=True)
        ]
        each = zip(sweep.manifolds, sweep.sides(self.point), sweep.sides(std), patches, strict=True)
        matches = evidence.matches(
            others, *(m.response(m.confine(at + spread * patch)) for m, at, spread, patch in each)
        )
        prior = -np.add.outer(*((patch**2).sum(axis=1) / 2 for patch in patches))
        prior -= np.log(np.exp(prior).sum())
        likeliest = matches.amplitudes()
        cell = np.argmax(likeliest * (matches.heard.T @ matches.sent) + prior)
        levels = np.r_[_STEPS * self.amplitude / unit, _JUMPS * likeliest.flat[cell]]
        nats = matches.nats(levels) + prior + np.log(_CHANCES)[:, None, None]
        chances = np.exp(nats - (top := nats.max()))
        chances /= (total := chances.sum())
        self._nats = max(float(top + np.log(total)), 1)
        if self._nats > _HEARD:
            self.unheard = 0
        self.amplitude = unit * float(np.exp(chances.sum(axis=(1, 2)) @ np.log(levels + 1e-30)))
        self.peak = max(_MEMORY * self.peak, self.amplitude)

        sides = chances.sum(axis=(0, 2)), chances.sum(axis=(0, 1))
        mean, square = (
            np.concatenate([p @ patch**power for p, patch in zip(sides, patches, strict=True)])
            for power in (1, 2)
        )
        # The patch's own steps limit how sure it can be.
        steps = [
            2 * _PATCH_REACH / (_PATCH_POINTS[m.dims] - 1)
            for m in sweep.manifolds
            for _ in range(m.dims)
        ]
        kept = square - mean**2 + np.square(steps) / 12
        gain = self._covariance[:, 0] / (std[:, None] + 1e-300)
        self.point, self.speed = np.array([self.point, self.speed]) + gain.T * mean
        self._covariance += (kept - 1)[:, None, None] * gain[:, :, None] * gain[:, None]
