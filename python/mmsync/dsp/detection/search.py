# SPDX-License-Identifier: GPL-3.0-or-later
"""The delay-CFO search: the coarse search's floors, and the GLRT of what passes them."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ... import _kernels
from ..checks import BoolArray, ComplexArray, FloatArray, IntArray
from ..history import History
from ..settings import CfoRange
from ..training.rows import mix_of, orthogonal
from ..training.spectrum import autocorrelation
from . import gate
from .arrival import Arrival, FarPaths
from .coarse_search import Candidates, CoarseSearch, Passed
from .gate import Gate
from .glrt import ONSET_REACH, SPARE_DIMENSIONS, Glrt, GlrtResults
from .laws import HIGHEST_SCORE, score_threshold
from .layout import MARGIN, VECTOR, cheapest_layout
from .tones import ToneRemoval

LOOSEST_PFA = 0.1  # for a search whose threshold is not used

# Noise passes the floors of the sums so often that testing it adds about a tenth to the search,
# within these chances for each window. A training with a passband loses less between the samples,
# so its chances can be lower.
_COARSE_CHANCE, _IN_A_PASSBAND = (1e-4, 1e-2), 0.15
_OVER_PFA = 100.0  # at least, or the sums would undo what a loose pfa gains
# Of a test's score, what the scores of 1, 2 and 8 windows add up to at least, among many echoes.
_LEAST_SHARES = 0.3, 0.5, 0.5
_GLRT_SECONDS = 4e-8  # for each sample of a window, and each chain and one more
_FACTOR_SECONDS = 1e-9  # for each entry of a window's covariance
_SAMPLES_AT_ONCE = 2**17  # looked at for far paths, which takes about 100 bytes for each
_TIMING, _TEST, _CENTRE, _EVIDENCE = map(
    GlrtResults._fields.index, ("timing", "test", "centre", "evidence")
)

Floors = tuple[float, float, float]  # for the scores of 1, 2 and 8 neighbouring windows
Peaks = tuple[IntArray, FloatArray]  # starts, and their rows from `test_windows`


class NearMiss(NamedTuple):
    start: int
    seen: GlrtResults


class Search:
    """Finds the windows that may hold the training, and decides whether they do."""

    def __init__(
        self,
        training: ComplexArray,
        chains: int,
        cfos: CfoRange,
        pfa: float,
        span: int = 0,
        threads: int = 1,
        sparse: bool = False,
    ) -> None:
        """`pfa` is per window. See `CoarseSearch` for `span` and `sparse`."""
        self.sent, self.rows = training, np.atleast_2d(training)
        if (tx := len(self.rows)) > 1:  # the scores of rows add up only if those are orthogonal
            self.rows, sparse = orthogonal(self.rows)[0], False
        self.training = training = mix_of(self.rows)
        self.length, self.chains = len(training), chains
        self.min_score, self._threads, self._sparse = 0.0, threads, sparse
        self._gate: Gate | None = None
        self.closest: NearMiss | None = None
        self._few = span > 0
        self._tones = ToneRemoval.beside(training)
        if self.length <= chains + tx:
            raise self._too_short()
        self.glrt = glrt = Glrt(self.rows, chains, cfos, pfa, self._tones, threads)
        # Within a band the threshold is higher, but the coarse score covers the whole spectrum.
        self._single_chance = pfa / glrt.grid_cells
        self.threshold = score_threshold(self.length, chains, self._single_chance)
        if self.threshold > HIGHEST_SCORE:
            raise self._too_short()
        self.coarse = CoarseSearch(
            self.rows, chains, cfos, self._tones, glrt.band_share, span, threads, sparse
        )
        stride = self.coarse.stride

        glrt_seconds = _GLRT_SECONDS * self.length * (chains + 1) * (1 if tx == 1 else 2 * tx)
        affordable = np.clip(
            0.1 * self.coarse.window_seconds * stride / glrt_seconds, *_COARSE_CHANCE
        )
        affordable *= _IN_A_PASSBAND if self.coarse.freedom < self.length else 1
        needed = max(min(_OVER_PFA * pfa, _COARSE_CHANCE[1]), pfa)
        self._sum_chance = max(float(affordable), needed) / glrt.grid_cells
        self._floors = self.floors(1)
        widest = glrt.tests[-1].taps // tx
        # Samples by which `place` may move a start, and that are read around a window.
        self.reach = (
            2 * glrt.reach + MARGIN * glrt.stride * (widest > 1) + 1 + 2 * self.coarse.doubt
        )
        self.reach += MARGIN * glrt.stride * (tx > 1)
        timed = training if widest > 1 == tx else training[:1]
        self.far_paths = FarPaths(timed, glrt.stride, cfos.loops(self.length))
        self._may_gate = sparse and not span and glrt.band_share == 1
        self._margin = (MARGIN + VECTOR + 1) * stride - 1 + self._may_gate * gate.REACH
        self.look_back = self.reach + self._margin + ONSET_REACH + self._tones.look_back

    @cached_property
    def _behind_the_gate(self) -> CoarseSearch:
        span = gate.SPAN + 2 * MARGIN
        return CoarseSearch(
            self.training,
            self.chains,
            self.glrt.cfos,
            self._tones,
            1.0,
            span,
            self._threads,
            margins=True,
        )

    def set_min_score(self, min_score: float, may_gate: bool = True) -> None:
        found = None
        if min_score and may_gate and self._may_gate:
            behind = self._behind_the_gate.window_seconds * 2 * (gate.SPAN + 2 * MARGIN)
            seconds = self.coarse.window_seconds, behind
            found = gate.cheapest_gate(self.training, self.chains, min_score, self._tones, seconds)
        self.min_score, self._gate = min_score, found

    @property
    def block(self) -> int:
        """Scans that start on multiples of this give the same bits however a stream is cut."""
        return (self._gate or self.coarse).block

    def seconds_at(self, max_cfo: float) -> float:
        """Roughly what a window would take on one thread, with that range."""
        band = self.glrt.band_share
        layout = cheapest_layout(self.training, self.chains, max_cfo, band, 0, self._sparse)
        seconds = (
            len(self.rows)
            * self.chains
            * (1e-9 * layout.nanoseconds + _FACTOR_SECONDS * self.chains / layout.stride)
        )
        return min(seconds, self._gate.window_seconds) if self._gate else seconds

    def _too_short(self) -> ValueError:
        return ValueError(
            f"a training of {self.length} samples is too short to detect on {self.chains} "
            f"chain(s) at this false-alarm rate: use at least {self.chains + SPARE_DIMENSIONS} "
            f"samples, and better {max(4 * self.chains, 32)}"
        )

    def floors(self, repeats: int) -> Floors:
        """With each score added up over `repeats` periods."""
        overlap, repeats = np.abs(autocorrelation(self.training)) ** 2, repeats * len(self.rows)

        def floor(width: int, chance: float) -> float:
            apart = np.subtract.outer(np.arange(width), np.arange(width)) * self.coarse.stride
            count = repeats * width**2 / overlap.take(apart, mode="wrap").sum()  # independent ones
            mean = score_threshold(count * self.coarse.freedom, count * self.chains, chance)
            return mean * width * repeats

        single = floor(1, self._single_chance) * self.coarse.grid_share
        return single, floor(2, self._sum_chance), floor(8, self._sum_chance)

    def readable_end(self, history: History) -> int:
        """A window that ends by here gives the same result whatever follows."""
        beyond = 0 if history.ended else self.reach + self._margin
        return self._tones.readable_end(history) - beyond

    def scan(self, history: History, firsts: Sequence[int], count: int) -> Candidates:
        """The coarse search of the `count` windows from each of `firsts`.

        Those that pass only by a sum are mostly noise, and are tested here, all in one call.
        """
        single, pair, eight = self._floors
        least = [share * self.min_score * self.coarse.refined_share for share in _LEAST_SHARES]
        single = max(single, least[0])
        if self.glrt.band_share == 1:  # within a band, the sums are of weighted scores
            pair, eight = max(pair, least[1]), max(eight, least[2])
        if current := self._gate:
            found = self._scan_gated(current, history, firsts[0], count, (single, pair, eight))
        else:
            found = self.coarse.scan(history, firsts, count, (single, pair, eight))
        doubtful = np.flatnonzero(found.passed <= Passed.GATHERED)
        if len(doubtful) == 0:
            return found
        rows = self.test_windows(history, found.start[doubtful], found.cfo[doubtful], quick=True)
        keep = np.ones(len(found.start), bool)
        keep[doubtful] = GlrtResults(*rows.T).margin >= 1
        # Which window is a long span's best depends on where the stream was cut.
        return found.take(keep & ((found.passed != Passed.NONE) | self._few))

    def _scan_gated(
        self, through: Gate, history: History, first: int, count: int, floors: Floors
    ) -> Candidates:
        """If no span passes, the best one gives the window that came closest."""
        firsts, scores = through.peaks(history, first, count, through.threshold, self._threads)
        found = self._behind_the_gate.scan(history, firsts.tolist(), gate.SPAN, floors)
        if not np.any(scores > through.threshold):
            return found._replace(passed=np.full(len(found.start), Passed.NONE))
        order = np.argsort(-found.score, kind="stable")
        order = order[(found.passed[order] != Passed.NONE) & (found.start[order] < first + count)]
        found = found.take(order[np.unique(found.start[order], True)[1]])  # spans may overlap
        # So few sums pass that they can wait until their stronger neighbours have been tested.
        return found._replace(
            passed=np.where(found.passed == Passed.SINGLE, found.passed, Passed.BESIDE)
        )

    def test_windows(
        self, history: History, starts: IntArray, cfos: FloatArray, quick: bool = False
    ) -> FloatArray:
        """One row for each window, with the columns of `GlrtResults`."""
        rows = self.glrt.test_windows(history, starts, cfos, quick)
        if len(self.rows) > 1 and len(rows) and not quick:  # the kernel times only one row
            flat = np.ones(len(rows), bool)
            ray, timing = self._first_ray(history, starts, GlrtResults(*rows.T).cfo, flat)
            rows[:, _TIMING] = np.clip(ray + timing, -1, 1)
        self.note(starts, rows)
        return rows

    def note(self, starts: IntArray, rows: FloatArray) -> None:
        if len(rows):
            best = int(rows[:, _EVIDENCE].argmax())
            if self.closest is None or rows[best, _EVIDENCE] > self.closest.seen.evidence:
                self.closest = NearMiss(int(starts[best]), GlrtResults(*rows[best]))

    @cached_property
    def _arrival(self) -> Arrival:
        return Arrival(self.rows, self.glrt.stride, self.glrt.tests[-1].taps // len(self.rows))

    def prepare(self) -> None:
        """Makes the table for `place` now, and not when a burst first needs it."""
        _ = self._arrival

    def _first_ray(
        self, history: History, centres: IntArray, cfos: FloatArray, flat: BoolArray
    ) -> tuple[IntArray, FloatArray]:
        stream, trimmed = self._tones.stream(history), self._arrival.reach
        first = centres + trimmed - history.origin
        return self._arrival(_kernels.windows(stream, first, self.length - 2 * trimmed), cfos, flat)

    def place(self, history: History, peaks: Peaks) -> Peaks:
        """Moves each burst that has echoes, or lies between two samples, to its first ray.

        `centre` then leads from there back to the window that the one-tap values are of.
        """
        starts, rows = peaks
        seen = GlrtResults(*rows.T)
        spread = np.flatnonzero((seen.test > 0) | (len(self.rows) > 1))
        if len(spread) == 0:
            return peaks
        centres = starts[spread] + seen.centre[spread].astype(np.int64)
        flat = np.array([test.taps == 1 for test in self.glrt.tests])[seen.test[spread].astype(int)]
        ray, timing = self._first_ray(history, centres, seen.cfo[spread], flat)
        placed = centres + ray
        # A ray just outside the stream does not make a whole burst a cut one.
        last = history.end - self.length if history.ended else math.inf
        whole = (starts[spread] >= 0) & (starts[spread] <= last)
        placed = np.where(whole, np.clip(placed, 0, last), starts[spread]).astype(np.int64)
        starts, rows = starts.copy(), rows.copy()
        rows[spread, _CENTRE] = starts[spread] - placed
        starts[spread] = placed
        rows[spread, _TIMING] = np.clip(centres + ray - placed + timing, -1, 1)
        return starts, rows

    def at_the_first_path(self, history: History, peaks: Peaks) -> Peaks:
        """Moves each placed burst on to its first strong path, where that is far off."""
        (starts, rows), reach = peaks, self.far_paths.reach
        if not (reach and len(starts)):
            return peaks
        stream, first = self._tones.stream(history), starts - reach - history.origin
        width, cfo = self.length + 2 * reach, GlrtResults(*rows.T).cfo
        step = max(_SAMPLES_AT_ONCE // (width * len(history.samples)), 1)
        parts = (slice(k, k + step) for k in range(0, len(starts), step))
        delays = np.concatenate(
            [self.far_paths(_kernels.windows(stream, first[k], width), cfo[k]) for k in parts]
        )
        last = history.end - self.length
        if len(
            k := np.flatnonzero((delays != 0) & (starts + delays >= 0) & (starts + delays <= last))
        ):
            starts, rows, probes = starts.copy(), rows.copy(), rows[k]
            probes[:, _TEST], probes[:, _CENTRE] = len(self.glrt.tests) - 1, 0
            starts[k], placed = self.place(history, (starts[k] + delays[k], probes))
            rows[k, _TIMING] = placed[:, _TIMING]
        return starts, rows


def score_frames(
    history: History, training: ComplexArray, starts: IntArray, cfos: FloatArray
) -> GlrtResults:
    """For frames that something else has found, and whose surroundings may be gone."""
    glrt = Glrt(
        orthogonal(training)[0] if training.ndim > 1 else training,
        1,
        CfoRange(),
        LOOSEST_PFA,
        ToneRemoval(),
    )
    return GlrtResults(*glrt.test_windows(history, starts, cfos).T)
