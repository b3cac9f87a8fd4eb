# SPDX-License-Identifier: GPL-3.0-or-later
"""A sweep's whole fit: its paths, then the arrays' errors, and what is doubtful about it."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from ..algebra import energy_of, hermitian
from ..checks import ComplexArray, FloatArray
from .ambiguity import mirror
from .array_errors import twin_of, unproven_path, with_errors
from .diagnosis import likely_mistake, mismatch
from .likelihood import Fit, Likelihood, Phases
from .pursuit import Pursuit
from .readings import Readings

_FEW_VALUES = 8  # degrees of freedom, which cannot tell an unknown noise from a path
# A radio logs readings only of what it has heard, so they need less proof: the log of the
# directions, less this. About one sweep of noise in 25 passes, and is flagged.
_LENIENCE = 1.3
_MIRRORED = 0.9  # of a path's magnitudes, that another direction must explain
_TURNS, _MOST_TURNED = np.exp(2j * np.pi * np.arange(12) / 12), 4  # phases, for so many paths
_CAUTION = 3.0  # divides the nats between fits, which rest on side lobes that no real array keeps
_TOGETHER = 0.6  # the likeness of two paths' magnitudes; random beams give 0.78
_FAINT_MODE = 1e-3


class Solution(NamedTuple):
    plain: Fit  # on the arrays as they are described
    best: Fit  # with their errors
    doubt: str = ""  # why it may be wrong, or why there is no path


def _holds_a_path(model: Likelihood, strongest: Fit) -> bool:
    """Although none has passed the test."""
    if model.knows_noise or not model.strongest_tap.any():
        return False
    if model.freedom(0) < _FEW_VALUES or not isinstance(model, Readings):
        return model.freedom(0) < _FEW_VALUES
    chance = np.log(model.sweep.cells_of(0) * model.sweep.cells_of(1))
    return model.shows_a_signal or bool(strongest.nats - model.null.nats > chance - _LENIENCE)


def _why_no_path(model: Likelihood, strongest: Fit, threshold: float) -> str:
    if model.knows_noise:
        return "no path stands out of the noise"
    if model.strongest_tap.any() and (
        cause := likely_mistake(model, strongest, 1, model.null.nats + threshold + np.log(10))
    ):
        return f"no path fits; most likely {cause}"
    return (
        "no path stands out of the gains; check the arrays, the beams and their order, or give "
        "paths=1 if one is there"
    )


def solve(model: Likelihood, paths: int | None, begun: Pursuit | None = None) -> Solution:
    """`begun` is a pursuit of this model that can go on."""
    pursuit = begun or Pursuit(model, paths)
    plain = pursuit.best()
    if not len(plain.points) and not _holds_a_path(model, plain := pursuit.strongest()):
        return Solution(model.null, model.null, _why_no_path(model, plain, pursuit.threshold))
    best = pursuit.with_errors or with_errors(model, plain)
    while not paths and (weak := unproven_path(model, best, pursuit.threshold)) is not None:
        plain, best = (
            model.climb(model.without(plain, weak)),
            with_errors(model, model.without(best, weak)),
        )
    return Solution(plain, best, mismatch(model, plain, best))


def _coherence(model: Likelihood, fit: Fit) -> ComplexArray:
    """(paths, paths): the expected phasor of the error in the phase between each two."""
    means = np.ones(len(fit.points), complex)
    weaker = (
        np.argsort(-energy_of(fit.gains))[1:_MOST_TURNED] if model.phases is Phases.FREE else ()
    )
    for path in weaker:
        own = fit.atoms[:, :, 0, path, None] * fit.gains[path]
        nats = [model.nats_of(fit, fit.signal + (turn - 1) * own) for turn in _TURNS]
        # Where it rests on side lobes alone, a real array could as well turn it another way.
        mine, rest = (np.linalg.norm(each, axis=(1, 2)) for each in (own, fit.signal - own))
        together = mine @ rest / (np.linalg.norm(mine) * np.linalg.norm(rest) + 1e-300)
        means[path] = (
            special.softmax(np.array(nats) / _CAUTION) @ _TURNS * min(together / _TOGETHER, 1) ** 2
        )
    return np.outer(means, means.conj()) + np.diag(1 - np.abs(means) ** 2)


def _with_mirrored_paths(model: Likelihood, fit: Fit) -> list[Fit]:
    """The fit, and those with a strong path on the other side of a narrow beam's axis."""
    sweep, fits = model.sweep, [fit]
    strongest = (
        np.argsort(-energy_of(fit.gains))[: 2 - sweep.has_tx] if model.phases is Phases.FREE else ()
    )
    for path, side in itertools.product(strongest, (0, 1)):
        other = mirror(sweep, fit.atoms[:, :, 0, path], fit.points[path], side)
        if not other or other[1] < _MIRRORED:
            continue
        for each in fits[:]:
            points, own = each.points.copy(), (np.arange(len(fit.points)) == path)[:, None]
            sweep.sides(points)[side][path] = other[0]
            turned = (
                model.at(each._replace(points=points, gains=each.gains * 1j ** (k * own)))
                for k in range(4)
            )
            fits.append(model.climb(max(turned, key=lambda trial: trial.nats)))
    return fits


def _trust(model: Likelihood, solution: Solution) -> float:
    """In the errors that were fitted. Without spare frames, many give the same magnitudes."""
    if not solution.best.has_errors or model.phases is not Phases.FREE or model.sweep.chains > 1:
        return float(solution.best.has_errors)
    antennas = sum(array.size for array in model.sweep.arrays) - 1
    return max(1 - (antennas / (len(model.y) - model.censored)) ** 2, 0)


def angles_covariance(model: Likelihood, solution: Solution) -> FloatArray:
    """(paths, coordinates, coordinates)."""
    covariance, trust = model.covariance(solution.best), _trust(model, solution)
    if trust == 1 or not solution.best.has_errors:
        return covariance
    apart = solution.plain.points - solution.best.points
    plain = model.covariance(solution.plain) + apart[:, :, None] * apart[:, None]
    wider = np.einsum("paa->p", plain - covariance) > 0
    return covariance + (1 - trust) * wider[:, None, None] * (plain - covariance)


def _modes(model: Likelihood, solution: Solution) -> Iterator[tuple[float, Fit]]:
    """The fits that are left open, with their chances."""
    trust = _trust(model, solution)
    for share, fit in ((trust, solution.best), (1 - trust, solution.plain)):
        fits = [] if not share else [fit] if fit.has_errors else _with_mirrored_paths(model, fit)
        fits += filter(None, [twin_of(model, each) for each in fits])
        yield from zip(
            share * special.softmax([each.nats / _CAUTION for each in fits] or [0]),
            fits,
            strict=False,
        )


def _left_in_the_loudest(model: Likelihood, fit: Fit) -> ComplexArray:
    """The channel that the paths lack in the loudest frame; its beams are known to be that good."""
    heard = energy_of(model.y.reshape(len(model.y), -1))
    frame, sweep = int(heard.argmax()), model.sweep
    noise = (
        fit.variance
        if not (model.knows_noise or isinstance(model, Readings))
        else model.least_variance
    )
    least = max(np.sqrt(heard[frame]) - 2 * np.sqrt(noise * model.y[0].size), 0) ** 2
    lacking = max(least - fit.pedestal - energy_of(fit.signal[frame].ravel()), 0) / (
        heard[frame] + 1e-300
    )
    at_antennas = sweep.combiners[frame] @ hermitian(sweep.whitening[frame]) @ model.y[frame]
    sent = sweep.precoders[frame].conj() / (energy_of(sweep.precoders[frame]) + 1e-300)
    return np.sqrt(lacking) * at_antennas.T[:, :, None] * sent


def likely_channels(model: Likelihood, solution: Solution) -> ComplexArray:
    """(any, rx, tx antennas). A beam's power, summed over these, is its expected one."""
    channels = [_left_in_the_loudest(model, solution.plain)]
    for chance, fit in _modes(model, solution):
        arriving, leaving = model.sweep.responses(fit.points, fit.errors)
        shares, mixtures = np.linalg.eigh(chance * _coherence(model, fit))
        for share, mixture in zip(shares, mixtures.T, strict=True):
            if share > _FAINT_MODE * len(shares):
                gains = np.sqrt(share) * mixture * fit.gains.T
                channels.append((arriving * gains[:, None]) @ leaving.conj().T)
    return np.concatenate(channels)
