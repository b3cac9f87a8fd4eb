# SPDX-License-Identifier: GPL-3.0-or-later
"""A packet's length and constellation: as given, as its header says, or as its symbols show."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..checks import ComplexArray, FloatArray, IntArray, whole_number
from ..flags import Flag
from ..history import History
from .constellations import USUAL, Constellation
from .demodulation import Arrivals, Bursts, Demodulated, Demodulator, Fault
from .layout import MOST_SYMBOLS, Layout
from .standards.standard import ReadableLayout, StandardLayout, Told

_USUAL_MOST = 2**14, 64  # without `max_payload`: so many symbols, and at least so many blocks
_TELLING = 256  # symbols that choose among constellations
_PLAINLY = 0.7  # nats a symbol, which BPSK reaches at 4 dB and no other points come near
_FAULT_NATS = 40.0  # against points that fit only after a jump, as QPSK does on the axes
_NO_SYMBOL = np.float32(1e30)  # the variance of one that the stream lacks; its soft bits are then 0
_MOST_PADDING = 2**16  # variances that are stored for such symbols
_SYMBOLS_AT_ONCE = 2**20  # of the payloads that are held together
_SHORT_PACKET = 2**10  # symbols; a standard's longest packets cannot also be close together
_CUT, _LOST = int(Flag.PAYLOAD_CUT), int(Flag.PAYLOAD_LOST)

HeaderReader = Callable[[ComplexArray], Any]


class Packet(NamedTuple):
    header: ComplexArray
    symbols: ComplexArray  # ([streams,] blocks[, data]), at the constellation's scale
    noise_var: FloatArray  # broadcasts against them
    blocks: int
    constellation: Constellation
    evm_db: float
    flag_bits: int
    fields: Mapping[str, float]  # that a standard's header gives
    subcarriers: IntArray | None  # of OFDM's data


def _own_reader(layout: Layout, payload: Any) -> ReadableLayout | None:
    """The layout, if that is to read its header itself."""
    return layout if isinstance(layout, ReadableLayout) and payload == layout._read else None


def most_blocks(layout: Layout, payload: Any, max_payload: int | None) -> int:
    """That a payload may have."""
    usual = max(_USUAL_MOST[0] // layout._length, _USUAL_MOST[1])
    if reader := _own_reader(layout, payload):
        usual = reader.most_blocks
    most = payload if isinstance(payload, int) else max_payload or usual
    whole_number("a payload's symbols", most * layout._length, 0, MOST_SYMBOLS)
    return most


def _padded(values: Any, blocks: int, fill: Any = 0) -> Any:
    """Of (streams, blocks, data). The system gives zeros no memory until they are written."""
    if (given := values.shape[1]) == blocks:
        return values
    whole = np.zeros((len(values), blocks, values.shape[2]), values.dtype)
    whole[:, :given] = values
    if fill:
        whole[:, given:] = fill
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
        names = layout.constellations if isinstance(layout, StandardLayout) else USUAL
        given = [layout._own(constellation)] if constellation else []
        self._choices = given or list(map(Constellation.of, names))
        self._most = most_blocks(layout, payload, max_payload)
        self._reader = _own_reader(layout, payload)
        symbols = _SHORT_PACKET if self._reader else self._most * layout._length
        self.frames_at_once = 1 + _SYMBOLS_AT_ONCE // (symbols * demodulator.streams)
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
        bursts, count = self._demodulate(history, arrivals), len(arrivals.start)
        answers: list[Told | Flag] = [Told(self._searched)] * count
        if callable(self._payload):
            only = np.arange(count), np.zeros(count, int), self._layout._header_points, False
            answers = self._told_by(bursts(*only))
        told = [each if isinstance(each, Told) else Told() for each in answers]
        points = {k: each.points or self._choices[0] for k, each in enumerate(told)}
        unknown = [k for k in points if told[k].points is None and len(self._choices) > 1]
        found = {}
        if self._reader:  # its first choice is the usual one, and saves trying the others
            found = self._demodulated(bursts, told, points)
            least = {k: _PLAINLY * self._count(told[k], points[k]) for k in unknown}
            unknown = [k for k in unknown if found[k].fault or found[k].evidence < least[k]]
        for k, chosen in self._choose(bursts, told, unknown).items():
            if chosen != points[k]:
                points[k] = chosen
                found.pop(k, None)
        found |= self._demodulated(bursts, told, {k: points[k] for k in points if k not in found})
        return [self._packet(found[k], answers[k], points[k]) for k in range(count)]

    def _count(self, told: Told, points: Constellation) -> int:
        width = len(self._layout.data)
        return min(told.symbols(points, width), self._searched * width)

    def _demodulated(
        self, bursts: Bursts, told: list[Told], points: dict[int, Constellation]
    ) -> dict[int, Demodulated]:
        alike, found = defaultdict(list), dict[int, Demodulated]()
        for k, each in points.items():
            alike[each].append(k)
        for each, some in alike.items():
            counts = np.array([self._count(told[k], each) for k in some])
            results = bursts(np.array(some), counts, each, self._payload == "auto")
            found.update(zip(some, results, strict=True))
        return found

    def _header_of(self, found: Demodulated) -> ComplexArray:
        layout, scale = self._layout, self._layout._header_points.scale
        header = _padded(found.header, layout.header)
        header = header.reshape(layout._shape(layout.header, len(header)))
        return header if scale == 1 else header * scale

    def _told_by(self, headers: list[Demodulated]) -> list[Told | Flag]:
        whole = [each for each in headers if not each.is_cut]
        if self._reader and whole:
            rows = np.array([each.header.ravel() for each in whole])
            told = iter(
                self._reader._read(rows, np.array([h.header_variances.ravel() for h in whole]))
            )
        else:
            told = map(self._answer_to, whole)
        return [
            Flag.PAYLOAD_CUT if each.is_cut else next(told) or Flag.PAYLOAD_HEADER
            for each in headers
        ]

    def _answer_to(self, header: Demodulated) -> Told | None:
        assert callable(self._payload)
        try:
            if (answer := self._payload(self._header_of(header))) is None:
                return None
            count, points = answer if isinstance(answer, tuple | list) else (answer, None)
            blocks = whole_number("its count", count, 0)
            return Told(
                blocks, None if points is None else Constellation.of(points, "its constellation")
            )
        except Exception as error:  # a damaged header must cost no other packet
            self._failure = self._failure or (
                f"the payload function failed, which counts as refusing that header: {error!r}"
            )
            return None

    def _choose(
        self, bursts: Bursts, told: list[Told], some: list[int]
    ) -> dict[int, Constellation]:
        """By the evidence of each payload's first symbols."""
        if not some:
            return {}
        width = len(self._layout.data)
        least = [min(self._count(told[k], each) for each in self._choices) for k in some]
        counts = np.minimum(least, -(-_TELLING // width) * width)
        evidence = [
            [
                found.evidence - _FAULT_NATS * (found.fault is not None)
                for found in bursts(np.array(some), counts, each, True)
            ]
            for each in self._choices
        ]
        return {k: self._choices[n] for k, n in zip(some, np.argmax(evidence, 0), strict=True)}

    def _packet(self, found: Demodulated, answer: Told | Flag, points: Constellation) -> Packet:
        layout, width = self._layout, len(self._layout.data)
        told, flags = (answer, 0) if isinstance(answer, Told) else (Told(), int(answer))
        blocks = -(-told.symbols(points, width) // width)
        if self._payload == "auto":
            blocks = found.symbols.shape[1]
        flags = flags or _CUT * (found.is_cut or blocks > self._most)
        blocks = min(blocks, self._most)
        if not flags:
            self._faults[found.fault] += 1
            flags = _LOST * (found.fault is not None)
        shape = layout._shape(blocks, len(found.symbols))
        symbols, variances = found.symbols[:, :blocks], found.variances[:, :blocks]
        if points.scale != 1:
            symbols, variances = (
                symbols * np.float32(points.scale),
                variances * np.float32(points.scale**2),
            )
        symbols, variances = _padded(symbols.copy(), blocks), np.minimum(variances, _NO_SYMBOL)
        if symbols.size - variances.size > max(variances.size, _MOST_PADDING):
            variances = np.broadcast_to(_NO_SYMBOL, shape)
        else:
            variances = _padded(variances, blocks, _NO_SYMBOL).reshape(shape)
        # Even noise lies near some point of a dense constellation.
        evm_db = 0.0 if flags or not found.error else 10 * math.log10(found.error)
        fields = told.fields or (self._reader.unread if self._reader else {})
        arrays = self._header_of(found), symbols.reshape(shape), variances
        return Packet(
            *arrays, blocks, points, evm_db, flags, fields, layout.data if layout.fft else None
        )
