# SPDX-License-Identifier: GPL-3.0-or-later
"""The report_sink block."""

import threading
from collections.abc import Callable
from typing import Any

import pmt

from ..io.files import PathLike, check_outputs, user_path
from ..io.reports.formats import LINE_FORMATS, open_writer
from ..io.reports.lines import JsonLinesWriter
from ..io.reports.records import Record, finish_record
from .base import Block
from .messages import ESTIMATES
from .tags import message_fields


class RecordSink(Block):
    """Hands each message on `estimates` to `deliver`, as a record."""

    def __init__(self, deliver: Callable[[Record], None], name: str = "record_sink") -> None:
        super().__init__(name, 0, 0)
        self._lock = threading.Lock()  # after this block has stopped, its senders call it
        self._deliver = deliver
        self._port = pmt.intern(ESTIMATES)
        self.message_port_register_in(self._port)
        self.set_msg_handler(self._port, self._on_message)

    def _on_message(self, message: Any) -> None:
        if self.error:
            return
        try:
            with self._lock:
                self._deliver(finish_record(message_fields(message)))
        except Exception as error:
            self._fail(error)

    def _on_stop(self) -> None:
        while self.nmsgs(self._port):  # those that an interrupted flowgraph left in the queue
            self._on_message(self.delete_head_nowait(self._port))


class report_sink(RecordSink):
    """Writes each record from `estimates` to a report.

    path: its ending picks the format: .jsonl, .csv, .npz, .mat, or .sigmf-meta, which is
    annotated if it exists. "-" is JSON Lines on standard output.
    """

    def __init__(self, path: PathLike = "-") -> None:
        if path != "-":
            check_outputs([user_path(path)], in_place=LINE_FORMATS)
        writer = JsonLinesWriter(1) if path == "-" else open_writer(path)
        super().__init__(writer.write, "report_sink")
        self._writer = writer

    def _on_stop(self) -> None:
        super()._on_stop()
        self._on_late_messages()

    def _on_late_messages(self) -> None:
        try:
            with self._lock:
                self._writer.flush()
        except Exception as error:
            self._fail(error)
