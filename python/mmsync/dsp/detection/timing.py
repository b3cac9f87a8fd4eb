# SPDX-License-Identifier: GPL-3.0-or-later
"""Where to look for frames in a stream: everywhere, where the next is due, or at known samples.

Each policy returns the same peaks however the stream arrives. After `advance`, no later peak's
window starts before `settled`.
"""

import math
from collections.abc import Callable

import numpy as np

from ..checks import IntArray
from ..history import History
from .coarse_search import SPARE_CELLS, Candidates
from .glrt import GlrtResults
from .peaks import NO_CANDIDATES, NO_PEAKS, group_peaks, join_peaks, least_spacing
from .search import Peaks, Search

_SCAN_STEP = 2**19  # windows in one scan, which bounds the list of candidates
_EDGE_TOLERANCE = 2  # samples by which a whole burst at the stream's edge may peak outside it
_LEAST_REACH = 7  # samples; the 15 windows around a due frame then fit one vector
_MOST_DRIFT = 1e-4  # between two crystals
_LARGEST_BATCH = 1024  # due frames tried at once; a surprise wastes those after it
_MISSES_TO_UNLOCK = 3
_LONGEST_REWIND = 2**20  # samples


def lock_reach(period: float) -> int:
    """Samples searched on each side of where a frame is due."""
    return max(_LEAST_REACH, math.ceil(period * _MOST_DRIFT))


class Everywhere:
    """Searches every window from `begin` on.

    Windows hang over both ends of the stream, so that a burst cut off there still outranks its
    own side peaks.
    """

    def __init__(self, search: Search, begin: int | None = None) -> None:
        self._search = search
        self._spacing = least_spacing(search.length)
        self._overhang = min(
            search.length // 2, SPARE_CELLS // (search.coarse.bins * search.chains)
        )
        self._next = -self._overhang if begin is None else begin
        self._pending = NO_CANDIDATES
        self._free_from = self._next
        self._block = self._look_ahead = (
            0  # a subclass's own unit, and the further samples it reads
        )
        self.finished = False

    @property
    def settled(self) -> int:
        return min([self._next, *self._pending.start[:1].tolist()])

    def advance(self, history: History) -> Peaks:
        parts = [NO_PEAKS]
        while (peaks := self.step(history, _SCAN_STEP)) is not None:
            parts.append(peaks)
        return join_peaks(parts)

    def step(self, history: History, windows: int) -> Peaks | None:
        """Scans about so many windows more; None when that takes more samples."""
        block = self._block or self._search.block
        last = self._search.readable_end(history) - self._search.length
        ready = last - self._next + (self._overhang + 1 if history.ended else -self._look_ahead)
        count = min(
            ready if history.ended else ready // block * block, -(-windows // block) * block
        )
        if self.finished or (count <= 0 and not history.ended):
            return None
        self.finished = history.ended and count >= ready
        found = self._scan(history, max(count, 0))
        self._next += max(count, 0)

        # A burst at the very edge may peak just outside; the window inside then stands for it.
        inside = found.start.clip(0, max(last, 0) if history.ended else None)
        near = np.abs(inside - found.start) <= _EDGE_TOLERANCE + self._search.coarse.doubt // 4
        found = found._replace(start=np.where(near, inside, found.start))
        wanted = found.start >= self._free_from
        self._pending = Candidates(
            *(
                np.concatenate([old, new[wanted]])
                for old, new in zip(self._pending, found, strict=True)
            )
        )
        return self._search.place(history, self._decide(history))

    def _scan(self, history: History, count: int) -> Candidates:
        return self._search.scan(history, [self._next], count)

    def _decide(self, history: History) -> Peaks:
        """Resolves every group of overlapping candidates that nothing can join any more."""
        horizon = 4 * self._search.length
        parts = [NO_PEAKS]
        while len(starts := self._pending.start):
            gaps = np.flatnonzero(np.diff(starts) >= self._spacing) + 1
            edges = np.concatenate([[0], gaps, [len(starts)]])
            too_long = starts[edges[1:] - 1] - starts[edges[:-1]] >= horizon
            waiting = too_long.copy()
            earliest = self._next - self._search.coarse.doubt  # of the candidates to come
            waiting[-1] |= not self.finished and starts[-1] + self._spacing > earliest
            closed = int(waiting.argmax()) if waiting.any() else len(waiting)
            if closed:
                group_edges = edges[: closed + 1]
                parts.append(
                    group_peaks(self._search, history, self._pending, group_edges, self._spacing)
                )
                self._pending = self._pending.take(slice(edges[closed], None))
            if closed == len(waiting) or not too_long[closed]:
                break
            self._decide_long_group(history, int(edges[closed + 1] - edges[closed]), parts)
        return join_peaks(parts)

    def _decide_long_group(self, history: History, size: int, parts: list[Peaks]) -> None:
        """An endless group is settled two lengths at a time, looking two lengths further."""
        length, last = self._search.length, self._pending.start[size - 1]
        while len(starts := self._pending.start) and last - starts[0] >= 4 * length:
            commit, horizon = starts[0] + 2 * length, starts[0] + 4 * length
            group = self._pending.take(slice(starts.searchsorted(horizon)))
            peaks, rows = group_peaks(
                self._search, history, group, np.array([0, len(group.start)]), self._spacing
            )
            early = peaks < commit
            parts.append((peaks[early], rows[early]))
            self._free_from = max([commit, *(peaks[early] + self._spacing)])
            self._pending = self._pending.take(slice(starts.searchsorted(self._free_from), None))


class Locked:
    """Searches everywhere for one frame, then only where the next ones are due.

    After a few misses it goes back to the last frame and searches everywhere again, so frames
    that jumped in time are not lost.
    """

    def __init__(self, acquire: Callable[..., Everywhere], narrow: Search, period: float) -> None:
        """`acquire` makes the search for a first frame, from a window on if it is given one."""
        self._new_acquisition, self._narrow, self._nominal = acquire, narrow, period
        self._reach = lock_reach(period)
        self._spacing = least_spacing(narrow.length)
        self._acquiring: Everywhere | None = acquire()
        self._period = period
        # Frame k of a lock is due at anchor + (k - anchor_index) * period.
        self._first = self._anchor = 0.0
        self._anchor_index = self._index = self._last_start = self._misses = 0
        self._batch = 1

    @property
    def holds(self) -> bool:
        return self._acquiring is None

    @property
    def settled(self) -> int:
        if self._acquiring:
            return self._acquiring.settled
        window = int(self._due(1)[0]) - self._reach
        return min(window, max(self._last_start + self._spacing, window - _LONGEST_REWIND))

    def advance(self, history: History) -> Peaks:
        parts = [NO_PEAKS]
        while (peaks := (self._acquire if self._acquiring else self._track)(history)) is not None:
            parts.append(peaks)
        return join_peaks(parts)

    def _due(self, count: int) -> IntArray:
        ahead = self._index - self._anchor_index + np.arange(count)
        return np.rint(self._anchor + ahead * self._period).astype(np.int64)

    def _acquire(self, history: History) -> Peaks | None:
        assert self._acquiring
        peaks = self._acquiring.step(history, min(math.ceil(self._nominal), _SCAN_STEP))
        if peaks is None or len(peaks[0]) == 0:
            return peaks
        self._acquiring = None
        self._last_start = int(peaks[0][0])
        self._first = self._anchor = self._last_start + float(GlrtResults(*peaks[1][0]).timing)
        self._anchor_index, self._index, self._misses, self._batch = 0, 1, 0, 1
        self._period = self._nominal
        return peaks[0][:1], peaks[1][:1]

    def unlock(self, begin: int | None = None) -> None:
        """Searches everywhere from there on, or else from the last frame."""
        rewound = max(self.settled, self._last_start + self._spacing)
        self._acquiring = self._new_acquisition(rewound if begin is None else begin)

    def _track(self, history: History) -> Peaks | None:
        """Tries many due frames at once, and keeps them up to the first surprise."""
        width, length = 2 * self._reach + 1, self._narrow.length
        firsts = self._due(self._batch) - self._reach
        needed = length if history.ended else length + width
        firsts = firsts[firsts + needed <= self._narrow.readable_end(history)]
        if len(firsts) == 0:
            if history.ended and self._misses:
                self.unlock()
                return NO_PEAKS
            return None

        found = self._narrow.scan(history, firsts.tolist(), width)
        edges = np.append(found.start.searchsorted(firsts), len(found.start))
        peaks = group_peaks(self._narrow, history, found, edges, width)
        inside = peaks[0]  # the windows, before a first ray may lie outside them
        starts, rows = self._narrow.place(history, peaks)
        unexpected = np.flatnonzero(starts != firsts[: len(starts)] + self._reach)
        hits = int(unexpected[0]) if len(unexpected) else len(starts)
        self._batch = min(2 * hits + 2, _LARGEST_BATCH)
        self._index += hits
        moved = hits < len(starts) and inside[hits] < firsts[hits] + width
        if moved:
            self._follow(float(starts[hits] + GlrtResults(*rows[hits]).timing))
        if kept := hits + moved:
            self._last_start, self._misses = int(starts[kept - 1]), 0
        if hits < len(firsts):
            self._misses += not moved
            if self._misses == _MISSES_TO_UNLOCK:
                self.unlock()
            self._index += 1
        return starts[:kept], rows[:kept]

    def _follow(self, position: float) -> None:
        self._anchor, self._anchor_index = position, self._index
        drift = (position - self._first) / self._index - self._nominal
        # Early in a lock, a sample of jitter would pass for a large drift.
        self._period = self._nominal + drift * self._index / (self._index + 1)


class Known:
    """Reports the frame at `start`, and one every `period` after it, however weak."""

    def __init__(self, search: Search, start: int, period: float | None) -> None:
        self._search, self._start, self._index = search, start, 0
        self._period = period or 2.0**61

    @property
    def settled(self) -> int:
        return self._start + round(self._index * self._period)

    def advance(self, history: History) -> Peaks:
        last = self._search.readable_end(history) - self._search.length
        if self.settled > last:
            return NO_PEAKS
        indices = np.arange(self._index, (last - self._start) // self._period + 2)
        starts = self._start + np.rint(indices * self._period).astype(np.int64)
        starts = starts[starts <= last]
        self._index += len(starts)
        best = self._search.coarse.above(history, starts.tolist(), 1, 0.0)
        return best.start, self._search.test_windows(history, best.start, best.cfo)
