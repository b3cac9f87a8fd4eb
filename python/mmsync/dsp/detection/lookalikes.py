# SPDX-License-Identifier: GPL-3.0-or-later
"""Whether a frame is only the look-alike of another burst. It and its rivals are hypotheses, and
the one with the most evidence wins."""

from typing import NamedTuple

import numpy as np

from ..algebra import power_of
from ..checks import BoolArray, FloatArray, IntArray
from ..flags import Flag
from ..history import History
from ..settings import CfoRange
from .glrt import GlrtResults
from .rivals import LEAST_TIE, Kind, Rivals, RivalSearch
from .search import Peaks, Search

# Nats beyond a tie that a rival needs against what the user said: the CFO range, or I and Q. Beside
# a weak frame it needs more, as many rivals then have a chance to lead.
_DECISIVE, _DECISIVE_IN_NOISE = 4.0, 16.0
_CLEAR_TIE = 24.0  # nats; with so wide a one, noise makes under 1 false tie in 100
_QUIET = 0.25  # of the frame's power


class Verdicts(NamedTuple):
    peaks: Peaks
    flags: IntArray
    is_beyond: BoolArray  # the winner's CFO is outside the range, and so it is no frame


def _least(frame: IntArray, values: FloatArray) -> IntArray:
    """For each frame, the place of its least value."""
    order = np.lexsort((values, frame))
    return order[np.unique(frame[order], return_index=True)[1]]


class Lookalikes:
    def __init__(self, search: Search, cfos: CfoRange) -> None:
        self.rivals, self._length = RivalSearch(search, cfos), search.length
        self._before = max(search.length // 4, 16)
        self.reach = self.rivals.reach and self.rivals.reach + self._before

    def __call__(self, history: History, peaks: Peaks) -> Verdicts:
        count = len(peaks[0])
        if not (found := self.rivals(history, peaks)):
            return Verdicts(peaks, np.zeros(count, np.int64), np.zeros(count, bool))
        found.insert(0, Rivals(np.arange(count), *peaks, np.zeros(count), np.zeros(count)))
        frame, start, rows, gain, tie, kind = zip(*found, strict=True)
        kind = np.repeat(kind, list(map(len, frame)))
        frame, start, rows, gain, tie = map(np.concatenate, (frame, start, rows, gain, tie))
        conjugate, repeat = kind == Kind.CONJUGATE, kind == Kind.REPEAT
        is_own = np.arange(len(frame)) < count
        seen = GlrtResults(*rows.T)
        unasked = conjugate | ~(self.rivals.in_range(seen.cfo) | is_own | repeat)
        decisive = np.interp(seen.score, [0, 1], [_DECISIVE_IN_NOISE, _DECISIVE])
        lead = gain - unasked * (tie + decisive)
        winner = _least(frame, -lead)
        margin = np.where(unasked, decisive + LEAST_TIE, np.maximum(tie, tie[winner][frame]))
        ties = (lead > lead[winner][frame] - margin) & ~conjugate & ~unasked[winner][frame]
        ties[winner] = True

        # Of repeats that tie, the first is right if the burst rises out of quiet there.
        first = _least(frame, np.where(ties & (repeat | is_own), start, np.inf))
        settled = np.bincount(frame, ties & repeat & (tie > _CLEAR_TIE)) > 0
        settled &= (repeat | is_own)[winner]
        settled[settled] = self._rises(history, start[first[settled]])
        winner = np.where(settled, first, winner)
        ties &= ~(settled[frame] & (repeat | is_own)) | (np.arange(len(frame)) == winner[frame])

        swapped = conjugate[winner]
        flags = Flag.ALIAS * (np.bincount(frame, ties) > 1) | Flag.SWAPPED_IQ * swapped
        winner = np.where(swapped, np.arange(count), winner)
        return Verdicts((start[winner], rows[winner]), flags, unasked[winner])

    def _rises(self, history: History, starts: IntArray) -> BoolArray:
        around = history.frames(starts - self._before, self._before + self._length)
        before, within = np.split(power_of(around).sum(axis=1), [self._before], axis=1)
        return before.mean(axis=1) < _QUIET * within.mean(axis=1)
