# SPDX-License-Identifier: GPL-3.0-or-later
"""Summary files: a JSON list, with one object for each recording."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import TypeAlias

from ...dsp.summary.summariser import Summaries
from ..files import decode_text, replacing
from .lines import Writer
from .records import Record

PeriodAt: TypeAlias = Callable[[float | None], float | None]  # in samples, at a sample rate

_VERSION_KEY, _VERSION = "summary_format", 1


class SummaryWriter(Writer):
    def __init__(self, path: Path, period_at: PeriodAt) -> None:
        if path.is_file():
            with path.open("rb") as file:
                head = decode_text(file.read(256), cut=True)
            if head.strip() not in ("", "[]") and _VERSION_KEY not in head:
                raise FileExistsError(f"{path} exists and is not a summary; name another file")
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
