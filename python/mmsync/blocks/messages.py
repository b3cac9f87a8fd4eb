# SPDX-License-Identifier: GPL-3.0-or-later
"""A block's message port, and seeing to it that every message arrives."""

import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pmt

from .._scheduler import BlockHandle
from ..io.reports.records import Columns

ESTIMATES, BEAMS = "estimates", "beams"
_BULK = 16  # messages; so many at once are worth handing to another thread
POLL = 1e-3  # seconds between looks at another thread's progress
# A reader that takes no message for this many seconds has ended, whoever bears its thread's name.
_PATIENCE = 2.0
_THREAD_NAME_BYTES = 15

_standing_in = threading.RLock()  # handlers expect one message at a time


class Outbox:
    def __init__(self, handle: BlockHandle) -> None:
        self._handle = handle
        self._port = ""
        self._latest: Callable[[], Columns] = dict
        self._readers: list[_Reader] = []
        self._publisher = ThreadPoolExecutor(1, "mmsync-publisher")
        self._publishing: Future[None] | None = None

    def open(self, block: Any, port: str) -> None:
        self._port = port
        block.message_port_register_out(pmt.intern(port))

    def publish(self, make_columns: Callable[[], Columns]) -> None:
        """Sends a message for each row, in order. Without a reader, nothing is made."""
        self.finish_publishing()
        self._latest = cache(make_columns)
        if not self._handle.readers():
            return
        columns = self._latest()
        job = partial(self._handle.publish, self._port, len(columns["start"]), columns)
        if len(columns["start"]) < _BULK:
            job()
        else:
            self._publishing = self._publisher.submit(job)

    def latest(self, field: str) -> Any:
        column = self._latest().get(field)
        return math.nan if column is None else np.asarray(column[-1]).tolist()

    def finish_publishing(self) -> None:
        pending, self._publishing = self._publishing, None
        if pending:
            pending.result()

    def find_readers(self) -> None:
        """Every block that a message of this one can reach, nearest first."""
        found = {self._handle.symbol_name(): self._handle}
        unvisited = [self._handle]
        while unvisited:
            for reader in unvisited.pop(0).readers():
                if found.setdefault(reader.symbol_name(), reader) is reader:
                    unvisited.append(reader)
        self._readers = [_Reader(handle) for handle in list(found.values())[1:]]

    def backlog(self) -> int:
        """The longest queue among the readers.

        GNU Radio ends a reader when the first of its senders ends; the others then stand in for
        its thread.
        """
        for reader in self._readers:
            if reader.handle.done():
                reader.empty_queue()
        return max((reader.handle.queued() for reader in self._readers), default=0)

    def deliver_the_rest(self) -> list[str]:
        """For a block that stops. Returns the symbol names of readers whose thread had ended."""
        for reader in self._readers:
            reader.empty_queue()
        return [reader.handle.symbol_name() for reader in self._readers if reader.stood_in]


class _Reader:
    def __init__(self, handle: BlockHandle) -> None:
        self.handle = handle
        self.stood_in = False
        # The last message that it handles may still be on its way to another reader.
        self._relays = bool(handle.readers()) and not handle.writers()

    def empty_queue(self) -> None:
        """Waits for the reader's thread to handle its messages, or does so in its place."""
        queued, since = -1, 0.0
        while (now := self.handle.queued()) or (self._relays and not self.stood_in):
            if now != queued:
                queued, since = now, time.monotonic()
            stalled = time.monotonic() - since > _PATIENCE
            if self.stood_in or stalled or not _has_thread(self.handle.symbol_name()):
                self.stood_in = True
                with _standing_in:
                    self.handle.dispatch_queued()
            else:
                time.sleep(POLL)


def _has_thread(symbol_name: str) -> bool:
    """The scheduler names each thread after its block. True also where the system does not say."""
    tasks = Path("/proc/self/task")
    for task in tasks.glob("*"):
        with suppress(OSError):  # it has just ended
            if (task / "comm").read_bytes()[:-1] == symbol_name.encode()[:_THREAD_NAME_BYTES]:
                return True
    return not tasks.exists()
