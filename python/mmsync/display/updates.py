# SPDX-License-Identifier: GPL-3.0-or-later
"""What a display learns at each look, and what it remembers of that."""

import math
import time
from collections import Counter, deque
from typing import NamedTuple

import numpy as np

from ..dsp.checks import FloatArray
from ..io.reports.records import Record

KEPT = 32  # records a look; of a faster stream the others are only counted
SYMBOLS_SHOWN = 1000
_RATE_SPAN = 3.0  # seconds of looks that the frame rate is the mean of
_STALE = 2.0  # seconds without a frame, or a few of their intervals


class Update(NamedTuple):
    frames: int  # since the last look
    flags: dict[str, int]  # of all those
    records: list[Record]  # evenly spaced ones, and the newest
    payload: Record | None = None  # the newest one's `symbols`, with the fields that describe them


class Trace:
    def __init__(self, frames: int) -> None:
        self.records: deque[Record] = deque(maxlen=frames)
        self.frames = 0
        self.flags: Counter[str] = Counter()
        self._looks: deque[tuple[float, float, int]] = deque()  # wall clock, stream's time, frames

    def add(self, update: Update) -> None:
        records = [each for each in update.records if {"start", "cfo", "cfo_std"} <= set(each)]
        if not records:
            return
        if self.records and records[0]["start"] < self.records[-1]["start"]:  # a new stream
            self.records.clear()
            self._looks.clear()
        self.records.extend(records)
        self.frames += update.frames
        self.flags.update(update.flags)
        self._looks.append(
            (now := time.monotonic(), records[-1].get("time", math.nan), self.frames)
        )
        while len(self._looks) > 2 and now - self._looks[1][0] > _RATE_SPAN:
            self._looks.popleft()

    def column(self, name: str) -> FloatArray:
        """NaN where a record lacks it. Of a sweep's paths, it is the strongest one's."""
        values = (record.get(name, math.nan) for record in self.records)
        return np.array([each[0] if isinstance(each, list) else each for each in values], float)

    @property
    def frame_rate(self) -> float | None:
        """By the stream's own clock where it has one, as a recording may play at any speed."""
        if len(self._looks) < 2:
            return None
        wall, stream, frames = np.subtract(self._looks[-1], self._looks[0])
        return float(frames / (stream if stream > 0 else max(wall, 1e-9)))

    @property
    def silence(self) -> float:
        """Seconds since the last frame, once that is too long for its numbers to count as live."""
        if not self._looks:
            return 0.0
        waited = time.monotonic() - self._looks[-1][0]
        usual = (self._looks[-1][0] - self._looks[0][0]) / max(len(self._looks) - 1, 1)
        return waited if waited > max(_STALE, 3 * usual) else 0.0
