# SPDX-License-Identifier: GPL-3.0-or-later
"""Buffering, look-ahead, tags and the end of the stream, for every block with inputs."""

import math
import threading
import time
from bisect import bisect_left
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pmt
from gnuradio import gr

from .._scheduler import stop_requested
from ..dsp.checks import ComplexArray, chain_count
from ..dsp.history import History
from ..dsp.interruption import checking
from ..dsp.notices import warn
from ..io.reports.records import Columns
from .base import WORK_DONE, Block, connected
from .tags import Tag, tags_in_range

_GRACE = 1.0  # seconds that a stopped block may go on working
_BULK = 2**15  # samples; a block that finds so many waiting is behind, or reads a file
_LONGEST_FLUSH = 10.0  # seconds to wait for the blocks upstream to do so


class _OutOfTime(Exception):
    pass


class StreamBlock(Block):
    """Input goes into a History, so no look-ahead depends on GNU Radio's buffer sizes.

    A subclass says how far the output is settled, and this class sends it with the upstream
    tags in their places. Outputs may be left unconnected.
    """

    _context = 0  # samples that `_render` reads on each side of those it writes
    _look_back = 0  # samples before the settled ones that `_advance` may still read
    _overlaps = False  # whether `_advance` uses `_sending_meanwhile`
    _dropped_keys: Collection[str] = ()

    def __init__(
        self, name: str, chains: int, combined: bool = False, buffer: int | None = None
    ) -> None:
        self.chains = chain_count(chains)
        self._combined = combined
        super().__init__(
            name, self.chains, 1 if combined else self.chains, optional=True, buffer=buffer
        )
        self.set_tag_propagation_policy(gr.TPP_DONT)
        self._ask_for_input_buffers()
        self._sender = ThreadPoolExecutor(1, "mmsync-sender")
        self._to_send: tuple[list[ComplexArray], int] | None = None
        self._flushed = threading.Event()
        self._give_up_at = math.inf
        self._reset()

    def _reset(self) -> None:
        """Makes the state for a new stream."""
        self._history = History(self.chains)
        self._held = self._received = self._settled = self._written = self._ports = 0
        self._upstream: list[Tag] = []
        self._own_keys: dict[int, set[str]] = {}
        self._unsent: list[ComplexArray] = []

    def _prepare(self, chains: list[ComplexArray]) -> list[ComplexArray]:
        """The input as it should enter the history; `_advance` must add what is held back."""
        return chains

    def _advance(self, tags: list[Tag]) -> int:
        """Works on new samples and their tags. Returns the first sample not yet settled."""
        return self._history.end

    def _catch_up(self) -> None:
        """Does what `_advance` has put off, before the settled samples are sent."""

    def _render(self, first: int, outputs: list[ComplexArray]) -> None:
        for out, row in zip(
            outputs, self._history.span(first, first + len(outputs[0])), strict=False
        ):
            out[:] = row

    def _notes(self) -> list[str]:
        return []

    def _drops(self, tag: Tag) -> bool:
        """Whether an upstream tag ends here."""
        return tag.key in self._dropped_keys

    def _tag(self, offsets: list[int], columns: Columns, port: int | None = None) -> None:
        """Tags one output, or all. Upstream tags of the same key and offset give way."""
        for each in range(self._ports):
            if port in (None, each):
                self._handle.add_tags(each, offsets, columns)
        if self._upstream:
            for offset in offsets:
                self._own_keys.setdefault(offset, set()).update(columns)

    def _on_start(self) -> None:
        self._flushed.clear()
        self._give_up_at = math.inf
        # Unlocking a flowgraph, or starting it again, sets GNU Radio's item counts back to 0.
        if self._received or self._history.ended:
            self._reset()

    def _on_stop(self) -> None:
        try:
            if not self._handle.done() and not self.error:
                self._flush()
        except _OutOfTime:
            self._catch_up()
            unsettled = self._history.end - self._settled
            warn(f"{self.name()} was stopped with {unsettled} or more samples still to be searched")
        finally:
            self._flushed.set()
        warn(*self._notes())

    def _check_time(self) -> None:
        if self._give_up_at == math.inf and stop_requested():
            self._give_up_at = time.monotonic() + _GRACE
        if time.monotonic() > self._give_up_at:
            raise _OutOfTime

    def _flush(self) -> None:
        """The flowgraph has been stopped: ends the stream after the samples that have arrived.

        No more output can be sent, so the next of our blocks takes it from `_unsent`.
        """
        self._check_time()  # the last call may have been given up half way
        self._ports = self._handle.outputs()
        inputs = []
        for port, (writer, output) in enumerate(self._handle.writers()):
            before = connected.get(writer.symbol_name())
            ours = isinstance(before, StreamBlock) and before._flushed.wait(_LONGEST_FLUSH)
            unsent = before._unsent[output : output + 1] if before and ours else []
            inputs.append(np.concatenate([self._handle.unread(port)[self._held :], *unsent]))
        self._give_up_at = time.monotonic() + _GRACE
        count, step = min(map(len, inputs)), self._buffer // 8
        for first in range(0, count, step):
            self._absorb([chain[first : min(first + step, count)] for chain in inputs], False)
            self._catch_up()
        if not self._history.ended:
            self._absorb([chain[:0] for chain in inputs], True)
        self._catch_up()
        if self._ports and self._written < self._settled:
            size = self._settled - self._written
            self._unsent = list(np.empty((self._ports, size), np.complex64))
            self._send(self._unsent, size)

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        # The scheduler ends a block without calling it once its input has run dry. So the last
        # sample stays unconsumed, and the end is seen here while there is time to flush.
        busy = self.error or self._written < self._settled or self._handle.input_ended(self._held)
        return [self._held + (not busy)] * ninputs

    def _work(self, inputs: list[ComplexArray], outputs: list[ComplexArray]) -> int:
        history = self._history
        self._ports = len(outputs)
        space, first = len(outputs[0]) if outputs else 2**62, self._written
        ready = min(self._settled - first, space)
        most = self._buffer // (2 if self._ports else 8)  # without outputs, larger gains little
        bulk = self._overlaps and min(map(len, inputs)) - self._held >= _BULK
        self._to_send = (outputs, ready) if bulk and ready else None
        if not history.ended and self._settled - first < space + bulk * most:
            try:
                self._take(inputs, most)
            except _OutOfTime:
                return (self._written - first) * bool(outputs)
            finally:
                self._to_send = None
            if bulk and not history.ended:  # what this has settled goes out in the next call
                space = 0
        if self._written == first and space:
            self._catch_up()
            self._send(outputs, min(self._settled - first, space))
        history.forget_before(self._written - max(self._context, self._look_back))
        if self._written == first and history.ended:
            return WORK_DONE
        return (self._written - first) * bool(outputs)

    @contextmanager
    def _sending_meanwhile(self, catch_up: Callable[[], None]) -> Iterator[None]:
        """While samples come in bulk, a second thread finishes and sends those of earlier calls."""

        def job(outputs: list[ComplexArray], count: int) -> None:
            catch_up()
            self._send(outputs, count)

        sending = self._to_send and self._sender.submit(job, *self._to_send)
        try:
            yield
        finally:
            if sending:
                sending.result()

    def _send(self, outputs: list[ComplexArray], count: int) -> None:
        if outputs and count:
            self._render(self._written, [out[:count] for out in outputs])
        self._written += count
        self._forward_tags()

    def _take(self, inputs: list[ComplexArray], most: int) -> None:
        held = self._held
        available = min(held + most, *map(len, inputs))
        try:
            ended = self._handle.input_ended(available)
            self._absorb([chain[held:available] for chain in inputs], ended)
        finally:
            if available > held:
                self.consume_each(available - 1)
                self._held = 1

    def _absorb(self, chains: list[ComplexArray], ended: bool) -> None:
        history = self._history
        tags: list[Tag] = []
        if count := len(chains[0]):
            tags = tags_in_range(self, self.chains, self._received, self._received + count)
            self._received += count
            history.append(self._prepare(chains))
        history.ended = ended
        if self._ports:
            self._upstream += tags
        with checking(self._check_time):
            settled = min(self._advance(tags), history.end - self._context)
        self._settled = history.end if ended else max(settled, self._settled)

    def _forward_tags(self) -> None:
        count = bisect_left(self._upstream, self._written, key=lambda tag: tag.offset)
        merged: dict[tuple[int, str], list[Tag]] = {}
        for tag in self._upstream[:count]:
            if self._drops(tag) or tag.key in self._own_keys.get(tag.offset, ()):
                continue
            if self._combined:
                # A tag that every port carries, such as rx_time, comes out once.
                twins = merged.setdefault((tag.offset, tag.key), [])
                if any(
                    twin.port != tag.port and pmt.equal(twin.value, tag.value) for twin in twins
                ):
                    continue
                twins.append(tag)
            port = 0 if self._combined else tag.port
            if port < self._ports:
                self.add_item_tag(port, tag.offset, pmt.intern(tag.key), tag.value, tag.srcid)
        del self._upstream[:count]
        self._own_keys = {k: keys for k, keys in self._own_keys.items() if k >= self._written}
