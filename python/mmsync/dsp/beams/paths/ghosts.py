# SPDX-License-Identifier: GPL-3.0-or-later
"""Paths that a wrong description of the array could have made.

A wrong width of the beams splits a path in two, and wrong side lobes make a strong path where no
beam looked. Such a misfit is smooth, so these ghosts fit it far better than they would fit noise.
"""

import numpy as np

from ...algebra import energy_of
from .array_errors import spare_values
from .likelihood import Fit, Likelihood

_ROUGH = 0.3  # of the signal, that a wrong description may leave of one path
_DARK = 0.25  # of the energy that the sweep takes in from the one-path answer's direction
_HARMLESS = 0.02  # of that answer's power; a weaker path moves no angle and no beam
_NEAR, _MOVED = 1.5, 0.1  # beamwidths
_SHAPES = 3  # real values; a wrong width, taper or scale has no more, however many frames show it
_FALSE_GHOST = 1e-2


def _in_amplitudes(model: Likelihood, fit: Fit) -> tuple[Likelihood, Fit]:
    """With every frame trusted alike. Errors in dB would put the weight on the side lobes."""
    plain = Likelihood(model.sweep, model.y, None, model.phases)
    return plain, plain.at(Fit(fit.points, fit.gains, plain.least_variance, fit.step, fit.doppler))


def _likeliest_ghost(model: Likelihood, fit: Fit, single: Fit, one_is_enough: bool) -> int | None:
    power, lit = energy_of(fit.gains) / energy_of(single.gains), fit.lighting / single.lighting
    if (dark := (lit < _DARK) & (power > _HARMLESS)).any():
        return int(np.argmax(dark * power))
    apart = model.sweep.beamwidths_apart(fit.points, single.points[0])
    near = np.flatnonzero((apart < _NEAR) & (power > _HARMLESS))
    if one_is_enough and len(near) > 1 and apart[near[power[near].argmax()]] > _MOVED:
        return int(near[apart[near].argmax()])
    return None


def _is_borne_out(model: Likelihood, fit: Fit, fewer: Fit) -> bool:
    """Whether it cuts the misfit by more than chance would among so few values."""
    spare = min(spare_values(*_in_amplitudes(model, fit)), _SHAPES)
    return bool(spare / 2 * np.log(fewer.variance / fit.variance) > -np.log(_FALSE_GHOST))


def without_ghostly_errors(model: Likelihood, plain: Fit, best: Fit) -> Fit:
    """Errors of the antennas can turn a path's own response to where no beam looked. They then
    only widen the error bars."""
    if not best.has_errors:
        return best
    own = np.prod(
        [energy_of(each.T) for each in model.sweep.responses(best.points, best.errors)], 0
    )
    power = energy_of(best.gains)
    if power @ best.lighting > 2 * _DARK * (power * own) @ plain.lighting:
        return best
    return model.at(plain._replace(errors=0 * best.errors, error_vars=best.error_vars))


def without_ghosts(model: Likelihood, fit: Fit, single: Fit) -> Fit:
    """`single` is the best fit of one path."""
    noise = model.least_variance * model.y.size
    left = _in_amplitudes(model, single)[1].misfit - noise
    one_is_enough = left < _ROUGH * (model.energy - noise) + single.pedestal * model.y.size
    while len(fit.points) > 1:
        if (ghost := _likeliest_ghost(model, fit, single, one_is_enough)) is None:
            break
        fewer = single if len(fit.points) == 2 else model.climb(model.without(fit, ghost))
        if _is_borne_out(model, fit, fewer):
            break
        fit = fewer
    return fit
