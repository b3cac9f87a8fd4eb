# SPDX-License-Identifier: GPL-3.0-or-later
"""The likelihood of a set of paths, and climbing it.

Unknown phases are averaged out, not fitted: a fitted one would follow the noise in every weak
frame, and so inflate the gains and make paths out of noise.
"""

from enum import Enum
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from ...algebra import energy_of, hermitian
from ...checks import BoolArray, ComplexArray, FloatArray, IntArray
from ...interruption import checkpoint
from ..sweeps.sweep import Sweep

_QUIETEST = 1e-10  # of the mean power: the least noise that is believed
# Times the power of a path that holds all of the energy. It stops two paths from cancelling, and a
# huge one from hiding where no beam looks.
_PRIOR = 3.0
_FALSE_LOUD = 1e-9  # so small, as a CFO and a delay may have been chosen to make noise loud
_SETTLED = 0.1  # nats that a step must still gain
_MOST_STEPS = 30
_LEAST_CERTAINTY = 0.05
_UNHEARD, _WORTH_HEARING = 4.0, 0.6  # times a frame's fitted energy; a share of the whole misfit


class Phases(Enum):
    FREE = "each frame has its own"
    STEPPED = "they advance by one unknown step a frame"
    KNOWN = "all are zero"


class Fit(NamedTuple):
    """`Likelihood.at` works out the fields from `nats` on."""

    points: FloatArray  # (paths, coordinates)
    gains: ComplexArray  # (paths, taps)
    variance: float  # of the noise, with whatever else the paths leave
    step: float = 0.0  # radians a frame
    doppler: FloatArray = None  # each path's own, likewise; None if the paths keep in step
    pedestal: float = 0.0  # see `Readings`
    compression: float = 0.0
    # The log of each antenna's gain, the receiver's first: (2, antennas), real and imaginary.
    errors: FloatArray = None  # None for arrays as they are described
    error_vars: FloatArray = None  # their prior
    nats: float = 0.0  # the log-likelihood
    atoms: ComplexArray = None  # see `Sweep.atoms`
    signal: ComplexArray = None  # (frames, chains, taps)
    phasors: ComplexArray = None  # each frame's expected exp(j phase)
    misfit: float = 0.0  # the residual's energy at each frame's best phase
    agreement: FloatArray = None  # |signal^H y| of each frame

    @property
    def has_errors(self) -> bool:
        return self.errors is not None and bool(self.errors.any())

    def of_paths(self, which: IntArray | BoolArray) -> "Fit":
        doppler = None if self.doppler is None else self.doppler[which]
        return self._replace(points=self.points[which], gains=self.gains[which], doppler=doppler)

    @property
    def lighting(self) -> FloatArray:
        """The energy that the sweep takes in from each path at unit gain."""
        return energy_of(self.atoms[:, :, 0].reshape(-1, len(self.points)).T) + 1e-300


class Likelihood:
    """Of complex gains in white Gaussian noise."""

    unknowns = 0  # real ones, beside the paths', that have no prior to speak of
    shows_doppler = True
    censored = 0  # frames that give only a limit

    def __init__(
        self, sweep: Sweep, y: ComplexArray, noise_var: float | None, phases: Phases
    ) -> None:
        """y: whitened (frames, chains, taps)."""
        self.sweep, self.y, self.phases = sweep, y, phases
        self.knows_noise = noise_var is not None
        self.energy = energy = float(energy_of(y.ravel()))
        self.least_variance = max(noise_var or 0, _QUIETEST * energy / y.size, 1e-200)
        self.prior = _PRIOR * max(energy, self.least_variance) / sweep.atom_energy.mean()
        self.order = sweep.order
        self.strongest_tap = y[..., 0]  # in which the first path is looked for
        variance = max(energy / y.size, self.least_variance)
        silence = Fit(np.empty((0, len(sweep.free))), y[:0, 0], variance, signal=0 * y)
        self.null = self._without_paths(silence)

    def _without_paths(self, silence: Fit) -> Fit:
        return self._scored(self._compared(silence))

    @property
    def is_loud(self) -> bool:
        """Whether the gains certainly hold more than the noise, if that is known."""
        most = self.least_variance * special.gammainccinv(self.y.size, _FALSE_LOUD)
        return self.knows_noise and bool(self.energy > most)

    def leaves_only_noise(self, fit: Fit) -> bool:
        return bool(fit.variance < self.least_variance * (1 + 2 / np.sqrt(self.y.size)))

    def under(self, sweep: Sweep, phases: Phases) -> "Likelihood":
        """Of the same gains, had they come through other beams."""
        y = sweep.whitening @ np.linalg.solve(self.sweep.whitening, self.y)
        y *= np.sqrt(self.energy / (energy_of(y.ravel()) + 1e-300))
        return Likelihood(sweep, y, self.least_variance if self.knows_noise else None, phases)

    def freedom(self, paths: int) -> float:
        """Complex degrees of freedom that so many paths leave."""
        phases = {Phases.FREE: len(self.y) - 1, Phases.STEPPED: 1, Phases.KNOWN: 0}[self.phases]
        return (
            self.y.size
            - (phases + self.unknowns) / 2
            - paths * (self.y.shape[2] + self.sweep.free.sum() / 2)
        )

    def at(self, fit: Fit) -> Fit:
        atoms = self.sweep.atoms(fit.points, fit.errors, fit.doppler)
        signal = atoms[:, :, 0] @ fit.gains
        return self._scored(self._compared(fit._replace(atoms=atoms, signal=signal)))

    def nats_of(self, fit: Fit, signal: ComplexArray) -> float:
        return self._scored(self._compared(fit._replace(signal=signal))).nats

    def without(self, fit: Fit, path: int) -> Fit:
        return self.at(fit.of_paths(np.arange(len(fit.points)) != path))

    def _compared(self, fit: Fit) -> Fit:
        """With the phases at which its signal fits best, and the misfit there."""
        products, step = np.einsum("mit,mit->m", fit.signal.conj(), self.y), fit.step
        if self.phases is Phases.STEPPED:
            weights = energy_of(fit.signal.reshape(len(self.y), -1)) @ self.order**2 + 1e-300
            for _ in range(2):
                step += self.order @ (products * np.exp(-1j * step * self.order)).imag / weights
        free = self.phases is Phases.FREE
        phasors = np.exp(1j * (np.angle(products) if free else step * self.order))
        misfit = float(energy_of((self.y - phasors[:, None, None] * fit.signal).ravel()))
        return fit._replace(step=step, phasors=phasors, misfit=misfit, agreement=np.abs(products))

    def _prior_nats(self, fit: Fit) -> float:
        errors = 0.0 if fit.errors is None else np.sum(fit.errors**2 / fit.error_vars) / 2
        return -float(energy_of(fit.gains.ravel()) / self.prior + errors)

    def _scored(self, fit: Fit) -> Fit:
        nats = -self.y.size * np.log(fit.variance) - fit.misfit / fit.variance
        phasors = fit.phasors
        if self.phases is Phases.FREE:
            sharpness = 2 * fit.agreement / fit.variance
            scaled = special.i0e(sharpness)
            nats += np.log(scaled).sum()
            phasors = np.exp(1j * np.angle(phasors)) * special.i1e(sharpness) / scaled
        return fit._replace(nats=float(nats) + self._prior_nats(fit), phasors=phasors)

    def at_variance(self, fit: Fit, variance: float) -> Fit:
        return self._scored(fit._replace(variance=variance))

    def at_its_best_phases(self, fit: Fit) -> Fit:
        """A start for `climb`: at too high a variance, a fit would sink to no signal at all."""
        variance = fit.misfit / max(self.freedom(len(fit.points)), 0.5)
        return self.at_variance(fit, max(variance, self.least_variance))

    def with_its_own_variance(self, fit: Fit) -> Fit:
        freedom = self.freedom(len(fit.points))
        if self.phases is Phases.FREE:  # a frame in the noise spends less than its half
            spent = (1 - np.abs(fit.phasors)) @ fit.agreement * 2 / fit.variance
            freedom += len(self.y) / 2 - min(spent, len(self.y) / 2)
        return self.at_variance(fit, max(fit.misfit / max(freedom, 0.5), self.least_variance))

    def scattered(self, covariance: ComplexArray) -> float:
        """The nats if the gains are Gaussian, with covariance (frames, taps, chains, chains)."""
        y = self.y.swapaxes(1, 2)[..., None]
        distance = np.vdot(y, np.linalg.solve(covariance, y)).real
        return -float(np.linalg.slogdet(covariance)[1].sum() + distance)

    def residual(self, fit: Fit) -> ComplexArray:
        return self.y * fit.phasors.conj()[:, None, None] - fit.signal

    def unheard(self, fit: Fit) -> ComplexArray | None:
        """The frames whose phases the fit has too little signal to tell, if they hold much."""
        signal, heard = (energy_of(each.reshape(len(each), -1)) for each in (fit.signal, self.y))
        lacking = heard > _UNHEARD * (signal + fit.pedestal + self.least_variance * self.y[0].size)
        if lacking @ heard < _WORTH_HEARING * fit.misfit:
            return None
        return self.y * lacking[:, None, None]

    def _certainty(self, fit: Fit) -> FloatArray:
        """How much of a change in each frame's signal shows."""
        return np.maximum(np.abs(fit.phasors), _LEAST_CERTAINTY)

    def information(self, fit: Fit, further: ComplexArray = None) -> tuple[FloatArray, FloatArray]:
        """The gradient and Fisher matrix: of the coordinates, any Dopplers, the gains, and the
        factors of `further` signals (frames, chains, taps, count); real parts before imaginary."""
        frames, _, slots, paths = fit.atoms.shape
        taps, columns = self.y.shape[2], fit.atoms.reshape(frames, -1, slots * paths)
        # Each derivative is one column of the atoms, times one row of values over the taps.
        of_gain, units = np.arange(paths).repeat(taps), np.tile(np.eye(taps), (paths, 1))
        column = np.r_[paths : slots * paths, of_gain, of_gain]
        rows = np.vstack([np.tile(fit.gains, (slots - 1, 1)), units, 1j * units])

        def products(values: ComplexArray) -> ComplexArray:
            """Of each frame's values with each derivative."""
            own = np.einsum("mtk,kt->mk", (hermitian(values) @ columns)[..., column], rows)
            if further is None:
                return own
            more = np.einsum("mit,mitk->mk", values.conj(), further)
            return np.hstack([own, more, 1j * more])

        certainty = self._certainty(fit)
        weighted = (columns * certainty[:, None, None]).reshape(-1, slots * paths)
        fisher = ((hermitian(weighted) @ weighted)[column][:, column] * (rows.conj() @ rows.T)).real
        if further is not None:
            more = (further * certainty[:, None, None, None]).reshape(-1, further.shape[-1])
            each_tap = hermitian(weighted) @ more.reshape(len(weighted), -1)
            each_tap = each_tap.reshape(len(each_tap), taps, -1)[column]
            cross, own = np.einsum("ktn,kt->kn", each_tap, rows.conj()), hermitian(more) @ more
            fisher = np.block(
                [
                    [fisher, cross.real, -cross.imag],
                    [cross.real.T, own.real, -own.imag],
                    [-cross.imag.T, own.imag, own.real],
                ]
            )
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

    def posterior(self, fit: Fit) -> tuple[FloatArray, FloatArray]:
        """`information` of everything that the fit holds, with the errors last."""
        if fit.errors is None:
            return self.information(fit)
        slopes = self.sweep.error_slopes(fit.points, fit.gains, fit.errors, fit.doppler)
        gradient, fisher = self.information(fit, slopes)
        of_errors = np.arange(-fit.errors.size, 0)
        gradient[of_errors] -= (fit.errors / fit.error_vars).ravel()
        fisher[of_errors, of_errors] += 1 / fit.error_vars.ravel()
        return gradient, fisher

    def solve(
        self, fisher: FloatArray, right: FloatArray, fit: Fit, damping: float = 1e-10
    ) -> FloatArray:
        spreads = [manifold.spread for manifold in self.sweep.manifolds]
        if fit.doppler is not None:  # this holds their common part, which the frames' phases hide
            spreads.append(np.array([2 * np.pi / self.sweep.periods]))
        spread, paths = np.concatenate(spreads), len(fit.points)
        load = damping * np.diag(fisher)
        load[: len(spread) * paths] += (1 / spread**2).repeat(paths)
        factor = linalg.cho_factor(fisher + np.diag(load), check_finite=False)
        return linalg.cho_solve(factor, right, check_finite=False)

    def covariance(self, fit: Fit) -> FloatArray:
        """(paths, coordinates, coordinates)."""
        paths, dims = fit.points.shape
        fisher = self.posterior(fit)[1]
        inverse = self.solve(fisher, np.eye(len(fisher), dims * paths), fit)
        return np.einsum("apbp->pab", inverse[: dims * paths].reshape(dims, paths, dims, paths))

    def amplitude_variances(self, fit: Fit) -> FloatArray:
        paths, fisher = len(fit.points), self.posterior(fit)[1]
        units = fit.gains / np.linalg.norm(fit.gains, axis=1, keepdims=True)
        along = (np.eye(paths)[:, :, None] * units).reshape(paths, -1)
        others = (fit.atoms.shape[2] - 1) * paths, 0 if fit.errors is None else fit.errors.size
        along = np.pad(np.hstack([along.real, along.imag]), [(0, 0), others])
        return np.einsum("pk,kp->p", along, self.solve(fisher, along.T, fit))

    def _moved(self, fit: Fit, step: FloatArray) -> Fit:
        paths, dims = fit.points.shape
        sizes = [dims * paths, paths * (fit.doppler is not None), 2 * fit.gains.size]
        of_points, of_doppler, of_gains, of_errors = np.split(step, np.cumsum(sizes))
        real, imaginary = of_gains.reshape(2, paths, -1)
        moved = fit._replace(
            points=self.sweep.confine(fit.points + of_points.reshape(dims, paths).T),
            doppler=None if fit.doppler is None else fit.doppler + of_doppler,
            gains=fit.gains + real + 1j * imaginary,
            errors=None
            if fit.errors is None
            else fit.errors + of_errors.reshape(2, -1).clip(-1, 1),
        )
        return self.at(moved)

    def climb(
        self,
        fit: Fit,
        settled: float = _SETTLED,
        steps: int = _MOST_STEPS,
        keeps_variance: bool = False,
    ) -> Fit:
        """Levenberg-Marquardt on every angle, gain and error together."""
        damping, fit = 1e-4, fit if keeps_variance else self.with_its_own_variance(fit)
        for _ in range(steps):
            checkpoint()
            gradient, fisher = self.posterior(fit)
            while True:
                step = self.solve(fisher, gradient, fit, damping)
                if step @ gradient < 2 * settled:
                    return fit
                if (trial := self._moved(fit, step)).nats > fit.nats:
                    break
                damping = max(10 * damping, 1e-2)
            gained, damping = trial.nats - fit.nats, max(damping / 10, 1e-9)
            fit = trial if keeps_variance else self.with_its_own_variance(trial)
            if gained < settled:
                break
        return fit
