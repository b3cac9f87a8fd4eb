# SPDX-License-Identifier: GPL-3.0-or-later
"""Finding the paths one at a time, until the next explains no more than noise would."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from ...algebra import energy_of
from ...checks import BoolArray, FloatArray
from .ambiguity import mirror
from .array_errors import is_plausible, most_from_errors, stands_out_of_errors, with_errors
from .doppler import dopplers_of, with_a_moving_path
from .likelihood import Fit, Likelihood, Phases
from .proof import least_proof

MOST_PATHS = 32
FALSE_PATH = 1e-3  # the chance that noise adds one to a sweep
_FALSE_ERROR = 1e-2  # the chance that an array's errors do
MOST_STARTS = 32
_AGREEING = 2  # starts that must reach the best fit, unless that leaves nothing but noise
_ENOUGH_STARTS = 6  # or so many in all, if it is proven and leaves no more than errors could
# Wrong fits agree too, but explain less than this of the signal; or of all, in unknown noise.
_MOSTLY = {True: 0.9, False: 0.6}
_ALL_BUT = 0.03  # of the signal, that a fit with errors may leave and still end the search
_ON_TRIAL = 4  # paths that may be added on trust, while much is unexplained
_ROUGHLY = 0.5  # nats, to which a fit settles while paths are still being added
_FINELY = 1e-2
_HOPELESS = 0.2  # of the threshold: a cell with less is not worth refining


class Pursuit:
    def __init__(self, model: Likelihood, paths: int | None, moving: bool = False) -> None:
        """`paths` is None to let the test decide. If `moving`, each has a Doppler of its own."""
        self._model, self._wanted, self._moving, sweep = model, paths, moving, model.sweep
        most = int((model.freedom(0) - 0.5) / (model.freedom(0) - model.freedom(1)) + 1e-9)
        if most < (paths or 1) or sweep.frames <= sweep.sides(sweep.free)[1].sum():
            raise ValueError(
                f"too few frames: {sweep.frames} on {sweep.chains} chain(s) cannot determine "
                f"{paths or 1} path(s)"
            )
        self._most = paths or min(max(most // 2, 1 + (model.freedom(2) >= 1.5)), MOST_PATHS)
        cells = sweep.cells_of(0) * sweep.cells_of(1) * (dopplers_of(sweep) if moving else 1)
        self.threshold = special.gammainccinv(model.y.shape[2], FALSE_PATH / cells)
        self._search, self._starts, self._leader = self._best_so_far(), 0, model.null
        self._strongest = model.null
        self._polished: Fit | None = None
        self.with_errors: Fit | None = None  # the best fit's, if they explain all that it leaves

    def evidence(self, fit: Fit) -> float:
        """Nats over noise alone, less what each path must bring."""
        return fit.nats - self._model.null.nats - self.threshold * len(fit.points)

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

    def strongest(self) -> Fit:
        """The best single path of the starts so far, however little it proves."""
        return self._model.climb(self._strongest, 1e-3)

    def _best_so_far(self) -> Iterator[Fit]:
        """After each start, until enough of them agree."""
        model, agreeing, plausible = self._model, 0, False
        fits: list[tuple[float, Fit]] = []
        for starts, seed in enumerate(self._seeds(), 1):
            if fits and self._near(fits[0][1].points, seed.points[0]).any():
                agreeing += 1
            else:
                grown = self._grow(seed, 1 if plausible else _ON_TRIAL)
                if self.with_errors:
                    yield grown
                    return
                fits = sorted([*fits, (self._merit(grown), grown)], key=lambda each: -each[0])
                agreeing = sum(fits[0][0] - merit < self.threshold for merit, _ in fits)
            yield (best := fits[0][1])
            if model.leaves_only_noise(best) or (
                agreeing >= _AGREEING and self._explains_most(best)
            ):
                return
            # The more it proves, the less likely is another start to beat it.
            proof = self._proof_if_only_errors_are_left(best)
            plausible = proof > 0
            if starts > 1 and proof > self.threshold * max(1 - starts / _ENOUGH_STARTS, 0):
                return

    def _merit(self, fit: Fit) -> float:
        if len(fit.points) and self._model.is_loud:
            fit = self._model.at_variance(fit, min(fit.variance, self._ceiling(fit)))
        return self.evidence(fit)

    def _explains_most(self, fit: Fit) -> bool:
        model = self._model
        there = model.null.variance - model.least_variance
        return model.null.variance - fit.variance >= _MOSTLY[model.knows_noise] * there

    def _ceiling(self, fit: Fit) -> float:
        """The most variance that the noise and the arrays' errors could leave."""
        noise = self._model.least_variance if self._model.knows_noise else fit.variance
        return noise + most_from_errors(self._model, fit)

    def _proof_if_only_errors_are_left(self, fit: Fit) -> float:
        model = self._model
        most = model.least_variance + 2 * most_from_errors(model, fit)
        return least_proof(model, fit) if len(fit.points) and fit.variance < most else -np.inf

    def _errors_explain_the_rest(self, fit: Fit) -> bool:
        """Only where there are far more values than errors does that say anything."""
        model, sweep = self._model, self._model.sweep
        few = model.freedom(0) < 2 * (sweep.rx.size + sweep.tx.size)
        if few or self._proof_if_only_errors_are_left(fit) < self.threshold:
            return False
        full = with_errors(model, fit)
        left = full.variance - model.least_variance * (1 + 2 / np.sqrt(model.y.size))
        if (
            full.has_errors
            and is_plausible(full)
            and left < _ALL_BUT * (model.null.variance - full.variance)
        ):
            self.with_errors = full
        return self.with_errors is not None

    def _near(self, points: FloatArray, point: FloatArray) -> BoolArray:
        cell = np.concatenate([manifold.cell for manifold in self._model.sweep.manifolds])
        return (np.abs(points - point) < cell / 2).all(axis=1)

    def _seeds(self) -> Iterator[Fit]:
        """Single paths at the highest separate peaks, from the strongest tap."""
        model, sweep = self._model, self._model.sweep
        y, steps = model.strongest_tap, np.zeros(sweep.atom_energy.shape)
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
            doppler = np.zeros(1) if self._moving else None
            seed = model.at(Fit(point[None], gains, model.null.variance, steps.flat[cell], doppler))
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
            if twin := mirror(model.sweep, model.strongest_tap, fit.points[0], side):
                sides = model.sweep.sides(fit.points)
                sides[side] = twin[0][None]
                other = model.at(fit._replace(points=np.hstack(sides)))
                fit = max(fit, model.climb(other, _ROUGHLY), key=lambda each: each.nats)
        if self._strongest is model.null or fit.nats > self._strongest.nats:
            self._strongest = fit
        return fit

    def _grow(self, seed: Fit, most_unproven: int) -> Fit:
        model = self._model
        fit, trial = model.null, self._first_path(seed)
        for _ in range(2 * self._most):
            # Two close paths part slowly, so a rough climb may stop before the second shows.
            if self._is_loud(trial) and not self._beats_the_noise(fit, trial):
                trial = model.climb(trial, _FINELY)
            if self._wanted or (fit is model.null and model.is_loud):
                fit = trial
            elif proven := self._proven(fit, trial):
                fit = trial = self._pruned(proven)
            elif not self._is_worth_a_trial(
                fit, len(trial.points) - len(fit.points), most_unproven
            ):
                break
            if len(trial.points) == self._most or not (larger := self._with_one_more(trial)):
                break
            trial = model.climb(larger, _ROUGHLY)
        return fit

    def _is_worth_a_trial(self, fit: Fit, unproven: int, most: int) -> bool:
        """Among many equal paths, the frames' phases fall into place only with several at once."""
        if unproven > most or not self._leaves_much(fit):
            return False
        return unproven > 1 or not self._errors_explain_the_rest(fit)

    def _is_loud(self, fit: Fit) -> bool:
        return self._model.knows_noise and fit.variance > 2 * self._model.least_variance

    def _leaves_much(self, fit: Fit) -> bool:
        model = self._model
        above = fit.variance > model.least_variance * (1 + 4 / np.sqrt(model.y.size))
        return (above or not model.knows_noise) and not self._explains_most(fit)

    def _gain(self, fewer: Fit, more: Fit) -> float:
        """Nats for each further path. What is beyond the ceiling cannot pass for noise."""
        if len(fewer.points) and more.variance < (ceiling := self._ceiling(more)) < fewer.variance:
            fewer = self._model.at_variance(fewer, ceiling)
        return (more.nats - fewer.nats) / (len(more.points) - len(fewer.points))

    def _beats_the_noise(self, fewer: Fit, more: Fit) -> bool:
        model, scale = self._model, 1.0
        least = sum(manifold.error for manifold in model.sweep.manifolds) * model.energy
        if len(fewer.points) and fewer.misfit - more.misfit < least:
            return False
        if more.variance > model.least_variance:  # Bartlett's correction, for few values
            scale = min(max(model.freedom(len(more.points)) + 0.5, 0) / model.freedom(0), 1)
        return bool(scale * self._gain(fewer, more) > self.threshold)

    def _proven(self, fewer: Fit, more: Fit) -> Fit | None:
        """`more` without those of its further paths, the last, that errors could have made; or
        None if that leaves no gain."""
        model, added = self._model, range(len(fewer.points), len(more.points))
        if not self._beats_the_noise(fewer, more):
            return None
        gain = self._gain(fewer, more)
        doubtful = [
            path
            for path in (added if len(fewer.points) else ())
            if not stands_out_of_errors(model, more, path, gain, _FALSE_ERROR)
        ]
        if not doubtful or len(doubtful) == len(added):
            return None if doubtful else more
        for path in reversed(doubtful):
            more = model.without(more, path)
        more = model.climb(more, _ROUGHLY)
        return more if self._beats_the_noise(fewer, more) else None

    def _with_one_more(self, fit: Fit) -> Fit | None:
        model, sweep = self._model, self._model.sweep
        if self._moving:
            return with_a_moving_path(model, fit)[0]
        searches = [(model.residual(fit), True)]
        # Narrow beams may hear a path only in frames whose phases the others do not tell.
        if model.phases is Phases.FREE and (unheard := model.unheard(fit)) is not None:
            searches.append((unheard, False))
        larger = []
        for values, coherent in searches:
            matches = np.array([sweep.match(tap, coherent) for tap in np.moveaxis(values, 2, 0)])
            score = (matches.real**2 + matches.imag**2).sum(axis=0) / sweep.atom_energy
            cell = int(score.argmax())
            if self._wanted or score.flat[cell] >= _HOPELESS * self.threshold * fit.variance:
                gains = matches.reshape(len(matches), -1)[:, cell] / sweep.atom_energy.flat[cell]
                points = np.vstack([fit.points, sweep.at_cell(cell)])
                turns = (1,) if coherent else (1, 1j, -1, -1j)
                larger += [
                    model.at(
                        fit._replace(points=points, gains=np.vstack([fit.gains, turn * gains]))
                    )
                    for turn in turns
                ]
        return max(larger, key=lambda each: each.nats, default=None)

    def _pruned(self, fit: Fit) -> Fit:
        """Later paths can leave an earlier one with nothing to explain."""
        model = self._model
        while len(fit.points) > 1:
            atoms = fit.atoms[:, :, 0].reshape(-1, len(fit.points))
            gram = atoms.conj().T @ atoms + np.eye(atoms.shape[1]) * fit.variance / model.prior
            own = energy_of(fit.gains) / np.abs(np.diag(np.linalg.pinv(gram)))
            weakest = int(own.argmin())
            if weakest == len(own) - 1 or own.min() > 2 * self.threshold * fit.variance:
                break
            order = np.argsort(np.arange(len(own)) == weakest, kind="stable")
            more = model.at(fit.of_paths(order))
            if self._proven(fewer := model.climb(model.without(fit, weakest), _ROUGHLY), more):
                break
            fit = fewer
        return fit
