# SPDX-License-Identifier: GPL-3.0-or-later
"""A sweep's whole fit: its paths, then the arrays' errors, and what is doubtful about it."""

from typing import NamedTuple

import numpy as np

from .array_errors import unproven_path, with_errors
from .diagnosis import likely_mistake, mismatch
from .doppler import may_move, motion_threshold
from .ghosts import without_ghostly_errors, without_ghosts
from .likelihood import Fit, Likelihood
from .pursuit import Pursuit
from .readings import Readings

_FEW_VALUES = 8  # degrees of freedom, which cannot tell an unknown noise from a path
_MOVING_STARTS = 4
_ONE_DIRECTION = 0.2  # beamwidths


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
    # Steady readings need only beat chance.
    chance = np.log(model.sweep.cells_of(0) * model.sweep.cells_of(1))
    return model.varies or bool(strongest.nats - model.null.nats > chance)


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


def _in_motion(model: Likelihood, paths: int | None, still: Pursuit) -> Pursuit:
    """A pursuit of paths with Dopplers, if that explains the sweep better."""
    fit = still.best()
    if paths == 1 or not len(fit.points) or not may_move(model, fit, still.threshold):
        return still
    moving = Pursuit(model, paths, moving=True)
    found = moving.best(_MOVING_STARTS)
    # Many Dopplers from one direction only imitate a gain that changes for another reason.
    if any(
        (model.sweep.beamwidths_apart(found.points, at) < _ONE_DIRECTION).sum() > 2
        for at in found.points
    ):
        return still
    # Their evidence charges each path for its Doppler, but the strongest has none.
    lead = moving.evidence(found) + moving.threshold - still.threshold - still.evidence(fit)
    return moving if len(found.points) > 1 and lead > motion_threshold(2) else still


def solve(model: Likelihood, paths: int | None, begun: Pursuit | None = None) -> Solution:
    """`begun` is a pursuit of this model that can go on."""
    pursuit = _in_motion(model, paths, begun or Pursuit(model, paths))
    plain, best = pursuit.best(0), pursuit.with_errors
    if not len(plain.points) and not _holds_a_path(model, plain := pursuit.strongest()):
        return Solution(model.null, model.null, _why_no_path(model, plain, pursuit.threshold))
    if not paths and len(plain.points) > 1:
        sure = without_ghosts(model, plain, pursuit.strongest())
        plain, best = sure, best if sure is plain else None
    best = best or with_errors(model, plain)
    while not paths and (weak := unproven_path(model, best, pursuit.threshold)) is not None:
        plain, best = (
            model.climb(model.without(plain, weak)),
            with_errors(model, model.without(best, weak)),
        )
    return Solution(plain, without_ghostly_errors(model, plain, best), mismatch(model, plain, best))
