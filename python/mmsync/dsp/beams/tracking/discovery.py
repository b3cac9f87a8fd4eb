# SPDX-License-Identifier: GPL-3.0-or-later
"""Paths that are not known yet: a Bayes filter on a grid of both directions and the amplitude."""

import numpy as np

from ...algebra import power_of
from ...checks import ComplexArray, FloatArray
from ..sweeps.sweep import Sweep
from .evidence import Evidence

_MOST_CELLS, _OVERSAMPLINGS = 20_000, (3, 2, 1.5)
_LEVELS = 10 ** (
    np.array([-10, -4, 2, 7, 11]) / 20
)  # through a random pair of beams, over the noise
_LOUDEST = 12.0  # times the noise. Louder gains are judged as if so, since a cell is not exact.
_WANDER, _TWIN = 0.2, 1.0  # beamwidths in an update; and within which a path is a known one
_BIRTH = 0.02  # the odds of a new path in an update
_SURE, _LIKELY = 300.0, 0.02  # odds for a cell, at which it becomes a track or is probed


class Discovery:
    def __init__(self, sweep: Sweep) -> None:
        for oversampling in _OVERSAMPLINGS:
            self._grids = [
                m.grid(oversampling * min(m.cell / m.beamwidth)) for m in sweep.manifolds
            ]
            if len(self._grids[0]) * len(self._grids[1]) <= _MOST_CELLS:
                break
        self._manifolds = sweep.manifolds
        self._responses = [m.response(g) for m, g in zip(sweep.manifolds, self._grids, strict=True)]
        self._moves = []
        for side, grid in enumerate(self._grids):
            spread = max(_WANDER, 0.45 / oversampling)
            moves = np.exp(
                -(np.array([self._apart(side, at) for at in grid]) ** 2) / (2 * spread**2)
            )
            self._moves.append(np.float32(np.where(moves > 1e-4, moves, 0) / moves.sum(axis=0)))
        self._shape = len(_LEVELS), *map(len, self._grids)
        self.forget()

    def _apart(self, side: int, point: FloatArray) -> FloatArray:
        return np.sqrt(
            (self._manifolds[side].beamwidths_apart(self._grids[side], point) ** 2).sum(1)
        )

    def forget(self) -> None:
        self._odds = np.full(self._shape, 1 / np.prod(self._shape), np.float32)
        self._levels = _LEVELS

    def update(self, evidence: Evidence, known: ComplexArray, points: list[FloatArray]) -> None:
        """`known` is the covariance of the noise and of the paths at those points."""
        sweep = evidence.sweep
        left = (evidence.y.conj() * np.linalg.solve(known, evidence.y)).real.sum(axis=(1, 2))
        scale = max(float(np.median(left)) / sweep.chains / _LOUDEST, 1)
        matches = evidence.matches(scale * known, *self._responses)
        # A level is set against the noise that there is, with what the known paths add.
        noise = scale * float(np.median(evidence.floor[:, 0, 0]))
        random = power_of(sweep.precoders).mean() / sweep.rx.size
        self._levels = _LEVELS * np.sqrt(noise / random)
        moved = self._moves[0] @ self._odds @ self._moves[1].T
        moved += _BIRTH / moved.size
        nats = matches.nats(self._levels)
        nats += np.log(moved, out=moved)
        for point in points:
            near = (self._apart(k, at) < _TWIN for k, at in enumerate(sweep.sides(point)))
            nats[(slice(None), *np.ix_(*near))] = -np.inf
        # There is at most one: beyond certainty, only the cells' shares matter.
        nats -= max(nats.max() - np.log(_SURE**2), 0)
        self._odds = np.exp(np.maximum(nats, -40, out=nats), out=nats)

    def best(self, sure: bool) -> tuple[FloatArray, float] | None:
        """The likeliest cell and its amplitude, if it is `sure`, or else worth a probe."""
        cells = self._odds.sum(axis=0)
        a, d = np.unravel_index(cells.argmax(), cells.shape)
        point, total = (self._grids[0][a], self._grids[1][d]), cells.sum()
        near = cells[np.ix_(*(self._apart(k, at) < _TWIN for k, at in enumerate(point)))].sum()
        if near / (1 + max(total - near, 0)) < (_SURE if sure else _LIKELY):
            return None
        return np.concatenate(point), float(self._levels[self._odds[:, a, d].argmax()])
