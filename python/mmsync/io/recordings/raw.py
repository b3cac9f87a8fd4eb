# SPDX-License-Identifier: GPL-3.0-or-later
"""Interleaved samples in a file, or in part of one."""

import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ...dsp.checks import ComplexArray, chain_count
from ...dsp.notices import warn
from .recording import ENDLESS, Reading, Recording, made_analytic

Opener = Callable[[], AbstractContextManager[IO[bytes]]]

FORMATS = {
    "cf32": ("cf32", "fc32", "cfile", "c64", "complex64", "complex"),
    "cf64": ("cf64", "fc64", "c128", "complex128"),
    "ci16": ("ci16", "sc16", "cs16", "c16", "complex32s"),
    "ci8": ("ci8", "sc8", "cs8", "complex16s"),
    "cu8": ("cu8", "uc8", "complex16u"),
    "ci32": ("ci32", "sc32", "cs32"),
    "cu16": ("cu16", "complex32u"),
}
ALIASES = {alias: name for name, aliases in FORMATS.items() for alias in aliases}
_LARGEST_READ = 2**26  # bytes
REAL_EXTENSIONS = ("f32", "f64", "rf32", "ri16", "s16", "i16", "s8", "u8")
IF_REAL = "give --real if it is a real signal, such as audio"


def sigmf_datatype(name: str) -> str:
    """SigMF's name for a format, which is little-endian unless it says otherwise."""
    base, _, order = name.lower().lstrip(".").partition("_")
    base = ALIASES.get(base, base)
    match = re.fullmatch(r"([cr]?)(f32|f64|[isu](?:8|16|32))", base)
    if not match or order not in ("", "le", "be"):
        raise ValueError(f"{name!r} is no sample format; use one of {', '.join(FORMATS)}")
    base = (match[1] or "r") + match[2].replace("s", "i")
    return base if base[2:] == "8" else f"{base}_{order or 'le'}"


def check_kind(name: object, is_complex: bool, real: bool) -> None:
    """Whether a file's own word on its samples agrees with the user's."""
    if is_complex and real:
        raise ValueError(f"{name} holds complex samples; leave out --real")
    if not is_complex and not real:
        raise ValueError(f"{name} is real-valued; {IF_REAL}")


def assume_interleaved(path: Path, how: Reading) -> None:
    """For one row of real numbers, which `--format` confirms to be I and Q."""
    if not how.format:
        warn(
            f"{path} is one row of real numbers, and is read as I, Q, I, Q ...; confirm that "
            f"with --format ci16 or cf32, or {IF_REAL}"
        )


def component_type(datatype: str) -> np.dtype:
    base, _, order = datatype.partition("_")
    return np.dtype(f"{'>' if order == 'be' else '<'}{base[1]}{int(base[2:]) // 8}")


def full_scale(values: NDArray[Any]) -> NDArray[Any]:
    """Integers are scaled to [-1, 1), as the sigmf package scales them."""
    if values.dtype.kind not in "iu":
        return values
    scaled = values * 2.0 ** (1 - 8 * values.itemsize)
    return scaled - 1 if values.dtype.kind == "u" else scaled


def stored_samples(samples: ComplexArray, datatype: str) -> bytes:
    """(chains, samples) within full scale, interleaved as a complex SigMF datatype."""
    component = component_type(datatype)
    parts = np.ascontiguousarray(samples.T, complex).view(float)
    if component.kind in "iu":
        limits, steps = np.iinfo(component), 2.0 ** (8 * component.itemsize - 1)
        parts = np.rint((parts + (component.kind == "u")) * steps).clip(limits.min, limits.max)
    return parts.astype(component).tobytes()


def _to_chains(data: bytes, component: np.dtype, chains: int, real: bool) -> ComplexArray:
    if component.kind == "V":  # 24 bits, which NumPy lacks
        values = np.pad(np.frombuffer(data, "u1").reshape(-1, 3), [(0, 0), (1, 0)]).view("<i4")
    else:
        values = np.frombuffer(data, component)
    with np.errstate(over="ignore"):
        parts = full_scale(values).astype(np.float32, copy=False).ravel()
    samples = (parts if real else parts.view(np.complex64)).reshape(-1, chains)
    return np.array(samples.T, np.complex64, order="C")


def interleaved(
    path: Path,
    opener: Opener,
    runs: list[tuple[int, int]],
    component: np.dtype,
    chains: int,
    real: bool = False,
) -> Recording:
    """`runs` are the (offset, size) in bytes of each stretch of samples; a pipe's is ENDLESS."""
    frame = (1 if real else 2) * component.itemsize * chain_count(chains)
    endless = runs[-1][1] == ENDLESS
    length, spare = (ENDLESS, 0) if endless else divmod(sum(size for _, size in runs), frame)

    def leave_out(count: int) -> None:
        if count:
            warn(
                f"{path} is cut off mid-sample, or is not {chains} chain(s) of this format; "
                f"its last {count} byte(s) are left out"
            )

    def chunks(size: int) -> Iterator[ComplexArray]:
        pieces: list[bytes] = []
        wanted = size * frame
        with opener() as file:
            for offset, left in runs:
                file.seek(offset)
                while left and (data := file.read(min(wanted, left, _LARGEST_READ))):
                    pieces.append(data)
                    left, wanted = left - len(data), wanted - len(data)
                    if not wanted:
                        yield _to_chains(b"".join(pieces), component, chains, real)
                        pieces, wanted = [], size * frame
                if left and not endless:
                    raise ValueError(f"{path} ends before all the samples that it declares")
        data = b"".join(pieces)
        leave_out(len(data) % frame * endless)
        if len(data) >= frame:
            yield _to_chains(data[: len(data) // frame * frame], component, chains, real)

    recording = Recording(chains, length, chunks, [path])
    leave_out(spare)
    return made_analytic(recording) if real else recording


def open_raw(path: Path, opener: Opener, size: int, format: str, how: Reading) -> Recording:
    datatype = sigmf_datatype(format)
    if datatype[0] == "r" and not how.real:
        raise ValueError(f"{path} is real-valued as {format}; {IF_REAL}, or a --format of I and Q")
    if how.skip_bytes >= size:
        raise ValueError(f"{path} has only {size} bytes, so --skip-bytes leaves nothing")
    run = how.skip_bytes, size if size == ENDLESS else size - how.skip_bytes
    recording = interleaved(
        path, opener, [run], component_type(datatype), how.chains or 1, how.real
    )
    if size != ENDLESS and not how.skip_bytes:
        recording.datatype = "cr"[how.real] + datatype[1:]
    return recording
