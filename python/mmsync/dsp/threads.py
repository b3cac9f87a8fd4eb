# SPDX-License-Identifier: GPL-3.0-or-later
"""Keeping NumPy's matrix products on the threads that the user has allowed."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, ClassVar

from threadpoolctl import ThreadpoolController


@cache
def _blas() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


def _allow(threads: list[int]) -> None:
    """Directly, as threadpoolctl's own `limit` takes as long as fitting a frame."""
    for library, count in zip(_blas(), threads, strict=True):
        library.set_num_threads(count)


class _Users:
    """The limit is the whole process's, so the last of a flowgraph's blocks to leave lifts it."""

    lock, count = threading.Lock(), 0
    before: ClassVar[list[int]] = []


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """BLAS would take every core, and on a busy one its threads wait far longer than they work."""
    with _Users.lock:
        if not _Users.count:
            _Users.before = [each.get_num_threads() for each in _blas()]
            _allow([1] * len(_blas()))
        _Users.count += 1
    try:
        yield
    finally:
        with _Users.lock:
            _Users.count -= 1
            if not _Users.count:
                _allow(_Users.before)


def side_by_side(work: Callable[..., Any], *arguments: Sequence[Any]) -> list[Any]:
    """As `map`, with a thread for each call. The first is this one, which can be interrupted."""
    first, *others = zip(*arguments, strict=True)
    if not others:
        return [work(*first)]
    with ThreadPoolExecutor(len(others)) as pool:
        futures = [pool.submit(work, *each) for each in others]
        return [work(*first), *(each.result() for each in futures)]
