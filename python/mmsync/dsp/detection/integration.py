# SPDX-License-Identifier: GPL-3.0-or-later
"""Finding a periodic train by the summed evidence of several periods."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..algebra import wrap_cfo
from ..checks import BoolArray, FloatArray, IntArray
from ..history import History
from .glrt import GlrtResults
from .peaks import NO_PEAKS, group_peaks, join_peaks, least_spacing
from .search import Peaks, Search

_MOST_TRIED = 4  # of the coarse search's candidates in a group of periods
_PROMISING = 0.72  # of the threshold; below it, a better start and CFO would not help enough
_NEARBY = np.arange(-3, 4)  # samples; the strongest window of a sum may be one that noise lifted
_FINE_BINS = np.array([-1 / 2, -1 / 4, 0, 1 / 4, 1 / 2])
# Nats of evidence for the train starting or stopping within a group. A steady train at its
# threshold then loses about one frame in a thousand.
_CHANGE = 5.0
_CFO = GlrtResults._fields.index("cfo")


class _Train(NamedTuple):
    margin: float
    start: int
    cfo: float
    test: int
    statistics: FloatArray  # of that test, in each period


class Integrating:
    """Searches one period's windows, each summed with those of the next `periods` - 1.

    The frames must share their CFO, and keep to the period within about half a sample. Those that
    are strong enough to be found singly need do neither.
    """

    def __init__(
        self, wide: Search, narrow: Search, width: int, period: float, periods: int
    ) -> None:
        self._wide, self._narrow, self._width = wide, narrow, width
        self._period, self._periods = period, periods
        self._next = self._free_from = 0
        self._train: _Train | None = None  # of the last group
        self._singly = wide.glrt.summed_thresholds(1)
        self._limits = lru_cache(2)(self._find_limits)

    @property
    def settled(self) -> int:
        return self._next - self._width - len(_NEARBY)

    def _find_limits(
        self, periods: int
    ) -> tuple[tuple[float, float, float], FloatArray, FloatArray]:
        """The coarse floors, and each test's threshold for a new train and for a known one."""
        thresholds = self._wide.glrt.summed_thresholds
        tries = len(_NEARBY) * len(_FINE_BINS) / self._period
        return self._wide.floors(periods), thresholds(periods), thresholds(periods, min(tries, 1))

    def advance(self, history: History) -> Peaks:
        span = math.ceil(self._period)
        last = self._wide.readable_end(history) - self._wide.length
        covered = round((self._periods - 1) * self._period) + span
        parts = [NO_PEAKS]
        while self._next + covered + self._width + len(_NEARBY) <= last or (
            history.ended and self._next <= last
        ):
            # The last group reaches back, so that it has as many periods as the others.
            first = max(min(self._next, last + 1 - covered), 0)
            periods = min(self._periods, math.ceil((last + 1 - first) / self._period))
            offsets = np.rint(np.arange(periods) * self._period).astype(np.int64)
            starts, rows = self._search_group(history, first, span, offsets)
            new = (starts >= self._free_from) & (starts <= last + self._width * (not history.ended))
            parts.append((starts[new], rows[new]))
            if new.any():
                self._free_from = int(starts[new][-1]) + least_spacing(self._wide.length)
            # The next group has the train in its middle, where drift cannot push it over an edge.
            after = self._train.start + offsets[-1] + span // 2 if self._train else first + covered
            self._next = last + 1 if first < self._next else max(int(after), self._next + 1)
            self._free_from = max(self._free_from, self.settled)
        return join_peaks(parts)

    def _search_group(self, history: History, first: int, span: int, offsets: IntArray) -> Peaks:
        floors, for_new, for_known = self._limits(len(offsets))

        def best_of(starts: IntArray, cfos: FloatArray, thresholds: FloatArray) -> _Train:
            windows = np.add.outer(starts, offsets).ravel()
            each = self._wide.glrt.statistics(history, windows, np.repeat(cfos, len(offsets)))
            each = each.reshape(len(starts), len(offsets), -1)
            margins = each.sum(axis=1) / thresholds
            k, test = np.unravel_index(margins.argmax(), margins.shape)
            return _Train(margins[k, test], int(starts[k]), cfos[k], int(test), each[k, :, test])

        def refined(start: int, cfo: float, thresholds: FloatArray) -> _Train:
            start = best_of(start + _NEARBY, np.full(len(_NEARBY), cfo), thresholds).start
            finer = self._wide.glrt.cfos.clip(cfo + _FINE_BINS / self._wide.coarse.grid)
            return best_of(np.full(len(finer), start), finer, thresholds)

        last, trains = self._train, []
        found = self._wide.coarse.scan(history, [first], span, floors, offsets.tolist())
        if len(found.start):
            tried = found.take(np.argsort(-found.score, kind="stable")[:_MOST_TRIED])
            if (best := best_of(tried.start, tried.cfo, for_new)).margin > _PROMISING:
                trains.append(refined(best.start, best.cfo, for_new))
        if last and not any(train.margin >= 1 for train in trains):
            due = last.start + round(math.ceil((first - last.start) / self._period) * self._period)
            trains.append(refined(due, last.cfo, for_known))
        self._train = next((train for train in trains if train.margin >= 1), None)
        if not (train := self._train):
            return NO_PEAKS
        present = self._present(train.statistics, train.test)
        return self._frames(history, train.start + offsets, train.cfo, present)

    def _present(self, statistics: FloatArray, test: int) -> BoolArray:
        """In which periods the train was there: the likeliest path through "on" and "off"."""
        glrt = self._wide.glrt
        chosen = glrt.tests[test]
        # The root of a statistic in nats is nearly Gaussian, with a variance of 1/2.
        rate = chosen.spare(glrt.chains) + (glrt.chains + chosen.taps - 2) / 2
        roots = np.sqrt(rate * np.maximum(statistics, 0))
        singly_found = rate * self._singly[test]
        on = math.sqrt(min(np.mean(roots**2), singly_found))
        off = math.sqrt(glrt.chains * chosen.taps)
        gains = (roots - off) ** 2 - (roots - on) ** 2
        # How much better "on" is than "off", given the periods before and those after.
        before, after = np.zeros((2, len(gains)))
        for k in range(1, len(gains)):
            before[k] = np.clip(before[k - 1] + gains[k - 1], -_CHANGE, _CHANGE)
            after[-k - 1] = np.clip(after[-k] + gains[-k], -_CHANGE, _CHANGE)
        return before + gains + after > 0

    def _frames(self, history: History, due: IntArray, cfo: float, present: BoolArray) -> Peaks:
        """Each period's own peak where it has one, and else the train's start and CFO."""
        firsts = due - self._width // 2
        found = self._narrow.scan(history, firsts.tolist(), self._width)
        edges = np.append(found.start.searchsorted(firsts), len(found.start))
        own = group_peaks(self._narrow, history, found, edges, self._width)
        weak = present.copy()
        weak[firsts.searchsorted(own[0], side="right") - 1] = False
        rows = self._narrow.test_windows(history, due[weak], np.full(weak.sum(), cfo))
        rows[:, _CFO] = wrap_cfo(np.array(cfo))
        kept = GlrtResults(*rows.T).score >= self._narrow.min_score
        return join_peaks([self._narrow.place(history, own), (due[weak][kept], rows[kept])])
