# SPDX-License-Identifier: GPL-3.0-or-later
"""A sweep's whole fit: its paths, then the arrays' errors, and what is doubtful about it."""

from typing import NamedTuple

import numpy as np

from .array_errors import unproven_path, with_errors
from .diagnosis import likely_mistake, mismatch
from .likelihood import Fit, Likelihood
from .pursuit import Pursuit
from .readings import Readings

_FEW_VALUES = 8  # degrees of freedom, which cannot tell an unknown noise from a path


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
    # Magnitudes prove little, so they need only beat chance; noise does in 1 sweep of 50.
    chance = np.log(model.sweep.cells_of(0) * model.sweep.cells_of(1))
    return model.shows_a_signal or bool(strongest.nats - model.null.nats > chance)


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
