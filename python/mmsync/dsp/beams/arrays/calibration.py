# SPDX-License-Identifier: GPL-3.0-or-later
"""Each antenna's own gain and phase, from sweeps of a source at a known angle."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...algebra import energy_of, hermitian
from ...checks import ComplexArray, numeric_array
from ...notices import warn
from ..paths.likelihood import Fit, Likelihood
from ..sweeps.gains import model_of
from .array import Array, as_array, checked_direction

_STARTS, _POLISHED, _PROJECTIONS = 24, 4, 150
_WIDEST = np.array([[0.5], [3.0]])  # variances of the log of a gain, and of a phase
_TIE = 6.0  # nats
_ALIKE = 0.97  # of the power, that two calibrations must give each other's beams
_LOOSE = np.radians(12)  # RMS; such errors cost 0.2 dB
_MOST_LEFT = 0.1  # of the gains' energy


def _retrieved(model: Likelihood, ideal: ComplexArray) -> Iterator[ComplexArray]:
    """What the antennas could have heard, best first: alternating projections from many starts."""
    sweep, y = model.sweep, model.y[..., 0]
    through = sweep.combine(np.eye(len(ideal))).reshape(y.size, -1)
    gram = hermitian(through) @ through
    back = np.linalg.solve(
        gram + 1e-3 * np.trace(gram) / len(gram) * np.eye(len(gram)), hermitian(through)
    )
    turns = np.random.default_rng(0).uniform(-np.pi, np.pi, (len(ideal), _STARTS))
    heard = ideal[:, None] * np.exp(1j * turns * np.linspace(0, 2, _STARTS).clip(max=1))
    for _ in range(_PROJECTIONS):
        signal = (through @ heard).reshape(*y.shape, -1)
        phases = np.exp(1j * np.angle(np.einsum("mi,mis->ms", y.conj(), signal)))
        target = (y[..., None] * phases[:, None]).reshape(y.size, -1)
        heard = back @ target
    order = np.argsort(energy_of((target - through @ heard).T))
    yield from (heard[:, k] for k in dict.fromkeys([0, *order[: _POLISHED - 1]]))


def _polished(model: Likelihood, gains: ComplexArray) -> Fit:
    """`gains` are the antennas' own, times the path's."""
    common = np.abs(gains).mean() * np.exp(1j * np.angle(gains.sum()))
    logs = np.r_[np.log(gains / common + 1e-3), 0]
    errors, variances = np.array([logs.real, logs.imag]), _WIDEST + 0 * logs.real
    fit = Fit(
        np.zeros((1, 2)),
        np.array([[common]]),
        model.null.variance,
        errors=errors,
        error_vars=variances,
    )
    fit = model.climb(model.at_its_best_phases(model.at(fit)))
    own = (fit.errors**2).mean(axis=1, keepdims=True) + _uncertainty(model, fit).mean(
        axis=1, keepdims=True
    )
    return model.climb(model.at(fit._replace(error_vars=np.minimum(variances, own + 1e-6))), 1e-2)


def _uncertainty(model: Likelihood, fit: Fit) -> ComplexArray:
    """(2, antennas): the variance of each error, against the mean of all."""
    fisher, count = model.posterior(fit)[1], model.sweep.rx.size
    against = np.kron(np.eye(2), np.pad(np.eye(count) - 1 / count, [(0, 0), (0, 1)]))
    against = np.pad(against, [(0, 0), (len(fisher) - against.shape[1], 0)])
    return np.einsum("ak,ka->a", against, model.solve(fisher, against.T, fit)).reshape(2, -1)


def _twins(model: Likelihood, heard: ComplexArray, ideal: ComplexArray) -> list[ComplexArray]:
    """See `twin_of`: the gains of the reversed and conjugated signal, if it reads the same."""
    twin = heard[::-1].conj()
    own, other = (np.abs(model.sweep.combine(each)) for each in (heard, twin))
    same = model.sweep.chains == 1 and np.linalg.norm(own - other) < 0.1 * np.linalg.norm(own)
    return [twin / ideal] * bool(same)


def calibrate_array(
    gains: ArrayLike,
    *,
    rx: Any,
    combiners: ArrayLike | None = None,
    azimuth: float = 0.0,
    elevation: float = 0.0,
    floor: float | None = None,
) -> Array:
    """The array with its antennas' errors, from a lone source in that direction, in radians.

    `gains` and `floor` are as for `find_paths`. Several sweeps may follow each other.
    """
    array = as_array(rx)
    ideal = array.steering(*checked_direction(azimuth, elevation))
    if combiners is not None:
        beams, frames = numeric_array("the combiners", combiners), np.shape(gains)[:1]
        if beams.ndim and len(beams) and frames and frames[0] % len(beams) == 0:
            combiners = np.concatenate([beams] * (frames[0] // len(beams) or 1))
    model, _ = model_of(gains, (array._facing(ideal), None, combiners, None), None, False, floor)
    if model.y.shape[2] > 1:
        raise ValueError("a calibration needs one gain for each frame and chain, and no taps")
    values, needed = round(2 * model.freedom(0)) - model.censored, 2 * array.size + 2
    if values < needed and model.y.size != array.size:
        raise ValueError(
            f"too few frames: {array.size} antennas need at least {needed} readings above the "
            f"floor, and twice as many are better; these give {values}"
        )
    model.unknowns = 2 * array.size - 2
    fits = sorted(
        (_polished(model, each / ideal) for each in _retrieved(model, ideal)),
        key=lambda fit: -fit.nats,
    )
    best = fits[0]
    found = [
        np.exp(fit.errors[0] + 1j * fit.errors[1])[:-1]
        for fit in fits
        if fit.nats > best.nats - _TIE
    ]
    found += _twins(model, found[0] * ideal, ideal)
    units = np.array([each / np.linalg.norm(each) for each in found])
    likeness = units.conj() @ units[0]
    if best.misfit > _MOST_LEFT * model.energy:
        warn("no errors of the antennas explain these gains; check the beams and their order")
    elif (
        np.abs(likeness).min() ** 2 < _ALIKE
        or _uncertainty(model, best).sum(axis=0).mean() > _LOOSE**2
    ):
        warn(
            "these beams leave the antennas' errors uncertain, as steered beams always do; "
            "calibrate with random beams, at least four for each antenna"
        )
    mean = np.exp(1j * np.angle(likeness)) @ units
    return array._with_gains(mean / np.abs(mean).mean() * np.exp(-1j * np.angle(mean.sum())))
