# SPDX-License-Identifier: GPL-3.0-or-later
"""Opening a recording by its content, or else by its name."""

import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from ...dsp.checks import ComplexArray, chain_count
from ...dsp.notices import collecting, warn
from ..clock import Mark
from ..files import PathLike, existing_file
from . import containers, raw, sigmf_input
from .file_meta import open_file_meta
from .names import from_the_name
from .pipes import Pipe, is_pipe
from .recording import ENDLESS, Recording
from .signatures import HEAD_BYTES, Kind, detached_header, kind_of, kind_of_head
from .stacking import stack
from .wav import open_wav


def _kind_of_pipe(pipe: Pipe) -> Kind | None:
    with pipe.open() as file:
        head = file.read(HEAD_BYTES)
    if not head:
        pipe.use_up()
        raise ValueError(f"{pipe.path} is empty")
    return kind_of_head(head, pipe.path)


def is_self_describing(name: PathLike) -> bool:
    path = Path(name).expanduser()
    if is_pipe(path):
        return bool(_kind_of_pipe(Pipe.at(path)))
    return bool(sigmf_input.sigmf_path(path) or (path.is_file() and kind_of(path)))


def raw_format(path: Path) -> str | None:
    """As far as the name tells it."""
    ending = path.suffix.lower()[1:]
    return ending if ending in raw.ALIASES else from_the_name(path).format


def _open_stream(
    path: Path,
    opener: raw.Opener,
    size: int,
    kind: Kind | None,
    chains: int | None,
    format: str | None,
) -> Recording:
    """Raw samples or WAV, which one pass can read."""
    named = from_the_name(path)
    if kind:
        recording = open_wav(path, opener, size)
    elif format := format or raw_format(path):
        recording = raw.open_raw(path, opener, size, format, chains or 1)
    elif path.suffix.lower()[1:] in raw.REAL_EXTENSIONS:
        raise ValueError(f"{path} is real-valued by its name; if it holds I and Q, give --format")
    else:
        raise ValueError(
            f"the name {path.name} does not tell its sample format; "
            f"give --format {'|'.join(raw.FORMATS)}"
        )
    if named.rate or named.carrier:
        recording.marks = [
            Mark(0, recording.sample_rate or named.rate, recording.carrier or named.carrier)
        ]
    return recording


def _open_pipe(
    pipe: Pipe, chains: int | None, format: str | None, variable: str | None
) -> Recording:
    kind = _kind_of_pipe(pipe)
    if kind not in (None, Kind.WAV):
        return _open_file(pipe.as_file(), chains, format, variable)
    recording = _open_stream(pipe.path, pipe.open, ENDLESS, kind, chains, format)
    read = False

    def chunks(size: int) -> Iterator[ComplexArray]:
        nonlocal read
        if read:
            raise ValueError(f"{pipe.path} is a pipe, and can be read only once")
        read = True
        pipe.use_up()
        return recording.chunks(size)

    return replace(recording, chunks=chunks)


def _open_file(
    path: Path, chains: int | None, format: str | None, variable: str | None
) -> Recording:
    kind = kind_of(existing_file(path), format)
    if kind and format and not kind.holds_arrays:
        warn(f"{path} is {kind.value}, whose header counts, and not --format {format}")
    if kind is Kind.SIGMF:
        raise ValueError(
            f"{path} is SigMF metadata or a tar archive; end its name in .sigmf-meta or .sigmf"
        )
    if kind is Kind.FILE_META:
        return open_file_meta(path)
    if kind and kind.holds_arrays:
        return containers.open_container(path, kind, chains, variable)
    return _open_stream(path, lambda: path.open("rb"), path.stat().st_size, kind, chains, format)


def _open_one(
    name: PathLike, chains: int | None, format: str | None, variable: str | None
) -> Recording:
    path = Path(name).expanduser()
    metadata = sigmf_input.sigmf_path(path)
    if is_pipe(path):
        recording = _open_pipe(Pipe.at(path), chains, format, variable)
    elif metadata and not (format and path.suffix == sigmf_input.DATA and not metadata.exists()):
        path, recording = metadata, sigmf_input.open_sigmf(metadata, variable)
        if format and recording.datatype not in ("", raw.sigmf_datatype(format)):
            raise ValueError(f"{metadata} says {recording.datatype}, not --format {format}")
    else:
        recording = _open_file(path, chains, format, variable)
    if chains not in (None, recording.chains):
        raise ValueError(f"{path} says {recording.chains} chain(s), not {chains}")
    return recording


def open_recording(
    path: PathLike | Sequence[PathLike],
    *,
    chains: int | None = None,
    format: str | None = None,
    variable: str | None = None,
) -> Recording:
    """One file, or a list of files that were recorded side by side. "-" is standard input.

    chains: how many a raw file interleaves. format: of a raw file whose name does not say.
    variable: which array of a file that holds several, or which recording of a SigMF archive.
    """
    paths = [path] if isinstance(path, str | os.PathLike) else list(path)
    chains = None if chains is None else chain_count(chains)
    if not paths:
        raise ValueError("no recording was named")
    if len(paths) == 1:
        return _open_one(paths[0], chains, format, variable)
    recording = stack([_open_one(each, None, format, variable) for each in paths])
    if chains not in (None, recording.chains):
        raise ValueError(f"these {len(paths)} files hold {recording.chains} chains, not {chains}")
    return recording


def input_files(name: PathLike) -> list[Path]:
    """Every file that opening this name reads, as far as that can be found out."""
    path = Path(name).expanduser()
    metadata = sigmf_input.sigmf_path(path)
    if metadata is None:
        return [
            path,
            *filter(None, [detached_header(path)]),
            *[path.with_suffix("")] * (path.suffix == ".hdr"),
        ]
    with suppress(ValueError, OSError), collecting():
        return sigmf_input.open_sigmf(metadata, None).files
    return [path, metadata, metadata.with_suffix(sigmf_input.DATA)]
