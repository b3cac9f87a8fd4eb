# SPDX-License-Identifier: GPL-3.0-or-later
"""Other directions that an array or a codebook cannot tell from a path's own."""

import itertools

import numpy as np

from ..checks import ComplexArray, FloatArray
from .likelihood import Fit, Likelihood, Phases
from .sweep import Sweep

_TIE = 5.0  # nats by which a rival may fit worse
_APART = 4.0  # standard deviations; a nearer direction is within the error bar
_GRID_LOSS = 0.2  # the share of a match that the coarsest grid can miss, in each coordinate
_ZOOMS, _MIRROR_POINTS = 6, 65


def mirror(
    sweep: Sweep, gains: ComplexArray, point: FloatArray, side: int
) -> tuple[FloatArray, float] | None:
    """Another peak within a beamwidth, and the share of the gains' magnitudes that it explains.

    Magnitudes alone look much the same on either side of a narrow beam's axis.
    """
    chart, sides = sweep.charts[side], sweep.sides(point[None])
    offsets = np.linspace(-0.5, 0.5, _MIRROR_POINTS)[:, None, None] * np.diag(chart.cell)
    lines = chart.confine(sides[side] + offsets.swapaxes(0, 1))
    sides[side] = lines.reshape(-1, chart.dims)
    heard = sweep.combine(sweep.charts[0].response(sides[0]))
    launched = np.abs(sweep.launch(sweep.charts[1].response(sides[1])))
    total = (np.abs((gains.conj()[:, None] @ heard)[:, 0]) * launched).sum(axis=0)
    lit = ((np.abs(heard) ** 2).sum(axis=1) * launched**2).sum(axis=0)
    share = (total**2 / (lit * np.vdot(gains, gains).real + 1e-300)).reshape(chart.dims, -1)
    inner = share[:, 1:-1]
    peaks = inner * (inner > np.maximum(share[:, :-2], share[:, 2:]))
    peaks[:, _MIRROR_POINTS // 2 - 2 : _MIRROR_POINTS // 2 + 1] = 0  # the path itself
    line, k = np.unravel_index(peaks.argmax(), peaks.shape)
    return (lines[line, k + 1], float(peaks.max())) if peaks.any() else None


def rival(model: Likelihood, fit: Fit, path: int, side: int, std: FloatArray) -> FloatArray | None:
    """Its coordinates on that side, 0 for arrival, where the path's have deviations `std`."""
    sweep, chart = model.sweep, model.sweep.charts[side]
    own, points = fit.atoms[:, :, 0, path], sweep.sides(fit.points[path : path + 1])
    energies = (np.abs(fit.atoms[:, :, 0]) ** 2).sum(axis=(0, 1)) * (np.abs(fit.gains) ** 2).sum(
        axis=1
    )
    # The strongest path sets the frames' phases, and a rival of it could set others.
    coherent = model.phases is not Phases.FREE or path != energies.argmax()
    heard = sweep.combine(sweep.charts[0].response(points[0]))
    launched = sweep.launch(sweep.charts[1].response(points[1]))

    def likeness(trials: FloatArray | None) -> FloatArray:
        """Of these points, or of the grid."""
        b, t = heard, launched
        if side == 0:
            b = sweep.heard if trials is None else sweep.combine(chart.response(trials))
        else:
            t = sweep.launched if trials is None else sweep.launch(chart.response(trials))
        products = (own.conj()[:, None] @ b)[:, 0] * t
        total = np.abs((products if coherent else np.abs(products)).sum(axis=0))
        lit = ((b.real**2 + b.imag**2).sum(axis=1) * np.abs(t) ** 2).sum(axis=0)
        apart = chart.distance(
            sweep.grids[side] if trials is None else trials, chart.fold(points[side])
        )
        far = (apart > np.maximum(_APART * std, chart.cell / 2)).any(axis=1)
        return far * total**2 / (lit * np.vdot(own, own).real + 1e-300)

    least = 1 - max(_TIE * fit.variance / (energies[path] + 1e-300), 1e-6)
    twin = None if coherent else mirror(sweep, own, fit.points[path], side)
    if twin and twin[1] > least and (np.abs(twin[0] - points[side]) > _APART * std).any():
        return twin[0]
    scores, reach = likeness(None), chart.cell / 4
    if scores.max() <= max(least - _GRID_LOSS * chart.dims, 0):
        return None
    best = sweep.grids[side][scores.argmax()]
    pattern = np.array(list(itertools.product(np.linspace(-1, 1, 7), repeat=chart.dims)))
    for _ in range(_ZOOMS):
        trials = np.clip(best + reach * pattern, chart.low, chart.high)
        scores = likeness(trials)
        best, reach = trials[scores.argmax()], reach / 3
    return best if scores.max() > max(least, 0) else None
