# SPDX-License-Identifier: GPL-3.0-or-later
"""A packet's length and constellation: as given, as its header says, or as its symbols show."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..checks import ComplexArray, FloatArray, IntArray, whole_number
from ..flags import Flag
from ..history import History
from .constellations import NAMED, Constellation
from .demodulation import Arrivals, Demodulated, Demodulator, Fault
from .layout import MOST_SYMBOLS, Layout
from .standards import StandardLayout

_USUAL_MOST = 2**14, 64  # without `max_payload`: so many symbols, and at least so many blocks
_TELLING = 256  # symbols that choose among constellations
_FAULT_NATS = 40.0  # against points that fit only after a jump, as QPSK does on the axes
_NO_SYMBOL = 1e30  # the variance of one that the stream lacks; its soft bits are then 0
_MOST_PADDING = 2**16  # variances that are stored for such symbols

HeaderReader = Callable[[ComplexArray], Any]


class Packet(NamedTuple):
    header: ComplexArray
    symbols: ComplexArray  # (blocks,) or (blocks, data), at the constellation's scale
    noise_var: FloatArray  # broadcasts against them
    constellation: Constellation
    evm_db: float
    flag_bits: int


def most_blocks(layout: Layout, payload: Any, max_payload: int | None) -> int:
    """That a payload may have."""
    usual = max(_USUAL_MOST[0] // layout._length, _USUAL_MOST[1])
    most = payload if isinstance(payload, int) else max_payload or usual
    whole_number("a payload's symbols", most * layout._length, 0, MOST_SYMBOLS)
    return most


def _padded(values: Any, blocks: int, fill: float = 0) -> Any:
    """The system gives zeros no memory until they are written."""
    if len(values) == blocks:
        return values
    whole = np.zeros((blocks, values.shape[1]), values.dtype)
    whole[: len(values)] = values
    if fill:
        whole[len(values) :] = fill
    return whole


class PacketReceiver:
    """`payload` is a count of blocks, "auto" or a `HeaderReader`. No `constellation` means auto."""

    def __init__(
        self,
        demodulator: Demodulator,
        layout: Layout,
        payload: int | str | HeaderReader,
        max_payload: int | None,
        constellation: Constellation | None,
    ) -> None:
        self._demodulate, self._layout, self._payload = demodulator, layout, payload
        names = layout.constellations if isinstance(layout, StandardLayout) else NAMED
        self._choices = [constellation] if constellation else list(map(Constellation.of, names))
        self._most = most_blocks(layout, payload, max_payload)
        self.most_symbols = self._most * layout._length
        # One block more shows whether a burst goes on.
        self._searched = self._most + (payload == "auto") * -(-16 // layout._length)
        self.look_back = demodulator.look_back
        self.look_ahead = demodulator.look_ahead(layout.header + self._searched)
        self.restart()

    def restart(self) -> None:
        self._faults: Counter[Fault | None] = Counter()
        self._failure = ""

    def closing_notices(self) -> list[str]:
        """The usual cause, if most payloads are lost."""
        count, faults = self._faults.total(), self._faults.most_common()
        notices = [self._failure] if self._failure else []
        if (lost := count - self._faults[None]) > count / 2:
            cause = next(fault for fault, _ in faults if fault)
            notices.append(f"{lost} of {count} payloads are lost: {cause.value}")
        return notices

    def __call__(self, history: History, arrivals: Arrivals) -> list[Packet]:
        layout, count = self._layout, len(arrivals.start)
        blocks, flags = np.full(count, self._searched), np.zeros(count, int)
        points: list[Constellation | None] = [None] * count
        if callable(self._payload):
            only = np.full(count, layout.header), layout._header_points, False
            for k, header in enumerate(self._demodulate(history, arrivals, *only)):
                blocks[k], points[k], flags[k] = self._told_by(header)
        if unknown := [k for k in range(count) if points[k] is None]:
            chosen = self._choose(history, arrivals[unknown], blocks[unknown])
            for k, each in zip(unknown, chosen, strict=True):
                points[k] = each
        alike, packets = defaultdict(list), {}
        for k, given in enumerate(points):
            alike[given or self._choices[0]].append(k)
        for each, some in alike.items():
            told = layout.header + blocks[some], each, self._payload == "auto"
            for k, found in zip(
                some, self._demodulate(history, arrivals[some], *told), strict=True
            ):
                packets[k] = self._packet(found, int(blocks[k]), each, int(flags[k]))
        return [packets[k] for k in range(count)]

    def _header_of(self, found: Demodulated) -> ComplexArray:
        layout = self._layout
        header = _padded(found.symbols[: layout.header], layout.header)
        return header.reshape(layout._shape(layout.header)) * layout._header_points.scale

    def _told_by(self, header: Demodulated) -> tuple[int, Constellation | None, int]:
        """The payload's blocks, its constellation if that is given, and its flags."""
        assert callable(self._payload)
        if header.is_cut:
            return 0, None, Flag.PAYLOAD_CUT
        try:
            if (answer := self._payload(self._header_of(header))) is None:
                return 0, None, Flag.PAYLOAD_HEADER
            count, points = answer if isinstance(answer, tuple | list) else (answer, None)
            blocks = whole_number("its count", count, 0)
            points = None if points is None else Constellation.of(points, "its constellation")
        except Exception as error:  # a damaged header must cost no other packet
            self._failure = self._failure or (
                f"the payload function failed, which counts as refusing that header: {error!r}"
            )
            return 0, None, Flag.PAYLOAD_HEADER
        return min(blocks, self._most), points, Flag.PAYLOAD_CUT * (blocks > self._most)

    def _choose(
        self, history: History, arrivals: Arrivals, blocks: IntArray
    ) -> list[Constellation]:
        """By the evidence of each payload's first symbols."""
        if len(self._choices) == 1:
            return self._choices * len(blocks)
        first = self._layout.header + np.minimum(blocks, -(-_TELLING // len(self._layout.data)))
        evidence = [
            [
                found.evidence - _FAULT_NATS * (found.fault is not None)
                for found in self._demodulate(history, arrivals, first, each, True)
            ]
            for each in self._choices
        ]
        return [self._choices[k] for k in np.argmax(evidence, axis=0)]

    def _packet(self, found: Demodulated, blocks: int, points: Constellation, flags: int) -> Packet:
        layout, header = self._layout, self._layout.header
        if self._payload == "auto":
            blocks = max(len(found.symbols) - header, 0)
            flags |= Flag.PAYLOAD_CUT * (blocks > self._most)
            blocks = min(blocks, self._most)
        flags = flags or Flag.PAYLOAD_CUT * found.is_cut
        if not flags:
            self._faults[found.fault] += 1
            flags = Flag.PAYLOAD_LOST * (found.fault is not None)
        own, shape = slice(header, header + blocks), layout._shape(blocks)
        symbols = _padded(found.symbols[own] * np.float32(points.scale), blocks)
        variances = np.minimum(found.variances[own] * np.float32(points.scale**2), _NO_SYMBOL)
        if symbols.size - variances.size > max(variances.size, _MOST_PADDING):
            variances = np.broadcast_to(np.float32(_NO_SYMBOL), shape)
        else:
            variances = _padded(variances, blocks, _NO_SYMBOL).reshape(shape)
        # Even noise lies near some point of a dense constellation.
        evm_db = 0.0 if flags or not found.error else 10 * math.log10(found.error)
        return Packet(
            self._header_of(found), symbols.reshape(shape), variances, points, evm_db, flags
        )
