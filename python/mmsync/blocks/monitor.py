# SPDX-License-Identifier: GPL-3.0-or-later
"""The monitor block."""

from contextlib import suppress
from typing import Any

import numpy as np
import pmt

from ..display.updates import KEPT, Update
from ..display.window import Window, application
from ..dsp.checks import whole_number
from ..io.reports.payloads import streams_of
from ..io.reports.records import Record, finish_record
from .base import Block
from .messages import ESTIMATES, SYMBOLS
from .tags import message_fields


class monitor(Block):
    """A live view of the records on `estimates`, and of the PDUs on `symbols`. Put `widget` in a Qt
    layout, or show it.

    frames: how many the CFO's pane shows. Of a fast stream it draws a sample, and counts them all.
    """

    def __init__(self, *, title: str = "", frames: int = 300) -> None:
        frames = whole_number("frames", frames, 2, 10000)
        super().__init__("monitor", 0, 0)
        for port in (ESTIMATES, SYMBOLS):
            self.message_port_register_in(pmt.intern(port))
        # A handler in Python would take the interpreter from the receiver at every message.
        self._inbox = self._handle.inbox(ESTIMATES, KEPT)
        self._payloads = self._handle.inbox(SYMBOLS, 2)
        self._application = application()
        self.widget: Any = Window(self._look, frames, title)

    def _look(self) -> Update:
        frames, flags, messages = self._inbox.take()
        records = []
        for message in messages:
            with suppress(ValueError):  # another block's dictionary
                records.append(finish_record(message_fields(pmt.deserialize_str(message))))
        return Update(frames, flags, records, self._newest_payload())

    def _newest_payload(self) -> Record | None:
        for message in self._payloads.take()[2][-1:]:
            pdu = pmt.deserialize_str(message)
            if pmt.is_pair(pdu) and pmt.is_c32vector(pmt.cdr(pdu)):
                payload = {"symbols": np.array(pmt.c32vector_elements(pmt.cdr(pdu)), np.complex64)}
                with suppress(ValueError):  # another block's PDU
                    described = message_fields(pmt.car(pdu)) | payload
                    streams_of(described)
                    return described
                return payload
        return None
