# SPDX-License-Identifier: GPL-3.0-or-later
"""What a user should hear although the work goes on."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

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
