# SPDX-License-Identifier: GPL-3.0-or-later
"""Recordings of GNU Radio's File Meta Sink, with their headers inline or detached.

A header is a serialised PMT dictionary. GNU Radio's parser exits the process at a damaged one, and
this library also runs without GNU Radio, so the few values needed are looked up by their keys.
"""

import struct
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from ...dsp.notices import warn
from ..clock import Mark
from ..files import existing_file, reading
from .raw import interleaved
from .recording import Recording
from .signatures import detached_header, is_file_meta

_STANDARD_BYTES = 149  # of a header without its extras, or a few more in some versions
_LARGEST_HEADER = 2**24
_NUMBERS = {0x03: ">i", 0x04: ">d", 0x0B: ">Q", 0x0D: ">q"}  # by PMT's type tag
_COMPONENTS = ("i1", "<i2", "<i4", "<i4", "<i8", "<f4", "<f8")  # by gr_file_types


class _Segment(NamedTuple):
    offset: int
    size: int
    header: bytes


def _value(header: bytes, key: str) -> Any:
    """A Boolean, a number or a time; None for anything else."""
    symbol = struct.pack(">BH", 0x02, len(key)) + key.encode()
    at = header.find(symbol) + len(symbol)
    if at < len(symbol):
        return None
    if key == "rx_time":
        return struct.unpack_from(">5xxQxd", header, at)
    tag = header[at]
    if tag in _NUMBERS:
        return struct.unpack_from(_NUMBERS[tag], header, at + 1)[0]
    return {0x00: True, 0x01: False}.get(tag)


def _segments(headers: IO[bytes], data: Path, inline: bool) -> Iterator[_Segment]:
    place, offset, end = 0, 0, data.stat().st_size

    def header_at(where: int) -> bytes:
        headers.seek(where)
        first = headers.read(_STANDARD_BYTES + 32)
        if len(first) < _STANDARD_BYTES or not is_file_meta(first):
            return b""
        headers.seek(where)
        return headers.read(max(min(_value(first, "strt"), _LARGEST_HEADER), _STANDARD_BYTES))

    header = header_at(0)
    while header:
        size, offset = _value(header, "bytes"), offset + inline * len(header)
        place += len(header) + inline * size
        following = header_at(place)
        # The sink writes a segment's size once it ends, so a killed flowgraph leaves 0.
        if not following and offset + size != end:
            if size and inline and end - offset - size > _STANDARD_BYTES:
                raise ValueError(f"the header at byte {place} is damaged")
            if offset + size > end:
                warn(f"{data} is cut off: it lacks {offset + size - end} bytes of samples")
            size = end - offset if not inline or not size else min(size, end - offset)
        if size > 0 and offset < end:
            yield _Segment(offset, min(size, end - offset), header)
        header, offset = following, offset + size


def _seconds(earlier: tuple[int, float], later: tuple[int, float]) -> float:
    return later[0] - earlier[0] + (later[1] - earlier[1])


def _marks(segments: list[_Segment], item: int) -> list[Mark]:
    """Any tag starts a segment, and its header then keeps the last one's time. So only a time that
    is neither that nor its continuation comes from the radio."""
    marks: list[Mark] = []
    sample, since, last_time, last_count = 0, 0, (0, 0.0), 0
    tuning: tuple[float | None, float | None] = None, None
    stamp: tuple[int, float] | None = None
    for segment in segments:
        rate, carrier, time = (
            _value(segment.header, "rx_" + key) for key in ("rate", "freq", "time")
        )
        pace = float(tuning[0] or rate)
        rate = rate if rate > 1 else None  # 1 is the sink's default
        continues = sample and abs(_seconds(last_time, time) * pace - last_count) < 0.5
        stamped = time != last_time and not continues
        if stamped or (rate, carrier or None) != tuning:
            lost = (
                round(_seconds(stamp, time) * pace) - (sample - since)
                if stamped and stamp and rate
                else 0
            )
            tuning = rate, carrier or None
            marks.append(Mark(sample, *tuning, time if stamped else None, max(lost, 0)))
        if stamped:
            stamp, since = time, sample
        last_time, last_count = time, segment.size // item
        sample += last_count
    return marks


def open_file_meta(path: Path) -> Recording:
    """`path` is the samples' file, or their detached header."""
    if path.suffix == ".hdr":
        path = existing_file(path.with_suffix(""))
    detached = detached_header(path)
    with reading(detached or path, "a File Meta Sink recording"):
        with (detached or path).open("rb") as headers:
            segments = list(_segments(headers, path, not detached))
        if not segments:
            raise ValueError("it holds no samples")
        item, kind, is_complex = (
            _value(segments[0].header, key) for key in ("size", "type", "cplx")
        )
        component = np.dtype(_COMPONENTS[kind])
        # UHD's 16-bit samples reach the sink as vectors of two shorts.
        if item % (2 * component.itemsize) or (component.kind == "f" and not is_complex):
            raise ValueError("its samples are real-valued; complex I and Q are needed")
        marks = _marks(segments, item)
    runs = [(segment.offset, segment.size) for segment in segments]
    chains = item // (2 * component.itemsize)
    recording = interleaved(path, lambda: path.open("rb"), runs, component, chains)
    recording.marks = marks
    recording.files += [detached] if detached else []
    return recording
