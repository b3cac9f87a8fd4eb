# SPDX-License-Identifier: GPL-3.0-or-later
"""OFDM bursts: first their headers, then their payloads."""

import math
from functools import cached_property

import numpy as np

from ...checks import BoolArray, ComplexArray, IntArray, whole_number
from ...detection.detector import Detector
from ...history import History
from ...notices import warn
from ...threads import single_threaded_blas
from ..constellations import Constellation
from ..demodulation import MOST_SAMPLES, Arrivals, Bursts, Demodulated, Fault
from ..layout import Layout
from ..slicer import slicer_of
from ..standards.wifi import Wifi
from .grid import Grid
from .measures import COUNT, ERROR, NATS, PLAIN_ERROR, TURN
from .state import MOST_CLOCK_OFFSET, first_state
from .verdict import faults
from .walk import Ending, Walk

_MOST_COVARIANCES = 2**24  # subcarriers times chains squared
_DROWNED = 4.0  # times its distance from the points: the error of a block that does not fit


class Ofdm:
    """A `Demodulator` for one training of (tx, N), and bursts of at most so many blocks.

    `detector` is one of its own, to see where the next burst begins."""

    def __init__(
        self,
        training: ComplexArray,
        duration: float,
        layout: Layout,
        chains: int,
        blocks: int,
        detector: Detector | None,
        threads: int,
    ) -> None:
        self.threads = threads
        self.training, self.layout, self.most_blocks = np.atleast_2d(training), layout, blocks
        self.grid = grid = Grid(layout, training, duration)
        self.streams, self._chains, self.detector = len(self.training), chains, detector
        covariances = len(grid.places) * chains**2
        whole_number("the subcarriers times the chains squared", covariances, 1, _MOST_COVARIANCES)
        self._searched = detector.length + detector.margin if detector else 0
        self.look_back = max(grid.window, self._searched)
        if unsounded := grid.unsounded(self.training):
            warn(
                f"the training has almost no power on {unsounded} of the {grid.data} data "
                "subcarriers, so their channel is a guess; check the layout's fft and data"
            )

    def look_ahead(self, blocks: int) -> int:
        grid = self.grid
        size = math.ceil((blocks * (1 + MOST_CLOCK_OFFSET) + 1) * grid.period + grid.duration)
        whole_number("a burst's samples on all chains", size * self._chains, 1, MOST_SAMPLES)
        return size - self.training.shape[1] + 2 * self._searched + 4

    def __call__(self, history: History, arrivals: Arrivals) -> Bursts:
        return _Bursts(self, history, arrivals)


class _Bursts:
    def __init__(self, ofdm: Ofdm, history: History, arrivals: Arrivals) -> None:
        self._ofdm, self._history, self._arrivals = ofdm, history, arrivals

    @cached_property
    def _headers(self) -> Walk:
        ofdm, layout, history = self._ofdm, self._ofdm.layout, self._history
        state = first_state(history, ofdm.grid, self._arrivals, ofdm.training, ofdm.most_blocks)
        counts = np.full(len(state.start), layout.header * len(layout.data))
        slicer = slicer_of(layout._header_points.points)
        return Walk(history, ofdm.grid, state, 0, counts, slicer, is_header=True)

    def __call__(
        self, some: IntArray, counts: IntArray, points: Constellation, until_silence: bool
    ) -> list[Demodulated]:
        ofdm, layout, slicer = self._ofdm, self._ofdm.layout, slicer_of(points.points)
        ending = Ending(ofdm.detector, self._arrivals.score[some]) if until_silence else None
        with single_threaded_blas():
            headers = self._headers
            if not (counts := counts * ~headers.is_cut[some]).any():
                return [self._header_alone(frame) for frame in some.tolist()]
            state = headers.state[some]
            walk = Walk(
                self._history,
                ofdm.grid,
                state,
                layout.header,
                counts,
                slicer,
                ending,
                threads=ofdm.threads,
            )
        measures, variances = walk.blocks.measures, walk.blocks.variances
        found, misfits = faults(measures, slicer, ofdm.grid.has_pilots, walk.is_misplaced)
        drowned = _DROWNED * measures[..., ERROR][misfits, None]
        variances[misfits] = np.maximum(variances[misfits], drowned)
        if isinstance(layout, Wifi) and points.name == "bpsk":
            found = _of_later_standards(found, misfits | (np.abs(measures[..., TURN]) > 1))
        sums, is_cut = measures.sum(axis=(1, 2)), (headers.is_cut[some] | walk.is_cut).tolist()
        errors = (sums[:, PLAIN_ERROR] / np.maximum(sums[:, COUNT], 1)).tolist()
        sums[walk.is_misplaced, NATS] = np.minimum(
            sums[walk.is_misplaced, NATS], 0
        )  # other points'
        nats = sums[:, NATS].tolist()
        return [
            Demodulated(*headers.of(frame), *walk.of(k), errors[k], nats[k], found[k], is_cut[k])
            for k, frame in enumerate(some.tolist())
        ]

    def _header_alone(self, frame: int) -> Demodulated:
        (symbols, variances), is_cut = self._headers.of(frame), self._headers.is_cut[frame]
        return Demodulated(symbols, variances, symbols[:, :0], variances[:, :0], 0, 0, None, is_cut)


def _of_later_standards(found: list[Fault | None], is_odd: BoolArray) -> list[Fault | None]:
    """802.11n and 802.11ac announce BPSK, and turn one or both of the next blocks by a quarter."""
    is_turned = is_odd[:, 0, :2].any(axis=1).tolist()
    return [
        Fault.OTHER_STANDARD if turned and fault is not Fault.TOO_NOISY else fault
        for fault, turned in zip(found, is_turned, strict=True)
    ]
