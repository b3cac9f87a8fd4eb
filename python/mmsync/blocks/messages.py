# SPDX-License-Identifier: GPL-3.0-or-later
"""A block's message port, and seeing to it that every message arrives."""

import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from itertools import groupby
from operator import attrgetter
from typing import Any

import numpy as np
import pmt

from .._scheduler import BlockHandle, stop_requested
from ..dsp.checks import FloatArray
from ..dsp.notices import warn
from ..dsp.payload.packets import Packet
from ..dsp.payload.soft_bits import ratios_of
from ..io.reports.records import Columns, describing_columns

ESTIMATES, BEAMS, SYMBOLS, BITS = "estimates", "beams", "symbols", "bits"
# GNU Radio's async_decoder makes a byte of 48 times a soft bit, and lets that overflow.
_LARGEST_SOFT_BIT = 2.6
_BULK = 16  # messages; so many at once are worth handing to another thread
_POLL = 1e-3  # seconds between looks at another thread's progress
# Seconds. A reader whose thread has not begun by then is left over from another flowgraph.
_LONGEST_START = 1.0

_standing_in = threading.RLock()  # handlers expect one message at a time


def _scaled_bits(packets: list[Packet]) -> tuple[list[FloatArray], FloatArray]:
    """Of packets that are not empty; and the factors that have scaled them."""
    bits, scales = [], []
    for points, run in groupby(packets, attrgetter("constellation")):
        symbols, variances = zip(
            *((p.symbols.ravel(), p.noise_var.ravel()) for p in run), strict=True
        )
        ratios = ratios_of(np.concatenate(symbols), np.concatenate(variances), points).ravel()
        sizes = points.bits * np.array(list(map(len, symbols)))
        largest = np.maximum.reduceat(np.abs(ratios), firsts := sizes.cumsum() - sizes)
        scales.append(_LARGEST_SOFT_BIT / np.maximum(largest, _LARGEST_SOFT_BIT))
        ratios = (ratios * scales[-1].repeat(sizes)).astype(np.float32)
        bits += [ratios[k : k + n] for k, n in zip(firsts.tolist(), sizes.tolist(), strict=True)]
    return bits, np.concatenate(scales)


class Outbox:
    def __init__(self, handle: BlockHandle) -> None:
        self._handle = handle
        self._port = ""
        self._latest: Callable[[], Columns] = dict
        self._readers: list[_Reader] = []
        self._blocked: set[str] = set()  # readers that have been sent too long a packet
        self._publisher = ThreadPoolExecutor(1, "mmsync-publisher")
        self._publishing: Future[None] | None = None

    def open(self, block: Any, port: str) -> None:
        self._port = port
        block.message_port_register_out(pmt.intern(port))

    def publish(
        self, make_columns: Callable[[], Columns], packets: list[Packet] | None = None
    ) -> None:
        """Sends a message for each row, in order, and with `packets` their PDUs too. Without a
        reader, nothing is made."""
        self.finish_publishing()
        self._latest = cache(make_columns)
        if not self._handle.readers():
            return
        columns = self._latest()
        if len(columns["start"]) < _BULK:
            self._send(columns, packets)
        else:
            self._publishing = self._publisher.submit(self._send, columns, packets)

    def _send(self, columns: Columns, packets: list[Packet] | None) -> None:
        if self._handle.readers(self._port):
            self._handle.publish(self._port, len(columns["start"]), columns)
        if packets and self._handle.readers(SYMBOLS):
            described = columns | describing_columns(packets)
            self._send_pdus(SYMBOLS, described, [each.symbols for each in packets])
        # A stock decoder fails on an empty PDU.
        filled = [k for k, each in enumerate(packets or ()) if each.symbols.size]
        if packets and filled and self._handle.readers(BITS):
            bits, scales = _scaled_bits([packets[k] for k in filled])
            rows = {
                name: [column[k] for k in filled] if isinstance(column, list) else column[filled]
                for name, column in columns.items()
            }
            self._send_pdus(BITS, rows | {"llr_scale": scales}, bits)

    def _send_pdus(self, port: str, columns: Columns, vectors: list[Any]) -> None:
        longest = max(each.size for each in vectors)
        for reader in self._handle.readers(port):
            name = reader.symbol_name()
            if 0 < reader.longest_packet() < longest and name not in self._blocked:
                self._blocked.add(name)
                warn(
                    f"a packet of {longest} items does not fit in half of the output buffer of "
                    f"{reader.alias()}, which stalls on it; set that block's Minoutbuf, or call "
                    f"its set_min_output_buffer, with at least {2 * longest}"
                )
        self._handle.publish_pdus(port, columns, vectors)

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
        self._blocked.clear()

    def await_readers(self, most_queued: int) -> None:
        """Returns when no reader has more messages waiting, or the flowgraph is stopped."""
        for reader in self._readers:
            while not (reader.catches_up(most_queued) or stop_requested()):
                if reader.handle.symbol_name() in self._blocked:
                    break
                time.sleep(_POLL)

    def deliver_the_rest(self) -> list[str]:
        """For a block that stops. Returns the symbol names of readers whose thread had ended."""
        self.finish_publishing()
        for reader in self._readers:
            while reader.is_starting or (
                reader.thread.running() and (reader.relays or reader.handle.queued())
            ):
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
        self._due, self._is_left_over = time.monotonic() + _LONGEST_START, False

    @property
    def is_starting(self) -> bool:
        has_begun = self.thread.running() or self.thread.ended()
        return not has_begun and bool(self.handle.queued()) and time.monotonic() < self._due

    def catches_up(self, most_queued: int) -> bool:
        if not self.thread.running():
            self._is_left_over = not self.thread.ended() and time.monotonic() > self._due
            self.stand_in()
            return self.thread.ended() or self._is_left_over
        if self.handle.longest_packet() and self.handle.unfetched() > most_queued:
            self.handle.wake()
            return False
        return self.handle.queued() <= most_queued

    def stand_in(self) -> None:
        # Stopped at once, a thread ends before it has taken any message.
        never_began = not (
            self.thread.running() or self._is_left_over or time.monotonic() < self._due
        )
        if self.thread.ended() or never_began:
            with _standing_in:
                self.handle.dispatch_queued()
