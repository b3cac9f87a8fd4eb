# SPDX-License-Identifier: GPL-3.0-or-later
"""A block's message port, and seeing to it that every message arrives."""

import math
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import pmt

from .._scheduler import BlockHandle
from ..io.reports.records import Columns

ESTIMATES = "estimates"
_BULK = 16  # messages; so many at once are worth handing to another thread


class Outbox:
    def __init__(self, handle: BlockHandle) -> None:
        self._handle = handle
        self._port = ""
        self._latest: Columns = {}
        self._publisher = ThreadPoolExecutor(1, "mmsync-publisher")
        self._publishing: Future[None] | None = None

    def open(self, block: Any, port: str) -> None:
        self._port = port
        block.message_port_register_out(pmt.intern(port))

    def publish(self, columns: Columns) -> None:
        """Sends a message for each row, in order. Making PMTs is a fifth of a fast block's work."""
        self.finish_publishing()
        self._latest, rows = columns, len(columns["start"])
        job = partial(self._handle.publish, self._port, rows, columns)
        if rows < _BULK:
            job()
        else:
            self._publishing = self._publisher.submit(job)

    def latest(self, field: str) -> Any:
        column = self._latest.get(field)
        return math.nan if column is None else np.asarray(column[-1]).tolist()

    def finish_publishing(self) -> None:
        pending, self._publishing = self._publishing, None
        if pending:
            pending.result()

    def backlog(self) -> int:
        return self._handle.backlog(self._port) if self._port else 0
