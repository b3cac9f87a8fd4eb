# SPDX-License-Identifier: GPL-3.0-or-later
"""What a user should hear although the work goes on."""

import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

MOST_ALIKE = 5  # notices of one kind; a live link would repeat them without end

_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class SyncWarning(UserWarning):
    """The work went on, but its result may not be what was meant."""


def warn(*notices: str) -> None:
    collected = _collected.get()
    if collected is not None:
        collected.extend(notices)
        return
    for notice in notices:
        warnings.warn(notice, SyncWarning, stacklevel=3)


@contextmanager
def collecting() -> Iterator[list[str]]:
    """Keeps this thread's notices in a list. `catch_warnings` would mix up several threads'."""
    collected: list[str] = []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)


class RepeatedNotices:
    """Lets the first few notices of each kind through."""

    def __init__(self) -> None:
        self._said: Counter[str] = Counter()

    def few_of(self, subject: str, notices: Iterable[str]) -> Iterator[str]:
        for notice in notices:
            self._said[kind := re.sub(r"[-+.\d]", "", notice)] += 1
            if self._said[kind] <= MOST_ALIKE:
                yield f"{subject}: {notice}" + " (no more like this will be named)" * (
                    self._said[kind] == MOST_ALIKE
                )
