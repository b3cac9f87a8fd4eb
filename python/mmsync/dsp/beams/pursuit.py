# SPDX-License-Identifier: GPL-3.0-or-later
"""Finding the paths one at a time, until the next explains no more than noise would."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from ..algebra import energy_of
from ..checks import BoolArray, FloatArray
from .ambiguity import mirror
from .likelihood import Fit, Likelihood, Phases

MOST_PATHS = 32
FALSE_PATH = 1e-3  # the chance that noise adds one to a sweep
MOST_STARTS = 32
_AGREEING = 2  # starts that must reach the best fit, unless that leaves nothing but noise
# Wrong fits agree too, but explain less than this of the signal; or of all, in unknown noise.
_MOSTLY = {True: 0.9, False: 0.6}
_ON_TRIAL = 4  # paths that may be added on trust, while much is unexplained
_FEW_VALUES = 8  # degrees of freedom, which cannot tell an unknown noise from a path
_ROUGHLY = 0.5  # nats, to which a fit settles while paths are still being added
_FINELY = 1e-2
_HOPELESS = 0.2  # of the threshold: a cell with less is not worth refining
_CELLS_PER_WEIGHT = 6  # at most, that are independent, for each antenna and coordinate


class Pursuit:
    def __init__(self, model: Likelihood, paths: int | None, pfa: float = FALSE_PATH) -> None:
        """`paths` is None to let the test decide."""
        self._model, self._wanted, sweep = model, paths, model.sweep
        most = int((model.freedom(0) - 0.5) / (model.freedom(0) - model.freedom(1)) + 1e-9)
        if most < (paths or 1) or sweep.frames <= sweep.sides(sweep.free)[1].sum():
            raise ValueError(
                f"too few frames: {sweep.frames} on {sweep.chains} chain(s) cannot determine "
                f"{paths or 1} path(s)"
            )
        self._most = paths or min(max(most // 2, 1), MOST_PATHS)
        cells = np.prod(
            [
                min(len(grid), array.size * _CELLS_PER_WEIGHT ** grid.shape[1])
                for grid, array in zip(sweep.grids, (sweep.rx, sweep.tx), strict=True)
            ]
        )
        self._threshold = special.gammainccinv(model.y.shape[2], pfa / cells)
        self._takes_one = not model.knows_noise and model.freedom(0) < _FEW_VALUES
        self._search, self._starts, self._leader = self._best_so_far(), 0, model.null
        self._polished: Fit | None = None

    def evidence(self, fit: Fit) -> float:
        """Nats over noise alone, less what each path must bring."""
        return fit.nats - self._model.null.nats - self._threshold * len(fit.points)

    def best(self, most_starts: int = MOST_STARTS) -> Fit:
        """Without the frames' phases, the first path can be a wrong one; so several are tried.

        A later call, with more starts, goes on where this one stops.
        """
        while self._starts < most_starts and (fit := next(self._search, None)):
            self._starts += 1
            if fit is not self._leader:
                self._leader, self._polished = fit, None
        if self._polished is None:
            fit = self._leader
            self._polished = self._model.climb(fit, 1e-3) if len(fit.points) else fit
        return self._polished

    def _best_so_far(self) -> Iterator[Fit]:
        """After each start, until enough of them agree."""
        model, agreeing = self._model, 0
        fits: list[Fit] = []
        for seed in self._seeds():
            if fits and self._near(fits[0].points, seed.points[0]).any():
                agreeing += 1
            else:
                fits = sorted([*fits, self._grow(seed)], key=self.evidence, reverse=True)
                lags = (self.evidence(fits[0]) - self.evidence(fit) for fit in fits)
                agreeing = sum(lag < self._threshold for lag in lags)
            yield fits[0]
            only_noise = fits[0].variance < model.least_variance * (1 + 2 / np.sqrt(model.y.size))
            if only_noise or (agreeing >= _AGREEING and self._explains_most(fits[0])):
                return

    def is_unproven(self, fit: Fit) -> bool:
        """Whether it is only given because so few values can prove nothing."""
        return self._takes_one and not self._gains_enough(self._model.null, fit)

    def _explains_most(self, fit: Fit) -> bool:
        model = self._model
        there = model.null.variance - model.least_variance
        return model.null.variance - fit.variance >= _MOSTLY[model.knows_noise] * there

    def _near(self, points: FloatArray, point: FloatArray) -> BoolArray:
        cell = np.concatenate([manifold.cell for manifold in self._model.sweep.manifolds])
        return (np.abs(points - point) < cell / 2).all(axis=1)

    def _seeds(self) -> Iterator[Fit]:
        """Single paths at the highest separate peaks, from the strongest tap."""
        model, sweep = self._model, self._model.sweep
        y, steps = model.y[..., 0], np.zeros(sweep.atom_energy.shape)
        match = sweep.match(y, model.phases is not Phases.FREE)
        if model.phases is Phases.STEPPED:
            for step in np.pi * np.arange(1 - len(y), len(y) + 1) / len(y):
                turned = sweep.match(y * np.exp(-1j * step * model.order)[:, None], True)
                better = np.abs(turned) > np.abs(match)
                match[better], steps[better] = turned[better], step
        score = np.abs(match) ** 2 / sweep.atom_energy
        while score.flat[cell := int(score.argmax())] >= 0:
            point, gains = sweep.at_cell(cell), np.zeros((1, model.y.shape[2]), complex)
            gains[0, 0] = match.flat[cell] / sweep.atom_energy.flat[cell]
            seed = model.at(point[None], gains, steps.flat[cell], model.null.variance)
            yield model.at_its_best_phases(seed)
            lobes = (
                (np.abs(grid - side) < manifold.cell).all(axis=1)
                for grid, side, manifold in zip(
                    sweep.grids, sweep.sides(point), sweep.manifolds, strict=True
                )
            )
            score[np.ix_(*lobes)] = -1

    def _first_path(self, seed: Fit) -> Fit:
        model = self._model
        fit = model.climb(seed, _ROUGHLY)
        for side in (0, 1) if model.phases is Phases.FREE else ():
            if twin := mirror(model.sweep, model.y[..., 0], fit.points[0], side):
                sides = model.sweep.sides(fit.points)
                sides[side] = twin[0][None]
                other = model.at(np.hstack(sides), fit.gains, fit.step, fit.variance)
                fit = max(fit, model.climb(other, _ROUGHLY), key=lambda each: each.nats)
        return fit

    def _grow(self, seed: Fit) -> Fit:
        model = self._model
        fit, trial = model.null, self._first_path(seed)
        for _ in range(2 * self._most):
            # Two close paths part slowly, so a rough climb may stop before the second shows.
            if self._is_loud(trial) and not self._gains_enough(fit, trial):
                trial = model.climb(trial, _FINELY)
            if self._wanted or (self._takes_one and fit is model.null):
                fit = trial
            elif self._gains_enough(fit, trial):
                fit = trial = self._pruned(trial)
            # Among many equal paths, the frames' phases fall into place only with several at once.
            elif len(trial.points) > len(fit.points) + _ON_TRIAL * self._leaves_much(fit):
                break
            if len(trial.points) == self._most or not (larger := self._with_one_more(trial)):
                break
            trial = model.climb(larger, _ROUGHLY)
        return fit

    def _is_loud(self, fit: Fit) -> bool:
        return self._model.knows_noise and fit.variance > 2 * self._model.least_variance

    def _leaves_much(self, fit: Fit) -> bool:
        return (self._is_loud(fit) or not self._model.knows_noise) and not self._explains_most(fit)

    def _gains_enough(self, fewer: Fit, more: Fit) -> bool:
        model, sweep, added = self._model, self._model.sweep, len(more.points) - len(fewer.points)
        scale, freedom = 1.0, model.freedom(0)
        if len(fewer.points):
            if fewer.misfit - more.misfit < sum(c.error for c in sweep.manifolds) * model.energy:
                return False
            if not model.knows_noise:  # repeats of a frame also repeat the array's own errors
                scale = sweep.distinct / sweep.frames
        if more.variance > model.least_variance:  # Bartlett's correction, for few values
            spent = freedom - model.freedom(len(more.points))
            scale *= min(max(1 - (spent - 0.5) / (scale * freedom), 0), 1)
        return bool(scale * (more.nats - fewer.nats) > added * self._threshold)

    def _with_one_more(self, fit: Fit) -> Fit | None:
        model, sweep = self._model, self._model.sweep
        residual = model.residual(fit)
        matches = np.array([sweep.match(tap, True) for tap in np.moveaxis(residual, 2, 0)])
        score = (matches.real**2 + matches.imag**2).sum(axis=0) / sweep.atom_energy
        cell = int(score.argmax())
        if not self._wanted and score.flat[cell] < _HOPELESS * self._threshold * fit.variance:
            return None
        gains = matches.reshape(len(matches), -1)[:, cell] / sweep.atom_energy.flat[cell]
        points = np.vstack([fit.points, sweep.at_cell(cell)])
        return model.at(points, np.vstack([fit.gains, gains]), fit.step, fit.variance)

    def _pruned(self, fit: Fit) -> Fit:
        """Later paths can leave an earlier one with nothing to explain."""
        model = self._model
        while len(fit.points) > 1:
            atoms = fit.atoms[:, :, 0].reshape(-1, len(fit.points))
            gram = atoms.conj().T @ atoms + np.eye(atoms.shape[1]) * fit.variance / model.prior
            own = energy_of(fit.gains) / np.abs(np.diag(np.linalg.pinv(gram)))
            keep = np.arange(len(own)) != own.argmin()
            if not keep[-1] or own.min() > 2 * self._threshold * fit.variance:
                break
            start = model.at(fit.points[keep], fit.gains[keep], fit.step, fit.variance)
            if self._gains_enough(fewer := model.climb(start, _ROUGHLY), fit):
                break
            fit = fewer
        return fit
