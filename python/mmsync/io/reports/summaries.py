# SPDX-License-Identifier: GPL-3.0-or-later
"""Summary files: a JSON list, with one object for each recording."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import TypeAlias

from ...dsp.summary.summariser import Summaries
from ..files import first_text, refuse_replacing, replacing
from .lines import Writer
from .records import Record

PeriodAt: TypeAlias = Callable[[float | None], float | None]  # in samples, at a sample rate

_VERSION_KEY, _VERSION = "summary_format", 1


def _is_a_summary(path: Path) -> bool:
    return (head := first_text(path)) in ("", "[]") or _VERSION_KEY in head


class SummaryWriter(Writer):
    def __init__(self, path: Path, period_at: PeriodAt) -> None:
        refuse_replacing(path, "a summary", _is_a_summary)
        self._path, self._period_at, self._summaries = path, period_at, Summaries()

    def write(self, record: Record) -> None:
        self._summaries.add(record)

    def flush(self) -> None:
        stored = [
            {_VERSION_KEY: _VERSION, **summary, "notes": notes}
            for summary, notes in self._summaries.results(self._period_at)
        ]
        with replacing(self._path) as file:
            file.write(json.dumps(stored, indent=2).encode() + b"\n")
