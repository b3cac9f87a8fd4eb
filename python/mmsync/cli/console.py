# SPDX-License-Identifier: GPL-3.0-or-later
"""Messages and the progress bar, on standard error."""

import os
import shlex
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from ..dsp.interruption import checking
from ..io.clock import Chunk

_DELAY = 1.0  # seconds before a bar appears
_WORTH_A_WARNING = 40.0  # seconds, as predicted for a fast machine

_bar: Any = None


def clear_progress() -> None:
    if _bar is not None:
        _bar.clear()


def say(message: str) -> None:
    clear_progress()
    with suppress(OSError):
        print(f"mmsync: {message}", file=sys.stderr, flush=True)


def advise(advice: str) -> None:
    if advice:
        say(advice)


def command_line(arguments: Iterable[object], program: str = "") -> str:
    """To be pasted into a shell. A checkout's `run` script says how it was called."""
    words = (
        f"./{each}" if isinstance(each, Path) and str(each)[0] == "-" else str(each)
        for each in arguments
    )
    return shlex.join([program or os.environ.get("MMSYNC_COMMAND", "mmsync"), *words])


def forewarn(seconds: float, remedy: str) -> None:
    """Says so if a job is going to take minutes. `seconds` may be off by a factor of three."""
    if seconds >= _WORTH_A_WARNING:
        minutes = max(round(float(f"{seconds / 60:.1g}")), 1)
        span = f"{minutes} minute(s)" if minutes < 120 else f"{minutes // 60} hours"
        say(f"this will take roughly {span}, or a few times that; {remedy}")


class Progress:
    """Appears only on a terminal, and only once the work has taken a second.

    A `stage` is work that counts nothing. The bar then ticks by itself, under that name.
    """

    _waited = 0.0  # seconds that stages have taken, which count towards the next bar's delay

    def __init__(self, total: int | None, unit: str, stage: str = "") -> None:
        self._total, self._unit, self._stage, self._done = total, unit, stage, 0
        self._ticking = ExitStack()

    def __enter__(self) -> "Progress":
        global _bar
        if sys.stderr.isatty():
            from tqdm import tqdm

            scaled = self._unit == "S"
            _bar = tqdm(
                total=self._total,
                unit=self._unit,
                unit_scale=scaled,
                desc=self._stage,
                delay=max(_DELAY - Progress._waited, 1e-3),
                leave=False,
                miniters=0,
            )
            self._ticking.enter_context(checking(partial(_bar.update, 0)))  # within a long step too
        if self._stage:
            self._ticking.enter_context(self.ticking())
        return self

    @contextmanager
    def ticking(self) -> Iterator[None]:
        """For work that has no checkpoints, and prints no table."""
        ended, began = threading.Event(), time.monotonic()

        def tick() -> None:
            while _bar is not None and not ended.wait(_DELAY / 10):
                _bar.update(0)

        thread = threading.Thread(target=tick, daemon=True)
        thread.start()
        try:
            yield
        finally:
            ended.set()
            thread.join()
            Progress._waited += time.monotonic() - began

    def show(self, done: int) -> None:
        if _bar is not None:
            _bar.update(done - _bar.n)

    def following(self, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
        for chunk in chunks:
            yield chunk
            self._done += chunk[0].shape[1]
            self.show(self._done)

    def __exit__(self, *_: object) -> None:
        global _bar
        self._ticking.close()
        if _bar is not None:
            _bar.close()
        _bar = None
