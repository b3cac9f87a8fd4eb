# SPDX-License-Identifier: GPL-3.0-or-later
"""Whether a squelch has cost a stream its frames, and whether one would suit a stream."""

from collections import deque
from collections.abc import Callable, Sized

import numpy as np

from ..algebra import power_of
from ..checks import IntArray
from ..history import History
from .search import Search

_ENOUGH_FRAMES = 3  # a squelch that has let so many through is taken to be set as it was meant
_FAR_MORE = 2  # times as many frames
_SECONDS, _MOST_SAMPLES = 0.5, 2**22  # for each end of the stream; the second is of all chains
_STEP = 2**14  # windows

_ADVISED = 6, 3  # dB
SURE_MARGIN = 3  # dB, by which a burst must rise more to be sure to pass
_QUIET_SYMBOLS, _RISES_KEPT = 64, 16


class SquelchCheck:
    """Keeps the stream's two ends until frames are found, to search them in full if none are."""

    def __init__(self, search: Search, squelch: float) -> None:
        affordable = min(_SECONDS / search.coarse.window_seconds, _MOST_SAMPLES / search.chains)
        self._most, self._squelch = max(int(affordable), 4 * search.length), squelch
        self._ends = [History(search.chains), History(search.chains)]
        self._kept = self._frames = 0
        self.has_found_more = False

    def advance(self, history: History, frames: int) -> None:
        """`frames` is how many the squelch has let through in all."""
        self._frames = frames
        if frames >= _ENOUGH_FRAMES:
            self._ends = []
            return
        (first, last), new = self._ends, history.span(self._kept, history.end)
        room = self._most - first.end
        first.append(list(new[:, :room]))
        last.append(list(new[:, room:][:, -self._most :]))
        last.forget_before(last.end - self._most)
        self._kept = history.end

    def notices(self, search_all: Callable[[History, int, int], Sized | None]) -> list[str]:
        """`search_all` gives the frames among so many windows, from a first one."""
        if not self._ends:
            return []
        parts = [each.samples for each in self._ends]
        is_whole = sum(each.shape[1] for each in parts) == self._kept
        count, enough = 0, _FAR_MORE * self._frames + 1
        for part in [np.hstack(parts)] if is_whole else parts:
            stretch = History.of(np.ascontiguousarray(part))
            for first in range(0, stretch.end, _STEP):
                count += len(search_all(stretch, first, _STEP) or ())
                if count >= enough:
                    self.has_found_more = True
                    return [
                        f"squelch has let {self._frames} burst(s) through, but {count} or more "
                        f"are found without it: their power does not rise by {self._squelch:g} "
                        "dB, so lower squelch (--squelch) or leave it out"
                    ]
        unsure = (
            f"squelch has let no frame through. The first and last {self._most} samples hold none "
            "without it either, but weak bursts between them would have been missed"
        )
        return [] if is_whole or self._frames else [unsure]


class SquelchAdvice:
    """Follows by how much the power rises at some recent frames."""

    def __init__(self, length: int, symbol: int, kept: int = _RISES_KEPT) -> None:
        self._length, self.look_back = length, _QUIET_SYMBOLS * symbol
        self._rises: deque[float] = deque(maxlen=kept)

    def add(self, history: History, starts: IntArray) -> None:
        starts = starts[starts >= self.look_back]
        around = history.frames(starts - self.look_back, self.look_back + self._length)
        before, within = np.split(around.astype(complex), [self.look_back], axis=-1)
        dc = before.mean(axis=-1, keepdims=True)
        quiet, loud = (power_of(each - dc).mean(axis=-1) + 1e-300 for each in (before, within))
        self._rises.extend((10 * (np.log10(loud) - np.log10(quiet))).max(axis=1).tolist())

    @property
    def squelch(self) -> int:
        """In dB: one that all those frames would pass, even if there are none; or 0."""
        least = min(self._rises, default=np.inf)
        return next((each for each in _ADVISED if each + SURE_MARGIN <= least), 0)
