# SPDX-License-Identifier: GPL-3.0-or-later
"""Opening a recording by its content, or else by its name."""

import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from ...dsp.checks import ComplexArray
from ...dsp.notices import collecting, warn
from ..clock import Mark
from ..files import PathLike, existing_file, user_path
from . import containers, raw, sigmf_input
from .file_meta import open_file_meta
from .names import from_the_name
from .pipes import Pipe, is_pipe
from .recording import ENDLESS, Reading, Recording
from .signatures import HEAD_BYTES, Kind, detached_header, head_of, is_text, kind_of, kind_of_head
from .stacking import stack
from .wav import open_wav


def _head_of_pipe(pipe: Pipe) -> bytes:
    with pipe.open() as file:
        head = file.read(HEAD_BYTES)
    if not head:
        pipe.use_up()
        raise ValueError(f"{pipe.path} is empty")
    return head


def is_self_describing(name: PathLike) -> bool:
    path = user_path(name)
    if is_pipe(path):
        return bool(kind_of_head(_head_of_pipe(Pipe.at(path)), path))
    return bool(sigmf_input.sigmf_path(path) or (path.is_file() and kind_of(path)))


def raw_format(path: Path) -> str | None:
    """As far as the name tells it."""
    ending = path.suffix.lower()[1:]
    return ending if ending in raw.ALIASES else from_the_name(path, True).format


def _open_stream(
    path: Path, opener: raw.Opener, size: int, kind: Kind | None, how: Reading
) -> Recording:
    """Raw samples or WAV, which one pass can read."""
    named, ending = from_the_name(path, how.real), path.suffix.lower()[1:]
    if kind:
        recording = open_wav(path, opener, size, how.real)
    elif format := how.format or raw_format(path) or (ending in raw.REAL_EXTENSIONS and ending):
        recording = raw.open_raw(path, opener, size, format, how)
    else:
        formats = "|".join(raw.REAL_EXTENSIONS if how.real else raw.FORMATS)
        raise ValueError(
            f"the name {path.name} does not tell its sample format; give --format {formats}"
        )
    if named.rate or named.carrier:
        rate, carrier = recording.sample_rate or named.rate, recording.carrier or named.carrier
        recording.marks = [Mark(0, rate, carrier)]
    return recording


def _open_pipe(pipe: Pipe, how: Reading) -> Recording:
    head = _head_of_pipe(pipe)
    kind = kind_of_head(head, pipe.path, how.skip_bytes > 0)
    if kind not in (None, Kind.WAV) or is_text(head, pipe.path):
        return _open_file(pipe.as_file(), how)
    recording = _open_stream(pipe.path, pipe.open, ENDLESS, kind, how)
    read = False

    def chunks(size: int) -> Iterator[ComplexArray]:
        nonlocal read
        if read:
            raise ValueError(f"{pipe.path} is a pipe, and can be read only once")
        read = True
        pipe.use_up()
        return recording.chunks(size)

    return replace(recording, chunks=chunks)


def _open_file(path: Path, how: Reading) -> Recording:
    kind = kind_of(existing_file(path), how.format, how.skip_bytes > 0)
    if kind and how.skip_bytes:
        raise ValueError(f"{path} is {kind.value}, whose header is read; leave out --skip-bytes")
    if kind in (Kind.WAV, Kind.SIGMF) and how.format:
        warn(f"{path} is {kind.value}, whose header counts, and not --format {how.format}")
    if kind is Kind.SIGMF:
        return sigmf_input.open_sigmf(path, how.variable, how.real)
    if kind is Kind.FILE_META:
        return open_file_meta(path, how)
    if kind and kind.holds_arrays:
        return containers.open_container(path, kind, how)
    if not kind and is_text(head_of(path, how.skip_bytes), path):
        return containers.open_text(path, how)
    return _open_stream(path, lambda: path.open("rb"), path.stat().st_size, kind, how)


def _open_one(name: PathLike, how: Reading) -> Recording:
    path, format = user_path(name), how.format
    metadata = sigmf_input.sigmf_path(path)
    if is_pipe(path):
        return _open_pipe(Pipe.at(path), how)
    if not metadata or (format and path.suffix == sigmf_input.DATA and not metadata.exists()):
        return _open_file(path, how)
    if how.skip_bytes:
        raise ValueError(f"{metadata} says where its samples are; leave out --skip-bytes")
    recording = sigmf_input.open_sigmf(metadata, how.variable, how.real)
    if format and recording.datatype not in ("", raw.sigmf_datatype(format)):
        raise ValueError(f"{metadata} says {recording.datatype}, not --format {format}")
    return recording


def open_files(paths: Sequence[PathLike], how: Reading) -> Recording:
    if not paths:
        raise ValueError("no recording was named")
    each = how if len(paths) == 1 else replace(how, chains=None)
    recording = stack([_open_one(path, each) for path in paths])
    if how.chains not in (None, recording.chains):
        holder = f"{paths[0]} says" if len(paths) == 1 else f"these {len(paths)} files hold"
        raise ValueError(f"{holder} {recording.chains} chain(s), not {how.chains}")
    return recording


def open_recording(
    path: PathLike | Sequence[PathLike],
    *,
    chains: int | None = None,
    format: str | None = None,
    variable: str | None = None,
    skip_bytes: int = 0,
    real: bool = False,
) -> Recording:
    """One file, or a list of files that were recorded side by side. "-" is standard input.

    chains: how many a raw file interleaves. format: of a raw file whose name does not say.
    variable: which array of a file that holds several, or which recording of a SigMF archive.
    skip_bytes: a raw file's header. real: the samples are real, and are made analytic.
    """
    paths = [path] if isinstance(path, str | os.PathLike) else list(path)
    return open_files(paths, Reading.among(locals()))


def input_files(name: PathLike) -> list[Path]:
    """Every file that opening this name reads, as far as that can be found out."""
    path = user_path(name)
    metadata = sigmf_input.sigmf_path(path)
    if metadata is None:
        samples = path.with_suffix("") if path.suffix == ".hdr" else None
        return [path, *filter(None, [detached_header(path), samples])]
    for real in (False, True):
        with suppress(ValueError, OSError), collecting():
            return sigmf_input.open_sigmf(metadata, None, real).files
    return [path, metadata, metadata.with_suffix(sigmf_input.DATA)]
