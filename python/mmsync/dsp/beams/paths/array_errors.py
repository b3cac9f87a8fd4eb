# SPDX-License-Identifier: GPL-3.0-or-later
"""A real array's antennas differ in gain and phase. A sweep shows part of those errors.

They are Gaussian unknowns of the fit, and their variances are learnt from the sweep as well.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, special

from ...algebra import energy_of
from ...checks import ComplexArray, FloatArray
from .likelihood import Fit, Likelihood, Phases

_MOST_ANTENNAS, _MOST_SLOPES = 512, 2**23  # beyond these, the errors count as noise
_SEEN = 0.02  # of the best-seen mixture of errors; a fainter one is no degree of freedom
_ROUNDS, _STEADY = 6, 0.2  # of fitting them and their variances; a change that ends the rounds
# The variances that are tried. A priori the deviation is uniform up to 40°, or there is none.
_VARIANCES = np.geomspace(1e-8, 0.5, 45)
_NOISES = np.geomspace(1, 8, 20)  # up to the fit's own; it gets stuck if the noise falls faster
_RESOLVED = 1e-7  # of the usual information; rounding swamps any less
_PROVEN = 1.0  # nats over white noise; with less, errors that are fitted would follow the noise
_NOTICED = 0.6  # of the noise's level; errors that add less to a direction change nothing
_LARGE = 0.25  # the variance of 1 dB and 28°; what is beyond such errors is a path
_UNLIKELY = 0.5  # 40°
_USUAL = np.array([[0.25], [0.75]])  # their variance's shares in gain and in phase
_POOLED = 2.0  # antennas' worth by which each of the four variances leans on the others
_SHARES_A_SIDE = 0.1  # squared likeness from which one path's errors reach another


def _is_affordable(model: Likelihood) -> bool:
    antennas = model.sweep.rx.size + model.sweep.tx.size
    return antennas <= _MOST_ANTENNAS and antennas * model.y.size <= _MOST_SLOPES


class _Mixtures(NamedTuple):
    """The independent real mixtures of some errors, once the paths have taken their part."""

    information: FloatArray  # of each, for a unit error
    vectors: FloatArray  # (errors, mixtures)
    scores: FloatArray  # the residual's product with each
    usual: float  # the information where most of the errors' energy goes


def _mixtures(model: Likelihood, fit: Fit, slopes: ComplexArray, scales: Any = 1.0) -> _Mixtures:
    gradient, fisher = model.information(fit, slopes)
    own = len(gradient) - 2 * slopes.shape[-1]
    scales = np.r_[np.ones(own), np.broadcast_to(scales, len(gradient) - own)]
    gradient, fisher = gradient * scales, fisher * np.outer(scales, scales)
    taken = model.solve(fisher[:own, :own], fisher[:own, own:], fit).T
    left = fisher[own:, own:] - taken @ fisher[:own, own:]
    information, vectors = linalg.eigh(left, driver="evd", check_finite=False)
    scores = (gradient[own:] - taken @ gradient[:own]) @ vectors
    usual = np.sum(fisher[own:, own:] ** 2) / (np.trace(fisher[own:, own:]) + 1e-300)
    return _Mixtures(np.maximum(information, 0), vectors, scores, float(usual))


def spare_values(model: Likelihood, fit: Fit) -> float:
    """The real values of the sweep that errors could change, and that the paths cannot."""
    if not _is_affordable(model):
        return 2 * model.freedom(len(fit.points))
    errors = _mixtures(
        model, fit, model.sweep.error_slopes(fit.points, fit.gains, None, fit.doppler)
    )
    return int(np.sum(errors.information > _SEEN * errors.usual))


def is_plausible(fit: Fit) -> bool:
    """Whether a real array could have this fit's errors."""
    return fit.errors is None or bool(fit.error_vars.sum(axis=0).max() < _UNLIKELY)


def most_from_errors(model: Likelihood, fit: Fit) -> float:
    """The variance that the errors of real arrays could leave of this fit."""
    sides = sum(array.size > 1 for array in model.sweep.arrays)
    return float(
        sides
        * _LARGE
        * energy_of(fit.gains.ravel())
        * model.sweep.atom_energy.mean()
        / model.y.size
    )


def stands_out_of_errors(model: Likelihood, fit: Fit, path: int, nats: float, pfa: float) -> bool:
    """Whether a path that adds so many nats is more than the errors of the others.

    Those spread a path over all arrivals at its own departure, and the other way round. So there
    a new path must stand out of what is left in its row or column, and not only out of the noise.
    """
    sweep, others = model.sweep, np.arange(len(fit.points)) != path
    if not _is_affordable(model):
        return True
    likeness = [
        np.abs(each[:, path].conj() @ each[:, others]) ** 2 for each in sweep.responses(fit.points)
    ]
    power = energy_of(fit.gains) + 1e-300
    in_delay = np.abs(fit.gains[others] @ fit.gains[path].conj()) ** 2 / (
        power[others] * power[path]
    )
    for side, antennas in enumerate(sweep.antennas):
        reach = likeness[1 - side] * in_delay
        if sweep.arrays[side].size == 1 or reach.max() < _SHARES_A_SIDE:
            continue
        own = fit.of_paths(np.array([path]))
        slopes = sweep.error_slopes(own.points, own.gains, None, own.doppler)[..., antennas]
        errors = _mixtures(model, fit, slopes)
        seen = errors.information > _SEEN * errors.usual
        left, freedom = (
            np.sum(errors.scores[seen] ** 2 / errors.information[seen]) / 2,
            seen.sum() / 2,
        )
        # In variances, as are the energies.
        lowest = model.least_variance / fit.variance
        highest = 1 + _LARGE / 2 * errors.usual * (reach @ power[others]) / power[path]
        values = model.freedom(0)
        energies = left + np.array([0, values * np.expm1(min(nats / values, 50))])
        levels = np.clip(energies / max(freedom, 0.5), lowest, highest)
        with_it, without = -max(freedom, 0.5) * np.log(levels) - energies / levels
        if with_it - without < np.log(sweep.cells_of(side) / pfa):
            return False
    return True


def _with_their_own_variances(model: Likelihood, fit: Fit) -> tuple[Fit, float, float]:
    """Also the share by which the errors raise the noise where they show, and their proof in nats.

    The variances' sum is its posterior mean, for the fit taken as linear. Its shares in gain and
    phase, at each end, follow MacKay's rule: their energy over the number that are determined.
    """
    fit = model.at_variance(fit, max(fit.variance / _NOISES[-1], model.least_variance))
    shape = fit.error_vars / fit.error_vars.sum(axis=0).mean()
    slopes = model.sweep.error_slopes(fit.points, fit.gains, fit.errors, fit.doppler)
    errors = _mixtures(model, fit, slopes, np.sqrt(shape).ravel())
    now = (fit.errors / np.sqrt(shape)).ravel() @ errors.vectors
    scores = errors.scores + errors.information * now  # as they would be without errors
    freedom = max(model.freedom(len(fit.points)) - model.censored / 2, 0.5)
    seen = np.flatnonzero(errors.information > _RESOLVED * errors.usual)[-round(2 * freedom) :]
    information, spare = errors.information[seen], freedom - len(seen) / 2
    rest = max(
        fit.misfit / fit.variance - np.sum(errors.scores[seen] ** 2 / information) / 2, 0.01 * spare
    )

    noises = _NOISES[:, None]
    levels = noises[..., None] + _VARIANCES[:, None] * information
    nats = -np.sum(np.log(levels) + scores[seen] ** 2 / information / levels, axis=-1) / 2
    nats -= (spare * np.log(noises) + rest / noises) * (spare > 0)
    if model.knows_noise:  # there is most likely no more
        nats[0] += np.log(len(noises))
    else:
        nats += np.log(noises) / 2
    chances = special.softmax(nats + np.log(_VARIANCES) / 2)
    variance, noise = (
        chances.sum(axis=0) @ _VARIANCES,
        np.exp(chances.sum(axis=1) @ np.log(noises[:, 0])),
    )

    shrinking = variance / (noise + variance * errors.information)
    told = (errors.vectors**2 @ (shrinking * errors.information)).reshape(2, -1)
    energy = shape * (errors.vectors @ (shrinking * scores)).reshape(2, -1) ** 2
    for side in model.sweep.antennas:
        own, count = (each[:, side].sum(axis=1, keepdims=True) for each in (energy, told))
        shape[:, side] = (own + _POOLED * _USUAL * variance) / (count + _POOLED)
    shape *= variance / shape.sum(axis=0).mean()
    changed = fit._replace(error_vars=shape, variance=fit.variance * noise)
    return model.at(changed), variance * errors.usual / noise / 2, nats.max() - nats[:, 0].max()


def with_errors(model: Likelihood, fit: Fit) -> Fit:
    """The fit again with the antennas' errors, if they could matter."""
    # A measured array was measured with its errors, so an unknown noise is the likelier cause.
    measured = all(array.positions is None or array.size == 1 for array in model.sweep.arrays)
    if not len(fit.points) or not _is_affordable(model) or (measured and not model.knows_noise):
        return fit
    plain, zeros = fit, np.zeros((2, model.sweep.rx.size + model.sweep.tx.size))
    if fit.errors is None:
        fit = fit._replace(errors=zeros, error_vars=zeros + _USUAL)
    for _ in range(_ROUNDS):
        before = fit
        fit, added, proof = _with_their_own_variances(model, fit)
        if not before.has_errors and model.knows_noise and added < _NOTICED:
            return plain
        # Where they cannot be told from the noise, they only widen the error bars.
        if not (before.has_errors or model.knows_noise) and proof < _PROVEN:
            return fit
        fit = model.climb(fit, steps=2, keeps_variance=True)
        changes = np.r_[
            fit.variance / before.variance, fit.error_vars.sum() / before.error_vars.sum()
        ]
        if np.abs(np.log(changes)).max() < _STEADY:
            break
    return model.climb(fit, steps=_ROUNDS, keeps_variance=True)


def unproven_path(model: Likelihood, fit: Fit, threshold: float) -> int | None:
    """The weakest path that the errors could stand in for, if there is one."""
    if not fit.has_errors or len(fit.points) < 2:
        return None
    power = energy_of(fit.gains)
    nats = power / model.amplitude_variances(fit) / 2
    nats[np.argmax(power * fit.lighting)] = np.inf
    # Two close paths are both uncertain, and yet needed. So the fit without it has the last word.
    if nats.min() > threshold:
        return None
    fewer = model.climb(model.without(fit, weakest := int(nats.argmin())), keeps_variance=True)
    return weakest if fit.nats - fewer.nats < threshold else None


def twin_of(model: Likelihood, fit: Fit) -> Fit | None:
    """Steered beams read the same magnitudes if the array's signals are reversed and conjugated.
    That keeps the angles, and turns every phase between the paths the other way."""
    if model.phases is not Phases.FREE or model.sweep.chains > 1:
        return None
    if len(fit.points) < 2 and not fit.has_errors:
        return None
    errors = fit.errors
    if errors is not None:
        errors = np.hstack([errors[:, side][:, ::-1] for side in model.sweep.antennas]) * [
            [1],
            [-1],
        ]
    doppler = None if fit.doppler is None else -fit.doppler
    twin = model.at(fit._replace(gains=fit.gains.conj(), doppler=doppler, errors=errors))
    return (
        model.climb(twin, steps=_ROUNDS, keeps_variance=True)
        if twin.misfit < 4 * fit.misfit + 0.003 * model.energy
        else None
    )
