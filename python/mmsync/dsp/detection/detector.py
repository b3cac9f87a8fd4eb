# SPDX-License-Identifier: GPL-3.0-or-later
"""Finding a training in a stream."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from ..checks import (
    FloatArray,
    IntArray,
    chain_count,
    chains_by_samples,
    real_number,
)
from ..history import History
from ..notices import warn
from ..settings import SearchSettings
from ..training.ambiguity import ambiguity_warning
from ..training.names import Training, unit_training
from .peaks import least_spacing
from .search import LOOSEST_PFA, Inspections, Search
from .timing import Everywhere, Known, Locked, lock_reach

# A peak is only the skirt of a burst beyond max_cfo if that burst scores this many times more.
_SKIRT_RATIO = 2.0
# Under lock a false frame also moves the schedule, so a window's share of `pfa` stops here.
_MOST_LOCKED_PFA = 1e-4


@dataclass(frozen=True)
class Detections:
    """One entry for each frame, in order of start."""

    start: IntArray  # the first training sample, from 0
    cfo: FloatArray  # cycles per sample
    score: FloatArray  # 0 to 1
    timing: FloatArray  # samples after `start`, within [-1, 1]

    def __len__(self) -> int:
        return len(self.start)


class Detector:
    """Finds the frames in a History as it grows, and counts the bursts it had to leave out."""

    def __init__(self, training: Training, chains: int, settings: SearchSettings) -> None:
        t = unit_training(training)
        chains = chain_count(chains)
        self.length = len(t)
        self.timing_known = settings.start is not None
        max_cfo, pfa, period = settings.max_cfo, settings.pfa, settings.period
        self._period = period or 0.0
        if period is not None:
            real_number("period (samples)", period, self.length)

        self._new_policy: Callable[[], Everywhere | Locked | Known]
        width = 2 * lock_reach(period or 0) + 1
        if settings.start is not None:
            self._searches = [Search(t, chains, max_cfo, LOOSEST_PFA, span=1)]
            self._new_policy = partial(Known, self._searches[0], settings.start, period)
        elif period is None or period < least_spacing(self.length) + 2 * width:
            # Frames that follow each other so closely leave nothing to skip.
            self._searches = [Search(t, chains, max_cfo, pfa)]
            self._new_policy = partial(Everywhere, self._searches[0])
        else:
            # Fewer windows are tried, so each may take more of the false alarms.
            window_pfa = min(pfa * period / width, max(pfa, _MOST_LOCKED_PFA))
            wide, narrow = (
                Search(t, chains, max_cfo, pfa),
                Search(t, chains, max_cfo, window_pfa, width),
            )
            self._searches = [wide, narrow]
            self._new_policy = partial(Locked, wide, narrow, period)
        self.set_min_score(settings.min_score)
        ambiguity = None if self.timing_known else ambiguity_warning(t, max_cfo)
        self.opening_notices = [ambiguity] if ambiguity else []
        self.restart()

    def restart(self) -> None:
        """Gets ready for a new stream."""
        self._policy = self._new_policy()
        self._left_out = {"cut": 0, "damaged": 0, "beyond": 0}

    def set_min_score(self, min_score: float) -> None:
        for search in self._searches:
            search.min_score = SearchSettings(min_score=min_score).min_score

    def expected_seconds(self, samples: int) -> float:
        """Roughly how long a stream takes to search. A lock is taken to hold once it is made."""
        if self.timing_known:
            return 0.0
        searched = min(samples, self._period) if len(self._searches) > 1 else samples
        return searched * self._searches[0].window_seconds

    @property
    def settled(self) -> int:
        """No frame still to come starts before this sample, and none needs an earlier one."""
        return self._policy.settled

    def advance(self, history: History) -> Detections:
        starts, rows = self._policy.advance(history)
        seen = Inspections(*rows.T)
        keep = np.ones(len(starts), bool)
        if len(starts):
            faults = {
                "cut": (starts < 0) | (starts + self.length > history.end),
                "damaged": ~history.intact(starts, self.length),
                "beyond": (seen.anywhere > _SKIRT_RATIO * seen.score) & (not self.timing_known),
            }
            for name, faulty in faults.items():
                self._left_out[name] += np.count_nonzero(faulty & keep)
                keep &= ~faulty
        return Detections(starts[keep], seen.cfo[keep], seen.score[keep], seen.timing[keep])

    def closing_notices(self, history: History) -> list[str]:
        """What the user should hear once the stream has ended."""
        counted = [
            (history.bad_samples, "NaN or infinite sample(s) were read as zero"),
            (
                self._left_out["damaged"],
                "frame(s) were dropped: their training had NaN, infinite or lost samples",
            ),
            (self._left_out["cut"], "burst(s) were dropped: the stream's start or end cuts them"),
            (self._left_out["beyond"], "burst(s) were dropped: their CFO is beyond max_cfo"),
        ]
        return [f"{count} {text}" for count, text in counted if count]


def detect(
    samples: ArrayLike,
    training: Training,
    *,
    max_cfo: float = 0.5,
    pfa: float = 1e-8,
    min_score: float = 0.0,
    period: float | None = None,
    start: int | None = None,
) -> Detections:
    """Every burst of `training` in `samples`, (chains, samples), whitened or not.

    `pfa` is false alarms per input sample. With `period`, only the places where a frame is due
    are searched once one is found. With `start`, the timing is known and nothing is searched.
    """
    settings = SearchSettings.among(locals())
    stream = chains_by_samples("samples", samples)
    if stream.ndim != 2:
        raise ValueError(f"samples must be one stream, (chains, samples), not {stream.shape}")
    detector = Detector(training, len(stream), settings)
    warn(*detector.opening_notices)
    history = History.of(stream)
    found = detector.advance(history)
    warn(*detector.closing_notices(history))
    return found
