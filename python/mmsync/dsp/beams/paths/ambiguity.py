# SPDX-License-Identifier: GPL-3.0-or-later
"""Other directions that an array or a codebook cannot tell from a path's own."""

import itertools

import numpy as np

from ...checks import ComplexArray, FloatArray
from ..sweeps.sweep import Sweep
from .likelihood import Fit, Likelihood, Phases

_TIE = 5.0  # nats by which an ambiguous direction may fit worse
_APART = 4.0  # standard deviations; a nearer direction is within the error bar
_GRID_LOSS = 0.2  # the share of a match that the coarsest grid can miss, in each coordinate
_ZOOMS, _MIRROR_POINTS = 6, 65


def mirror(
    sweep: Sweep, gains: ComplexArray, point: FloatArray, side: int
) -> tuple[FloatArray, float] | None:
    """Another peak within a beamwidth, and the share of the gains' magnitudes that it explains.

    Magnitudes alone look much the same on either side of a narrow beam's axis.
    """
    manifold, sides = sweep.manifolds[side], sweep.sides(point[None])
    offsets = np.linspace(-0.5, 0.5, _MIRROR_POINTS)[:, None, None] * np.diag(manifold.cell)
    lines = manifold.confine(sides[side] + offsets.swapaxes(0, 1))
    sides[side] = lines.reshape(-1, manifold.dims)
    rx_response = sweep.combine(sweep.manifolds[0].response(sides[0]))
    tx_response = np.abs(sweep.launch(sweep.manifolds[1].response(sides[1])))
    total = (np.abs((gains.conj()[:, None] @ rx_response)[:, 0]) * tx_response).sum(axis=0)
    atom_energy = ((np.abs(rx_response) ** 2).sum(axis=1) * tx_response**2).sum(axis=0)
    share = (total**2 / (atom_energy * np.vdot(gains, gains).real + 1e-300)).reshape(
        manifold.dims, -1
    )
    inner = share[:, 1:-1]
    peaks = inner * (inner > np.maximum(share[:, :-2], share[:, 2:]))
    peaks[:, _MIRROR_POINTS // 2 - 2 : _MIRROR_POINTS // 2 + 1] = 0  # the path itself
    line, k = np.unravel_index(peaks.argmax(), peaks.shape)
    return (lines[line, k + 1], float(peaks.max())) if peaks.any() else None


def ambiguous_direction(
    model: Likelihood, fit: Fit, path: int, side: int, std: FloatArray
) -> FloatArray | None:
    """Its coordinates on that side, 0 for arrival, where the path's have deviations `std`."""
    sweep, manifold = model.sweep, model.sweep.manifolds[side]
    own, points = fit.atoms[:, :, 0, path], sweep.sides(fit.points[path : path + 1])
    energies = (np.abs(fit.atoms[:, :, 0]) ** 2).sum(axis=(0, 1)) * (np.abs(fit.gains) ** 2).sum(
        axis=1
    )
    # The strongest path sets the frames' phases, and another direction for it could set others.
    coherent = model.phases is not Phases.FREE or path != energies.argmax()
    rx_response = sweep.combine(sweep.manifolds[0].response(points[0]))
    tx_response = sweep.launch(sweep.manifolds[1].response(points[1]))

    def likeness(trials: FloatArray | None) -> FloatArray:
        """Of these points, or of the grid."""
        b, t = rx_response, tx_response
        if side == 0:
            b = sweep.rx_response if trials is None else sweep.combine(manifold.response(trials))
        else:
            t = sweep.tx_response if trials is None else sweep.launch(manifold.response(trials))
        products = (own.conj()[:, None] @ b)[:, 0] * t
        total = np.abs((products if coherent else np.abs(products)).sum(axis=0))
        atom_energy = ((b.real**2 + b.imag**2).sum(axis=1) * np.abs(t) ** 2).sum(axis=0)
        apart = manifold.distance(
            sweep.grids[side] if trials is None else trials, manifold.fold(points[side])
        )
        far = (apart > np.maximum(_APART * std, manifold.cell / 2)).any(axis=1)
        return far * total**2 / (atom_energy * np.vdot(own, own).real + 1e-300)

    least = 1 - max(_TIE * fit.variance / (energies[path] + 1e-9 * fit.variance), 1e-6)
    twin = None if coherent else mirror(sweep, own, fit.points[path], side)
    if twin and twin[1] > least and (np.abs(twin[0] - points[side]) > _APART * std).any():
        return twin[0]
    scores, reach = likeness(None), manifold.cell / 4
    if scores.max() <= max(least - _GRID_LOSS * manifold.dims, 0):
        return None
    best = sweep.grids[side][scores.argmax()]
    pattern = np.array(list(itertools.product(np.linspace(-1, 1, 7), repeat=manifold.dims)))
    for _ in range(_ZOOMS):
        trials = np.clip(best + reach * pattern, manifold.low, manifold.high)
        scores = likeness(trials)
        best, reach = trials[scores.argmax()], reach / 3
    return best if scores.max() > max(least, 0) else None
