# SPDX-License-Identifier: GPL-3.0-or-later
"""A block's message port, and seeing to it that every message arrives."""

import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache, partial
from typing import Any

import numpy as np
import pmt

from .._scheduler import BlockHandle, stop_requested
from ..dsp.checks import ComplexArray
from ..io.reports.records import Columns

ESTIMATES, BEAMS, SYMBOLS = "estimates", "beams", "symbols"
_BULK = 16  # messages; so many at once are worth handing to another thread
_POLL = 1e-3  # seconds between looks at another thread's progress
# Seconds. A reader whose thread has not begun by then is left over from another flowgraph.
_LONGEST_START = 1.0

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

    def publish(
        self, make_columns: Callable[[], Columns], symbols: ComplexArray | None = None
    ) -> None:
        """Sends a message for each row, in order, and with `symbols` a PDU too. Without a reader,
        nothing is made."""
        self.finish_publishing()
        self._latest = cache(make_columns)
        if not self._handle.readers():
            return
        columns = self._latest()
        job = partial(
            self._handle.publish, self._port, len(columns["start"]), columns, SYMBOLS, symbols
        )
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
        """Every block that a message of this one can reach, nearest first. For `start` to call."""
        found = {self._handle.symbol_name(): self._handle}
        unvisited = [self._handle]
        while unvisited:
            for reader in unvisited.pop(0).readers():
                if found.setdefault(reader.symbol_name(), reader) is reader:
                    unvisited.append(reader)
        self._readers = [_Reader(handle) for handle in list(found.values())[1:]]

    def await_readers(self, most_queued: int) -> None:
        """Returns when no reader has more messages waiting, or the flowgraph is stopped."""
        for reader in self._readers:
            while not reader.catches_up(most_queued) and not stop_requested():
                time.sleep(_POLL)

    def deliver_the_rest(self) -> list[str]:
        """For a block that stops. Returns the symbol names of readers whose thread had ended."""
        self.finish_publishing()
        for reader in self._readers:
            while reader.thread.running() and (reader.relays or reader.handle.queued()):
                time.sleep(_POLL)
            reader.stand_in()
        return [each.handle.symbol_name() for each in self._readers if each.thread.ended()]


class _Reader:
    """A block that takes our messages.

    Its thread can end with messages still to come: when the flowgraph is stopped, or when the
    first of its senders ends. From then on the senders run its handlers.
    """

    def __init__(self, handle: BlockHandle) -> None:
        self.handle, self.thread = handle, handle.watch_thread()
        # Its empty queue proves nothing, as the last message may be on its way to another reader.
        self.relays = bool(handle.readers()) and not handle.writers()
        self._due = time.monotonic() + _LONGEST_START

    def catches_up(self, most_queued: int) -> bool:
        if self.thread.running():
            return self.handle.queued() <= most_queued
        self.stand_in()
        return self.thread.ended() or time.monotonic() > self._due

    def stand_in(self) -> None:
        if self.thread.ended():
            with _standing_in:
                self.handle.dispatch_queued()
