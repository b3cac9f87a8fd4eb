# SPDX-License-Identifier: GPL-3.0-or-later
"""How the detector's statistics are distributed when there is only noise."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from ..checks import FloatArray
from ..training.spectrum import grid_size

HIGHEST_SCORE = 1 - 1e-6  # single precision cannot tell a higher one from 1


def edge_bin(length: int, max_cfo: float) -> int:
    return math.ceil(max_cfo * grid_size(length) - 0.5)


def continuous_cells(length: int, spread: float, chains: int, width: float) -> float:
    """Independent tries at a false alarm in a CFO range so wide, searched between the bins too.

    This is Rice's rate of upcrossings; `spread` is S of the training's time moments. The rate grows
    only as the root of the threshold, so a typical threshold serves.
    """
    typical_threshold = 18 + 2 * chains  # nats
    return 1 + 2 * width * math.sqrt(math.pi * typical_threshold * spread / length)


def independent_cells(length: int, spread: float, chains: int, max_cfo: float) -> float:
    """Likewise on the grid alone: about its bins if they are coarse, and Rice's count if fine."""
    grid = grid_size(length)
    steps = min(2 * edge_bin(length, max_cfo), grid - 1)
    if steps == 0:
        return 1.0
    upcrossings = continuous_cells(length, spread, chains, steps / grid) - 1
    return 1 + (steps**-2 + upcrossings**-2) ** -0.5


def score_threshold(length: float, chains: float, chance: float) -> float:
    """The score that white noise passes with this probability: Beta(L, N - L)."""
    return float(1 - special.betaincinv(length - chains, chains, chance))


def wilks_threshold(
    spare: ArrayLike, chains: int, taps: int, chance: float, repeats: int = 1
) -> FloatArray:
    """What -ln of Wilks' lambda, summed over `repeats` windows, passes with this probability.

    It is a sum of exponentials whose rates are `spare` + i + j, for i < chains and j < taps, where
    `spare` = rows - chains - taps + 1. The tail is the saddlepoint's, in Barndorff-Nielsen's form.
    """
    spares = tuple(np.ravel(spare).tolist())
    return np.reshape(_saddlepoint(spares, chains, taps, chance, repeats), np.shape(spare))


@lru_cache(256)
def _saddlepoint(
    spares: tuple[float, ...], chains: int, taps: int, chance: float, repeats: int
) -> list[float]:
    counts = repeats * np.convolve(np.ones(chains), np.ones(taps))
    least = np.array(spares, float)[:, None, None]
    rates = least + np.arange(len(counts))
    wanted = -special.ndtri(chance)
    # The saddle, over the least rate, is found one hexadecimal digit at a time.
    low, digits = np.zeros_like(least), np.arange(16)[:, None]
    for place in 16.0 ** -np.arange(1, 6):
        tilt = (low + place * digits) * least + 1e-9
        level = (counts / (rates - tilt)).sum(axis=-1)
        cumulant = -(counts * np.log1p(-tilt / rates)).sum(axis=-1)
        root = np.sqrt(np.maximum(2 * (tilt[..., 0] * level - cumulant), 1e-30))
        curvature = tilt[..., 0] * np.sqrt((counts / (rates - tilt) ** 2).sum(axis=-1))
        digit = np.count_nonzero((root + np.log(curvature / root) / root < wanted)[:, 1:], axis=1)
        low += place * digit[:, None, None]
    return level[np.arange(len(digit)), digit].tolist()
