# SPDX-License-Identifier: GPL-3.0-or-later
"""Recordings of GNU Radio's File Meta Sink, with their headers inline or detached.

A header is a serialised PMT dictionary. GNU Radio's parser exits the process at a damaged one, and
this library also runs without GNU Radio, so the few values needed are looked up by their keys.
"""

import struct
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from ...dsp.notices import warn
from ...dsp.units import si_text
from ..clock import Mark, Time, seconds_between
from ..files import existing_file, reading
from .raw import assume_interleaved, check_kind, interleaved
from .recording import Reading, Recording
from .signatures import detached_header, is_file_meta

_STANDARD_BYTES = 149  # of a header without its extras, or a few more in some versions
_LARGEST_HEADER = 2**24
_DEFAULT_SEGMENT = 1_000_000  # items
_CALENDAR = 10**8  # seconds; a later time is a date, and not counted from the start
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


def _stepping_rate(segments: list[_Segment], item: int) -> float | None:
    """The items a second by which the sink itself has stepped the time, if the file shows it."""
    steps = [
        (one.size // item, seconds_between(*(_value(x.header, "rx_time") for x in (one, next_))))
        for one, next_ in pairwise(segments)
    ]
    counts, seconds = np.reshape([step for step in steps if step[1]], (-1, 2)).T
    # A radio's timed bursts are just as regular, but come with its rx_freq.
    by_the_sink = len(counts) > 1 or list(counts) == [_DEFAULT_SEGMENT]
    if not by_the_sink or _value(segments[-1].header, "rx_freq") or np.ptp(counts):
        return None
    return counts[0] / seconds[0] if np.ptp(seconds) < 1e-9 < seconds[0] else None


def _marks(path: Path, segments: list[_Segment], item: int, frame: int) -> list[Mark]:
    """`item` and `frame` are the bytes of one of the sink's items, and of one sample.

    Any tag starts a segment, and its header then keeps the last one's time. So only a time that
    is neither that nor its continuation comes from the radio.
    """
    stated, stepping = _value(segments[0].header, "rx_rate"), _stepping_rate(segments, item)
    if stepping and not np.isclose(stepping, [stated, stated * frame / item], 1e-6).any():
        warn(
            f"{path} states {si_text(stated, 'S/s')}, but its clock steps at "
            f"{si_text(stepping, 'S/s')}, as the sink's Relative Rate Change makes it; that rate "
            "is used, unless you give --rate"
        )
        return [Mark(0, float(f"{stepping:.9g}"), None, _value(segments[0].header, "rx_time"))]
    marks: list[Mark] = []
    tuning: tuple[float | None, float | None] = None, None
    last_time: Time = (0, 0.0)  # the sink's own start, which may be the radio's too
    stamp, since, passed, last_size = last_time, 0, 0, 0
    for segment in segments:
        rate, carrier, time = (
            _value(segment.header, "rx_" + key) for key in ("rate", "freq", "time")
        )
        sample, pace = passed // frame, float(tuning[0] or rate)
        rate = rate if rate > 1 else None  # 1 is the sink's default
        step = seconds_between(last_time, time) * pace
        continues = passed and any(abs(step - last_size / size) < 0.5 for size in (item, frame))
        stamped = time != last_time and not continues
        if stamped or (rate, carrier or None) != tuning:
            newly_set = not sample or stamp[0] < _CALENDAR <= time[0]
            due = round(seconds_between(stamp, time) * pace)
            lost = due - (sample - since) if stamped and rate and not newly_set else 0
            tuning = rate, carrier or None
            marks.append(Mark(sample, *tuning, time if stamped else None, max(lost, 0)))
        if stamped:
            stamp, since = time, sample
        last_time, last_size, passed = time, segment.size, passed + segment.size
    return marks


def open_file_meta(path: Path, how: Reading) -> Recording:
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
        # Integers come as UHD's vectors of two, or one by one from Complex To IShort.
        paired = is_complex or (component.kind == "i" and not how.real)
        check_kind("it", paired, how.real)
        width = component.itemsize * (2 if paired else 1)
        chains = item // width or how.chains or 1
        if item < width and not is_complex:
            assume_interleaved(path, how)
        if item % width and item != component.itemsize:
            raise ValueError(f"its items of {item} bytes are no pairs of I and Q")
        marks = _marks(path, segments, item, chains * width)
    runs = [(segment.offset, segment.size) for segment in segments]
    recording = interleaved(path, lambda: path.open("rb"), runs, component, chains, how.real)
    recording.marks = marks
    recording.files += [detached] if detached else []
    return recording
