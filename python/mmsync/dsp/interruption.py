# SPDX-License-Identifier: GPL-3.0-or-later
"""Giving up a long search part of the way through."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_check: ContextVar[Callable[[], None] | None] = ContextVar("check", default=None)


def checkpoint() -> None:
    """The kernels call this every few milliseconds. Being Python, it also runs signal handlers."""
    if check := _check.get():
        check()


@contextmanager
def checking(check: Callable[[], None]) -> Iterator[None]:
    """Has this thread's searches call `check`, which ends them by raising."""
    token = _check.set(check)
    try:
        yield
    finally:
        _check.reset(token)
