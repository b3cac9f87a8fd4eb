# SPDX-License-Identifier: GPL-3.0-or-later
"""The generalised likelihood-ratio test (GLRT) of a window, at a constant false-alarm rate.

It is a few tests with more and more taps, which share the false alarms."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from ... import _kernels
from ..checks import BoolArray, ComplexArray, FloatArray, IntArray
from ..history import History
from ..interruption import checkpoint
from ..settings import CfoRange
from ..training.names import time_moments
from ..training.rows import mix_of
from ..training.spectrum import delayed, grid_size, occupied_band
from .coarse_search import Candidates, Passed
from .laws import continuous_cells, independent_cells, wilks_threshold
from .tones import ToneRemoval

SPARE_DIMENSIONS = 8  # beyond the chains; with fewer, almost any signal would match
# One tap's threshold is then a thousandth of the burst, which any echo reaches.
LONGEST_WITH_ECHOES = 2**16

# Each test's delays in strides, and its share of the false alarms. A third of a sample to each
# side leaves at most 9% of a flat burst's energy ungathered.
_ON_THE_GRID = (0.0,), 0.6
_BETWEEN_SAMPLES = [((-1 / 3,), 0.125), ((1 / 3,), 0.125)]
# Nine taps hold rays over six samples when those lie between the samples.
_WITH_ECHOES = [(tuple(range(-half, half + 1)), 0.05) for half in (1, 3, 4)]
_FINE_STRIDE = 3  # from here on, half a sample costs too little to need a test
_LEAST_SPARE = 4  # degrees of freedom that a test with echoes must leave
# A lag goes unseen up to a squared correlation of 6 / freedom, which adds twice that to the colour.
_UNSEEN, _LONG_ENOUGH = 12.0, 48.0
_CHOICE_LEVEL = 1e-4  # chance that a flat burst on the grid is described by another test
_FLAT_LEVEL = 1e-2  # chance that it is tried with echoes at all
_TAPER = 16  # each edge takes this fraction of a band-limited window, to keep other bands out
# Windows at which the power rises are rare, so each may take far more of the false alarms: so many
# times `pfa`, up to this. It matters only where one tap's threshold is high.
_ONSET_SHARE, _MOST_ONSET_PFA, _ONSET_THRESHOLD = 1e3, 1e-5, 0.35
ONSET_REACH = 56  # samples; see `rises_out_of_quiet` in lib/detection/glrt.cc
_RANK_TOLERANCE = 1e-3  # of the largest singular value


class GlrtResults(NamedTuple):
    """See `GlrtResult` in include/gnuradio/mmsync/glrt.h."""

    grid_score: FloatArray
    tap_score: FloatArray
    tap_cfo: FloatArray
    score: FloatArray
    cfo: FloatArray
    timing: FloatArray
    test: FloatArray
    centre: FloatArray
    evidence: FloatArray
    margin: FloatArray
    threshold: FloatArray
    colour: FloatArray
    whole_range_score: FloatArray
    whole_range_cfo: FloatArray


@dataclass(frozen=True)
class TapTest:
    """See `TapTest` in include/gnuradio/mmsync/glrt.h."""

    window: FloatArray
    basis: ComplexArray
    freedom: float
    share: float  # of the false alarms

    @classmethod
    def of(
        cls, training: ComplexArray, band: IntArray, delays: FloatArray, share: float
    ) -> "TapTest":
        length, grid = training.shape[-1], grid_size(training.shape[-1])
        trimmed = int(delays.max())
        rows = np.arange(length - 2 * trimmed) + 0.5
        edge = length // _TAPER if len(band) else 0
        taper = np.sin(np.pi / 2 * np.minimum(np.minimum(rows, rows[::-1]) / (edge or 0.5), 1)) ** 2
        window = np.pad(taper, trimmed)
        copies = np.vstack([delayed(row, delays) for row in np.atleast_2d(training)]) * window
        freedom = np.sum(window**2) ** 2 / np.sum(window**4)
        if len(band):
            copies, freedom = np.fft.fft(copies, grid)[:, band], freedom * len(band) / grid
        _, singular, basis = np.linalg.svd(copies, full_matrices=False)
        return cls(window, basis[singular > _RANK_TOLERANCE * singular[0]], float(freedom), share)

    @property
    def taps(self) -> int:
        return len(self.basis)

    @property
    def unseen_colour(self) -> float:
        """What a short window's residual cannot show, and several taps would take advantage of."""
        return max(_UNSEEN / self.freedom + 1 - _UNSEEN / _LONG_ENOUGH, 1) if self.taps > 1 else 1

    def spare(self, chains: int) -> float:
        return self.freedom - chains - self.taps + 1


class Glrt:
    """The tests of one training. A band-limited one is tested within its band alone."""

    def __init__(
        self,
        training: ComplexArray,
        chains: int,
        cfos: CfoRange,
        pfa: float,
        tones: ToneRemoval,
        threads: int = 1,
    ) -> None:
        """`pfa` is per window. With several rows, each delay is a tap for each of them."""
        rows, training = np.atleast_2d(training), mix_of(training)
        length, grid = len(training), grid_size(len(training))
        self.chains, self._tones, self.cfos = chains, tones, cfos
        self._running = threads, checkpoint
        band = occupied_band(training)
        self.stride = grid // len(band) if len(band) else 1
        if len(band) * length / grid < chains + len(rows) - 1 + SPARE_DIMENSIONS:
            band = band[:0]
        self.band, self.band_share = band, len(band) / grid or 1.0
        self.tests = self._choose_tests(rows)

        spread = time_moments(training)[1]
        self._refined_cells = continuous_cells(length, spread, chains, 2 * cfos.max_cfo)
        self.grid_cells = independent_cells(length, spread, chains, cfos.max_cfo)
        self._pfa = pfa / sum(test.share for test in self.tests)
        colours = 2.0 ** np.arange(length.bit_length() + 2)
        kernel_tests = []
        onset_gain = float(np.clip(_MOST_ONSET_PFA / pfa, 1, _ONSET_SHARE))
        if self.threshold(self.tests[0], 1, chains, self.grid_cells) < _ONSET_THRESHOLD:
            onset_gain = 1.0
        for test in self.tests:
            first = test is self.tests[0]
            is_plain = first and test.taps == 1 and not len(band)
            cells = self.grid_cells if is_plain else self._refined_cells
            critical = np.array(
                [
                    self.threshold(test, colours, n, tries)
                    for n, tries in ((chains, cells), (1, cells), (chains, cells / onset_gain))
                ]
            )
            # A delay is half a complex parameter.
            freed = max(test.taps - len(rows), 0) * chains or 0.5
            penalty = 0.0 if first else special.gammainccinv(freed, _CHOICE_LEVEL)
            # Three taps lie around the strongest; more must find where the echoes are.
            reach = test.taps // 2 if test.taps > 3 and len(rows) == 1 else 0
            kernel_tests.append(
                _kernels.TapTest(test.window, test.basis, reach, test.freedom, penalty, critical)
            )
        self.reach = 2 * reach * self.stride  # samples that it reads on each side of a window
        flat = special.gammainccinv(max(4 * reach, 1) * np.array([1, chains]), _FLAT_LEVEL)
        self._plan = _kernels.GlrtPlan(
            training, grid, band, kernel_tests, self.stride, flat, cfos.center_cfo, cfos.max_cfo
        )

    def _choose_tests(self, rows: ComplexArray) -> list[TapTest]:
        shapes: list[tuple[tuple[float, ...], float]] = [_ON_THE_GRID]
        if rows.shape[1] <= LONGEST_WITH_ECHOES:
            shapes += _BETWEEN_SAMPLES * (self.stride < _FINE_STRIDE)
            shapes += (s for s in _WITH_ECHOES if 3 * len(s[0]) * self.stride <= rows.shape[1])
        tests = []
        for delays, share in shapes:
            scale = self.stride if len(delays) > 1 else 1
            test = TapTest.of(rows, self.band, scale * np.array(delays), share)
            roomy = test.spare(self.chains) >= _LEAST_SPARE and 3 * test.taps <= test.freedom
            if len(delays) == 1 or roomy:
                tests.append(test)
        return tests

    def threshold(
        self, test: TapTest, colour: ArrayLike, chains: int, cells: float, repeats: int = 1
    ) -> FloatArray:
        spare = test.spare(chains) / np.maximum(colour, test.unseen_colour)
        chance = self._pfa * test.share / cells
        return wilks_threshold(spare, chains, test.taps, chance, repeats)

    def summed_thresholds(self, repeats: int, cells: float | None = None) -> FloatArray:
        """Each test's, for what `statistics` gives when it is added up over so many windows.

        `cells` is the tries for each window of the stream, if it is not the whole CFO range's.
        """
        each = (
            self.threshold(t, 1, self.chains, cells or self._refined_cells, repeats)
            for t in self.tests
        )
        return np.array(list(each))

    def test_windows(
        self, history: History, starts: IntArray, cfos: FloatArray, quick: bool = False
    ) -> FloatArray:
        """One row for each window, with the columns of `GlrtResults`. See glrt.h for the rest."""
        checkpoint()
        stream = self._tones.stream(history)
        return _kernels.test_windows(
            self._plan, stream, starts - history.origin, cfos, quick, *self._running
        )

    def climb(self, history: History, starts: IntArray, cfos: FloatArray, reach: int) -> IntArray:
        """The window within `reach` of each at which one tap scores best."""
        stream = self._tones.stream(history)
        return history.origin + _kernels.climb(
            self._plan, stream, starts - history.origin, cfos, reach
        )

    def peaks(
        self,
        history: History,
        found: Candidates,
        edges: IntArray,
        rules: tuple[int, float, float, int],
    ) -> tuple[IntArray, FloatArray, BoolArray]:
        """The windows that had to be tested, their rows, and which of them are peaks."""
        windows = (
            found.start - history.origin,
            found.cfo,
            found.score,
            found.passed == Passed.SINGLE,
        )
        starts, rows, is_peak = _kernels.peaks(
            self._plan,
            self._tones.stream(history),
            *windows,
            edges.tolist(),
            *rules,
            *self._running,
        )
        return starts + history.origin, rows, is_peak

    def statistics(self, history: History, starts: IntArray, cfos: FloatArray) -> FloatArray:
        """(windows, tests): each statistic, discounted for its colour, with nothing refined."""
        checkpoint()
        stream = self._tones.stream(history)
        seen = _kernels.statistics(
            self._plan, stream, starts - history.origin, cfos, *self._running
        )
        return seen[..., 0] / seen[..., 1]
