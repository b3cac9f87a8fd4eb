# SPDX-License-Identifier: GPL-3.0-or-later
"""Buffering, look-ahead and the end of the stream, for every block with inputs."""

import math
import threading
import time
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from enum import Enum, auto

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
from .forwarding import HeldTags
from .tags import Tag, tags_in_range
from .upstream import is_live

_GRACE = 1.0  # seconds that a stopped block may go on working
_BULK = 2**15  # samples; a block that finds so many waiting is behind, or reads a file


class _State(Enum):
    FLOWING = auto()  # the scheduler brings input
    DRAINING = auto()  # the input has ended, and the scheduler takes the rest of the output
    FLUSHING = auto()  # the flowgraph was stopped, and the block fetches what had arrived
    CLOSED = auto()  # nothing more will be made


class _OutOfTime(Exception):
    pass


class _Grace:
    """The time that a block may go on working once its flowgraph is stopped."""

    def __init__(self) -> None:
        self._ends = math.inf

    def check(self) -> None:
        if self._ends == math.inf and stop_requested():
            self._ends = time.monotonic() + _GRACE
        if time.monotonic() > self._ends:
            raise _OutOfTime


class StreamBlock(Block):
    """A block whose input goes into a History, so that no look-ahead depends on buffer sizes.

    A sample is first received, then settled, then written. A subclass says how far the output
    is settled, and this class sends it with the upstream tags in their places. Outputs may be
    left unconnected.
    """

    _context = 0  # samples that `_render` reads on each side of those it writes
    _look_back = 0  # samples before the settled ones that `_advance` may still read
    _overlaps = False  # whether `_advance` uses `_sending_meanwhile`
    _is_live = False
    _is_behind = False  # the latest call has found as much input as it may take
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
        self._state, self._grace = _State.CLOSED, _Grace()
        self._closing = threading.Condition()
        self._reset()

    def _reset(self) -> None:
        """Makes the state for a new stream."""
        self._history = History(self.chains)
        self._received = self._settled = self._written = 0
        self._held = 0  # received samples that are still unconsumed; see `forecast`
        self._is_behind = False
        self._ports = 0  # connected outputs
        self._upstream = HeldTags(self._combined)
        self._unsent: list[ComplexArray] = []  # what a flush has made for the next block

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

    def _worked(self, seconds: float, samples: int) -> None:
        """Hears of each call, if the stream is live."""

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
        self._upstream.replace(offsets, columns)

    def _on_start(self) -> None:
        self._state, self._grace = _State.FLOWING, _Grace()
        self._is_live = is_live(self._handle)
        # Unlocking a flowgraph, or starting it again, sets GNU Radio's item counts back to 0.
        if self._received or self._history.ended:
            self._reset()

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        # The scheduler ends a block without calling it once its input has run dry. So the last
        # sample stays unconsumed, and the end is seen here while there is time to drain.
        busy = self._is_behind or self._written < self._settled or bool(self.error)
        busy = busy or self._handle.input_ended(self._held)
        return [self._held + (not busy)] * ninputs

    def _work(self, inputs: list[ComplexArray], outputs: list[ComplexArray]) -> int:
        began, received = time.monotonic(), self._received
        produced = self._take_and_send(inputs, outputs)
        if self._is_live:
            self._worked(time.monotonic() - began, self._received - received)
        return produced

    def _take_and_send(self, inputs: list[ComplexArray], outputs: list[ComplexArray]) -> int:
        self._ports, first = len(outputs), self._written
        space = len(outputs[0]) if outputs else 2**62
        most = self._buffer // 2
        # In bulk the block works one call ahead: it sends earlier samples while it searches.
        bulk = self._overlaps and min(map(len, inputs)) - self._held >= _BULK
        taking = self._state is _State.FLOWING and self._settled - first < space + bulk * most
        if taking:
            ready = min(self._settled - first, space)
            self._to_send = (outputs, ready) if bulk and ready else None
            try:
                self._take(inputs, most)
            except _OutOfTime:
                return (self._written - first) * bool(outputs)
            finally:
                self._to_send = None
        if self._written == first and not (bulk and taking and self._state is _State.FLOWING):
            self._catch_up()
            self._send(outputs, min(self._settled - first, space))
        self._history.forget_before(self._written - max(self._context, self._look_back))
        if self._written == first and self._state is _State.DRAINING:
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
        for tag in self._upstream.release(self._written):
            if tag.port < self._ports and not self._drops(tag):
                self.add_item_tag(tag.port, tag.offset, pmt.intern(tag.key), tag.value, tag.srcid)

    def _take(self, inputs: list[ComplexArray], most: int) -> None:
        held = self._held
        available = min(held + most, *map(len, inputs))
        self._is_behind = self._overlaps and 2 * (available - held) > most
        try:
            ended = self._handle.input_ended(available)
            self._absorb([chain[held:available] for chain in inputs], ended)
            if ended:
                self._state = _State.DRAINING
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
            self._upstream.add(tags)
        with checking(self._grace.check):
            settled = min(self._advance(tags), history.end - self._context)
        self._settled = history.end if ended else max(settled, self._settled)

    def _on_stop(self) -> None:
        self._is_behind = False
        try:
            if not self._handle.done() and not self.error:
                self._flush()
        except _OutOfTime:
            self._catch_up()
            unsettled = self._history.end - self._settled
            warn(f"{self.name()} was stopped with {unsettled} or more samples still to be searched")
        finally:
            with self._closing:
                self._state = _State.CLOSED
                self._closing.notify_all()
        warn(*self._notes())

    def _flush(self) -> None:
        """Ends a stopped stream after the samples that have arrived."""
        self._grace.check()  # the last call may have been given up half way
        self._ports = self._handle.outputs()
        if self._state is _State.FLOWING:
            self._state = _State.FLUSHING
            inputs = [self._last_input(port) for port in range(self.chains)]
            self._grace = _Grace()  # waiting for the blocks upstream does not count
            count, step = min(map(len, inputs)), self._buffer // 8
            for first in range(0, count, step):
                self._absorb([chain[first : min(first + step, count)] for chain in inputs], False)
                self._catch_up()
            self._absorb([chain[:0] for chain in inputs], True)
        self._catch_up()
        if self._ports and (size := self._settled - self._written):
            self._unsent = list(np.empty((self._ports, size), np.complex64))
            self._send(self._unsent, size)

    def _last_input(self, port: int) -> ComplexArray:
        """What waits in the buffer, and what one of our blocks could no longer put there."""
        writer, output = self._handle.writers()[port]
        before, unsent = connected.get(writer.symbol_name()), []
        if isinstance(before, StreamBlock):
            with before._closing:  # GNU Radio calls every block's stop(), each on its own thread
                before._closing.wait_for(lambda: before._state is _State.CLOSED)
            unsent = before._unsent[output : output + 1]
        return np.concatenate([self._handle.unread(port)[self._held :], *unsent])
