# SPDX-License-Identifier: GPL-3.0-or-later
"""WAV and RF64 files, in which each two channels are a chain's I and Q, or each is a real chain.

SciPy reads RF64 only from 1.14 on, and can neither stream 24 bits nor mend a recorder's sizes.
"""

import re
import struct
from pathlib import Path

import numpy as np

from ...dsp.notices import warn
from ..clock import Mark
from ..files import reading
from .raw import IF_REAL, Opener, interleaved
from .recording import ENDLESS, Recording

_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_COMPONENTS = {
    (_PCM, 1): "u1",
    (_PCM, 2): "<i2",
    (_PCM, 3): "V3",
    (_PCM, 4): "<i4",
    (_FLOAT, 4): "<f4",
    (_FLOAT, 8): "<f8",
}
_LARGEST_CHUNK = 2**16  # bytes that are read of any chunk but the samples'
_PIPES_REACH = 2**22  # bytes; within what a Pipe remembers
_WRAP = 2**32
_UNSET_SIZES = (0, _WRAP - 1, 0x7FFFFFFF, 0x7FFFF000)  # of a recorder that could not go back


def _chunks(opener: Opener) -> tuple[dict[bytes, bytes], int, int]:
    """Those before the samples, and the samples' offset and stated size."""
    chunks: dict[bytes, bytes] = {}
    offset = 12
    with opener() as file:
        if file.read(offset)[8:] != b"WAVE":
            raise ValueError("it has no WAV header")
        while len(header := file.read(8)) == 8:
            name, size = struct.unpack("<4sI", header)
            if name == b"data":
                if size == _WRAP - 1 and b"ds64" in chunks:
                    (size,) = struct.unpack_from("<Q", chunks[b"ds64"], 8)
                return chunks, offset + 8, size
            chunks[name] = file.read(min(size, _LARGEST_CHUNK))
            offset += 8 + size + size % 2
            file.seek(offset)
    raise ValueError("it ends before its samples")


def _carrier(auxi: bytes) -> float | None:
    """SpectraVue's chunk has it after two times. SDR Console's is XML."""
    if stated := re.search(rb'RadioCenterFreq="(\d+)"', auxi.replace(b"\0", b"")):
        return float(stated[1]) or None
    is_binary = len(auxi) >= 36 and not auxi.lstrip(b"\xff\xfe").startswith(b"<")
    return float(struct.unpack_from("<I", auxi, 32)[0]) or None if is_binary else None


def _samples_follow(opener: Opener, end: int, size: int) -> bool:
    """Whether what follows the stated samples is neither another chunk nor a music player's tag."""
    with opener() as file:
        file.seek(end)
        after = file.read(8)
    return len(after) == 8 and not re.match(rb"\0?" * (size % 2) + rb"([\w ]{4}|TAG|ID3)", after)


def open_wav(path: Path, opener: Opener, file_bytes: int, real: bool) -> Recording:
    with reading(path, "a WAV file"):
        chunks, offset, size = _chunks(opener)
        form = chunks.get(b"fmt ", b"")
        code, channels, rate, _, frame = struct.unpack_from("<HHIIH", form)
        if code == _EXTENSIBLE:
            (code,) = struct.unpack_from("<H", form, 24)
        if not channels or (channels % 2 and not real):
            raise ValueError(f"it has {channels} channel(s), where I and Q need two; {IF_REAL}")
        if (code, frame // channels) not in _COMPONENTS:
            raise ValueError("its samples are neither plain integers nor floats")
    present = file_bytes - offset
    if size in _UNSET_SIZES or (file_bytes == ENDLESS and size > _WRAP // 4):
        size = present
    elif file_bytes != ENDLESS and present - size >= _WRAP:  # the size has overflowed
        size += (present - size) // _WRAP * _WRAP
    elif present < size:
        warn(f"{path} is cut off: it holds {present} of its {size} bytes of samples")
    elif (file_bytes != ENDLESS or size < _PIPES_REACH) and _samples_follow(
        opener, offset + size, size
    ):
        warn(f"{path} goes on after the {size} bytes that it states, and is read to its end")
        size = present
    component = np.dtype(_COMPONENTS[code, frame // channels])
    runs = [(offset, ENDLESS if size > ENDLESS // 2 else min(size, present))]
    recording = interleaved(path, opener, runs, component, channels // (1 if real else 2), real)
    recording.marks = [Mark(0, float(rate) or None, _carrier(chunks.get(b"auxi", b"")))]
    return recording
