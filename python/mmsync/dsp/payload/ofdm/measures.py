# SPDX-License-Identifier: GPL-3.0-or-later
"""What is kept of each block: its symbols, their variances, and how well they fit their points."""

from dataclasses import dataclass

import numpy as np

from ...algebra import power_of
from ...batches import PerFrame
from ...checks import ComplexArray, FloatArray, IntArray
from ..slicer import Slicer
from .grid import Grid
from .segment import Segment
from .state import State
from .tracking import Tracked, weighted_sum

# A block's measures. Errors are mean squares at unit gain, weighted towards the good subcarriers.
COUNT = 0  # of its data symbols
PLAIN_ERROR = 1  # their squared distances from the nearest points, summed without weights
ERROR = 2
PROMISED = 3  # the error that the training has promised
PILOT_EXCESS = 4  # the pilots' error over that
NOISE = 5  # the median variance
NATS = 6  # for the points, against Gaussian symbols of the same power
TURN = 7  # radians by which its phase differed from the prediction
JUMPED = 8  # 1 if the pilots have overruled that
POWER = 9  # over that of the training's channel

CHANCE_NATS = 14.0  # over a block's symbols: the share by which its error may be high by chance
_DISTURBED = 1.5  # times the expected error, from which a block has a variance of its own


@dataclass
class Blocks(PerFrame):
    """(frames, streams, blocks, ...), with zeros beyond each burst's end."""

    symbols: ComplexArray
    variances: FloatArray
    measures: FloatArray

    @classmethod
    def empty(cls, *shape: int) -> "Blocks":
        measures = np.zeros((*shape[:3], POWER + 1))
        return cls(np.zeros(shape, np.complex64), np.zeros(shape, np.float32), measures)

    def put(self, frames: IntArray, firsts: IntArray, part: "Blocks") -> None:
        """From those blocks on."""
        for first in set(firsts.tolist()):
            k = slice(None) if (firsts == first).all() else firsts == first
            for whole, values in zip(vars(self).values(), vars(part).values(), strict=True):
                values = values[k, :, : whole.shape[2] - first]
                whole[frames[k], :, first : first + values.shape[2]] = values


def measured(grid: Grid, slicer: Slicer, state: State, segment: Segment, found: Tracked) -> Blocks:
    data, known = np.s_[..., : grid.data], np.s_[..., grid.data :]
    used = np.broadcast_to(segment.used[data], found.errors[data].shape)
    level, turn, jumped, log_weight = np.moveaxis(found.readings, -1, 0)
    gain, variance = np.exp(2 * level), state.variance[data]
    weights = [np.ones_like(variance), 1 / variance]
    plain, error = weighted_sum(found.errors[data], *weights)
    soft = 1 / (1 + variance) ** 2  # the best weights for a power
    weights += [state.promised[data] / variance, soft, soft * variance]
    count, weight, promised, softly, noise = weighted_sum(used, *weights)
    weight += 1e-30

    (power,) = weighted_sum(power_of(found.symbols[data]), soft)
    power = (power * gain - noise) / (softly + 1e-30)
    mean_power = np.maximum((power * count).sum(axis=2) / count.sum(axis=2), 1e-3)
    (gaussian,) = weighted_sum(used, np.log1p(mean_power[..., None] / variance))
    # The middle pilot, so that a spur on one does not count.
    pilots = np.sort(found.errors[known] / state.promised[known][:, :, None], axis=-1)

    measures = np.empty((POWER + 1, *count.shape))
    measures[COUNT], measures[PLAIN_ERROR], measures[ERROR] = count, plain, error / weight
    measures[PROMISED] = promised / weight / gain
    measures[PILOT_EXCESS] = pilots[..., pilots.shape[-1] // 2] * gain if pilots.size else 0
    measures[NOISE] = np.sort(variance)[..., grid.data // 2, None] / gain
    measures[NATS] = gaussian + log_weight - error * gain + count * (1 - np.log(len(slicer.points)))
    measures[TURN], measures[JUMPED] = turn, jumped
    measures[POWER] = power * np.exp(2 * state.level)[..., None]

    count = np.maximum(count, 1)
    excess = error * gain / count
    excess = np.where(excess > _DISTURBED + CHANCE_NATS / count, excess, 1) / gain
    variances = variance[:, :, None].astype(np.float32) * excess[..., None].astype(np.float32)
    variances[used == 0] = np.inf
    return Blocks(found.symbols[data], variances, np.moveaxis(measures, 0, -1))
