# SPDX-License-Identifier: GPL-3.0-or-later
"""Each stream's level, phase and tilt from block to block. lib/payload/ofdm.cc has the loop.

The tilt is the phase at the band's upper edge over that in its middle, so it shows the clock. Each
of the three may move in 16 ways, with a Kalman filter for each. Variances are for one block.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from .... import _kernels
from ...batches import PerFrame
from ...checks import ComplexArray, FloatArray, IntArray
from ..motion import motions
from ..slicer import Slicer
from .grid import Grid

LEVEL, PHASE, TILT = range(3)
VALUE, SLOPE, VALUE_VAR, SHARED_VAR, SLOPE_VAR, COST = 0, 1, 3, 4, 6, 9  # of a filter

# For each way: the value's walk, the slope's, and -2 ln of its odds.
_WAYS = np.array(
    [
        [(1e-9, 0, 0)]
        + [(walk, 0, 6 + k) for k, walk in enumerate(np.geomspace(3e-6, 0.1, 10))]
        + [(0, walk, 8) for walk in np.geomspace(1e-8, 1e-4, 5)],
        [(walk, 1e-4 * walk, abs(k - 3) / 2) for k, walk in enumerate(np.geomspace(1e-5, 0.03, 9))]
        + [(0.1, 0, 10), (0.5, 0, 14)]
        + [(1e-4, walk, 8) for walk in np.geomspace(1e-6, 1e-2, 5)],
        [(1e-9, 1e-13, cost) for cost in (0, 0, 2, 6, 10)]
        + [(walk, 0, 8 + k) for k, walk in enumerate(np.geomspace(1e-5, 0.03, 7))]
        + [(0, walk, 10) for walk in np.geomspace(1e-9, 1e-5, 4)],
    ]
)
_CLOCK_OFFSETS = 1e-6 * np.r_[2, 20, 60, 300, 1500, [40] * 11]  # RMS, for each way of the tilt


@dataclass
class Tracked(PerFrame):
    """See `TrackedStream` in include/gnuradio/mmsync/ofdm.h. Frames and streams are in front."""

    symbols: ComplexArray
    sent: ComplexArray
    doubts: FloatArray
    errors: FloatArray
    nearest: IntArray
    readings: FloatArray
    filters: FloatArray

    def misfits(self, variance: FloatArray) -> FloatArray:
        """Each block's errors over those variances, summed."""
        return weighted_sum(self.errors, 1 / variance)[0] * np.exp(2 * self.readings[..., 0])


def weighted_sum(values: FloatArray, *weights: FloatArray) -> FloatArray:
    """Over the subcarriers of (frames, streams, blocks, subcarriers). Each of the weights lacks the
    blocks' axis."""
    each = [np.einsum("fsmk,fsk->fsm", values, w.astype(np.float32)) for w in weights]
    return np.array(each, float)


@cache
def _motions() -> list[_kernels.Motions]:
    return [motions(*((*way[:2], 0, 0, 0, way[2]) for way in ways)) for ways in _WAYS]


def tilt_of_a_sample(grid: Grid) -> float:
    """By which a window turns the cells if it is a sample later."""
    return float(np.pi * max(grid.places.max(), 2) / grid.size)


def first_filters(grid: Grid, phase_var: FloatArray, cfo_var: FloatArray) -> FloatArray:
    """(frames, streams, 3, 10, ways), in the training's middle; `phase_var` is for each stream."""
    filters = np.zeros((*phase_var.shape, 3, 10, _WAYS.shape[1]))
    filters[..., COST, :] = _WAYS[..., 2]
    filters[..., VALUE_VAR, :] = phase_var[..., None, None] * np.array([[1], [1], [3]])
    filters[:, :, PHASE, SLOPE_VAR] = ((2 * np.pi * grid.period) ** 2 * cfo_var)[:, None, None]
    filters[:, :, TILT, SLOPE_VAR] = (tilt_of_a_sample(grid) * grid.period * _CLOCK_OFFSETS) ** 2
    return filters


def likeliest(filters: FloatArray) -> FloatArray:
    """(frames, streams, 3, 10): the leading way's."""
    leader = filters[..., COST, :].argmin(axis=-1)
    return np.take_along_axis(filters, leader[..., None, None], axis=-1)[..., 0]


def track(
    grid: Grid,
    slicer: Slicer,
    cells: ComplexArray,
    variance: FloatArray,
    pilots: ComplexArray,
    counts: IntArray,
    since: FloatArray,
    filters: FloatArray,
) -> Tracked:
    """Of equalised cells, with `counts` data symbols in each of a frame's streams."""
    frames, streams = cells.shape[:2]
    rows = (x.reshape(frames * streams, *x.shape[2:]) for x in (cells, variance, pilots))
    each = counts.repeat(streams), since.repeat(streams), filters.reshape(-1, *filters.shape[2:])
    found = _kernels.track_blocks(slicer.kernel, _motions(), grid.places, *rows, *each)
    return Tracked(*(x.reshape(frames, streams, *x.shape[1:]) for x in found))
