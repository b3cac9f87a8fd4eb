# SPDX-License-Identifier: GPL-3.0-or-later
"""What every block shares: staying alive, failing cleanly, and delivering its messages."""

import logging
from typing import Any

import numpy as np
import pmt
from gnuradio import gr

from .._scheduler import BlockHandle
from ..dsp.checks import ComplexArray, whole_number
from .messages import Outbox

WORK_DONE = -1
_SYSTEM = pmt.intern("system")
_MOST_QUEUED = 2048  # messages; beyond this a block waits for its readers

log = logging.getLogger("gnuradio.mmsync")

# By symbol name. A flowgraph owns only the C++ half of a Python block, and crashes if the other
# is collected.
connected: dict[str, "Block"] = {}


def buffer_items(buffer: int | None, chains: int) -> int:
    """Each call into Python costs tens of microseconds a port, so by default calls are large."""
    if buffer is not None:
        return whole_number("buffer (samples)", buffer, 16, 2**26)
    return max(min(2**20, 2**21 >> (chains - 1).bit_length()), 2**13)


def complex_ports(least: int, most: int) -> Any:
    # A type for every port, since GNU Radio before 3.10.5 fails to repeat the last one.
    return gr.gateway.py_io_signature(least, most, [np.complex64] * max(most, 1))


class Block(gr.basic_block):
    """If the block fails it ends its stream, logs the exception, and keeps it in `error`."""

    _is_paced = False  # whether it sends in real time

    def __init__(
        self,
        name: str,
        inputs: int,
        outputs: int,
        optional: bool = False,
        buffer: int | None = None,
    ) -> None:
        self._buffer = buffer_items(buffer, max(inputs, outputs))
        super().__init__(
            name, complex_ports(inputs, inputs), complex_ports(0 if optional else outputs, outputs)
        )
        for symbol_name, block in list(connected.items()):
            if block._handle.owners() == 1:
                connected.pop(symbol_name, None)
        self.error: Exception | None = None
        self._handle: BlockHandle = BlockHandle(self.symbol_name())
        self._outbox = Outbox(self._handle)
        self._sizes_inputs = False
        for port in range(outputs):
            self.set_min_output_buffer(port, self._buffer)

    def to_basic_block(self) -> Any:
        connected[self.symbol_name()] = self
        return super().to_basic_block()

    def _ask_for_input_buffers(self) -> None:
        # The scheduler sizes upstream buffers by a reader's decimation, and has no other knob.
        self._sizes_inputs = True
        self.set_relative_rate(1, self._buffer // 2 - 1)

    def start(self) -> bool:
        self.set_relative_rate(1, 1)
        try:
            self._outbox.find_readers()
            self._on_start()
        except Exception as error:
            self._fail(error)
        return True

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        return [1] * ninputs

    def general_work(self, inputs: list[ComplexArray], outputs: list[ComplexArray]) -> int:
        try:
            # Waits here, since the scheduler parks a source that returns nothing for 250 ms.
            self._outbox.await_readers(_MOST_QUEUED)
            produced = WORK_DONE if self.error else self._work(inputs, outputs)
            if produced == WORK_DONE:
                # A reader that hears of the end stops, perhaps with messages still in its queue.
                self._outbox.finish_publishing()
                self._outbox.await_readers(0)
        except Exception as error:  # left to the scheduler, it would hang the flowgraph
            produced = WORK_DONE if self.error or not inputs else 0
            self._fail(error)
        return produced

    def _work(self, inputs: list[ComplexArray], outputs: list[ComplexArray]) -> int:
        raise NotImplementedError

    def _fail(self, error: Exception) -> None:
        self.error = self.error or error
        log.error("%s stopped: %s", self.name(), error, exc_info=error)

    def stop(self) -> bool:
        # Stopped at once, this thread has not yet taken the probes by which its senders watch it.
        while self.nmsgs(_SYSTEM):
            self.delete_head_nowait(_SYSTEM)
        if self._sizes_inputs:
            self._ask_for_input_buffers()
        for step in (self._on_stop, self._send_the_rest):
            try:
                step()
            except Exception as error:  # raised from here, it would abort the process
                self._fail(error)
        return True

    def _send_the_rest(self) -> None:
        for name in self._outbox.deliver_the_rest():
            if name in connected:
                connected[name]._on_late_messages()

    def _on_start(self) -> None:
        return

    def _on_stop(self) -> None:
        return

    def _on_late_messages(self) -> None:
        """A sender has run this block's handlers after the block itself had stopped."""
