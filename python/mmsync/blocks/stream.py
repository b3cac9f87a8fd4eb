# SPDX-License-Identifier: GPL-3.0-or-later
"""Buffering, look-ahead, tags and the end of the stream, for every block with inputs."""

from bisect import bisect_left
from collections.abc import Collection

import pmt
from gnuradio import gr

from ..dsp.checks import ComplexArray, chain_count
from ..dsp.history import History
from ..dsp.notices import warn
from ..io.reports.records import Columns
from .base import WORK_DONE, Block, buffer_items
from .tags import Tag


class StreamBlock(Block):
    """Input goes into a History, so no look-ahead depends on GNU Radio's buffer sizes.

    A subclass says how far the output is settled, and this class sends it with the upstream
    tags in their places. Outputs may be left unconnected.
    """

    _context = 0  # samples that `_render` reads on each side of those it writes
    _dropped_keys: Collection[str] = ()

    def __init__(self, name: str, chains: int, combined: bool = False) -> None:
        self.chains = chain_count(chains)
        self._combined = combined
        super().__init__(name, self.chains, 1 if combined else self.chains, optional=True)
        self.set_tag_propagation_policy(gr.TPP_DONT)
        self._ask_for_large_buffers()
        self._reset()

    def _reset(self) -> None:
        """Makes the state for a new stream."""
        self._history = History(self.chains)
        self._held = self._settled = self._written = self._ports = 0
        self._upstream: list[Tag] = []
        self._own_keys: dict[int, set[str]] = {}

    def _prepare(self, chains: list[ComplexArray]) -> list[ComplexArray]:
        """The input as it should enter the history."""
        return chains

    def _advance(self, tags: list[Tag]) -> int:
        """Works on new samples and their tags. Returns the first sample not yet settled."""
        return self._history.end

    def _render(self, first: int, outputs: list[ComplexArray]) -> None:
        for out, row in zip(
            outputs, self._history.span(first, first + len(outputs[0])), strict=False
        ):
            out[:] = row

    def _notes(self) -> list[str]:
        return []

    def _tag(self, offsets: list[int], columns: Columns, port: int | None = None) -> None:
        """Tags one output, or all. Upstream tags of the same key and offset give way."""
        for each in range(self._ports):
            if port in (None, each):
                self._handle.add_tags(each, offsets, columns)
        if self._upstream:
            for offset in offsets:
                self._own_keys.setdefault(offset, set()).update(columns)

    def _ask_for_large_buffers(self) -> None:
        # The scheduler sizes upstream buffers by a reader's decimation, and has no other knob.
        self.set_relative_rate(1, buffer_items(self.chains) // 2 - 1)

    def start(self) -> bool:
        self.set_relative_rate(1, 1)
        # Unlocking a flowgraph, or starting it again, sets GNU Radio's item counts back to 0.
        if self._history.ended or self.nitems_read(0) + self._held != self._history.end:
            self._reset()
        return True

    def _on_stop(self) -> None:
        self._ask_for_large_buffers()
        for note in self._notes():
            warn(note)

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        # The scheduler ends a block without calling it once its input has run dry. So the last
        # sample stays unconsumed, and the end is seen here while there is time to flush.
        busy = self.error or self._written < self._settled or self._handle.input_ended(self._held)
        return [self._held + (not busy)] * ninputs

    def _work(self, inputs: list[ComplexArray], outputs: list[ComplexArray]) -> int:
        history = self._history
        self._ports = len(outputs)
        space = len(outputs[0]) if outputs else 2**62
        if not history.ended and self._settled - self._written < space:
            self._take(inputs)
        count = min(self._settled - self._written, space)
        if count == 0:
            return WORK_DONE if history.ended else 0
        if outputs:
            self._render(self._written, [out[:count] for out in outputs])
        self._written += count
        self._forward_tags()
        history.forget_before(self._written - self._context)
        return count if outputs else 0

    def _take(self, inputs: list[ComplexArray]) -> None:
        history = self._history
        # Temporaries grow with this; with no stream to send, large calls gain little.
        most = buffer_items(self.chains) // (2 if self._ports else 8)
        available = min(self._held + most, *map(len, inputs))
        ended = self._handle.input_ended(available)
        tags: list[Tag] = []
        if available > self._held:
            first, stop = history.end, history.end + available - self._held
            for port in range(self.chains):
                tags += (
                    Tag(tag.offset, port, pmt.write_string(tag.key), tag.value, tag.srcid)
                    for tag in self.get_tags_in_range(port, first, stop)
                )
            tags.sort(key=lambda tag: tag.offset)
            history.append(self._prepare([chain[self._held : available] for chain in inputs]))
            self.consume_each(available - 1)
            self._held = 1
        history.ended = ended
        if self._ports:
            self._upstream += tags
        settled = min(self._advance(tags), history.end - self._context)
        self._settled = history.end if ended else max(settled, self._settled)

    def _forward_tags(self) -> None:
        count = bisect_left(self._upstream, self._written, key=lambda tag: tag.offset)
        merged: dict[tuple[int, str], list[Tag]] = {}
        for tag in self._upstream[:count]:
            if tag.key in self._dropped_keys or tag.key in self._own_keys.get(tag.offset, ()):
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
