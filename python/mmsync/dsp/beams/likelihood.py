# SPDX-License-Identifier: GPL-3.0-or-later
"""The likelihood of a set of paths, and climbing it.

x

Unknown phases are averaged out, not fitted: a fitted one would follow the noise in every weak
frame, and so inflate the gains and make paths out of noise.
"""

from enum import Enum
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from ..algebra import energy_of, hermitian
from ..checks import ComplexArray, FloatArray
from .sweep import Sweep

_QUIETEST = 1e-10  # of the mean power: the least noise that is believed
_PRIOR = 2.0  # times the most that one path's power can be; it stops two paths from cancelling
_SETTLED = 0.1  # nats that a step must still gain
_MOST_STEPS = 30
_LEAST_CERTAINTY = 0.05


class Phases(Enum):
    FREE = "each frame has its own"
    STEPPED = "they advance by one unknown step a frame"
    KNOWN = "all are zero"


class Fit(NamedTuple):
    points: FloatArray  # (paths, coordinates)
    gains: ComplexArray  # (paths, taps)
    step: float  # radians a frame
    variance: float  # of the noise, with whatever else the paths leave
    nats: float  # the log-likelihood
    atoms: ComplexArray  # see `Sweep.atoms`
    signal: ComplexArray  # (frames, chains, taps)
    phasors: ComplexArray  # each frame's expected exp(j phase)
    misfit: float  # the residual's energy at each frame's best phase
    agreement: FloatArray  # |signal^H y| of each frame


class Likelihood:
    def __init__(
        self, sweep: Sweep, y: ComplexArray, noise_var: float | None, phases: Phases
    ) -> None:
        """y: whitened (frames, chains, taps)."""
        self.sweep, self.y, self.phases = sweep, y, phases
        self.knows_noise = noise_var is not None
        self.energy = energy = float(energy_of(y.ravel()))
        self.least_variance = max(noise_var or 0, _QUIETEST * energy / y.size, 1e-200)
        self.prior = _PRIOR * max(energy, self.least_variance) / sweep.atom_energy.min()
        self.order = np.arange(len(y)) - (len(y) - 1) / 2
        nowhere = np.empty((0, len(sweep.free)))
        silence = Fit(nowhere, y[:0, 0], 0, 0, 0, y, 0 * y, 0 * self.order, energy, 0 * self.order)
        self.null = self._at_variance(silence, max(energy / y.size, self.least_variance))

    def freedom(self, paths: int) -> float:
        """Complex degrees of freedom that so many paths leave."""
        phases = {Phases.FREE: len(self.y) - 1, Phases.STEPPED: 1, Phases.KNOWN: 0}[self.phases]
        return self.y.size - phases / 2 - paths * (self.y.shape[2] + self.sweep.free.sum() / 2)

    def at(self, points: FloatArray, gains: ComplexArray, step: float, variance: float) -> Fit:
        atoms = self.sweep.atoms(points)
        signal = atoms[:, :, 0] @ gains
        products = np.einsum("mit,mit->m", signal.conj(), self.y)
        if self.phases is Phases.STEPPED:
            weights = energy_of(signal.reshape(len(signal), -1)) @ self.order**2 + 1e-300
            for _ in range(2):
                step += self.order @ (products * np.exp(-1j * step * self.order)).imag / weights
        phasors = np.exp(
            1j * (np.angle(products) if self.phases is Phases.FREE else step * self.order)
        )
        misfit = float(energy_of((self.y - phasors[:, None, None] * signal).ravel()))
        fit = Fit(points, gains, step, 0, 0, atoms, signal, phasors, misfit, np.abs(products))
        return self._at_variance(fit, variance)

    def _at_variance(self, fit: Fit, variance: float) -> Fit:
        nats = -self.y.size * np.log(variance) - fit.misfit / variance
        nats -= energy_of(fit.gains.ravel()) / self.prior
        phasors = fit.phasors
        if self.phases is Phases.FREE:
            sharpness = 2 * fit.agreement / variance
            scaled = special.i0e(sharpness)
            nats += np.log(scaled).sum()
            phasors = np.exp(1j * np.angle(phasors)) * special.i1e(sharpness) / scaled
        return fit._replace(variance=variance, nats=float(nats), phasors=phasors)

    def at_its_best_phases(self, fit: Fit) -> Fit:
        """A start for `climb`: at too high a variance, a fit would sink to no signal at all."""
        variance = fit.misfit / max(self.freedom(len(fit.points)), 0.5)
        return self._at_variance(fit, max(variance, self.least_variance))

    def _with_its_own_variance(self, fit: Fit) -> Fit:
        freedom = self.freedom(len(fit.points))
        if self.phases is Phases.FREE:  # a frame in the noise spends less than its half
            spent = (1 - np.abs(fit.phasors)) @ fit.agreement * 2 / fit.variance
            freedom += len(self.y) / 2 - min(spent, len(self.y) / 2)
        return self._at_variance(fit, max(fit.misfit / max(freedom, 0.5), self.least_variance))

    def residual(self, fit: Fit) -> ComplexArray:
        return self.y * fit.phasors.conj()[:, None, None] - fit.signal

    def information(self, fit: Fit) -> tuple[FloatArray, FloatArray]:
        """The gradient and Fisher matrix: of the coordinates, then real and imaginary gains."""
        frames, _, slots, paths = fit.atoms.shape
        taps, columns = self.y.shape[2], fit.atoms.reshape(frames, -1, slots * paths)
        # Each derivative is one column of the atoms, times one row of values over the taps.
        of_gain, units = np.arange(paths).repeat(taps), np.tile(np.eye(taps), (paths, 1))
        column = np.r_[paths : slots * paths, of_gain, of_gain]
        rows = np.vstack([np.tile(fit.gains, (slots - 1, 1)), units, 1j * units])

        def products(values: ComplexArray) -> ComplexArray:
            """Of each frame's values with each derivative."""
            return np.einsum("mtk,kt->mk", (hermitian(values) @ columns)[..., column], rows)

        certainty = np.maximum(np.abs(fit.phasors), _LEAST_CERTAINTY)
        weighted = (columns * certainty[:, None, None]).reshape(-1, slots * paths)
        fisher = ((hermitian(weighted) @ weighted)[column][:, column] * (rows.conj() @ rows.T)).real
        if self.phases is not Phases.KNOWN:  # what the frames' phases could also do tells nothing
            power = energy_of(fit.signal.reshape(frames, -1)) + 1e-300
            turning = products(fit.signal).imag
            if self.phases is Phases.FREE:
                turning *= (certainty / np.sqrt(power))[:, None]
            else:
                turning = self.order[None] @ turning / np.sqrt(power @ self.order**2)
            fisher -= turning.T @ turning
        gradient = products(self.residual(fit)).real.sum(axis=0) * (2 / fit.variance)
        fisher *= 2 / fit.variance
        of_gains = np.arange((slots - 1) * paths, len(column))
        gradient[of_gains] -= 2 * np.r_[fit.gains.real.ravel(), fit.gains.imag.ravel()] / self.prior
        fisher[of_gains, of_gains] += 2 / self.prior
        return gradient, fisher

    def _solve(
        self, fisher: FloatArray, right: FloatArray, damping: float, paths: int
    ) -> FloatArray:
        # A coordinate that the sweep cannot tell could be anywhere in its range.
        ranges = np.concatenate([np.maximum(c.high - c.low, c.cell) for c in self.sweep.manifolds])
        load = damping * np.diag(fisher)
        load[: len(ranges) * paths] += (3 / ranges**2).repeat(paths)
        return linalg.cho_solve(
            linalg.cho_factor(fisher + np.diag(load), check_finite=False), right
        )

    def covariance(self, fit: Fit) -> FloatArray:
        """(paths, coordinates, coordinates)."""
        paths, dims = fit.points.shape
        fisher = self.information(fit)[1]
        inverse = self._solve(fisher, np.eye(len(fisher), dims * paths), 1e-10, paths)
        return np.einsum("apbp->pab", inverse[: dims * paths].reshape(dims, paths, dims, paths))

    def climb(self, fit: Fit, settled: float = _SETTLED) -> Fit:
        """Levenberg-Marquardt on every angle and gain together."""
        damping, (paths, dims) = 1e-4, fit.points.shape
        fit = self._with_its_own_variance(fit)
        for _ in range(_MOST_STEPS):
            gradient, fisher = self.information(fit)
            while True:
                step = self._solve(fisher, gradient, damping, paths)
                if step @ gradient < 2 * settled:
                    return fit
                points = self.sweep.confine(
                    fit.points + step[: dims * paths].reshape(dims, paths).T
                )
                real, imaginary = step[dims * paths :].reshape(2, paths, -1)
                trial = self.at(points, fit.gains + real + 1j * imaginary, fit.step, fit.variance)
                if trial.nats > fit.nats:
                    break
                damping = max(10 * damping, 1e-2)
            gained, damping = trial.nats - fit.nats, max(damping / 10, 1e-9)
            fit = self._with_its_own_variance(trial)
            if gained < settled:
                break
        return fit
