# SPDX-License-Identifier: GPL-3.0-or-later
"""What a sweep leaves open: the other fits that the beams and the error bars must allow for."""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy import special

from ...algebra import energy_of, hermitian
from ...checks import ComplexArray, FloatArray
from .ambiguity import mirror
from .array_errors import twin_of
from .likelihood import Fit, Likelihood, Phases
from .readings import Readings
from .solution import Solution

_MIRRORED = 0.9  # of a path's magnitudes, that another direction must explain
_TURNS, _MOST_TURNED = np.exp(2j * np.pi * np.arange(12) / 12), 4  # phases, for so many paths
_CAUTION = 3.0  # divides the nats between fits, which rest on side lobes that no real array keeps
_TOGETHER = 0.6  # the likeness of two paths' magnitudes; random beams give 0.78
_FAINT_MODE = 1e-3


def _by_strength(model: Likelihood, fit: Fit) -> list[int]:
    """The paths, strongest first; or none, as known phases leave nothing of this kind open."""
    return list(np.argsort(-energy_of(fit.gains))) if model.phases is Phases.FREE else []


def _coherence(model: Likelihood, fit: Fit) -> ComplexArray:
    """(paths, paths): the expected phasor of the error in the phase between each two."""
    means = np.ones(len(fit.points), complex)
    for path in _by_strength(model, fit)[1:_MOST_TURNED]:
        own = fit.atoms[:, :, 0, path, None] * fit.gains[path]
        nats = [model.nats_of(fit, fit.signal + (turn - 1) * own) for turn in _TURNS]
        # Where it rests on side lobes alone, a real array could as well turn it another way.
        mine, rest = (np.linalg.norm(each, axis=(1, 2)) for each in (own, fit.signal - own))
        together = mine @ rest / (np.linalg.norm(mine) * np.linalg.norm(rest) + 1e-300)
        means[path] = (
            special.softmax(np.array(nats) / _CAUTION) @ _TURNS * min(together / _TOGETHER, 1) ** 2
        )
    coherence = np.outer(means, means.conj()) + np.diag(1 - np.abs(means) ** 2)
    if fit.doppler is None:
        return coherence
    # The beams are used after the sweep, when such paths have turned on.
    apart = np.abs(np.subtract.outer(*2 * [np.exp(1j * fit.doppler)])) * model.sweep.periods
    return coherence * np.exp(-(apart**2) / 2)


def _with_mirrored_paths(model: Likelihood, fit: Fit) -> list[Fit]:
    """The fit, and those with a strong path on the other side of a narrow beam's axis."""
    sweep, fits = model.sweep, [fit]
    for path, side in itertools.product(_by_strength(model, fit)[: 2 - sweep.has_tx], (0, 1)):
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
        if share:
            fits = [fit] if fit.has_errors else _with_mirrored_paths(model, fit)
            fits += filter(None, [twin_of(model, each) for each in fits])
            chances = special.softmax([each.nats / _CAUTION for each in fits])
            yield from zip(share * chances, fits, strict=True)


def _left_in_the_loudest(model: Likelihood, fit: Fit) -> ComplexArray:
    """The channel that the paths lack in the loudest frame; its beams are known to be that good."""
    heard = energy_of(model.y.reshape(len(model.y), -1))
    frame, sweep = int(heard.argmax()), model.sweep
    is_noisy = not (model.knows_noise or isinstance(model, Readings))
    noise = fit.variance if is_noisy else model.least_variance
    least = max(np.sqrt(heard[frame]) - 2 * np.sqrt(noise * model.y[0].size), 0) ** 2
    lacking = max(least - fit.pedestal - energy_of(fit.signal[frame].ravel()), 0)
    at_antennas = sweep.combiners[frame] @ hermitian(sweep.whitening[frame]) @ model.y[frame]
    sent = sweep.precoders[frame].conj() / (energy_of(sweep.precoders[frame]) + 1e-300)
    return np.sqrt(lacking / (heard[frame] + 1e-300)) * at_antennas.T[:, :, None] * sent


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
