# SPDX-License-Identifier: GPL-3.0-or-later
"""What every block shares: staying alive, failing cleanly, and delivering its messages."""

import logging
import time
from typing import Any

import numpy as np
from gnuradio import gr

from .._scheduler import BlockHandle
from ..dsp.checks import ComplexArray
from .messages import Outbox

WORK_DONE = -1
_MOST_QUEUED = 2048  # messages; beyond this a block waits for its readers

log = logging.getLogger("gnuradio.mmsync")

# A flowgraph owns only the C++ half of a Python block, and crashes if the other is collected.
_connected: set["Block"] = set()


def buffer_items(chains: int) -> int:
    """Each call into Python costs tens of microseconds a port, so calls should be large."""
    return max(min(2**19, 2**21 >> (chains - 1).bit_length()), 2**13)


def complex_ports(least: int, most: int) -> Any:
    return gr.gateway.py_io_signature(least, most, [np.complex64])


class Block(gr.basic_block):
    """If the block fails it ends its stream, logs the exception, and keeps it in `error`."""

    def __init__(self, name: str, inputs: int, outputs: int, optional: bool = False) -> None:
        super().__init__(
            name, complex_ports(inputs, inputs), complex_ports(0 if optional else outputs, outputs)
        )
        _connected.difference_update([b for b in tuple(_connected) if b._handle.owners() == 1])
        self.error: Exception | None = None
        self._handle: BlockHandle = BlockHandle(self.symbol_name())
        self._outbox = Outbox(self._handle)
        for port in range(outputs):
            self.set_min_output_buffer(port, buffer_items(max(inputs, outputs)))

    def to_basic_block(self) -> Any:
        _connected.add(self)
        return super().to_basic_block()

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        return [1] * ninputs

    def general_work(self, inputs: list[ComplexArray], outputs: list[ComplexArray]) -> int:
        try:
            if self._outbox.backlog() > _MOST_QUEUED:
                time.sleep(1e-3)
                return 0
            produced = WORK_DONE if self.error else self._work(inputs, outputs)
            if produced == WORK_DONE:
                self._outbox.finish_publishing()
        except Exception as error:  # left to the scheduler, it would hang the flowgraph
            self._fail(error)
            return 0
        # A reader that hears of the end may stop with messages still in its queue.
        if produced == WORK_DONE and self._outbox.backlog():
            time.sleep(1e-3)
            return 0
        return produced

    def _work(self, inputs: list[ComplexArray], outputs: list[ComplexArray]) -> int:
        raise NotImplementedError

    def _fail(self, error: Exception) -> None:
        self.error = self.error or error
        log.error("%s stopped: %s", self.name(), error, exc_info=error)

    def stop(self) -> bool:
        try:
            self._outbox.finish_publishing()
            self._on_stop()
        except Exception as error:  # raised from here, it would abort the process
            self._fail(error)
        return True

    def _on_stop(self) -> None:
        return
