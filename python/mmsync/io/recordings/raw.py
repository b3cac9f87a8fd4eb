# SPDX-License-Identifier: GPL-3.0-or-later
"""Interleaved I and Q samples in a file, or in part of one."""

import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from typing import IO

import numpy as np

from ...dsp.checks import ComplexArray, chain_count
from ...dsp.notices import warn
from .recording import Recording

Opener = Callable[[], AbstractContextManager[IO[bytes]]]

FORMATS = {
    "cf32": ("cf32", "fc32", "cfile", "c64", "complex64", "complex"),
    "cf64": ("cf64", "fc64", "c128", "complex128"),
    "ci16": ("ci16", "sc16", "cs16", "c16"),
    "ci8": ("ci8", "sc8", "cs8"),
    "cu8": ("cu8", "uc8"),
    "ci32": ("ci32", "sc32", "cs32"),
    "cu16": ("cu16",),
}
ALIASES = {alias: name for name, aliases in FORMATS.items() for alias in aliases}
REAL_EXTENSIONS = ("f32", "f64", "rf32", "ri16", "s16", "i16", "s8", "u8")


def sigmf_datatype(name: str) -> str:
    """SigMF's name for a format, which is little-endian unless it says otherwise."""
    base, _, order = name.lower().lstrip(".").partition("_")
    base = ALIASES.get(base, base)
    match = re.fullmatch(r"([cr])(f32|f64|[iu](?:8|16|32))", base)
    if not match or order not in ("", "le", "be"):
        raise ValueError(f"{name!r} is no sample format; use one of {', '.join(FORMATS)}")
    if match[1] == "r":
        raise ValueError(f"the samples are real-valued ({name}); complex I and Q are needed")
    return base if base[2:] == "8" else f"{base}_{order or 'le'}"


def component_type(datatype: str) -> np.dtype:
    base, _, order = datatype.partition("_")
    return np.dtype(f"{'>' if order == 'be' else '<'}{base[1]}{int(base[2:]) // 8}")


def _to_complex(data: bytes, component: np.dtype) -> ComplexArray:
    """Integers are scaled to [-1, 1), as the sigmf package scales them."""
    values = np.frombuffer(data, component)
    if component.kind != "f":
        scaled = values * 2.0 ** (1 - 8 * component.itemsize)
        values = scaled - 1 if component.kind == "u" else scaled
    with np.errstate(over="ignore"):
        return values.astype(np.float32).view(np.complex64)


def interleaved(
    path: Path, opener: Opener, runs: list[tuple[int, int]], component: np.dtype, chains: int
) -> Recording:
    """`runs` are the (offset, size) in bytes of each stretch of samples."""
    frame = 2 * component.itemsize * chain_count(chains)
    spare = runs[-1][1] % frame
    runs = [(offset, size - size % frame) for offset, size in runs]

    def chunks(size: int) -> Iterator[ComplexArray]:
        pending = b""
        with opener() as file:
            for offset, left in runs:
                file.seek(offset)
                while left:
                    data = file.read(min(size * frame - len(pending), left))
                    if not data:
                        raise ValueError(f"{path} ends before all the samples that it declares")
                    pending += data
                    left -= len(data)
                    if len(pending) == size * frame:
                        yield np.ascontiguousarray(
                            _to_complex(pending, component).reshape(-1, chains).T
                        )
                        pending = b""
        if pending:
            yield np.ascontiguousarray(_to_complex(pending, component).reshape(-1, chains).T)

    recording = Recording(chains, sum(size for _, size in runs) // frame, chunks, [path])
    if spare:
        warn(
            f"{path} is cut off mid-sample, or is not {chains} chain(s) of this format; "
            f"its last {spare} byte(s) are left out"
        )
    return recording


def open_raw(path: Path, format: str, chains: int) -> Recording:
    datatype = sigmf_datatype(format)
    runs = [(0, path.stat().st_size)]
    recording = interleaved(path, lambda: path.open("rb"), runs, component_type(datatype), chains)
    recording.datatype = datatype
    return recording
