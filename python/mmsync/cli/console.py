# SPDX-License-Identifier: GPL-3.0-or-later
"""Messages and the progress bar, on standard error."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

from ..io.clock import Chunk

_bar: Any = None


def clear_progress() -> None:
    if _bar is not None:
        _bar.clear()


def say(message: str) -> None:
    clear_progress()
    with suppress(OSError):
        print(f"mmsync: {message}", file=sys.stderr, flush=True)


class Progress:
    """Appears only on a terminal, and only once the work has taken a second."""

    def __init__(self, total: int | None, unit: str) -> None:
        self._total, self._unit = total, unit

    def __enter__(self) -> "Progress":
        global _bar
        if sys.stderr.isatty():
            from tqdm import tqdm

            scaled = self._unit == "S"
            _bar = tqdm(total=self._total, unit=self._unit, unit_scale=scaled, delay=1, leave=False)
        return self

    def show(self, done: int) -> None:
        if _bar is not None:
            _bar.update(done - _bar.n)

    def following(self, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
        done = 0
        for chunk in chunks:
            yield chunk
            done += chunk[0].shape[1]
            self.show(done)

    def __exit__(self, *_: object) -> None:
        global _bar
        if _bar is not None:
            _bar.close()
        _bar = None
