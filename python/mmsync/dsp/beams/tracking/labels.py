# SPDX-License-Identifier: GPL-3.0-or-later
"""A number that stays with a path."""

import itertools

import numpy as np

from ...checks import FloatArray, IntArray
from ..sweeps.sweep import Sweep

_GATE, _WIDENING, _WIDEST = 0.9, 0.15, 3.0  # beamwidths; the second for each update unseen
_REMEMBERED = 100  # updates


class Labels:
    def __init__(self, sweep: Sweep) -> None:
        self._sweep, self._numbers = sweep, itertools.count()
        self._known: dict[int, tuple[FloatArray, int]] = {}  # where each was, and how long ago

    def __call__(self, points: FloatArray) -> IntArray:
        """Of one update's paths, strongest first. A stronger one has the first choice."""
        free = {k: (at, age + 1) for k, (at, age) in self._known.items() if age < _REMEMBERED}
        labels = list[int]()
        for point in points:
            label = None
            if free:
                places, ages = map(np.array, zip(*free.values(), strict=True))
                apart = self._sweep.beamwidths_apart(places, point)
                within = apart < np.minimum(_GATE + _WIDENING * (ages - 1), _WIDEST)
                if within.any():
                    cost = np.where(within, apart + _WIDENING * np.log(ages), np.inf)
                    del free[label := list(free)[cost.argmin()]]
            labels.append(next(self._numbers) if label is None else label)
        self._known = free | {k: (at, 0) for k, at in zip(labels, points, strict=True)}
        return np.array(labels, int)
