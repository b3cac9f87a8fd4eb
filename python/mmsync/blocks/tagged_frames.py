# SPDX-License-Identifier: GPL-3.0-or-later
"""Frames that an earlier block has tagged."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pmt

from ..dsp.algebra import wrap_cfo
from ..dsp.checks import FloatArray, IntArray
from ..dsp.history import History
from .tags import Tag, number


@dataclass(frozen=True)
class Frames:
    start: IntArray
    tags: list[dict[tuple[str, int], Any]]  # each frame's PMTs by (key, port)

    def column(self, key: str, port: int = 0, default: float = np.nan) -> FloatArray:
        values = (number(tags.get((key, port), pmt.PMT_NIL)) for tags in self.tags)
        return np.array([default if value is None else value for value in values], float)

    def cfos(self, key: str) -> FloatArray | None:
        """This tag as a CFO, if every frame has it."""
        column = self.column(key)
        return wrap_cfo(column) if np.isfinite(column).all() else None


def from_corr_est(tag: Tag) -> bool:
    return pmt.write_string(tag.srcid).startswith("corr_est_cc")


def _as_ours(start: Tag) -> Tag:
    """`corr_est_cc` tags the sample before the training, and its score has no scale."""
    if not from_corr_est(start):
        return start
    return start._replace(offset=start.offset + 1, value=pmt.from_double(math.inf))


class FrameCollector:
    """Keeps the tags on each frame's first sample until all its samples have arrived."""

    def __init__(self, triggers: Collection[str], length: int, look_ahead: int = 0) -> None:
        self._triggers, self._length, self._look_ahead = triggers, length, look_ahead
        self._waiting: dict[int, dict[tuple[str, int], Any]] = {}

    def collect(self, tags: list[Tag], history: History) -> Frames | None:
        """The frames that have become whole, less those with damaged samples."""
        tags = [_as_ours(tag) if tag.key == "corr_start" else tag for tag in tags]
        for tag in tags:
            if tag.key in self._triggers:
                self._waiting.setdefault(tag.offset, {})
        for tag in tags:
            if tag.offset in self._waiting:
                self._waiting[tag.offset][tag.key, tag.port] = tag.value
        last = history.end - self._length - (0 if history.ended else self._look_ahead)
        whole = {s: self._waiting.pop(s) for s in sorted(self._waiting) if s <= last}
        starts = np.array(list(whole), np.int64)
        starts = starts[history.intact(starts, self._length)]
        return Frames(starts, [whole[start] for start in starts.tolist()]) if len(starts) else None

    def settled(self, history: History) -> int:
        return min(self._waiting, default=history.end)
