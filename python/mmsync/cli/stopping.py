# SPDX-License-Identifier: GPL-3.0-or-later
"""Ctrl-C and SIGTERM while a stream is being received."""

import signal
from collections.abc import Callable, Iterable, Iterator
from types import FrameType
from typing import Any

from ..io.clock import Chunk
from .console import Progress

_GRACE = 1.0  # seconds to report the last frames in


class Stopping:
    """The first signal asks the stream to end in good order. If that takes too long, or at a
    second signal, KeyboardInterrupt ends it where it is; and in any case when the block is left."""

    def __init__(self) -> None:
        self.asked = False
        self._handlers: dict[int, Any] = {}

    def __enter__(self) -> "Stopping":
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGALRM):
            self._handlers[number] = signal.signal(number, self._on_signal)
        return self

    def _on_signal(self, number: int, frame: FrameType | None) -> None:
        if self.asked:
            raise KeyboardInterrupt
        self.asked = True
        signal.setitimer(signal.ITIMER_REAL, _GRACE)

    def watching(self, progress: Progress) -> Callable[[Iterable[Chunk]], Iterator[Chunk]]:
        """Counts a stream's chunks, and ends it when asked. A further stream does not begin."""

        def watched(chunks: Iterable[Chunk]) -> Iterator[Chunk]:
            if self.asked:
                raise KeyboardInterrupt
            for chunk in progress.following(chunks):
                yield chunk
                if self.asked:
                    return

        return watched

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        signal.setitimer(signal.ITIMER_REAL, 0)
        for number, handler in self._handlers.items():
            signal.signal(number, handler)
        if self.asked and failure is None:
            raise KeyboardInterrupt
