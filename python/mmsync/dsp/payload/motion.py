# SPDX-License-Identifier: GPL-3.0-or-later
"""How a payload's gain may move. The tracker runs a Kalman filter for each of these 16 ways.

The value, its slope and its curvature each take a random walk. Variances are for one symbol.
"""

from functools import cache, lru_cache
from types import SimpleNamespace

import numpy as np

from ... import _kernels

_PHASE_WALKS = 1e-8 * 6.76 ** np.arange(8)  # from 1e-4 to 0.08 radians RMS
_USUAL_WALK = 3
_FREQUENCY_SHARE = 1.5e-6  # its walk does as much as the phase's over about 1,000 symbols
# Doppler rates, each with a phase walk, in radians a symbol squared. 2e-4 is a low satellite's at
# 1,200 baud.
_RATES = (1, 1e-5), (4, 1e-5), (1, 2e-4), (4, 2e-4), (6, 2e-4)
_FREQUENCY_WALKS = 3e-8, 1e-6, 3e-5  # these also follow small steps in frequency or its rate
_RATE_LASTS = 4000  # symbols
_RATE_COST, _FADING_COST = 8.0, 6.0  # -2 ln of their odds
_FADING_SYMBOLS = 2e4 / 2 ** np.arange(11)  # in which the level moves by about 0.3 nepers
_LEVEL_WALKS = 1e-6 * 10.0 ** np.arange(4)


def motions(*rows: tuple[float, ...]) -> _kernels.Motions:
    names = "value_walk", "slope_walk", "curve_walk", "first_slope", "first_curve", "cost"
    return _kernels.Motions(SimpleNamespace(**dict(zip(names, np.array(rows).T, strict=True))))


@lru_cache(64)
def phase_motions(training: int) -> _kernels.Motions:
    """In radians. The first frequency is in doubt by a cycle over so many symbols."""

    def way(level: int, rate: float = 0, agility: float = 0) -> tuple[float, ...]:
        walk, cost = (
            _PHASE_WALKS[level],
            abs(level - _USUAL_WALK) + _RATE_COST * (rate + agility > 0),
        )
        walks = walk, _FREQUENCY_SHARE * walk + agility, rate**2 / _RATE_LASTS
        return *walks, (2 * np.pi / training) ** 2, rate**2, cost

    agile = (way(_USUAL_WALK, 0, each) for each in _FREQUENCY_WALKS)
    return motions(*map(way, range(8)), *(way(*each) for each in _RATES), *agile)


@cache
def level_motions() -> _kernels.Motions:
    """In nepers: it holds, or fades smoothly, or wanders."""
    fading = ((0, 0.1 / t**3, 0, 0.1 / t**2, 0, _FADING_COST) for t in _FADING_SYMBOLS)
    wandering = ((walk, 0, 0, 0, 0, _FADING_COST) for walk in _LEVEL_WALKS)
    return motions((1e-10, 0, 0, 0, 0, 0), *fading, *wandering)
